"""A toy statistic."""

import numpy as np

from voxstat.arrays import ratio
from voxstat.inference.statistics.base import ScoreStatistic
from voxstat.inference.z_values import Beta


class MeanR2(ScoreStatistic):
    """The partial R² of each coordinate by itself, averaged."""

    title = "mean R²"

    def normalise(self, residuals, rounding, columns, freedom):
        dim = residuals.shape[-1]
        lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
        null = Beta(np.ones(len(residuals)), dim * columns / 2, dim * (freedom - columns) / 2)
        return ratio(residuals, lengths * np.sqrt(dim)), null
