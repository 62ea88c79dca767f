"""A file read as the wrong type still gives numbers. These checks catch what can be caught."""

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError, listing
from voxstat.io.conventions import TYPES
from voxstat.io.conventions.base import ImageType, Points
from voxstat.io.conventions.tensors import Tensor, below_floor, log_determinant
from voxstat.io.conventions.warps import Warp
from voxstat.io.nifti import Volume

_MOST_VOXELS = 20_000
# Reading positions as displacements doubles every length; the reverse collapses them.
_LENGTH_SCALES = (0.45, 1.7)


def checked_points(kind: ImageType, volume: Volume, index: Array, name: object) -> Points:
    """The image's points, unless they show that it is not of this type."""
    try:
        points = kind.read_points(volume, index)
    except InputError as error:
        raise InputError(f"{name}: {error}.") from None
    step = len(index) // _MOST_VOXELS + 1
    some = points.values[::step]
    if isinstance(kind, Tensor) and (share := _share_not_positive(some)) > 0.5:
        fitting = [
            other.name
            for other in TYPES.values()
            if isinstance(other, Tensor)
            and other.family == "tensor"
            and _share_not_positive(other.read_world(volume, index[::step])) < 0.25
        ]
        remedy = (
            f"The component order of {listing(fitting)} fits; use the type of the tool that wrote it."
            if fitting
            else "No component order fits; check that it holds tensors, and the mask."
        )
        raise InputError(
            f"{name}: read as {kind.name}, {share:.0%} of the tensors are not positive definite. {remedy}"
        )
    if kind.family in ("warp", "jacobian") and not _plausible_warp(points, step):
        fitting = [
            other.name
            for other in TYPES.values()
            if isinstance(other, Warp)
            and isinstance(kind, Warp)
            and other.absolute != kind.absolute
            and _plausible_warp(other.read_points(volume, index[::step]), 1)
        ]
        remedy = f"It is plausible as {listing(fitting)}." if fitting else "Check the type."
        raise InputError(
            f"{name}: read as {kind.name}, it folds, collapses or doubles most of the image. {remedy}"
        )
    return points


def _share_not_positive(tensors: Array) -> float:
    return float(below_floor(tensors, 0.0).sum() / max(np.isfinite(tensors[:, 0]).sum(), 1))


def _plausible_warp(points: Points, step: int) -> bool:
    assert points.folded is not None
    scales = np.where(points.folded[::step], 0, np.exp(log_determinant(points.values[::step]) / 3))
    scales = scales[np.isfinite(scales)]
    return not len(scales) or bool(_LENGTH_SCALES[0] < np.median(scales) < _LENGTH_SCALES[1])
