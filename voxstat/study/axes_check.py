"""Check the axes of a cohort on a few of its images."""

from voxstat.io.conventions.alignment import find_mismatch
from voxstat.io.conventions.axes_warnings import note_how_results_are_stored, report_sidecars
from voxstat.messages import Log
from voxstat.study.sources import ImageSet

_MOST_EXAMINED = 6


def check_axes(image_sets: list[ImageSet], response: str, log: Log) -> None:
    """`response` names the images whose options need no NAME=, and that results follow."""
    for images in image_sets:
        report_sidecars(images.kinds, log)
        if images.kind.turning.has_fibres:
            _examine(images, "" if images.name == response else f"{images.name}=", log)
        if images.name == response:
            note_how_results_are_stored(images.kind, log)


def _examine(images: ImageSet, prefix: str, log: Log) -> None:
    rows = _rows_to_examine(images)
    files = images.readable or images.files
    found = {row: find_mismatch(images.kinds[row], files[row].read()) for row in rows}
    wrong = {row: mismatch for row, mismatch in found.items() if mismatch}
    if not wrong:
        return
    row, mismatch = next(iter(wrong.items()))
    message = f"{mismatch.finding(images.label(row))} {mismatch.remedy(prefix=prefix)}"
    message += f" Wrong axes show in {len(wrong)} of the {len(rows)} images examined."
    if len(wrong) < len(rows):
        message += " If the images differ in their axes, 'voxstat convert' checks and mends each."
    log.warn(message)


def _rows_to_examine(images: ImageSet) -> list[int]:
    """The first, middle and last, and one of each other way in which the images are stored."""
    count = len(images.files)
    first_of_storage: dict[tuple[object, ...], int] = {}
    for row, (kind, file) in enumerate(zip(images.kinds, images.files, strict=True)):
        order = images.grid.mapping_to(file.grid).tobytes()
        first_of_storage.setdefault((kind.frame, kind.basis_name, order), row)
    rows = dict.fromkeys([0, count // 2, count - 1, *first_of_storage.values()])
    return list(rows)[:_MOST_EXAMINED]
