"""The messages of single scans, which are kept apart and then summed up for the cohort."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from voxstat.doubts import DOUBTS
from voxstat.doubts.base import Doubt
from voxstat.errors import listing
from voxstat.messages import KeptLog, Log


@dataclass
class ScanLog(KeptLog):
    """Keeps doubts and refuses on none, so that a scan's work does not depend on --accept."""

    quiet: bool = True
    doubts: list[Doubt] = field(default_factory=list)

    def doubt(self, doubt: Doubt) -> None:
        if doubt not in self.doubts:
            self.doubts.append(doubt)

    @property
    def messages(self) -> list[str]:
        return [*(doubt.evidence for doubt in self.doubts), *self.warnings, *self.notes]

    def without(self, known: "ScanLog") -> "ScanLog":
        return ScanLog(
            warnings=[one for one in self.warnings if one not in known.warnings],
            notes=[one for one in self.notes if one not in known.notes],
            doubts=[one for one in self.doubts if one not in known.doubts],
        )

    def to_bytes(self) -> bytes:
        doubts = [(doubt.name, doubt.evidence, doubt.advice) for doubt in self.doubts]
        return json.dumps([self.warnings, self.notes, doubts]).encode()

    @classmethod
    def from_bytes(cls, content: bytes) -> "ScanLog":
        warnings, notes, stored = json.loads(content)
        doubts = [DOUBTS[name](evidence, advice) for name, evidence, advice in stored]
        return cls(warnings=warnings, notes=notes, doubts=doubts)


def sum_up(logs: Mapping[str, ScanLog], log: Log) -> None:
    """Say each thing once, and refuse on any doubt. `logs` are by the names of their scans."""
    _repeat({name: own.warnings for name, own in logs.items()}, log.warn)
    _repeat({name: own.notes for name, own in logs.items()}, log.note)
    alike: dict[tuple[str, str], dict[str, Doubt]] = defaultdict(dict)
    for name, own in logs.items():
        for doubt in own.doubts:
            alike[doubt.name, _gist(doubt.evidence)].setdefault(name, doubt)
    with log.gathering_doubts():
        for of_scans in alike.values():
            first, *others = of_scans
            more = f" Likewise for {listing(others, 20)}." if others else ""
            doubt = of_scans[first]
            log.doubt(replace(doubt, evidence=f"{first}: {doubt.evidence}{more}"))


def _repeat(messages: Mapping[str, list[str]], tell: Callable[[str], None]) -> None:
    alike = defaultdict(list)
    for name, own in messages.items():
        for message in own:
            alike[_gist(message)].append(f"{name}: {message}")
    for first, *others in alike.values():
        tell(first + (f" Likewise for {len(others):,} more." if others else ""))


def _gist(message: str) -> str:
    """Without its numbers and paths."""
    return re.sub(r"\S*[\d/]\S*", "", message)
