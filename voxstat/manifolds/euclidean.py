"""Flat space, for scalars and vectors."""

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds.arguments import whole_number
from voxstat.manifolds.base import Manifold, Residuals


class Euclidean(Manifold):
    """Flat space ℝᵈ, with distance ‖p − q‖ in the points' own unit. Points have shape (d,).

    Parameters
    ----------
    d : int
        The dimension.

    Examples
    --------
    >>> float(Euclidean(d=2).distance([0, 0], [3, 4]))
    5.0
    """

    flat = True

    def __init__(self, d: int) -> None:
        self.dim = self.size = whole_number(d, "d")
        self.shape = (self.dim,)

    def __repr__(self) -> str:
        return f"Euclidean({self.dim})"

    def frames(self, points: Array) -> Array:
        return points.astype(float)

    def points(self, frames: Array) -> Array:
        return frames

    def move(self, frames: Array, steps: Array) -> Array:
        return frames + steps

    def coordinates(self, frames: Array, points: Array) -> Array:
        return points - frames[:, None]

    def vectors(self, frames: Array, coordinates: Array) -> Array:
        return coordinates

    def components(self, frames: Array, vectors: Array) -> Array:
        return vectors

    def residuals(self, frames: Array, steps: Array, points: Array) -> Residuals:
        plain = points - frames[:, None]
        plain -= steps
        return Residuals(plain, plain, plain)

    def log_volume(self, steps: Array) -> Array:
        return np.zeros(steps.shape[:-1])

    def embed(self, points: Array) -> Array:
        return points

    def project(self, embedded: Array) -> Array:
        return embedded
