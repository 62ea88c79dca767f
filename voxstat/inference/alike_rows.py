"""Whether rows with the same label vary together, so that a test of single rows would be wrong.

A test sums its rows' residuals with weights. If rows are independent, the sums over each label
vary as much as their terms do. If a label is a person, they can vary far more. The ratio of the two
variances is the design effect of Kish (1965).
"""

import numpy as np
from scipy.special import chdtrc

from voxstat.arrays import Array, evenly_spaced, ratio, squared_norms
from voxstat.inference.residuals import null_residuals, sums_of_squares, unit_squares
from voxstat.models.scoring import Scores

_HARMFUL = 1.2  # at the median voxel; it takes a level of 0.05 to 0.07
_CHANCE = 1e-4
# The residuals of a label that the fit leans on more than this hold the noise of the others.
_MOST_LEVERAGE = 0.3
_MOST_VOXELS = 256


def harmful_design_effect(scores: Scores, design: Array, weights: Array, labels: Array) -> float:
    """How many times too small the variance of a test would be; 0 unless that surely does harm.

    `design` is an orthonormal basis of all that is fitted. `weights` has the (N, q) weights with
    which the test sums its rows.
    """
    chosen = evenly_spaced(len(scores.values), _MOST_VOXELS)
    own = None if scores.nuisance is None else scores.nuisance[chosen]
    fitted = null_residuals(Scores(scores.values[chosen], own), design)
    values = fitted.values[fitted.varies]
    if not len(values):
        return 0.0
    values = values / np.sqrt(sums_of_squares(values))[:, None, None]

    taken = unit_squares(weights, design, labels)
    is_free = taken < _MOST_LEVERAGE * np.bincount(labels, squared_norms(weights))
    if is_free.sum() < 2:
        return 0.0
    weights = weights * is_free[labels, None]
    sizes = squared_norms(weights)

    # Each is divided by what independent rows would give, once the design is fitted.
    of_labels = unit_squares(weights, values, labels).sum(1) / (sizes.sum() - taken @ is_free)
    of_rows = squared_norms(values) * sizes / (sizes @ (1 - squared_norms(design)))

    typical = float(np.median(ratio(of_labels, of_rows.sum(1))))
    if typical < _HARMFUL:
        return 0.0
    shares = np.bincount(labels, of_rows.sum(0))
    of_each_value = max(shares.sum() ** 2 / (shares @ shares) - 1, 1)
    freedom = of_each_value * _independent_values(values, len(design) - design.shape[1])
    pooled = of_labels.sum() / of_rows.sum()
    return typical if chdtrc(freedom, freedom * pooled) < _CHANCE else 0.0


def _independent_values(values: Array, freedom: int) -> float:
    """How many independent numbers a row of the (V, N, D) residuals is worth.

    This is the estimate of Huynh and Feldt (1976), for residuals with that many degrees of freedom.
    """
    rows = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    products = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    plain = np.trace(products) ** 2 / np.sum(products**2)
    corrected = ((freedom + 1) * plain - 2) / max(freedom - plain, 1)
    return float(np.clip(corrected, 1, rows.shape[1]))
