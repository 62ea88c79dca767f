"""The Karcher mean, by gradient descent at many voxels at once."""

from typing import Protocol

import numpy as np

from voxstat.arrays import Array, norms, ratio
from voxstat.compiled import kernel, summing_kernel
from voxstat.errors import counted
from voxstat.messages import warn

TOLERANCE = 1e-7  # on the distance from the true mean; about the precision of an image
MAX_ITERATIONS = 1000
_LONGEST_STEP = 1.5  # in units of 1/L; descent converges below 2


class Geometry(Protocol):
    """What the descent needs of a `Manifold`."""

    dim: int
    flat: bool
    negative_curvature: float

    def rough_mean(self, points: Array, weights: Array) -> Array: ...
    def frames(self, points: Array) -> Array: ...
    def coordinates(self, frames: Array, points: Array) -> Array: ...
    def move(self, frames: Array, steps: Array) -> Array: ...


def mean_frames(
    space: Geometry, points: Array, weights: Array, start: Array | None, tolerance: float
) -> tuple[Array, Array]:
    """Frames at the means of (V, N, size) points, and the points' coordinates in them.

    The step is the weighted mean of the coordinates, which is minus the gradient. With mean
    squared distance s and curvature at least −k, the Hessian is at most L = √(1 + ks), so steps
    shortened to 1.5/L converge. A full step leaves an error of about s/4 times its own length,
    which lets a voxel stop without a further pass to confirm it.
    """
    frames = space.frames(space.rough_mean(points, weights)) if start is None else start.copy()
    weights = ratio(weights, weights.sum(-1, keepdims=True))
    coordinates = space.coordinates(frames, points)
    if space.flat and start is None:
        return frames, coordinates

    final_coordinates = coordinates  # a voxel's rows are overwritten when it stops
    active = np.arange(len(points))
    current = frames
    for _ in range(MAX_ITERATIONS):
        step = np.empty((len(active), space.dim))
        mean_square = np.empty(len(active))
        _moments(coordinates, weights, step, mean_square)
        error = norms(step) * np.minimum(1.0, mean_square / 4)
        hessian_bound = np.sqrt(1 + space.negative_curvature * mean_square)
        step *= np.minimum(1.0, _LONGEST_STEP / hessian_bound)[:, None]
        current = space.move(current, step)
        frames[active] = current

        going = (error > tolerance) & (not space.flat)
        if not going.all():
            _recentre(coordinates, step, np.flatnonzero(~going), active, final_coordinates)
            if not going.any():
                return frames, final_coordinates
            active, current, points, weights = (
                array.compress(going, 0) for array in (active, current, points, weights)
            )
        coordinates = space.coordinates(current, points)

    final_coordinates[active] = coordinates
    # A tolerance finer than the usual one may be lost in rounding, which is no failure.
    _warn_of_failures(space, error[error > max(tolerance, TOLERANCE)])
    return frames, final_coordinates


def _warn_of_failures(space: Geometry, errors: Array) -> None:
    if len(errors):
        warn(
            f"{counted(len(errors), 'Karcher mean')} on {space!r} did not converge in "
            f"{MAX_ITERATIONS} steps, and may be off by a distance of {errors.max():.1g} or more. "
            "The points lie too far apart; look for outliers, such as nearly singular tensors."
        )


@summing_kernel
def _moments(values: Array, weights: Array, means: Array, squares: Array) -> None:
    """Weighted means of (V, N, dim) values, and of their squared lengths."""
    for voxel in range(len(values)):
        square = 0.0
        for axis in range(values.shape[2]):
            mean = 0.0
            for row in range(values.shape[1]):
                weighted = weights[voxel, row] * values[voxel, row, axis]
                mean = mean + weighted
                square = square + weighted * values[voxel, row, axis]
            means[voxel, axis] = mean
        squares[voxel] = square


@kernel
def _recentre(values: Array, centres: Array, chosen: Array, targets: Array, out: Array) -> None:
    """out[targets[chosen]] = values[chosen] − centres[chosen], without the copies."""
    for voxel in chosen:
        source = values[voxel]
        centre = centres[voxel]
        target = out[targets[voxel]]
        for row in range(len(source)):
            for axis in range(len(centre)):
                target[row, axis] = source[row, axis] - centre[axis]
