"""Whether change within people and differences between them tell the same story.

A mixed model pools the two. That is wrong where the times of visits go with who a person is: as
with birth cohorts, dates that were shifted for privacy, or sicker people who drop out. The check is
Hausman's: it compares the pooled estimate with that from within people alone.
"""

import numpy as np

from voxstat.arrays import Array, constant_within, project_out, ratio
from voxstat.inference.residuals import (
    null_residuals,
    residual_basis,
    sums_of_squares,
    unit_means,
    unit_sums,
)
from voxstat.inference.schemes.base import Test
from voxstat.models.data import Sample

_FLIPS = 2000
_CHANCE = 0.005
_HARMFUL_SHIFT = 0.4  # of the typical voxel's z
_MOST_VOXELS = 256


def disagree(test: Test, pilot: Sample) -> bool:
    """Whether the pooled estimate of the tested columns is surely off."""
    null = test.null
    subject = null.covariates.subject
    if subject is None or null.hypothesis.on_subjects or null.hypothesis.of_image or null.matched:
        return False
    if not null.intercept or constant_within(null.tested, subject):
        return False
    means = unit_means(np.hstack([null.terms, null.tested]), subject)[subject]
    full = np.hstack([test.nuisance, test.tested])
    of_means = residual_basis(test.model.like_scores(means, null), test.nuisance)
    # The rows' weights in the estimate from within people, and in its gap from the pooled one.
    weights = np.linalg.pinv(project_out(test.tested, of_means), rcond=1e-6).T
    gaps = project_out(weights, full)
    residuals = null_residuals(test.scores(pilot), full)
    some = np.flatnonzero(residuals.varies)[:: len(residuals.values) // _MOST_VOXELS + 1]
    if not len(some):
        return False
    sds = np.sqrt(sums_of_squares(residuals.values[some]) / residuals.freedom[some])
    scaled = ratio(residuals.values[some], sds[:, None, None])
    return _is_shifted(scaled, gaps, null.units)


def _is_shifted(residuals: Array, gaps: Array, unit_of_row: Array) -> bool:
    """From (v, n, D) residuals of unit size. Flipping whole units allows for correlated voxels."""
    terms = [unit_sums(gap[:, None] * residuals, unit_of_row).swapaxes(0, 1) for gap in gaps.T]
    by_unit = np.hstack([one.reshape(len(one), -1) for one in terms])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, len(by_unit)))
    signs[0] = 1
    squares = np.sum((signs @ by_unit) ** 2, axis=1) / len(residuals)
    is_unlikely = np.mean(squares >= squares[0]) <= _CHANCE
    return bool(is_unlikely and squares[0] - squares.mean() >= _HARMFUL_SHIFT**2)
