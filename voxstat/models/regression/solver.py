"""One solver for geodesic regression under any loss, on any manifold.

Each round linearises the problem in the base frame, solves that flat problem exactly, and moves
the frame; the slopes' coordinates are thereby transported. The gradient is exact, so the rounds
end at a true optimum, and every move is checked against the loss.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import Array, column_scales, norms, ratio, squared_norms, with_intercept
from voxstat.manifolds import Manifold
from voxstat.manifolds.base import Residuals
from voxstat.models.data import Sample
from voxstat.models.regression.losses import PENALTY, SQUARED, Loss, robust_weights, row_losses
from voxstat.models.regression.reweighting import flat_fit, flat_step

TOLERANCE = 1e-6  # on a step, relative to the data's spread
COORDINATE_ROUNDING = 1e-13  # on a curved space, what copies of one point may differ by
# Multiples of the tolerance, for a flat fit that is only a start and for one that is relied on.
ROUGH = 300
FINE = 0.1
RELATIVE_TOLERANCE = 0.003  # a long step is linearised again anyway, so it need not be exact
ROUNDING_MARGIN = 1 + 1e-10  # an objective that grows by less than this factor has not risen
MAX_ROUNDS = 300
MAX_HALVINGS = 25
STEP_LENGTH_RANGE = (1e-3, 4.0)


@dataclass(frozen=True, eq=False)
class Solution:
    frames: Array
    slopes: Array  # (V, P, dim), per unit of each column
    residuals: Array
    cutoff: Array
    converged: Array

    def weights(self, sample: Sample, loss: Loss) -> Array:
        if loss.kind == SQUARED:
            return sample.present
        return sample.present * robust_weights(loss.kind, norms(self.residuals), self.cutoff)


def step_tolerance(sample: Sample) -> Array:
    rounding = 0.0 if sample.space.flat else COORDINATE_ROUNDING
    return TOLERANCE * sample.spread() + rounding


def solve(sample: Sample, columns: Array, loss: Loss, *, geodesic: bool) -> Solution:
    """Regress on (N, P) columns; without `geodesic`, in the tangent space at the mean.

    A tangent fit also takes (V, N, P) columns.
    """
    space = sample.space
    scales = column_scales(columns)
    design = with_intercept(columns / scales[..., None, :])
    mean, coordinates = sample.tangent()
    tolerance = step_tolerance(sample)
    refine = geodesic and not space.flat

    flat_tolerance = tolerance * (ROUGH if refine else FINE)
    flat = flat_fit(coordinates, design, sample.present, loss, flat_tolerance)
    frames = space.move(mean, flat.coefficients[:, 0])
    slopes = flat.coefficients.copy()
    slopes[:, 0] = 0
    if refine:
        solution = _descend(sample, design, loss, frames, slopes, tolerance)
    else:
        residuals = flat.residuals
        if not space.flat:
            residuals = space.plain_residuals(frames, design @ slopes, sample.points)
        solution = Solution(frames, slopes, residuals, flat.cutoff, flat.converged)
    return replace(solution, slopes=solution.slopes[:, 1:] / scales[..., None])


@dataclass(eq=False)
class _Iterate:
    """The voxels still being solved. Row 0 of `slopes` stands for the base and stays zero."""

    space: Manifold
    design: Array
    points: Array
    weights: Array
    parameters: Array  # of the loss
    frames: Array
    slopes: Array
    residuals: Residuals

    def select(self, voxels: Array) -> Self:
        if voxels.all():
            return self
        return replace(
            self,
            points=self.points[voxels],
            weights=self.weights[voxels],
            parameters=self.parameters[voxels],
            frames=self.frames[voxels],
            slopes=self.slopes[voxels],
            residuals=Residuals(*(part[voxels] for part in self.residuals)),
        )

    def assign(self, voxels: Array, other: "_Iterate") -> None:
        self.frames[voxels] = other.frames
        self.slopes[voxels] = other.slopes
        for ours, theirs in zip(self.residuals, other.residuals, strict=True):
            ours[voxels] = theirs

    def moved(self, change: Array) -> Self:
        frames, slopes = _apply(self.space, self.frames, self.slopes, change)
        residuals = self.space.residuals(frames, self.design @ slopes, self.points)
        return replace(self, frames=frames, slopes=slopes, residuals=residuals)

    def objective(self, kind: int, cutoff: Array) -> Array:
        penalty = self.parameters[:, PENALTY] * norms(self.slopes).sum(1)
        if kind == SQUARED and np.all(self.weights == 1):  # one long sum is faster than many short
            return squared_norms(self.residuals.plain.reshape(len(penalty), -1)) / 2 + penalty
        losses = row_losses(kind, norms(self.residuals.plain), cutoff)
        return np.einsum("vn,vn->v", self.weights, losses) + penalty


def _apply(space: Manifold, frames: Array, slopes: Array, change: Array) -> tuple[Array, Array]:
    """The frames and slopes after a change, whose row 0 moves the base."""
    slopes = slopes + change
    slopes[:, 0] = 0
    return space.move(frames, change[:, 0]), slopes


def _descend(
    sample: Sample, design: Array, loss: Loss, frames: Array, slopes: Array, tolerance: Array
) -> Solution:
    space = sample.space
    voxels = len(frames)
    iterate = _Iterate(
        space=space,
        design=design,
        points=sample.points,
        weights=sample.present,
        parameters=loss.parameters(voxels),
        frames=frames,
        slopes=slopes,
        residuals=space.residuals(frames, design @ slopes, sample.points),
    )
    solution = Solution(
        frames=frames.copy(),
        slopes=slopes.copy(),
        residuals=np.empty_like(iterate.residuals.plain),
        cutoff=np.ones(voxels),
        converged=np.zeros(voxels, dtype=bool),
    )
    active: Array = np.arange(voxels)
    length: Array = np.ones(voxels)
    previous = np.zeros_like(slopes)
    for rounds_left in reversed(range(MAX_ROUNDS)):
        step = flat_step(
            iterate.residuals,
            design,
            iterate.weights,
            kind=loss.kind,
            parameters=iterate.parameters,
            current=iterate.slopes,
            tolerance=FINE * tolerance[active],
            relative_tolerance=RELATIVE_TOLERANCE,
        )
        change = step.change
        cutoff = step.cutoff
        converged = norms(change.reshape(len(active), -1)) <= tolerance[active]
        done = converged | (rounds_left == 0)
        if done.any():
            # So short a step is taken unchecked; it puts penalised slopes exactly at zero.
            last_change = change[done] * converged[done, None, None]
            finished = active[done]
            solution.frames[finished], solution.slopes[finished] = _apply(
                space, iterate.frames[done], iterate.slopes[done], last_change
            )
            residuals = iterate.residuals.plain.compress(done, 0)
            residuals -= design @ last_change
            solution.residuals[finished] = residuals
            solution.cutoff[finished] = cutoff[done]
            solution.converged[finished] = converged[done]
            if done.all():
                break
            iterate = iterate.select(~done)
            active, length, previous, change, cutoff = (
                array[~done] for array in (active, length, previous, change, cutoff)
            )
        length = _aitken_length(length, previous, change)
        iterate, length = _line_search(iterate, change, length, loss.kind, cutoff)
        previous = change
    return solution


def _aitken_length(length: Array, previous: Array, change: Array) -> Array:
    """The step length that the secant through the last two steps suggests.

    A move of length·previous altered the step by change − previous. If that is linear, the step
    is shortest after ⟨previous, difference⟩/‖difference‖² such moves.
    """
    difference = previous - change
    moves = ratio(
        np.einsum("vpd,vpd->v", previous, difference),
        np.einsum("vpd,vpd->v", difference, difference),
    )
    return np.where(moves > 0, np.clip(length * moves, *STEP_LENGTH_RANGE), 1.0)


def _line_search(
    iterate: _Iterate, change: Array, length: Array, kind: int, cutoff: Array
) -> tuple[_Iterate, Array]:
    """Move by length·change, halving the length where the objective would rise."""
    limit = iterate.objective(kind, cutoff) * ROUNDING_MARGIN
    trial = iterate.moved(change * length[:, None, None])
    worse = ~(trial.objective(kind, cutoff) <= limit)  # NaN is worse too
    for halvings_left in reversed(range(MAX_HALVINGS)):
        if not worse.any():
            break
        shorter = length / 2 if halvings_left else 0.0
        length = np.where(worse, shorter, length)
        retry = iterate.select(worse).moved(change[worse] * length[worse, None, None])
        trial.assign(worse, retry)
        worse[worse] = ~(retry.objective(kind, cutoff[worse]) <= limit[worse])
    return trial, length
