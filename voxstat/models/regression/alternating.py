"""PALMR's Algorithm 2: proximal alternating linearised minimisation of its eq. 6.

This keeps the gross errors as variables, as the paper does, and serves as a check on the
reduction in `palmr`. It uses the exact adjoints of eq. 12 to 14, not the paper's approximation
by parallel transport, which stops short of the optimum.
"""

import numpy as np

from voxstat.arrays import Array, column_scales, norms, ratio, squared_norms, with_intercept
from voxstat.models.data import Sample
from voxstat.models.regression.losses import FLOOR, PENALTY, Loss
from voxstat.models.regression.solver import ROUNDING_MARGIN, Solution, step_tolerance

MAX_ITERATIONS = 20_000
# Times the usual tolerance. A first-order step is much shorter than the way that is left.
STRICTER = 0.01


def alternate(sample: Sample, columns: Array, loss: Loss) -> Solution:
    """Take proximal gradient steps in the model and in the gross errors, by turns."""
    space = sample.space
    voxels, rows, size = sample.points.shape
    parameters = loss.parameters(voxels)
    rho = parameters[:, FLOOR]
    penalty = parameters[:, PENALTY]
    scales = column_scales(columns)
    design = columns / scales
    present = sample.present[..., None]
    data_frames = space.frames(sample.points.reshape(-1, size))

    frames = sample.frames_at_mean()
    slopes = np.zeros((voxels, design.shape[1], space.dim))
    gross = np.zeros((voxels, rows, space.dim))
    # The paper's proximal constants, c for the model and e for the gross errors, are reciprocal
    # step sizes. They start at the flat Lipschitz bounds, and double if the objective rises.
    c = np.full(voxels, np.linalg.norm(with_intercept(design), 2) ** 2)
    e = np.ones(voxels)
    previous = np.full(voxels, np.inf)
    converged = np.zeros(voxels, dtype=bool)
    for _ in range(MAX_ITERATIONS):
        gross_steps = gross.reshape(-1, 1, space.dim)
        corrected = space.points_at(data_frames, gross_steps).reshape(voxels, rows, -1)
        residuals = space.residuals(frames, design @ slopes, corrected)
        objective = sample.sum_of_squares(residuals.plain) / 2
        objective += penalty * norms(slopes).sum(1) + rho * norms(gross).sum(1)
        rose = objective > previous * ROUNDING_MARGIN
        c[rose] *= 2
        e[rose] *= 2
        previous = objective

        base_step = (present * residuals.for_base).sum(1) / c[:, None]
        slope_step = design.T @ (present * residuals.for_slopes) / c[:, None, None]
        frames = space.move(frames, base_step)
        new_slopes = _shrink(slopes + slope_step, penalty / c)

        fitted = space.points_at(frames, design @ new_slopes).reshape(-1, 1, size)
        towards_fit = space.residuals(data_frames, gross_steps, fitted).for_slopes
        gross_step = towards_fit.reshape(gross.shape) / e[:, None, None]
        new_gross = present * _shrink(gross + gross_step, rho / e)

        squared_move = (
            squared_norms(new_slopes - slopes).sum(1)
            + squared_norms(new_gross - gross).mean(1)
            + squared_norms(base_step)
        )
        converged = np.sqrt(squared_move) * e < STRICTER * step_tolerance(sample)
        slopes = new_slopes
        gross = new_gross
        if converged.all():
            break
    return Solution(
        frames=frames,
        slopes=slopes / scales[:, None],
        residuals=space.plain_residuals(frames, design @ slopes, sample.points),
        cutoff=rho,
        converged=converged,
    )


def _shrink(vectors: Array, amount: Array) -> Array:
    """The proximal map of amount·‖·‖."""
    lengths = norms(vectors)
    return vectors * ratio(np.maximum(lengths - amount[:, None], 0), lengths)[..., None]
