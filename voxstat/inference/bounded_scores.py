"""Robust scores for values that will be smoothed.

Smoothing spreads an outlier over its neighbours, where a robust model can no longer see it, and
lets a noisy voxel drown the quiet ones around it. So each residual r of the null model first
becomes r/√(1 + d²), for its Mahalanobis distance d, and each voxel's scores get unit size. The
score never falls as r grows, so no effect is too large to be found.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from voxstat.arrays import Array, ratio, squared_norms, whitening

_ROUNDS = 4  # more add no power
_RIDGE = 1e-9  # beside orthonormal columns, for one whose rows a voxel lacks
_ROUNDING = 1e-13  # of the sum of squares of values that were stored in single precision


@dataclass(frozen=True, eq=False)
class BoundedScores:
    """What turns any row's values into scores, at V voxels."""

    coefficients: Array  # (V, r, D)
    whitening: Array  # (V, D, D)
    scale: Array  # (V,)

    @classmethod
    def fitted(cls, values: Array, present: Array, basis: Array) -> Self:
        """From (V, N, D) values, and an (N, r) orthonormal basis of the null model."""
        rounding = _ROUNDING * np.sum(present * squared_norms(values), axis=1)
        weights = present
        for _ in range(_ROUNDS):
            weighted = basis.T * weights[:, None]
            gram = weighted @ basis + _RIDGE * np.eye(basis.shape[1])
            coefficients = np.linalg.solve(gram, weighted @ values)
            residuals = values - basis @ coefficients
            to_white = whitening(weights[..., None] * residuals, floor=rounding)
            to_white *= np.sqrt(squared_norms(weights))[:, None, None]
            weights = present * _weights(residuals, to_white)
        mean_square = np.sum(weights**2 * squared_norms(residuals), axis=1) / present.sum(1)
        varies = to_white.any((1, 2))
        return cls(coefficients, to_white, ratio(np.ones(1), np.sqrt(mean_square) * varies))

    def of_row(self, values: Array, columns: Array) -> Array:
        """(V, D) from one row's (V, D) values, and its (r,) entries of the basis."""
        residuals = values - columns @ self.coefficients
        return residuals * _weights(residuals[:, None], self.whitening) * self.scale[:, None]


def _weights(residuals: Array, to_white: Array) -> Array:
    return 1 / np.sqrt(1 + squared_norms(residuals @ to_white))
