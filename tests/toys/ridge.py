"""A toy model, with an option of its own."""

from dataclasses import dataclass

import numpy as np

from voxstat.declarations import Number, option
from voxstat.models.base import Model
from voxstat.models.fitted import Fit, linear_state
from voxstat.models.traits import Traits


@dataclass(frozen=True)
class Ridge(Model):
    traits = Traits(solvers=("tangent",), allows_missing_rows=False)

    shrinkage: float = option(1.0, Number(0), "The penalty on squared slopes.")

    def describe(self):
        return f"ridge regression in the tangent space, with a penalty of {self.shrinkage:g}"

    def fit(self, sample, covariates):
        frames, coordinates = sample.tangent()
        x = covariates.matrix
        gram = x.T @ x + self.shrinkage * np.eye(x.shape[1])
        slopes = np.linalg.solve(gram, x.T) @ coordinates
        return Fit(
            frames=frames,
            converged=np.ones(len(frames), dtype=bool),
            residuals=sample.space.plain_residuals(frames, x @ slopes, sample.points),
            slopes=slopes,
            state=linear_state(sample.space, frames, slopes),
        )
