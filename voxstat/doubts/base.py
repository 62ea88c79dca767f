"""A doubt, and the error that refuses a command because of doubts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from voxstat.errors import InputError


@dataclass(frozen=True)
class Doubt:
    """Evidence that a result would be wrong, where only the user knows the cure.

    Each kind of doubt is a subclass. Its docstring says what voxstat saw and what would go wrong,
    and becomes its entry in docs/reference/doubts.md.
    """

    name: ClassVar[str]  # for --accept
    cure: ClassVar[str]  # in general
    unless: ClassVar[str]  # when the doubt does not apply, as a clause that can follow "if"

    evidence: str  # sentences that name the rows or files at fault
    advice: str = ""  # the cure in the terms of this input, where that helps

    def __str__(self) -> str:
        return (
            f"{self.evidence} {self.advice or self.cure} "
            f"If {self.unless}, add --accept {self.name}."
        )


class Refusal(InputError):
    """The data contradict the command. `names` has the name of each doubt, as `accept` takes it."""

    def __init__(self, doubts: Sequence[Doubt], others: Sequence[str] = ()) -> None:
        super().__init__(*map(str, doubts), *others)
        self.doubts = tuple(doubts)
        self.others = tuple(others)  # problems that cannot be accepted

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(doubt.name for doubt in self.doubts))

    def __reduce__(self) -> tuple[type, tuple]:
        """Workers on a cluster send their errors back pickled."""
        return Refusal, (self.doubts, self.others)
