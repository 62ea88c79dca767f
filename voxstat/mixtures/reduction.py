"""From L components to K: the step that every average of mixtures rests on (section 7.5)."""

import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import TINY, Array, ratio
from voxstat.errors import InputError, suggest
from voxstat.mixtures.descent import closest_in_l2
from voxstat.mixtures.mixture import (
    Mixture,
    checked,
    determinants,
    in_canonical_order,
    normalised,
    overlaps,
)

METHODS = ("cross-entropy", "propagator", "l2")
MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # on the responsibilities, weighted by the components' weights


def reduce(mixture: Mixture, components: int, method: str | None = None) -> Mixture:
    """The nearest mixtures of `components` Gaussians, the heaviest first.

    "cross-entropy" is Algorithm 11. "propagator" is Algorithm 12, which tells apart components
    that overlap at a common mean; it is the default where all means are zero. "l2" descends on
    the ℓ2 distance from the default's answer.
    """
    *batch, count = mixture.weights.shape
    check_request(count, components, method)
    return nearest(checked(mixture).reshape(-1, count), components, method).reshape(
        *batch, components
    )


def mean(
    mixtures: Mixture,
    weights: ArrayLike | None = None,
    components: int | None = None,
    method: str | None = None,
) -> Mixture:
    """The weighted mean over the last batch axis of (…, N, K) mixtures, by default with K parts.

    By Lemma 7.1 that is the reduction of their plain average, which has N·K components.
    """
    *batch, count = mixtures.weights.shape
    if not batch:
        raise InputError("A mean needs several mixtures, with weights shaped (..., N, K).")
    try:
        shares = np.broadcast_to(1.0 if weights is None else weights, batch)
    except ValueError:
        raise InputError(f"The weights of this mean must have the shape {tuple(batch)}.") from None
    return reduce(
        pooled(checked(mixtures), shares), count if components is None else components, method
    )


def pooled(mixtures: Mixture, shares: Array) -> Mixture:
    """The plain weighted sum of (…, N, K) mixtures, with N·K components."""
    weighted = replace(mixtures, weights=shares[..., None] * mixtures.weights)
    return weighted.reshape(*shares.shape[:-1], -1)


def check_request(count: int, components: int, method: str | None) -> None:
    if method is not None and method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    if not 1 <= components <= count:
        raise InputError(f"Cannot reduce {count} components to {components}; ask for 1 to {count}.")


def nearest(target: Mixture, components: int, method: str | None) -> Mixture:
    """`reduce` for (V, L) mixtures that are known to be valid."""
    target = normalised(in_canonical_order(target))
    centred = ~target.means.any(axis=(1, 2))
    propagator = (
        centred if method in (None, "l2") else np.full(len(centred), method == "propagator")
    )
    found = copy.deepcopy(target[:, :components])
    # A mixture that has no more than K components is its own answer, which EM would blur.
    crowded = target.weights[:, components:].any(1)
    for modified in (False, True):
        if len(rows := np.flatnonzero(crowded & (propagator == modified))):
            _put(found, rows, _expectation_maximisation(target[rows], components, modified))
    if method == "l2":
        for row in np.flatnonzero(crowded):
            _put(found, row, closest_in_l2(target[row], found[row]))
    return in_canonical_order(found)


def _put(mixture: Mixture, rows: Array, values: Mixture) -> None:
    mixture.weights[rows], mixture.means[rows] = values.weights, values.means
    mixture.covariances[rows] = values.covariances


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
