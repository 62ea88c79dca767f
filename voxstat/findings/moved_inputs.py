"""Where a finished run's images are now. Their checksums decide that they are the same."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from voxstat.errors import InputError, listing
from voxstat.execution.workers import Workers
from voxstat.io.components import is_present
from voxstat.io.conventions.base import ImageType
from voxstat.io.files import checksum
from voxstat.results.provenance import EXCLUSION, SIDECAR
from voxstat.results.record import InputFile, Run


@dataclass(frozen=True, eq=False)
class FoundInputs:
    paths: dict[str, Path]  # by their role
    moved: dict[Path, Path]  # by the path that the run recorded
    root: Path | None

    def path_of(self, recorded: Path, kind: ImageType) -> Path:
        """An image of several files has {component} in its path, which is not itself an input."""
        if recorded in self.moved:
            return self.moved[recorded]
        places = _places(recorded, self.root)
        return next((path for path in places if is_present(path, kind)), recorded)


def find_inputs(run: Run, name: str, root: Path | None, workers: Workers) -> FoundInputs:
    """The files of the images with this name. Refuses any that have gone or changed."""
    if root and not root.is_dir():
        raise InputError(f"--images-root {root} is not a folder. Check the path.")
    role = re.compile(rf"({re.escape(name)}|{EXCLUSION}) [\d.]+( values|{SIDECAR})?")
    entries = {key: entry for key, entry in run.inputs.items() if role.fullmatch(key)}
    remedy = "If the images have moved, give their folder as --images-root. Or run fit again."
    if absent := [one.path for one in entries.values() if not any(_readable(one, root))]:
        where = f", nor anything of that name under {root}" if root else ""
        raise InputError(
            f"This needs the run's images, and cannot find {listing(absent, 3)}{where}. {remedy}"
        )

    def find(entry: InputFile) -> Path | None:
        return next(
            (path for path in _readable(entry, root) if checksum(path) == entry.sha256), None
        )

    found = dict(
        zip(entries, workers.stream("Checksums", find, list(entries.values())), strict=True)
    )
    if changed := [entries[key].path for key, path in found.items() if path is None]:
        raise InputError(
            f"Something has changed since the run in {listing(changed, 3)}. Put back the images "
            "that were fitted, or run fit again."
        )
    return FoundInputs(found, {Path(entries[key].path): path for key, path in found.items()}, root)


def _places(recorded: Path, root: Path | None) -> Iterator[Path]:
    """Each ending of the path under the root, the longest first; and last the path itself."""
    if root:
        parts = recorded.parts
        yield from (root.absolute().joinpath(*parts[start:]) for start in range(1, len(parts)))
    yield recorded


def _readable(entry: InputFile, root: Path | None) -> Iterator[Path]:
    places = _places(Path(entry.path), root)
    return (path for path in places if os.access(path, os.R_OK) and path.is_file())
