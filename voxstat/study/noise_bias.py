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
from voxstat.messages import Log
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel
from voxstat.models.scoring import Scores, missing_indicators

# The shift of the typical voxel's z at which TFCE's family-wise rate is about doubled.
_HARMFUL_SHIFT = 0.15
_LEAST_MARGINS = 1.5  # of a 95% interval, by which the scans must differ
_LEAST_FREEDOM = 0.05  # 1 − leverage


def warn_of_noise_bias(null: NullModel, measuring: Measuring, images: Sample, log: Log) -> None:
    """`images` is a spread of the voxels, as they were when the measure was taken."""
    if may_be_noise(null, measuring, null.hypothesis.measure, images):
        log.warn(
            f"Noise may explain a finding of '{null.label}'. The scans that it compares differ in "
            "noise, and noise spreads eigenvalues apart and raises anisotropy. To adjust for it, "
            "copy the column 'noise' of scans.tsv into the table, and add it to the formula."
        )


def may_be_noise(null: NullModel, measuring: Measuring, measure: str, images: Sample) -> bool:
    hypothesis = null.hypothesis
    is_regression = null.intercept and not (hypothesis.of_image or hypothesis.on_subjects)
    if measure not in measuring.biased_by_noise or not is_regression:
        return False
    nuisance = null.basis_with_matched
    tested = residual_basis(null.tested, nuisance)
    biases = _biases(images, np.hstack([nuisance, tested]), measuring, measure)
    shifts = coefficient_intervals(biases, tested, nuisance, null.units)
    is_sure = np.abs(shifts.estimate) > _LEAST_MARGINS * shifts.margin
    return bool(np.linalg.norm(shifts.estimate[is_sure]) >= _HARMFUL_SHIFT)


def _biases(images: Sample, basis: Array, measuring: Measuring, measure: str) -> Array:
    """(N, D) for each scan: the mean over the voxels, in units of the measure's SD there."""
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
    return weighted_mean(ratio(even, spreads[:, None]).swapaxes(0, 1), present.T)
