"""Gaussian mixtures and their closed-form inner products (section 7.2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError


@dataclass(frozen=True, eq=False)
class Mixture:
    """One mixture or many: (…, K) weights, (…, K, d) means and (…, K, d, d) covariances."""

    weights: Array
    means: Array
    covariances: Array

    def __post_init__(self) -> None:
        for name in ("weights", "means", "covariances"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        shape = self.means.shape
        fitting = self.weights.shape == shape[:-1] and self.covariances.shape == shape + shape[-1:]
        if len(shape) < 2 or not fitting:
            raise InputError("A Mixture needs shapes (..., K), (..., K, d) and (..., K, d, d).")

    def __getitem__(self, index: Any) -> "Mixture":
        return Mixture(self.weights[index], self.means[index], self.covariances[index])

    def reshape(self, *shape: int) -> "Mixture":
        """With weights of this shape."""
        weights, dim = self.weights.reshape(shape), self.means.shape[-1]
        return Mixture(
            weights,
            self.means.reshape(*weights.shape, dim),
            self.covariances.reshape(*weights.shape, dim, dim),
        )


def checked(mixture: Mixture) -> Mixture:
    """The mixture with weights that sum to 1. Refuses what is not a density."""
    weights, covariances = mixture.weights, mixture.covariances
    if not all(np.isfinite(part).all() for part in (weights, mixture.means, covariances)):
        raise InputError("The mixture holds NaN or infinity; remove those entries first.")
    if np.any(weights < 0) or np.any(weights.sum(-1) <= 0):
        raise InputError("Mixture weights must be non-negative and not all zero.")
    values = np.linalg.eigvalsh(covariances)
    asymmetry = np.abs(covariances - covariances.mT).max(axis=(-2, -1))
    if np.any(values <= 0) or np.any(asymmetry > 1e-5 * values[..., -1]):
        raise InputError("Mixture covariances must be symmetric and positive definite.")
    return normalised(mixture)


def normalised(mixture: Mixture) -> Mixture:
    # Summed in sorted order: a last bit that followed the components' order could break ties.
    totals = np.sort(mixture.weights, axis=-1).sum(-1, keepdims=True)
    return replace(mixture, weights=mixture.weights / totals)


def _checked_pair(first: Mixture, second: Mixture) -> tuple[Mixture, Mixture]:
    if first.means.shape[-1] != second.means.shape[-1]:
        raise InputError("The two mixtures must have means of the same length.")
    return checked(first), checked(second)


def determinants(matrices: Array) -> Array:
    """Of symmetric matrices; written out for 3×3, where LAPACK's overhead would dominate."""
    if matrices.shape[-1] != 3:
        return np.linalg.det(matrices)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(matrices, (-2, -1), (0, 1))
    return xx * (yy * zz - yz * yz) - xy * (xy * zz - 2 * yz * xz) - yy * xz * xz


def overlaps(first: Mixture, second: Mixture) -> Array:
    """(…, K, L) inner products of the components: N(μ | μ′, Σ + Σ′)."""
    peaks, exponents = overlap_factors(first, second)
    return peaks * np.exp(-exponents)


def overlap_factors(first: Mixture, second: Mixture) -> tuple[Array, Array | float]:
    """Each overlap as p·exp(−e), which does not underflow for distant components."""
    sums = first.covariances[..., :, None, :, :] + second.covariances[..., None, :, :, :]
    peaks = 1 / np.sqrt((2 * np.pi) ** sums.shape[-1] * determinants(sums))
    if not (first.means.any() or second.means.any()):
        return peaks, 0.0
    gaps = first.means[..., :, None, :] - second.means[..., None, :, :]
    return peaks, np.sum(gaps * np.linalg.solve(sums, gaps[..., None])[..., 0], axis=-1) / 2


def inner(first: Mixture, second: Mixture) -> Array:
    """∫ f·g."""
    return np.einsum("...k,...kl,...l->...", first.weights, overlaps(first, second), second.weights)


def distance(first: Mixture, second: Mixture) -> Array:
    """The ℓ2 distance between the densities (eq. 7.6)."""
    first, second = _checked_pair(first, second)
    squared = inner(first, first) - 2 * inner(first, second) + inner(second, second)
    return np.sqrt(np.maximum(squared, 0))


def normalized_distance(first: Mixture, second: Mixture, geodesic: bool = False) -> Array:
    """Between the densities scaled to unit ℓ2 norm: 2(1 − cos θ) as in eq. 7.7, or the angle θ."""
    first, second = _checked_pair(first, second)
    cosine = np.minimum(
        inner(first, second) / np.sqrt(inner(first, first) * inner(second, second)), 1
    )
    return np.arccos(cosine) if geodesic else 2 * (1 - cosine)


def in_canonical_order(mixture: Mixture) -> Mixture:
    """(V, K) mixtures with the heaviest component first, so that input order cannot matter."""
    entries = mixture.covariances.reshape(*mixture.weights.shape, mixture.means.shape[-1] ** 2)
    # Any fixed irrational mix of the entries breaks ties between equal weights.
    features = np.concatenate([mixture.means, entries], axis=-1)
    tie_break = (features * np.sqrt(np.arange(2, features.shape[-1] + 2))).sum(-1)
    order = np.lexsort((tie_break, -mixture.weights), axis=-1)
    return mixture[np.arange(len(order))[:, None], order]
