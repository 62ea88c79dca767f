"""From L components to K: the step that every average of mixtures rests on (section 7.5)."""

import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import Array
from voxstat.errors import InputError, suggest
from voxstat.mixtures import em
from voxstat.mixtures.descent import closest_in_l2
from voxstat.mixtures.mixture import (
    Mixture,
    checked,
    in_canonical_order,
    inner,
    normalised,
)

_EXPECTATIONS = {
    "propagator": em.by_nearest,
    "propagator-soft": em.by_l2_distance,
    "cross-entropy": em.by_cross_entropy,
}
METHODS = (*_EXPECTATIONS, "l2")


def reduce(mixture: Mixture, components: int, method: str | None = None) -> Mixture:
    """The nearest mixtures of `components` Gaussians, the heaviest first.

    "cross-entropy" is Algorithm 11, and "propagator-soft" Algorithm 12. "propagator" is the
    latter with hard assignments, which keeps crossing fibres apart. It is the default, unless
    there are means and "cross-entropy" comes nearer in ℓ2. "l2" descends from the default.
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
    found = copy.deepcopy(target[:, :components])
    # A mixture that has no more than K components is its own answer, which EM would blur.
    if len(rows := np.flatnonzero(target.weights[:, components:].any(1))):
        _put(found, rows, _reduced(target[rows], components, method))
    return in_canonical_order(found)


def _reduced(target: Mixture, components: int, method: str | None) -> Mixture:
    if method in _EXPECTATIONS:
        return em.clustered(target, components, _EXPECTATIONS[method])
    found = em.clustered(target, components, em.by_nearest)
    # Cross-entropy merges components that overlap, but may do better where means differ.
    if len(rows := np.flatnonzero(target.means.any(axis=(1, 2)))):
        rival = em.clustered(target[rows], components, em.by_cross_entropy)
        # Squared distances to the target, less the constant that would cost L².
        costs = [inner(one, one) - 2 * inner(one, target[rows]) for one in (rival, found[rows])]
        better = costs[0] < costs[1]
        _put(found, rows[better], rival[better])
    for row in range(len(found.weights) if method == "l2" else 0):
        _put(found, row, closest_in_l2(target[row], found[row]))
    return found


def _put(mixture: Mixture, rows: Array | int, values: Mixture) -> None:
    mixture.weights[rows], mixture.means[rows] = values.weights, values.means
    mixture.covariances[rows] = values.covariances
