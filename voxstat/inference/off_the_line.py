"""Whether the levels of a number leave the line that adjusts for it, so far as to bias a test.

The statistic is compared with that of a model which has a mean for each level. The gap between
the two is the bias, plus noise of a known size.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from voxstat.arrays import (
    Array,
    column_scales,
    evenly_spaced,
    independent_columns,
    indicators,
    orthonormal_basis,
    project_out,
    ratio,
    squared_norms,
    unit,
    whiten,
    whitening,
)
from voxstat.inference.assumptions import CHANCE
from voxstat.inference.residuals import (
    null_residuals,
    residual_basis,
    sums_of_squares,
    terms_by_unit,
)
from voxstat.inference.schemes.base import Test
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel
from voxstat.models.scoring import Scores, most_partner_dimensions

_MOST_LEVELS = 100
_FEWEST_UNITS_PER_LEVEL = 3  # on average; with fewer, a level is only a person and their visits
# The statistic's variance, where a valid test has 1. At these values about 8% and 17% of null
# voxels have p ≤ 0.05.
_HARMFUL_VARIANCE = 1.25
_HARMFUL_VARIANCE_OF_A_CURVE = 2.0
# A line explains at least this share of what differs between the levels of a true number.
_LEAST_SHARE_OF_A_LINE = 2 / 3
_MOST_VOXELS = 256
_MOST_VALUES = 2**20  # that are flipped
_LEAST_FREEDOM = 5
_ROUNDING = 1e-9  # of the squared length of a unit column


def bias_of_levels(test: Test, pilot: Sample, number: Array) -> float:
    """The factor by which the levels of a (n,) number raise the statistic's variance.

    It is 0 unless that is both sure and harmful.
    """
    codes = np.unique(number, return_inverse=True)[1]
    units = len(np.unique(np.column_stack([codes, test.null.units]), axis=0))
    if not 2 < codes.max() + 1 <= min(_MOST_LEVELS, units / _FEWEST_UNITS_PER_LEVEL):
        return 0.0
    levels = test.model.like_scores(indicators(codes), test.null)
    off_line = residual_basis(levels, test.nuisance)
    seen = residual_basis(off_line, test.tested)  # what no effect of the tested columns explains
    if not seen.size or test.freedom - off_line.shape[1] < _LEAST_FREEDOM:
        return 0.0
    scores, tested = _some_voxels(test, pilot)
    of_voxels = [one for one in (scores.nuisance, scores.partner) if one is not None]
    own = np.concatenate(of_voxels, axis=-1) if of_voxels else None
    full = np.hstack([test.nuisance, test.tested])
    residuals = null_residuals(Scores(scores.values, own), full)
    white = whiten(residuals.values, max(test.freedom // 4, 1), floor=residuals.rounding)
    dimensions = sums_of_squares(white).sum()
    if not dimensions:
        return 0.0
    # From here on, each coordinate of a residual has a variance of about 1.
    white *= np.sqrt(residuals.freedom.clip(0))[:, None, None]

    freedom = residuals.freedom.mean()
    noise = max(freedom - np.sum((seen.T @ white) ** 2) / dimensions, 0) / (freedom - seen.shape[1])
    variance = noise + _squared_bias(white, tested, off_line, noise) / dimensions
    if variance < _HARMFUL_VARIANCE:
        return 0.0
    # A term that is uneven over the levels only by chance sees a curve as so much more noise.
    is_gross = variance >= _HARMFUL_VARIANCE_OF_A_CURVE
    any_curve_harms = is_gross and _is_uneven(tested, off_line, test.freedom)
    if not any_curve_harms and _is_a_curve(test.null, pilot, number, codes):
        return 0.0
    return float(variance) if _is_sure(white, seen, test.null.units) else 0.0


def _some_voxels(test: Test, pilot: Sample) -> tuple[Scores, Array]:
    """The scores without robust weights, and the tested basis: (n, q), or an image's (v, n, q)."""
    scores = test.scores(pilot)
    some = evenly_spaced(len(scores.values), _MOST_VOXELS)
    chosen = Scores(scores.residuals[some])
    if scores.nuisance is not None:
        chosen = replace(chosen, nuisance=scores.nuisance[some])
    if scores.partner is None:
        return chosen, test.tested
    partner = project_out(scores.partner[some], test.nuisance)
    partner = whiten(partner, most_partner_dimensions(test.freedom))
    return replace(chosen, partner=partner), partner


def _squared_bias(residuals: Array, tested: Array, off_line: Array, noise: float) -> float:
    """The bias of z, squared and summed over voxels and coordinates, for the average column."""
    within = project_out(tested, off_line)
    root = whitening(within, floor=_ROUNDING)
    # The rows' weights in the estimate that allows for the levels, less those in the test's.
    gaps = project_out(within @ root @ root.mT, tested)
    by_chance = noise * squared_norms(gaps).sum(-1) * residuals.any(1).sum(1)
    return float(np.sum(sums_of_squares(gaps.mT @ residuals) - by_chance) / tested.shape[-1])


def _is_a_curve(null: NullModel, pilot: Sample, number: Array, codes: Array) -> bool:
    """Whether a line explains most of what differs between the levels, beyond chance."""
    values = pilot.coordinates()[evenly_spaced(len(pilot.points), _MOST_VOXELS)][:, null.rows]
    levels = orthonormal_basis(indicators(codes))
    columns = np.hstack([null.span, null.tested])
    columns = columns[:, independent_columns(columns / column_scales(columns), levels)]
    values = values - columns @ (np.linalg.pinv(project_out(columns, levels)) @ values)
    values = values - values.mean(1, keepdims=True)
    noise = sums_of_squares(project_out(values, levels)) / (len(codes) - levels.shape[1])
    on_line = sums_of_squares(unit(number - number.mean())[None] @ values)
    between = sums_of_squares(levels.T @ values)
    along = np.sum(ratio(on_line - noise, noise))
    in_all = np.sum(ratio(between - (levels.shape[1] - 1) * noise, noise))
    return bool(along >= _LEAST_SHARE_OF_A_LINE * in_all)


def _is_uneven(tested: Array, off_line: Array, freedom: int) -> bool:
    """Whether the tested columns leave the line too, by more than chance."""
    share = np.mean(squared_norms((off_line.T @ tested).mT))
    count = off_line.shape[1]
    return bool(special.betaincc(count / 2, (freedom - count) / 2, min(share, 1)) < CHANCE)


def _is_sure(residuals: Array, directions: Array, unit_of_row: Array) -> bool:
    """Whether the residuals lie along these directions more than under nearly any flip.

    Flipping whole units allows for correlated voxels, for visits and for unequal spreads.
    """
    most = max(_MOST_VALUES // (directions.size * residuals.shape[-1]), 1)
    residuals = residuals[evenly_spaced(len(residuals), most)]
    by_unit = terms_by_unit(directions, residuals, unit_of_row)
    if len(by_unit) < by_unit.shape[1]:  # fewer columns give the same lengths
        by_unit = np.transpose(np.linalg.qr(by_unit.T, mode="r"))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (round(1 / CHANCE), len(by_unit)))
    return bool(np.all(squared_norms(signs @ by_unit) < squared_norms(by_unit.sum(0))))
