"""From L components to K: the step that every average of mixtures rests on (section 7.5)."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import TINY, Array, ratio
from voxstat.errors import InputError, suggest
from voxstat.mixtures.descent import minimise, squared_distance
from voxstat.mixtures.mixture import Mixture, check, determinants, in_canonical_order, overlaps

METHODS = ("cross-entropy", "propagator", "l2")
MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # on the responsibilities, weighted by the components' weights


def reduce(mixture: Mixture, components: int, method: str = "cross-entropy") -> Mixture:
    """The nearest mixtures of `components` Gaussians, the heaviest first.

    "cross-entropy" is Algorithm 11. "propagator" is Algorithm 12, which tells apart components
    that overlap at a common mean. "l2" descends on the ℓ2 distance from the latter's answer.
    """
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    *batch, count = mixture.weights.shape
    if not 1 <= components <= count:
        raise InputError(f"Cannot reduce {count} components to {components}.")
    check(mixture)
    target = in_canonical_order(mixture.reshape(-1, count))
    target = Mixture(
        target.weights / target.weights.sum(1, keepdims=True), target.means, target.covariances
    )
    found = _expectation_maximisation(target, components, method != "cross-entropy")
    for index in range(len(found.weights) if method == "l2" else 0):
        best = minimise(functools.partial(squared_distance, target=target[index]), found[index])
        found.weights[index], found.means[index] = best.weights, best.means
        found.covariances[index] = best.covariances
    return in_canonical_order(found).reshape(*batch, components)


def mean(
    mixtures: Mixture,
    weights: ArrayLike | None = None,
    components: int | None = None,
    method: str = "cross-entropy",
) -> Mixture:
    """The weighted mean over the last batch axis of (…, N, K) mixtures, with K components.

    By Lemma 7.1 that is the reduction of their plain average, which has N·K components.
    """
    if mixtures.weights.ndim < 2:
        raise InputError("A mean needs several mixtures, with weights shaped (..., N, K).")
    *batch, _, count = mixtures.weights.shape
    shares = np.asarray(1.0 if weights is None else weights)[..., None]
    shares = shares * ratio(mixtures.weights, mixtures.weights.sum(-1, keepdims=True))
    pooled = Mixture(shares, mixtures.means, mixtures.covariances).reshape(*batch, -1)
    return reduce(pooled, components or count, method)


def _squared_norms(mixture: Mixture) -> Array:
    return 1 / np.sqrt((4 * np.pi) ** mixture.means.shape[-1] * determinants(mixture.covariances))


def _component_distances(target: Mixture, norms: Array, model: Mixture) -> Array:
    """(V, L, K) squared ℓ2 distances between components."""
    both = norms[..., None] + _squared_norms(model)[:, None]
    return np.maximum(both - 2 * overlaps(target, model), 0)


def _cross_entropies(target: Mixture, model: Mixture) -> Array:
    """(V, L, K) values of H(f, g), less their constant."""
    inverses, gaps = (
        np.linalg.inv(model.covariances),
        target.means[:, :, None] - model.means[:, None],
    )
    spread = np.einsum("vkde,vlde->vlk", inverses, target.covariances)
    shift = np.einsum("vlkd,vkde,vlke->vlk", gaps, inverses, gaps)
    return (np.log(determinants(model.covariances))[:, None] + spread + shift) / 2


def _matched_moments(target: Mixture, responsibilities: Array) -> Mixture:
    """The M-step, eq. 7.37 to 7.40. An emptied component keeps a valid shape and no weight."""
    masses = (responsibilities * target.weights[..., None]).mT
    shares = masses + 1e-100 * target.weights[:, None]
    shares /= shares.sum(-1, keepdims=True)
    means, shape = shares @ target.means, target.covariances.shape
    covariances = (shares @ target.covariances.reshape(*shape[:2], -1)).reshape(*means.shape, -1)
    if target.means.any():
        gaps = target.means[:, None] - means[:, :, None]
        covariances += (shares[..., None] * gaps).mT @ gaps
    return Mixture(masses.sum(-1), means, covariances)


def _first_responsibilities(target: Mixture, norms: Array, components: int) -> Array:
    """Seed with the heaviest component, then with those that leave the most weight unexplained."""
    voxels, distances = np.arange(len(norms))[:, None], []
    unexplained = target.weights
    for _ in range(components):
        seed = target[voxels, unexplained.argmax(1)[:, None]]
        # Angles between the densities, so that a narrow component does not dominate by its norm.
        scale = np.sqrt(norms * _squared_norms(seed))
        distances.append(1 - overlaps(target, seed)[..., 0] / scale)
        unexplained = target.weights * np.min(distances, axis=0)
    return np.eye(components)[np.argmin(distances, axis=0)]


def _expectation_maximisation(target: Mixture, components: int, propagator: bool) -> Mixture:
    norms = _squared_norms(target)
    responsibilities, active = (
        _first_responsibilities(target, norms, components),
        np.arange(len(norms)),
    )
    for _ in range(MAX_ITERATIONS if components > 1 else 0):
        part, current = target[active], responsibilities[active]
        model = _matched_moments(part, current)
        if propagator:
            distances = _component_distances(part, norms[active], model)
            masses = current * part.weights[..., None]
            variances = ratio((masses * distances).sum(1), masses.sum(1))
            variances = np.maximum(variances, 1e-9 * _squared_norms(model))[:, None]
            costs = (np.log(variances) + distances / variances) / 2
        else:
            costs = _cross_entropies(part, model)
        costs -= np.log(model.weights + TINY)[:, None]
        updated = np.exp(costs.min(-1, keepdims=True) - costs)
        responsibilities[active] = updated = updated / updated.sum(-1, keepdims=True)
        active = active[np.einsum("vl,vlk->v", part.weights, np.abs(updated - current)) > TOLERANCE]
        if not len(active):
            break
    return _matched_moments(target, responsibilities)
