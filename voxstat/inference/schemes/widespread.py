"""Keep a widespread effect from raising the null distribution of the rest of the mask.

An effect stays in the null model's residuals, and every shuffle mixes some of it back in, alike
at all of its voxels. Where few units carry a test, flips do so with several times the variance that
permutations do. So where an effect is beyond doubt, the flips get only as much of it as
permutations would. The observed statistic is left as it is.
"""

from dataclasses import replace

import numpy as np

from voxstat.arrays import TINY, Array, project_out
from voxstat.inference.p_values import family_wise
from voxstat.inference.residuals import NullResiduals
from voxstat.inference.schemes.base import Summary, Test
from voxstat.inference.shuffles import HADAMARD_ORDER
from voxstat.inference.z_values import normal_p

_CLEAR_P = 0.001
_LEAST_FRACTION = 0.05  # of the voxels
_CHANCE = 0.01


def clear_effects(test: Test, summary: Summary) -> Array:
    """(v,) flags of the voxels that show an effect, in either direction."""
    return _normal_p_maps(test, summary, 1)[0] <= _CLEAR_P


def _normal_p_maps(test: Test, summary: Summary, shuffles: int) -> Array:
    z = np.empty((shuffles, test.voxels_of(summary)), dtype=np.float32)
    test.write_z(summary, test.shuffled(0, shuffles, shuffles), z, 0)
    return normal_p(z.astype(float), "two-sided" if test.signed else "unsigned")


def is_widespread(test: Test, pilot: Summary) -> bool:
    """Whether many voxels show an effect, and the evidence of all exceeds that of nearly any flip.

    That is a test of its own, so a study without any effect seldom has its flips changed.
    """
    if clear_effects(test, pilot).mean() < _LEAST_FRACTION:
        return False
    # One batch, however many shuffles were asked for, so that more can be added later.
    batch = replace(test.shuffles, requested=HADAMARD_ORDER)
    p = _normal_p_maps(replace(test, shuffles=batch), pilot, batch.count)
    evidence = -np.log(p + TINY).mean(1)
    return bool(family_wise(evidence[:1], evidence)[0] <= _CHANCE)


def with_less_effect(residuals: NullResiduals, tested: Array, kept: Array) -> NullResiduals:
    """Each voxel keeps this fraction of what the (n, q) tested basis explains."""
    noise = project_out(residuals.values, residuals.at_each_voxel(tested))
    return replace(residuals, values=noise + kept[:, None, None] * (residuals.values - noise))
