"""Whether a difference in noise alone would show in a measure.

Noise spreads sorted eigenvalues apart, and so raises FA. To see by how much, each scan's residual
is added to the voxel's mean and also taken from it. The mean of the measure at those two points
holds no change of the mean tensor, only what the size of the residual does to the measure.
"""

import numpy as np

from voxstat.arrays import Array, ratio, squared_norms, weighted_mean
from voxstat.inference.intervals import coefficient_intervals
from voxstat.inference.residuals import null_residuals, residual_basis
from voxstat.io.parts.measuring import Measuring
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel
from voxstat.models.scoring import Scores, missing_indicators

# The shift of the typical voxel's z at which TFCE's family-wise rate is about doubled.
_HARMFUL_SHIFT = 0.15
_LEAST_SHARE = 0.1  # of the shift that the data show; a true change moves the bias a little too
_LEAST_MARGINS = 1.5  # of a 95% interval, by which the scans must differ
_LEAST_FREEDOM = 0.05  # 1 − leverage


def may_be_noise(null: NullModel, measuring: Measuring, measure: str, images: Sample) -> bool:
    """`images` is a spread of the voxels, as they were when the measure was taken."""
    hypothesis = null.hypothesis
    is_regression = null.intercept and not (hypothesis.of_image or hypothesis.on_subjects)
    if measure not in measuring.biased_by_noise or not is_regression:
        return False
    nuisance = null.basis_with_matched
    tested = residual_basis(null.tested, nuisance)
    biases, values = _scan_means(images, np.hstack([nuisance, tested]), measuring, measure)
    shifts = coefficient_intervals(biases, tested, nuisance, null.units)
    is_sure = np.abs(shifts.estimate) > _LEAST_MARGINS * shifts.margin
    least = max(_HARMFUL_SHIFT, _LEAST_SHARE * np.linalg.norm(tested.T @ values))
    return bool(np.linalg.norm(shifts.estimate[is_sure]) >= least)


def _scan_means(
    images: Sample, basis: Array, measuring: Measuring, measure: str
) -> tuple[Array, Array]:
    """Each scan's (N, D) bias and value: means over the voxels, in the measure's SD there."""
    present = images.present
    frames, coordinates = images.tangent()
    scores = Scores(coordinates * present[..., None], missing_indicators(present))
    freedom = np.maximum(1 - squared_norms(basis), _LEAST_FREEDOM)
    residuals = null_residuals(scores, basis).values / np.sqrt(freedom)[:, None]
    function = measuring.of_each_point[measure]
    added, taken = (
        np.atleast_3d(function(images.space.points_at(frames, sign * residuals)))
        for sign in (1, -1)
    )
    even = (added + taken) / 2
    even -= weighted_mean(even, present)[:, None]
    spreads = np.sqrt(weighted_mean(((added - taken) / 2) ** 2 + even**2, present))
    values = np.atleast_3d(function(images.points))
    values = values - weighted_mean(values, present)[:, None]

    def over_voxels(by_voxel: Array) -> Array:
        return weighted_mean(ratio(by_voxel, spreads[:, None]).swapaxes(0, 1), present.T)

    return over_voxels(even), over_voxels(values)
