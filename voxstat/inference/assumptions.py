"""Warnings of data that break what a test assumes: equal spreads, or symmetry."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from voxstat.arrays import Array, first_of_each, orthonormal_basis, squared_norms, with_intercept
from voxstat.inference.noise import row_variances
from voxstat.inference.residuals import effective_units, unit_means
from voxstat.inference.schemes import skew
from voxstat.inference.schemes.base import Test
from voxstat.models.data import Sample
from voxstat.models.scoring import Scores

# A departure is reported if it is both unlikely by chance and large enough to matter.
_CHANCE = 0.005
# The statistic's variance over that of its permutations. At this value the family-wise rate is
# about doubled.
_HARMFUL_EXCESS = 1.1
# Groups of equal size have no such excess, but still fail when their SDs differ this much.
_HARMFUL_SD_RATIO = 1.5
# One flip in sixteen leaves five units as they were, or mirrors them all.
_FEWEST_UNITS_FOR_POWER = 5.5


def data_warnings(test: Test, pilot: Sample) -> list[str]:
    """What a spread of the voxels shows."""
    of_shuffles = _of_permutations if test.shuffles.kind == "permute" else _of_flips
    return list(of_shuffles(test, pilot))


def _of_permutations(test: Test, pilot: Sample) -> Iterator[str]:
    label = test.hypothesis.label
    if test.too_few_to_flip:
        yield (
            f"'{label}' rests on {test.too_few_to_flip}, too few for sign flips, so rows are "
            "permuted. That assumes that they are no noisier than the others: a noisy or "
            "misregistered scan among them will look like an effect."
        )
    elif spreads_differ(test, pilot):
        yield (
            f"The scans that weigh most in the test of '{label}' differ in noise from the "
            "others. Permuting assumes equal spreads, so its p values are too small. "
            f"{test.spread_remedy}"
        )


def _of_flips(test: Test, pilot: Sample) -> Iterator[str]:
    label = test.hypothesis.label
    if skew.is_harmful(skew.find_patterns(test, pilot), test.null.intercept):
        yield (
            f"The values are skewed, and the sign flips of '{label}' assume symmetry, so its p "
            "values are unreliable. Transform the values towards symmetry, as by a logarithm."
        )
    units = _flipped_units(test)
    if units < _FEWEST_UNITS_FOR_POWER < test.shuffles.units / 2:
        remedy = (
            "Where rows may be permuted and spreads are equal, --shuffle permute has more power."
        )
        if test.too_noisy_to_permute:
            remedy = (
                "Those differ in noise from the others, so permuting would give false findings."
            )
        yield (
            f"The sign flips of '{label}' rest on about {units:.0f} of {test.shuffles.units} "
            f"units, so even a large effect may not reach significance. {remedy}"
        )


def _flipped_units(test: Test) -> float:
    """After weighting."""
    null = test.null
    columns = test.model.like_scores(null.tested_with_curves, null)
    if test.row_weights is not None:
        columns = test.row_weights[:, None] * columns
    return effective_units(columns, test.weighted.nuisance, test.shuffles.unit_of_row)


def spreads_differ(test: Test, pilot: Sample, chance: float = _CHANCE) -> bool:
    """Whether permuting would be harmed by differences in noise that are this unlikely."""
    scores = test.scores(pilot)
    # The full model's residuals are used, since an effect would pass for noise in the null's.
    variances = row_variances(scores, np.hstack([test.nuisance, test.tested]))
    if scores.partner is None:
        influence = squared_norms(test.tested)
    else:
        influence = row_variances(Scores(scores.partner), test.nuisance)
    by_row = np.column_stack([variances, influence, test.tested])
    if scores.partner is None:
        by_row = unit_means(by_row, test.shuffles.unit_of_row)
    known = np.isfinite(by_row).all(1)
    if known.sum() < by_row.shape[1] + 3:
        return False
    variances, influence, tested = by_row[known, 0], by_row[known, 1], by_row[known, 2:]
    if test.null.compared_within:
        blocks = test.null.blocks
        if scores.partner is None:
            blocks = blocks[first_of_each(test.shuffles.unit_of_row)]
        variances = _relative_to_block(variances, blocks[known])
    excess = np.mean(influence * variances) / (influence.mean() * variances.mean() + 1e-300)
    if excess >= _HARMFUL_EXCESS and _regress(np.log(variances), influence[:, None])[1] < chance:
        return True
    if excess < 1 / _HARMFUL_EXCESS or not tested.size:
        return False
    fitted, p = _regress(np.log(variances), tested)
    # Two equal groups lie one SD either side of the mean.
    return bool(p < chance and np.exp(fitted.std()) >= _HARMFUL_SD_RATIO)


def _relative_to_block(variances: Array, blocks: Array) -> Array:
    """Rows are exchanged only within blocks, so blocks may differ in noise."""
    blocks = np.unique(blocks, return_inverse=True)[1]
    return variances / unit_means(variances[:, None], blocks)[blocks, 0]


def _regress(values: Array, columns: Array) -> tuple[Array, float]:
    """The fitted values about their mean, and the p value of the F test."""
    basis = orthonormal_basis(with_intercept(columns))
    centred = values - values.mean()
    fitted = basis @ (basis.T @ centred)
    slopes = basis.shape[1] - 1
    if not slopes or not centred.any():
        return fitted, 1.0
    unexplained = max(1 - (fitted @ fitted) / (centred @ centred), 0.0)
    return fitted, float(special.betainc((len(values) - slopes - 1) / 2, slopes / 2, unexplained))
