"""Doubts about files that can be read, but may not be what their user thinks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from voxstat.doubts.base import Doubt
from voxstat.doubts.files import UnknownSides, UnstatedAxes, UnturnedTensors
from voxstat.errors import listing
from voxstat.io.conventions.base import ImageType
from voxstat.io.images import ImageFile
from voxstat.messages import Log

# These cannot change a measure such as FA, which is the same in all axes.
OF_AXES = (UnstatedAxes, UnturnedTensors)
_MOST_NAMED = 3
_UNPLACED = UnknownSides("the header has no orientation, so left and right are a guess.")


def check_headers(
    files: Sequence[ImageFile],
    log: Log,
    kinds: Sequence[ImageType] = (),
    harmless: tuple[type[Doubt], ...] = (),
) -> None:
    """Raise each doubt of these files once, however many share it. No voxel is read.

    `kinds` has the type of each file, unless they are masks or atlases. `harmless` are the kinds of
    doubt that cannot change what is made of them.
    """
    doubts: dict[Doubt, dict[Path, None]] = defaultdict(dict)
    notes: dict[str, dict[Path, None]] = defaultdict(dict)
    for row, file in enumerate(files):
        found = [*file.doubts, *(kinds[row].doubts(file) if kinds else ())]
        if not file.grid.is_placed:
            found.append(_UNPLACED)
        for doubt in found:
            if not isinstance(doubt, harmless):
                doubts[doubt][file.path] = None
        for note in file.notes:
            notes[note][file.path] = None
    for note, paths in notes.items():
        log.note(f"In {listing(paths, _MOST_NAMED)}, {note}")
    with log.gathering_doubts():
        for doubt, paths in doubts.items():
            evidence = f"In {listing(paths, _MOST_NAMED)}, {doubt.evidence}"
            log.doubt(replace(doubt, evidence=evidence))
