"""Weighted means over neighbouring voxels, on the manifold. Absent voxels never contribute."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, norms, squared_norms, weighted_mean
from voxstat.manifolds.base import Manifold

SIGMAS_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
REACH_IN_SIGMAS = 3.5
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Neighbours:
    """For some output voxels: (v, M) rows of the input, and their weights. Absent ones weigh 0."""

    part: slice
    rows: Array
    weights: Array


class VoxelSet:
    """Finds the row of a voxel from its integer coordinates."""

    def __init__(self, coordinates: Array) -> None:
        self.coordinates, self._corner = coordinates, coordinates.min(0) - 1
        self._rows = np.full(coordinates.max(0) - self._corner + 2, -1, dtype=np.int32)
        self._rows[tuple((coordinates - self._corner).T)] = np.arange(len(coordinates))

    def rows(self, coordinates: Array) -> Array:
        """-1 where there is no such voxel."""
        inside = tuple(np.moveaxis(coordinates - self._corner, -1, 0))
        return self._rows.ravel()[np.ravel_multi_index(inside, self._rows.shape, mode="clip")]

    def gaussian(self, zooms: Array, fwhm: float) -> Iterator[Neighbours]:
        sigma = fwhm * SIGMAS_PER_FWHM
        radii = np.minimum(REACH_IN_SIGMAS * sigma / zooms, np.ptp(self.coordinates, axis=0))
        steps = np.array(list(itertools.product(*(range(-int(r), int(r) + 1) for r in radii))))
        lengths = norms(steps * zooms) / sigma
        steps, kernel = steps[lengths <= REACH_IN_SIGMAS], lengths[lengths <= REACH_IN_SIGMAS]
        for part in _parts(len(self.coordinates), len(steps)):
            rows = self.rows(self.coordinates[part, None] + steps)
            yield Neighbours(part, rows, np.exp(-(kernel**2) / 2) * (rows >= 0))

    def trilinear(self, positions: Array) -> Iterator[Neighbours]:
        """Around (v, 3) fractional voxel coordinates."""
        corners = np.array(list(itertools.product((0, 1), repeat=3)))
        for part in _parts(len(positions), len(corners)):
            around = np.floor(positions[part, None]).astype(int) + corners
            rows = self.rows(around)
            yield Neighbours(
                part, rows, np.prod(1 - np.abs(positions[part, None] - around), -1) * (rows >= 0)
            )

    def typical_contrast(self, features: Array) -> float:
        """The median distance between the (v, E) features of voxels that share a face."""
        rows = self.rows(self.coordinates[:, None] + np.eye(3, dtype=int))
        own, axis = np.nonzero(rows >= 0)
        distances = norms(features[own] - features[rows[own, axis]])
        return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def _parts(count: int, each: int) -> Iterator[slice]:
    step = max(1, _ENTRIES_AT_ONCE // each)
    return (slice(start, start + step) for start in range(0, count, step))


def edge_weights(squared_distances: Array, contrast: float) -> Array:
    """A bilateral filter's range weights: neighbours far on the manifold count for little."""
    return np.exp(-squared_distances / (2 * contrast**2))


def intrinsic_means(space: Manifold, points: Array, around: Neighbours) -> Array:
    return space.points(space.mean_frames(points[around.rows], around.weights)[0])


def smooth_points(
    space: Manifold,
    points: Array,
    coordinates: Array,
    zooms: Array,
    fwhm: float,
    edge_preserving: bool = False,
    intrinsic: bool = False,
) -> Array:
    """Smooth (v, size) points at integer voxel coordinates. NaN rows stay NaN and count for nothing.

    By default the mean is taken in the manifold's embedding, which for tensors is the
    log-Euclidean mean; `intrinsic` takes the Karcher mean, at many times the cost.
    """
    present, out = np.isfinite(points[:, 0]), np.full(points.shape, np.nan)
    if not present.any():
        return out
    points, coordinates = np.asarray(points[present], dtype=float), coordinates[present]
    embedded = space.embed(points)
    if not (edge_preserving or intrinsic):
        out[present] = space.project(
            _separable(embedded, coordinates, fwhm * SIGMAS_PER_FWHM / zooms)
        )
        return out
    voxels, smoothed = VoxelSet(coordinates), np.empty(points.shape)
    contrast = voxels.typical_contrast(embedded)
    for around in voxels.gaussian(zooms, fwhm):
        nearby = embedded[around.rows]
        if edge_preserving:
            around.weights[:] *= edge_weights(
                squared_norms(nearby - embedded[around.part, None]), contrast
            )
        if intrinsic:
            smoothed[around.part] = intrinsic_means(space, points, around)
        else:
            smoothed[around.part] = space.project(weighted_mean(nearby, around.weights))
    out[present] = smoothed
    return out


def _separable(values: Array, coordinates: Array, sigmas: Array) -> Array:
    """Normalised convolution. Each axis is one product with a banded matrix, which BLAS does
    several times faster than a filter loop."""
    shifted = coordinates - coordinates.min(0)
    shape = shifted.max(0) + 1
    index = np.ravel_multi_index(tuple(shifted.T), tuple(shape))
    bands = []
    for size, sigma in zip(shape, sigmas, strict=True):
        gaps = (np.arange(size)[:, None] - np.arange(size)) / sigma
        bands.append(np.exp(-np.minimum(gaps**2, 100) / 2) * (np.abs(gaps) <= 5))

    def convolved(channel: Array | float) -> Array:
        box = np.zeros(shape.prod())
        box[index] = channel
        for band in bands:
            box = box.reshape(len(band), -1).T @ band  # also rotates the axes by one place
        return box.ravel()[index]

    return (np.array([convolved(channel) for channel in values.T]) / convolved(1.0)).T.copy()
