"""Spheres, axes, hyperbolic space and Kendall's planar shapes.

These share one algebra. A frame is the isometry L of the ambient space that takes its point to
the first unit vector, so the other entries of L·v are the coordinates of a tangent vector v.
"""

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import TINY, Array, norms, ratio, squared_norms, unit
from voxstat.declarations import Number
from voxstat.errors import InputError
from voxstat.manifolds import rank_one_kernels as kernels
from voxstat.manifolds.arguments import whole_number
from voxstat.manifolds.base import Manifold, Residuals
from voxstat.manifolds.normal import RadialDistribution

_LENGTH_TOLERANCE = 1e-4  # allows for points that were rounded
_LEAST_RELATIVE_SIZE = 1e-12  # of a shape, against its landmarks' coordinates


class _RankOne(Manifold):
    curvature = 1
    projective = False  # whether y and (a unit scalar)·y are the same point
    scalar_type: type = np.float64
    width: int  # the scalars in one point

    def __init__(self, d: int) -> None:
        self.dim = whole_number(d, "d")
        self.size = self.width = self.dim + 1
        self.shape = (self.size,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    def _pack_points(self, array: Array, name: str) -> Array:
        if np.any(np.abs(norms(array) - 1) > _LENGTH_TOLERANCE):
            raise InputError(f"On {self!r}, {name} must have length 1; normalise first.")
        return unit(array)

    def _native(self, packed: Array) -> Array:
        """Packed arrays are always real; this views them as the space's own scalars."""
        return np.ascontiguousarray(packed, dtype=float).view(self.scalar_type)

    def _matrices(self, frames: Array) -> Array:
        """Frames hold Lᵀ, so that rows of points multiply them from the left."""
        return self._native(frames).reshape(-1, self.width, self.width)

    def _inverses(self, frames: Array) -> Array:
        return self._matrices(frames).mT.conj()

    def frames(self, points: Array) -> Array:
        # A Householder reflection. With u = y + phase·e₀, ‖u‖² = 2(1 + |y₀|), so the matrix
        # uu*/(1 + |y₀|) − I takes y to phase·e₀. The phase of y₀ keeps u clear of cancellation.
        point = self._native(points)
        phase = np.sign(point[:, :1]) + (point[:, :1] == 0)
        mirror = point + phase * np.eye(self.width)[0]
        outer = mirror.conj()[:, :, None] * mirror[:, None] / (1 + abs(point[:, :1, None]))
        return _real(phase.conj()[:, None] * (outer - np.eye(self.width))).reshape(len(points), -1)

    def points(self, frames: Array) -> Array:
        return _real(self._inverses(frames)[:, 0])

    def move(self, frames: Array, steps: Array) -> Array:
        moved = self._matrices(frames).copy()
        kernels.follow_steps(moved, self._native(steps), self.curvature)
        return _real(moved).reshape(frames.shape)

    def _logarithms(self, local: Array) -> Array:
        out: Array = np.empty((len(local), self.width - 1), dtype=self.scalar_type)
        kernels.logarithms(local, self.curvature, self.projective, out)
        return out

    def coordinates(self, frames: Array, points: Array) -> Array:
        local = self._native(points) @ self._matrices(frames)
        logarithms = self._logarithms(local.reshape(-1, self.width))
        return _real(logarithms).reshape(*points.shape[:2], self.dim)

    def vectors(self, frames: Array, coordinates: Array) -> Array:
        return _real(self._native(coordinates) @ self._inverses(frames)[:, 1:])

    def components(self, frames: Array, vectors: Array) -> Array:
        return _real(self._native(vectors) @ self._matrices(frames)[:, :, 1:])

    def residuals(self, frames: Array, steps: Array, points: Array) -> Residuals:
        local = (self._native(points) @ self._matrices(frames)).reshape(-1, 1, self.width)
        rows = self._native(steps).reshape(-1, self.width - 1)
        kernels.follow_steps(local, rows, self.curvature)
        plain = self._logarithms(local.reshape(-1, self.width))
        for_base = np.empty_like(plain)
        for_slopes = np.empty_like(plain)
        kernels.adjoints(plain, rows, self.curvature, for_base, for_slopes)
        parts = (plain, for_base, for_slopes)
        return Residuals(*(_real(part).reshape(steps.shape) for part in parts))

    def rebased(self, frames: Array, points: Array) -> Array:
        matrices = self._matrices(frames)
        phase = np.sign(self._native(points)[:, None] @ matrices[:, :, :1])
        return _real(matrices * phase.conj()).reshape(frames.shape)

    def log_volume(self, steps: Array) -> Array:
        # Each direction across a step of length r shrinks by sin r / r.
        return (self.dim - 1) * np.log(np.abs(np.sinc(norms(steps) / np.pi)) + TINY)

    def growth(self, frames: Array) -> Array:
        # Away from the first axis, which for an ODF is towards higher anisotropy.
        return -_real(self._matrices(frames)[:, 0, 1:])

    def embed(self, points: Array) -> Array:
        """Projective spaces use the Veronese–Whitney embedding y ↦ y y*."""
        if not self.projective:
            return points
        point = self._native(points)
        outer = point[..., :, None] * point[..., None, :].conj()
        return _real(outer).reshape(*points.shape[:-1], -1)

    def without_rounding(self, points: Array) -> Array:
        return unit(points)

    def project(self, embedded: Array) -> Array:
        if not self.projective:
            # Every point is equally near to zero, which is moved to (1, …, 1).
            return unit(embedded + (norms(embedded) == 0)[..., None])
        matrices = self._native(embedded).reshape(*embedded.shape[:-1], self.width, self.width)
        return _real(np.linalg.eigh(matrices)[1][..., -1])


class _ConstantCurvature(_RankOne):
    def sample_normal(
        self, mean: ArrayLike, sigma: float, size: int, seed: int | np.random.Generator = 0
    ) -> Array:
        """Draws from the Riemannian normal, whose density is ∝ exp(−distance(y, mean)²/2σ²).

        The distance is drawn by inverting its distribution function and the direction is
        uniform (Shin and Oh 2024, Robust geodesic regression, appendix A.3).

        Parameters
        ----------
        mean : array_like, (..., d + 1)
        sigma : float
            The scale σ, as a distance: radians on the sphere.
        size : int
            The number of draws for each mean.
        seed : int or numpy.random.Generator, default 0

        Returns
        -------
        ndarray, (..., size, d + 1)

        Examples
        --------
        >>> draws = Sphere(2).sample_normal([0, 0, 1], sigma=0.1, size=1000, seed=1)
        >>> draws.shape, draws[:, :2].std(axis=0).round(2)
        ((1000, 3), array([0.1, 0.1]))
        """
        centres = self.pack(mean, "mean")
        sigma = float(Number().parse(sigma, "sigma"))
        if sigma <= 0:
            raise InputError(f"sigma must be positive, not {sigma:g}.")
        size = whole_number(size, "size", least=0)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError("seed must be a whole number from 0 up, or a Generator.") from None
        shape = (*centres.shape[:-1], size, self.size)
        if 0 in shape:
            return np.empty(shape)
        frames = self.frames(centres.reshape(-1, self.size))
        radii = RadialDistribution(self, sigma).quantiles(rng.random((len(frames), size, 1)))
        steps = radii * unit(rng.standard_normal((len(frames), size, self.dim)))
        return self.points_at(frames, steps).reshape(shape)


class Sphere(_ConstantCurvature):
    """The unit sphere, with distance arccos(p·q) in radians. Points have shape (d + 1,).

    Parameters
    ----------
    d : int
        The dimension: 2 for directions in space.

    Examples
    --------
    >>> float(np.degrees(Sphere(d=2).distance([1, 0, 0], [0, 0, 1])))
    90.0
    """


class Axes(_RankOne):
    """Undirected axes, with distance arccos |p·q| in radians.

    Points are unit vectors of shape (d + 1,), and v and −v are the same point. Results may have
    either sign.

    Parameters
    ----------
    d : int
        The dimension: 2 for fibre directions.

    Examples
    --------
    >>> float(Axes(d=2).distance([1, 0, 0], [-1, 0, 0]))
    0.0
    """

    projective = True


class Hyperbolic(_ConstantCurvature):
    """Hyperbolic space, as the hyperboloid y₀² − y₁² − … = 1 with y₀ > 0.

    Points have shape (d + 1,), and their distance is arccosh(p₀q₀ − p₁q₁ − …).

    Parameters
    ----------
    d : int
        The dimension.

    Examples
    --------
    >>> float(Hyperbolic(d=2).distance([1, 0, 0], [np.cosh(2), np.sinh(2), 0]).round(6))
    2.0
    """

    curvature = -1
    negative_curvature = 1.0

    def _pack_points(self, array: Array, name: str) -> Array:
        height = np.sqrt(1 + squared_norms(array[..., 1:]))
        if np.any(np.abs(array[..., 0] / height - 1) > _LENGTH_TOLERANCE):
            raise InputError(f"On {self!r}, {name} must satisfy y[0] = sqrt(1 + sum(y[1:] ** 2)).")
        return np.concatenate([height[..., None], array[..., 1:]], axis=-1)

    def _inverses(self, frames: Array) -> Array:
        # A Lorentz transformation has the inverse J Lᵀ J, with J = diag(−1, 1, …, 1).
        signs = np.r_[-1.0, np.ones(self.dim)]
        return self._matrices(frames).mT * np.outer(signs, signs)

    def frames(self, points: Array) -> Array:
        origin = np.tile(np.eye(self.width).ravel(), (len(points), 1))
        return self.move(origin, self._logarithms(self._native(points)))

    def log_volume(self, steps: Array) -> Array:
        # log(sinh r / r), written so that it cannot overflow.
        radius = np.maximum(norms(steps), 1e-8)
        return (self.dim - 1) * (radius + np.log(-np.expm1(-2 * radius) / (2 * radius)))

    def without_rounding(self, points: Array) -> Array:
        return self.project(points)

    def project(self, embedded: Array) -> Array:
        squared = embedded[..., 0] ** 2 - squared_norms(embedded[..., 1:])
        return ratio(embedded, np.sqrt(squared)[..., None])


class KendallShapes(_RankOne):
    """Shapes of planar landmarks, up to translation, scale and rotation.

    Points have shape (k, 2). They may have any position and size; results are centred and have
    size one, in any rotation. With the landmarks as centred complex vectors of length one, the
    distance is arccos |p*q| in radians. Mirror images are different shapes.

    Parameters
    ----------
    k : int
        The number of landmarks, at least 3. The dimension is 2k − 4.

    Examples
    --------
    >>> triangle = np.array([[0, 0], [1, 0], [0, 2]])
    >>> float(KendallShapes(k=3).distance(triangle, 5 * triangle + [7, 1]).round(6))
    0.0
    """

    projective = True
    scalar_type = np.complex128

    def __init__(self, k: int) -> None:
        from scipy.linalg import helmert

        landmarks = whole_number(k, "k", least=3)
        self.width = landmarks - 1
        self.dim = 2 * landmarks - 4
        self.size = 2 * self.width
        self.shape = (landmarks, 2)
        self._helmert = helmert(landmarks)  # orthonormal rows that remove the centroid

    def __repr__(self) -> str:
        return f"KendallShapes({self.shape[0]})"

    def _pack_points(self, array: Array, name: str) -> Array:
        packed = self._pack(array)
        if np.any(norms(packed) <= _LEAST_RELATIVE_SIZE * np.abs(array).max(axis=(-2, -1))):
            raise InputError(f"A configuration in {name} has no shape: its landmarks all coincide.")
        return unit(packed)

    def _pack(self, array: Array) -> Array:
        return (self._helmert @ array).reshape(*array.shape[:-2], self.size)

    def unpack(self, packed: Array) -> Array:
        return self._helmert.T @ packed.reshape(*packed.shape[:-1], self.width, 2)

    def log_volume(self, steps: Array) -> Array:
        # The direction i·step has curvature 4, and shrinks by sin 2r / 2r = cos r · sin r / r.
        return super().log_volume(steps) + np.log(np.abs(np.cos(norms(steps))) + TINY)


def _real(array: Array) -> Array:
    """The inverse of `_native`."""
    return np.ascontiguousarray(array).view(float)
