"""The pseudo-F of Kim (2017): a ratio of sums of squared distances."""

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.inference.statistics.base import ScoreStatistic, f_ratio
from voxstat.inference.z_values import Beta, effective_dimension


class PseudoF(ScoreStatistic):
    title = "pseudo-F"

    def normalise(
        self, residuals: Array, rounding: Array, columns: Array, freedom: Array
    ) -> tuple[Array, Beta]:
        scatter = residuals.mT @ residuals
        total = np.einsum("vii->v", scatter)
        size = np.sqrt(total) * (total > rounding)
        # Satterthwaite: anisotropic noise acts like isotropic noise in tr(S)²/tr(S²) dimensions.
        total_of_square = np.einsum("vij,vij->v", scatter, scatter)
        dimensions = effective_dimension(ratio(total**2, total_of_square))
        rest = np.maximum(freedom - columns, 1)
        null = Beta(np.ones(len(total)), dimensions * columns / 2, dimensions * rest / 2)
        return ratio(residuals, size[:, None, None]), null

    def reported(self, explained: Array, columns: Array, freedom: Array) -> Array:
        return f_ratio(explained, columns, freedom)
