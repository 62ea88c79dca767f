"""What the geodesic regression models share: they differ only in their loss."""

from abc import abstractmethod
from dataclasses import dataclass

from voxstat.arrays import Array, column_scales, norms
from voxstat.manifolds import Manifold
from voxstat.models.base import (
    Covariates,
    Fit,
    Hypothesis,
    Map,
    Model,
    Sample,
    Scores,
    linear_state,
    missing_indicators,
)
from voxstat.models.reweighting import Loss, flat_fit, l1_loss, robust_weights
from voxstat.models.solver import Solution, solve, step_tolerance


@dataclass(frozen=True)
class Regression(Model):
    """y = Exp(Exp(base, Σ x·coef), error)."""

    @abstractmethod
    def loss(self, sample: Sample, columns: Array) -> Loss: ...

    def null_loss(self, sample: Sample, columns: Array) -> Loss:
        return self.loss(sample, columns)

    def own_maps(self, sample: Sample, columns: Array, solution: Solution) -> dict[str, Map]:
        return {}

    def solve(self, sample: Sample, columns: Array, loss: Loss) -> Solution:
        return solve(sample, columns, loss, self.solver == "geodesic")

    def solver_clause(self) -> str:
        if self.solver == "tangent":
            return "solved in the tangent space at the Karcher mean"
        return "solved on geodesic distances"

    def fit(self, sample: Sample, covariates: Covariates) -> Fit:
        loss = self.loss(sample, covariates.matrix)
        solution = self.solve(sample, covariates.matrix, loss)
        return Fit(
            solution.frames,
            solution.converged,
            solution.residuals,
            solution.slopes,
            solution.weights(sample, loss),
            self.own_maps(sample, covariates.matrix, solution),
            linear_state(sample.space, solution.frames, solution.slopes),
        )

    def scores(self, sample: Sample, hypothesis: Hypothesis, covariates: Covariates) -> Scores:
        loss = self.null_loss(sample, hypothesis.nuisance)
        if hypothesis.intercept:
            solution = self.solve(sample, hypothesis.nuisance, loss)
            values = solution.residuals * solution.weights(sample, loss)[..., None]
        else:
            values = flat_scores(sample, sample.from_origin(), hypothesis.nuisance, loss)
        return Scores(values, missing_indicators(sample.present))


def flat_scores(sample: Sample, values: Array, columns: Array, loss: Loss) -> Array:
    """Weighted residuals of a flat regression of `values` on exactly these columns."""
    design = columns / column_scales(columns)
    fit = flat_fit(values, design, sample.present, loss, step_tolerance(sample))
    weights = sample.present * robust_weights(loss.kind, norms(fit.residuals), fit.cutoff)
    return fit.residuals * weights[..., None]


def median_frames(space: Manifold, points: Array, weights: Array) -> Array:
    """Frames at the weighted geometric medians of (V, N, size) points."""
    sample = Sample(space, points, weights)
    return solve(sample, weights[0, :, None][:, :0], l1_loss(sample.spread()), True).frames
