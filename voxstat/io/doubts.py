"""Warnings about files that can be read, but may not be what their user thinks."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from voxstat.errors import listing
from voxstat.io.images import ImageFile
from voxstat.messages import Log

_MOST_NAMED = 3
_UNPLACED = (
    "the header has no orientation, so left and right are a guess. Restore it from the image that "
    "this one was made from"
)


def warn_of_headers(files: Iterable[ImageFile], log: Log, frame: str = "world") -> None:
    """One warning for each doubt, however many files share it. `frame` is that of their type."""
    paths: dict[str, dict[Path, None]] = defaultdict(dict)
    for file in files:
        doubts = list(file.doubts)
        if not file.grid.is_placed:
            doubts.append(_UNPLACED)
        if file.storage_doubt and frame in ("voxel", "fsl"):
            doubts.append(file.storage_doubt)
        for doubt in doubts:
            paths[doubt][file.path] = None
    for doubt, named in paths.items():
        log.warn(f"In {listing(named, _MOST_NAMED)}, {doubt}.")
