"""What the user is told of the axes of a cohort's images."""

from voxstat.errors import listing
from voxstat.io.conventions.alignment import find_mismatch
from voxstat.io.conventions.axes_warnings import note_how_results_are_stored, report_sidecars
from voxstat.messages import Log
from voxstat.study.read import WRONG_AXES, StoredImages
from voxstat.study.sources import ImageSet


def check_axes(all_stored: list[StoredImages], response: str, log: Log) -> None:
    """`response` names the images whose options need no NAME=, and that results follow."""
    for stored in all_stored:
        images = stored.images
        report_sidecars(images.kinds, log)
        if rows := stored.rows_with(WRONG_AXES):
            _warn(images, rows, "" if images.name == response else f"{images.name}=", log)
        if images.name == response:
            note_how_results_are_stored(images.kind, log)


def _warn(images: ImageSet, rows: list[int], prefix: str, log: Log) -> None:
    first = rows[0]
    mismatch = find_mismatch(images.kinds[first], (images.readable or images.files)[first].read())
    assert mismatch is not None
    message = f"{mismatch.finding(images.label(first))} {mismatch.remedy(prefix=prefix)}"
    message += f" Wrong axes show in {len(rows):,} of the {len(images.files):,} images"
    if len(rows) < len(images.files):
        others = f", also in {listing(map(images.label, rows[1:]), 20)}" if rows[1:] else ""
        message += f"{others}. If the images differ in their axes, 'voxstat convert' mends each"
    log.warn(f"{message}.")
