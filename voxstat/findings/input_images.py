"""The images of a finished run, found again from its folder and read as the run read them."""

import os
import re
from dataclasses import replace
from pathlib import Path

from voxstat.arrays import Array
from voxstat.errors import InputError, listing
from voxstat.execution.workers import Workers
from voxstat.findings.region_means import MeasureReader
from voxstat.io.components import open_as, open_stack_as
from voxstat.io.conventions.base import ImageType
from voxstat.io.files import checksum
from voxstat.io.images import ImageFile
from voxstat.results.provenance import SIDECAR
from voxstat.results.saved_model import SavedModel
from voxstat.results.stored import StoredResult
from voxstat.study.read import read_row, with_inflated_stack
from voxstat.study.sources import ImageSet

_IN_STACK = re.compile(r"(.*) \(image (\d+)\)", re.DOTALL)


def input_readers(
    result: StoredResult,
    saved: SavedModel,
    measures: tuple[str, ...],
    scratch: Path,
    workers: Workers,
) -> tuple[MeasureReader, MeasureReader | None]:
    """As the run read them, and if it smoothed them, also without that.

    Refuses images that have gone or changed since the run.
    """
    name, kind = next(iter(saved.kinds.items()))
    _check_unchanged(result, name, workers)
    labels = list(result.table("design")["image"])
    # The file's own sidecar decides, as it did in the run.
    plain = replace(kind, sidecar=None)
    places = None
    if all(map(_IN_STACK.fullmatch, labels)):
        files, places = _stack(labels, plain, result)
    else:
        files = [open_as(Path(path), plain) for path in labels]
    kinds = [plain.matched(file, kind.options) for file in files]
    _check_no_new_sidecar(result, kinds)
    images = ImageSet(name=name, kinds=kinds, files=files, grid=saved.grid, places=places)
    images = with_inflated_stack(images, scratch / "stack")
    fwhm = result.record.settings.handling.smooth
    smoothing = saved.smoothing(0, fwhm)
    floors = saved.floors[:, 0]

    def read_smoothed(row: int, voxels: Array) -> Array:
        points = smoothing.smoothed(read_row(images, row, saved.index).values)
        return kind.measuring.values(measures, points[voxels], {})

    def read(row: int, voxels: Array) -> Array:
        found = read_row(images, row, saved.index[voxels])
        kind.repair.apply(found.values, floors[voxels])
        return kind.measuring.values(measures, found.values, found.measures)

    return (read_smoothed, read) if fwhm else (read, None)


def _check_unchanged(result: StoredResult, name: str, workers: Workers) -> None:
    role = re.compile(rf"{re.escape(name)} \d+( values|{SIDECAR})?")
    entries = [entry for key, entry in result.record.inputs.items() if role.fullmatch(key)]
    paths = [Path(entry.path) for entry in entries]
    remedy = "Put back the images that were fitted, or run fit again with the options you want."
    if absent := [path for path in paths if not os.access(path, os.R_OK)]:
        raise InputError(f"This needs the run's images, and {listing(absent, 3)} is gone. {remedy}")
    digests = workers.stream("Checksums", checksum, paths)
    changed = [
        entry.path for entry, digest in zip(entries, digests, strict=True) if digest != entry.sha256
    ]
    if changed:
        raise InputError(f"{listing(changed, 3)} has changed since the run. {remedy}")


def _check_no_new_sidecar(result: StoredResult, kinds: list[ImageType]) -> None:
    if result.record.format_version < 3:  # which recorded none
        return
    known = {entry.path for entry in result.record.inputs.values()}
    sidecars = [str(kind.sidecar.path) for kind in kinds if kind.sidecar and not kind.sidecar.fault]
    if new := [path for path in sidecars if path not in known]:
        raise InputError(f"{new[0]} was not there during the run. Move it away, or run fit again.")


def _stack(
    labels: list[str], kind: ImageType, result: StoredResult
) -> tuple[list[ImageFile], list[int]]:
    """Rows may have been dropped, so the stack's length is found from the file."""
    matches = [match for match in map(_IN_STACK.fullmatch, labels) if match]
    stack = open_stack_as(Path(matches[0][1]), kind, rows=None)
    if result.record.format_version == 1 and len(stack) != len(labels):
        raise InputError(
            f"The run in {result.folder} dropped rows of a stack, and its release did not record "
            "which images were left. Run fit again."
        )
    places = [int(match[2]) - 1 for match in matches]
    return [stack[place] for place in places], places
