"""What a statistic must provide. There are two kinds: of a model's scores, and of distances.

Either is computed as a fraction of the data's variation that the tested columns explain.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from voxstat.arrays import Array
from voxstat.inference.z_values import Beta


class Statistic(ABC):
    title: ClassVar[str]  # its name in run.json and in the report
    allows_missing_rows: ClassVar[bool] = True
    adjusts_for_terms: ClassVar[bool] = True


class ScoreStatistic(Statistic):
    """‖QᵀR‖², for an orthonormal basis Q of the tested columns and normalised residuals R.

    Such statistics differ only in how they normalise, so every scheme serves all of them.
    """

    @abstractmethod
    def normalise(
        self, residuals: Array, rounding: Array, columns: Array, freedom: Array
    ) -> tuple[Array, Beta]:
        """R from (V, N, D) residuals, and roughly how ‖QᵀR‖² is distributed under the null.

        The other arguments are (V,): the sum of squares below which residuals are only rounding,
        the number of tested columns, and the degrees of freedom of the residuals.
        """

    def reported(self, explained: Array, columns: Array, freedom: Array) -> Array:
        """‖QᵀR‖² on the scale that users know."""
        return explained

    def most_dimensions(self, columns: int, freedom: int) -> int | None:
        """How many principal components `normalise` keeps, if it has a limit."""
        return None


class DistanceStatistic(Statistic):
    """−qᵀDq/2, for the centred unit indicator q of two groups and dissimilarities D."""

    allows_missing_rows = False
    adjusts_for_terms = False

    @abstractmethod
    def dissimilarity(self, distances: Array) -> Array:
        """The entries of D, from geodesic distances."""


def f_ratio(explained: Array, columns: Array, freedom: Array) -> Array:
    """The F statistic that goes with a fraction of the residual sum of squares."""
    fraction = np.clip(np.abs(explained.astype(float)), 0, 1 - 1e-7)
    return fraction / (1 - fraction) * (freedom - columns) / columns
