"""Products of manifolds, such as the tensors of a whole region."""

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.manifolds.arguments import whole_number
from voxstat.manifolds.base import Manifold, Residuals


class Product(Manifold):
    """Copies of one space, whose squared distances add. Points have shape (count, *space.shape).

    Parameters
    ----------
    space : Manifold
        The space of each copy.
    count : int
        The number of copies.

    Examples
    --------
    >>> from voxstat.manifolds import SPD
    >>> region = Product(space=SPD(3), count=4)
    >>> region.dim, region.shape
    (24, (4, 3, 3))
    """

    def __init__(self, space: Manifold, count: int) -> None:
        if not isinstance(space, Manifold):
            raise InputError("space must be a manifold, as in Product(SPD(3), 4).")
        self.factor = space
        self.count = whole_number(count, "count")
        self.dim = self.count * space.dim
        self.size = self.count * space.size
        self.shape = (self.count, *space.shape)
        self.flat = space.flat
        self.negative_curvature = space.negative_curvature

    def __repr__(self) -> str:
        return f"Product({self.factor!r}, {self.count})"

    def _split(self, joined: Array) -> Array:
        """(V, ..., count·k) to (V·count, ..., k): the factors become further voxels."""
        parts = np.moveaxis(joined.reshape(*joined.shape[:-1], self.count, -1), -2, 1)
        return np.ascontiguousarray(parts.reshape(-1, *parts.shape[2:]))

    def _join(self, parts: Array) -> Array:
        """The inverse of `_split`."""
        joined = np.moveaxis(parts.reshape(-1, self.count, *parts.shape[1:]), 1, -2)
        return np.ascontiguousarray(joined.reshape(*joined.shape[:-2], -1))

    def _by_factor(self, array: Array) -> Array:
        """(..., count·k) to (..., count, k)."""
        return array.reshape(*array.shape[:-1], self.count, -1)

    def _pack_points(self, array: Array, name: str) -> Array:
        packed = self.factor.pack(array, name)
        return packed.reshape(*packed.shape[:-2], self.size)

    def _pack(self, array: Array) -> Array:
        packed = self.factor.pack_vectors(array)
        return packed.reshape(*packed.shape[:-2], self.size)

    def unpack(self, packed: Array) -> Array:
        return self.factor.unpack(self._by_factor(packed))

    def frames(self, points: Array) -> Array:
        return self._join(self.factor.frames(self._split(points)))

    def points(self, frames: Array) -> Array:
        return self._join(self.factor.points(self._split(frames)))

    def move(self, frames: Array, steps: Array) -> Array:
        return self._join(self.factor.move(self._split(frames), self._split(steps)))

    def coordinates(self, frames: Array, points: Array) -> Array:
        return self._join(self.factor.coordinates(self._split(frames), self._split(points)))

    def vectors(self, frames: Array, coordinates: Array) -> Array:
        return self._join(self.factor.vectors(self._split(frames), self._split(coordinates)))

    def components(self, frames: Array, vectors: Array) -> Array:
        return self._join(self.factor.components(self._split(frames), self._split(vectors)))

    def residuals(self, frames: Array, steps: Array, points: Array) -> Residuals:
        parts = self.factor.residuals(self._split(frames), self._split(steps), self._split(points))
        return Residuals(*map(self._join, parts))

    def rebased(self, frames: Array, points: Array) -> Array:
        return self._join(self.factor.rebased(self._split(frames), self._split(points)))

    def log_volume(self, steps: Array) -> Array:
        return np.sum(self.factor.log_volume(self._by_factor(steps)), axis=-1)

    def embed(self, points: Array) -> Array:
        return self.factor.embed(self._by_factor(points)).reshape(*points.shape[:-1], -1)

    def project(self, embedded: Array) -> Array:
        return self.factor.project(self._by_factor(embedded)).reshape(*embedded.shape[:-1], -1)
