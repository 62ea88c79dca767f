"""Masks."""

from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.io.doubts import check_headers
from voxstat.io.grid import Grid
from voxstat.io.images import ImageFile, open_image
from voxstat.messages import Log

_FAINT = 1e-3  # of a mask's maximum

_MOST_FAINT_SHARE = 0.01


def _warn_of_soft_mask(path: Path, inside: Array, log: Log) -> None:
    """Interpolation leaves tiny values around a mask, and every one above 0 is part of it."""
    if np.array_equal(inside, np.round(inside)):
        return  # labels, of which the largest may well be thousands
    largest = float(inside.max())
    faint = np.count_nonzero(inside < _FAINT * largest)
    if faint > _MOST_FAINT_SHARE * len(inside):
        log.warn(
            f"{faint:,} of the {len(inside):,} voxels of the mask {path} are below {_FAINT} of its "
            "maximum, as after interpolation, and all are used. Threshold it, for example at "
            f"{largest / 2:.3g}."
        )


def read_mask(path: Path, log: Log | None = None) -> tuple[Grid, Array]:
    """A mask's grid, and the index of its voxels."""
    image = open_image(path)
    if image.components != 1:
        raise InputError(f"The mask {path} has {image.components} volumes; give a 3D image.")
    values = image.read().values[:, 0]
    index = np.flatnonzero(values > 0)
    if not len(index):
        raise InputError(f"The mask {path} is empty: no voxel is above 0. Give another.")
    log = log or Log()
    check_headers([image], log)
    _warn_of_soft_mask(path, values[index], log)
    return image.grid, index


def read_mask_on(path: Path | None, image: ImageFile, log: Log | None = None) -> Array:
    """The mask's voxels as an index into this image, which may be stored in another order.

    Without a mask, all of the image's voxels.
    """
    if path is None:
        return np.arange(image.grid.size)
    grid, index = read_mask(path, log)
    try:
        return grid.locate(index, image.grid)
    except InputError as error:
        raise InputError(
            f"{image.path} is not on the grid of the mask {path}: {error}. Resample one of them."
        ) from None


def read_excluded(path: Path, grid: Grid, owner: object) -> Array:
    """Flags on this grid, which is the `owner`'s, of a mask's voxels. The mask may be empty."""
    image = open_excluded(path, grid, owner)
    values = image.read().values[:, 0]
    return (values > 0)[grid.locate(np.arange(grid.size), image.grid)]


def open_excluded(path: Path, grid: Grid, owner: object) -> ImageFile:
    image = open_image(path)
    if image.components != 1:
        raise InputError(f"The mask {path} has {image.components} volumes; give a 3D image.")
    if mismatch := grid.mismatch(image.grid):
        raise InputError(
            f"The mask {path} is not on the grid of {owner}: {mismatch}. Move it there with "
            "'voxstat resample --type labels'."
        )
    return image
