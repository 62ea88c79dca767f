"""Warnings of data that break what a test assumes: equal spreads, or symmetry."""

import numpy as np
from scipy import special

from voxstat.arrays import Array, first_of_each, orthonormal_basis, squared_norms, with_intercept
from voxstat.inference.noise import row_variances
from voxstat.inference.residuals import effective_units, null_residuals, unit_means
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
# The imbalance of the residuals' signs times ΣQ³, which is how much skew reaches the statistic.
# A one-sample test has no other group whose spread would widen the null, and suffers sooner.
_HARMFUL_SKEW_ONE_SAMPLE = 0.004
_HARMFUL_SKEW = 0.025
# One flip in sixteen leaves five units as they were, or mirrors them all.
_FEWEST_UNITS_FOR_POWER = 5.5


def design_warnings(test: Test) -> list[str]:
    """What follows from the design alone."""
    if not test.too_few_to_flip:
        return []
    return [
        f"'{test.hypothesis.label}' rests on {test.too_few_to_flip}, too few for sign flips, so "
        "rows are permuted. That assumes that they are no noisier than the others: a noisy or "
        "misregistered scan among them will look like an effect."
    ]


def data_warnings(test: Test, pilot: Sample) -> list[str]:
    """What a spread of the voxels shows."""
    label = test.hypothesis.label
    warnings = []
    if test.shuffles.kind == "permute":
        if _spreads_differ(test, test.scores(pilot)):
            warnings.append(
                f"The scans that weigh most in the test of '{label}' differ in noise from the "
                "others. Permuting assumes equal spreads, so its p values are too small. "
                f"{test.spread_remedy}"
            )
        return warnings
    if _is_skewed(test, pilot):
        warnings.append(
            f"The values are skewed, and the sign flips of '{label}' assume symmetry, so its p "
            "values can be far too small. Transform the values towards symmetry, as by a logarithm."
        )
    units = _flipped_units(test)
    if units < _FEWEST_UNITS_FOR_POWER < test.shuffles.units / 2:
        warnings.append(
            f"The sign flips of '{label}' rest on about {units:.0f} of {test.shuffles.units} "
            "units, so even a large effect may not reach significance. Where rows may be permuted "
            "and spreads are equal, --shuffle permute has more power."
        )
    return warnings


def _flipped_units(test: Test) -> float:
    """After weighting, which takes a large effect in a few scans for their noise."""
    null = test.null
    columns = test.model.like_scores(null.tested_with_curves, null)
    if test.row_weights is not None:
        columns = test.row_weights[:, None] * columns
    return effective_units(columns, test.weighted.nuisance, test.shuffles.unit_of_row)


def _spreads_differ(test: Test, scores: Scores) -> bool:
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
    if excess >= _HARMFUL_EXCESS and _regress(np.log(variances), influence[:, None])[1] < _CHANCE:
        return True
    if excess < 1 / _HARMFUL_EXCESS or not tested.size:
        return False
    fitted, p = _regress(np.log(variances), tested)
    # Two equal groups lie one SD either side of the mean.
    return bool(p < _CHANCE and np.exp(fitted.std()) >= _HARMFUL_SD_RATIO)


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


def _is_skewed(test: Test, pilot: Sample) -> bool:
    if test.shuffles.units < max(len(test.tested), 8):
        return False  # sums over a subject's rows are closer to symmetry
    reaching = np.abs(np.sum(test.weighted.tested**3, axis=0)).max()
    harmful = _HARMFUL_SKEW if test.hypothesis.intercept else _HARMFUL_SKEW_ONE_SAMPLE
    if reaching / 2 < harmful:
        return False
    full = np.hstack([test.nuisance, test.tested])
    residuals = null_residuals(test.scores(pilot), full)
    imbalances = _sign_imbalances(residuals.values[residuals.varies])
    error = imbalances.std(ddof=1) / np.sqrt(len(imbalances))
    unlikely = imbalances.mean() > -special.ndtri(_CHANCE) * error
    return bool(unlikely and imbalances.mean() * reaching >= harmful)


def _sign_imbalances(residuals: Array) -> Array:
    """(N,) how much more than half of each row's residuals lie on the side of the short tail.

    The skew may point either way at each voxel. Each half of the rows tells the other which way,
    so symmetric data give 0 on average, however heavy their tails.
    """
    halves = [residuals[:, start::2] for start in (0, 1)]
    signs = [np.sign(half - half.mean(1, keepdims=True)) for half in halves]
    sides = [np.sign(half.sum(1, keepdims=True)) for half in signs]
    counted = max(int(residuals.any(1).sum()), 1)
    agreement = np.concatenate([signs[0] * sides[1], signs[1] * sides[0]], axis=1)
    return agreement.sum((0, 2)) / (2 * counted)
