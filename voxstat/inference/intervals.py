"""Confidence intervals for least-squares coefficients, where spreads differ and rows cluster.

The variance is the bias-reduced sandwich (CR2; HC2 for single rows), and its degrees of freedom
are Satterthwaite's, as Bell and McCaffrey (2002) give both. Write a for the weights with which the
rows make a coefficient, H for the hat matrix, and gₛ = (I − Hₛₛ)^(−1/2) aₛ for each unit s. The
variance is Σ (gₛᵀrₛ)² for residuals r. With equal spreads it is a quadratic form in the errors,
whose matrix has the eigenvalues of G = diag(‖gₛ‖²) − WWᵀ, for Wₛ = gₛᵀQₛ and H = QQᵀ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from voxstat.arrays import Array, orthonormal_basis, project_out, ratio, squared_norms
from voxstat.inference.residuals import unit_sums

LEVEL = 0.95
_FULL_LEVERAGE = 1e-8  # 1 − leverage
_LEAST_SEEN = 0.99  # of a coefficient's variance, that the residuals must be able to show


@dataclass(frozen=True, eq=False)
class Intervals:
    """(q, K) for q tested columns and K responses. NaN where there is no estimate."""

    estimate: Array
    error: Array  # the standard error
    margin: Array


def coefficient_intervals(
    values: Array, tested: Array, nuisance: Array, unit_of_row: Array, spreads: Array | float = 1.0
) -> Intervals:
    """For the (N, q) `tested` columns, in the regression of each of the (N, K) `values`.

    The rows' expected `spreads` enter the degrees of freedom alone.
    """
    unknown = np.full((tested.shape[1], values.shape[1]), np.nan)
    null_basis = orthonormal_basis(nuisance)
    basis = orthonormal_basis(np.hstack([nuisance, tested]))
    freedom = len(values) - basis.shape[1]
    if basis.shape[1] < null_basis.shape[1] + tested.shape[1] or freedom < 1:
        return Intervals(unknown, unknown, unknown)
    unit_of_row = np.unique(unit_of_row, return_inverse=True)[1]
    scales = np.linalg.norm(tested, axis=0)
    weights = np.linalg.pinv(project_out(tested / scales, null_basis)).T / scales
    residuals = project_out(values, basis)

    errors = []
    margins = []
    for plain, adjusted in zip(weights.T, _adjusted(weights, basis, unit_of_row).T, strict=True):
        if _traces(adjusted, basis, unit_of_row)[0] < _LEAST_SEEN * (plain @ plain):
            # A unit that is fitted exactly, as a lone patient is, must borrow the others' spread.
            variance = (plain @ plain) * np.sum(residuals**2, axis=0) / freedom
            degrees = float(freedom)
        else:
            variance = np.sum(unit_sums(adjusted[:, None] * residuals, unit_of_row) ** 2, axis=0)
            trace, of_square = _traces(spreads * adjusted, basis, unit_of_row)
            degrees = trace**2 / of_square
        errors.append(np.sqrt(variance))
        margins.append(special.stdtrit(degrees, (1 + LEVEL) / 2) * errors[-1])
    return Intervals(weights.T @ values, np.array(errors), np.array(margins))


def _traces(adjusted: Array, basis: Array, unit_of_row: Array) -> tuple[float, float]:
    """Of G and of G²."""
    own = np.bincount(unit_of_row, adjusted**2)
    shared = unit_sums(adjusted[:, None] * basis, unit_of_row)
    overlaps = squared_norms(shared)
    return float(np.sum(own - overlaps)), own @ (own - 2 * overlaps) + np.sum(
        (shared.T @ shared) ** 2
    )


def _adjusted(weights: Array, basis: Array, unit_of_row: Array) -> Array:
    """(N, q) values of g, for units of one size at a time."""
    order = np.argsort(unit_of_row, kind="stable")
    sizes = np.bincount(unit_of_row)
    starts = np.cumsum(sizes) - sizes
    adjusted = np.empty_like(weights)
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        left, axes = np.linalg.eigh(np.eye(size) - basis[rows] @ basis[rows].mT)
        factors = ratio(np.ones(1), np.sqrt(left * (left > _FULL_LEVERAGE)))
        adjusted[rows] = axes @ (factors[..., None] * (axes.mT @ weights[rows]))
    return adjusted
