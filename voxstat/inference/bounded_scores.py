"""A null model's residuals, bounded if asked for, and scaled to unit size at each voxel.

Smoothing spreads an outlier over its neighbours, where a robust model can no longer see it, and
lets a noisy voxel drown the quiet ones around it. So each residual r may first become
r/√(1 + d²), for its Mahalanobis distance d. That score never falls as r grows, so no effect is
too large to be found.
"""

import numpy as np

from voxstat.arrays import Array, project_out, whiten
from voxstat.compiled import summing_kernel
from voxstat.inference.residuals import own_nuisance
from voxstat.models.scoring import Scores, missing_indicators

_ROUNDS = 4  # more add no power
_ROBUST_ROUNDS = 12  # each about halves a spread that gross errors have blown up
_RIDGE = 1e-9  # of the total variance, for a direction in which nothing varies
_ROUNDING = 1e-12  # the mean square that single precision leaves in values of about 1
_LEAST_COSINE = 1e-6  # below it, a column only pads those of a voxel with fewer gaps
_LONGEST_STEP = 2.0  # a longer one could overshoot where the weights are 1


def unit_scores(
    scores: Scores,
    present: Array,
    row_weights: Array,
    basis: Array,
    is_bounded: bool,
    is_robust: bool = False,
) -> tuple[Array, Array]:
    """(V, N, D) scores of unit size, and the (V,) gain from a small shift of the values to them.

    The values must have no unit, and the scores are 0 where those do not vary. `basis` is
    orthonormal, and spans the null model's columns times the `row_weights`. With those, each
    residual is judged against the spread of its own row.
    """
    voxels, rows, _ = scores.values.shape
    values, own, mirror = scores.values, np.empty((voxels, rows, 0)), None
    if scores.nuisance is not None:
        own = own_nuisance(row_weights[:, None] * scores.nuisance, basis)
        mirror = _mirror_of_gaps(scores.nuisance, present) if is_bounded else None
    if mirror is not None:
        values = _reflected(values, mirror)
        own = np.concatenate([_reflected(basis, mirror), _reflected(own, mirror)], axis=-1)
        basis = basis[:, :0]
    # Each axis has its voxels and rows together, which makes every later step faster.
    by_axis = np.array(values.transpose(2, 0, 1), dtype=float, order="C")
    present, basis, own = map(np.ascontiguousarray, (present, basis.T, own.mT))
    gains = np.empty(voxels)
    rounds = _ROBUST_ROUNDS if is_robust else _ROUNDS
    _score(by_axis, present, row_weights, basis, own, is_bounded, rounds, gains)
    values = by_axis.transpose(1, 2, 0)
    return values if mirror is None else _reflected(values, mirror), gains


def _mirror_of_gaps(missing: Array, present: Array) -> Array | None:
    """(V, N, m) normals of the reflection that takes the `missing` columns to their own rows.

    Whitening a person's visits spreads a missing one over the others, but bounding goes row by
    row. Reflected, the visits that are there are whitened among themselves. None if they are so.
    """
    own_rows = missing_indicators(present)
    if own_rows is None or not (missing * present[..., None]).any():
        return None
    spread = whiten(missing)
    left, cosines, right = np.linalg.svd(spread.mT @ own_rows, full_matrices=False)
    scales = (cosines > _LEAST_COSINE) / np.sqrt(2 + 2 * cosines)
    return (spread @ left + own_rows @ right.mT) * scales[:, None]


def _reflected(values: Array, mirror: Array) -> Array:
    return 2 * project_out(values, mirror) - values


@summing_kernel
def _score(
    values: Array,
    present: Array,
    row_weights: Array,
    basis: Array,
    own: Array,
    is_bounded: bool,
    rounds: int,
    gains: Array,
) -> None:
    """Turn (D, V, N) values into their scores, in place."""
    dim, voxels, rows = values.shape
    residuals, scores, white = np.empty((dim, rows)), np.empty((dim, rows)), np.empty((dim, rows))
    weights = np.empty(rows)
    all_residuals, all_scores, unweighting = residuals.ravel(), scores.ravel(), 1 / row_weights
    for v in range(voxels):
        for axis in range(dim):
            for row in range(rows):
                scores[axis, row] = residuals[axis, row] = row_weights[row] * values[axis, v, row]
        weights[:] = 1
        here = present[v]
        count = _dot(here, weights)
        rounding = _ROUNDING * max(_dot(all_scores, all_scores), count)
        for _ in range(rounds if is_bounded else 1):
            # For a mean alone, this step gives the weighted mean.
            step = min(count / _dot(here, weights), _LONGEST_STEP)
            _subtract_fit(residuals, scores, basis, step)
            _subtract_fit(residuals, scores, own[v], step)
            if is_bounded:
                _weigh(residuals, weights, scores)
                _bound(residuals, here, scores, white, weights)
            _weigh(residuals, weights, scores)
        varies = _dot(all_residuals, all_residuals) > rounding
        scale = np.sqrt(count * dim / _dot(all_scores, all_scores)) if varies else 0.0
        # The slope of a score, averaged over the directions, is w·(1 − (1 − w²)/D).
        slopes = 0.0
        for row in range(rows):
            slopes += here[row] * weights[row] * (1 - (1 - weights[row] ** 2) / dim)
        gains[v] = scale * slopes / count
        for axis in range(dim):
            for row in range(rows):
                values[axis, v, row] = scale * scores[axis, row] * unweighting[row]


@summing_kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total


@summing_kernel
def _weigh(residuals: Array, weights: Array, scores: Array) -> None:
    for axis in range(len(residuals)):
        for row in range(len(weights)):
            scores[axis, row] = weights[row] * residuals[axis, row]


@summing_kernel
def _subtract_fit(residuals: Array, scores: Array, basis: Array, step: float) -> None:
    """Move the residuals by `step` times the projection of the scores on the basis' rows."""
    for axis in range(len(residuals)):
        for column in range(len(basis)):
            slope = 0.0
            for row in range(basis.shape[1]):
                slope += basis[column, row] * scores[axis, row]
            for row in range(basis.shape[1]):
                residuals[axis, row] -= step * slope * basis[column, row]


@summing_kernel
def _bound(residuals: Array, present: Array, scores: Array, white: Array, weights: Array) -> None:
    """Replace the weights by 1/√(1 + d²), under the covariance of the weighted residuals.

    Gram–Schmidt on the scores, which it overwrites, whitens the residuals by the same steps.
    """
    dim, rows = residuals.shape
    ridge = _RIDGE * _dot(scores.ravel(), scores.ravel()) + 1e-300
    count = 0.0
    for row in range(rows):
        count += present[row] * weights[row] ** 2
        weights[row] = 1
    for axis in range(dim):
        for row in range(rows):
            white[axis, row] = residuals[axis, row]
        for before in range(axis):
            overlap = 0.0
            for row in range(rows):
                overlap += scores[axis, row] * scores[before, row]
            for row in range(rows):
                scores[axis, row] -= overlap * scores[before, row]
                white[axis, row] -= overlap * white[before, row]
        squares = ridge
        for row in range(rows):
            squares += scores[axis, row] ** 2
        scale = 1 / np.sqrt(squares)
        for row in range(rows):
            scores[axis, row] *= scale
            white[axis, row] *= scale
            weights[row] += count * white[axis, row] ** 2
    for row in range(rows):
        weights[row] = 1 / np.sqrt(weights[row])
