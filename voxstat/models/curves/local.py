"""Extrinsic local regression and its robust form (Lee: ELR and RELR).

Points are embedded in a Euclidean space, averaged there with kernel weights, and projected back.
"""

from dataclasses import dataclass, replace

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds import Manifold
from voxstat.models.curves.neighbours import (
    kernel_weights,
    out_of_fold_weights,
    squared_distances,
    standardised,
    weighted_means,
)
from voxstat.models.curves.smoothers import Smoother
from voxstat.models.curves.weiszfeld import accelerated_medians, spatial_medians, vardi_zhang_start
from voxstat.models.data import Covariates, Sample
from voxstat.models.validation import TUNING_FOLDS, assign_folds

TOLERANCE = 1e-6
VALIDATION_TOLERANCE = 1e-2  # enough to rank bandwidths


@dataclass(frozen=True)
class Local(Smoother):
    traits = replace(
        Smoother.traits,
        solvers=("extrinsic", "accelerated"),
        slow_solvers=("accelerated",),
        citations=("lee",),
    )

    def describe(self) -> str:
        robust = "robust " if self.estimator == "median" else ""
        return (
            f"{robust}extrinsic local regression (a kernel-weighted {self.estimator} of the "
            f"embedded points), with {self.bandwidth_clause()}"
        )

    def train(self, sample: Sample, covariates: Covariates) -> dict[str, Array]:
        embedded = sample.space.embed(sample.points)
        chosen = self._choose_bandwidths(embedded, sample, covariates)
        return {"embedded": embedded, "present": sample.present, "bandwidth": chosen}

    def smooth(
        self,
        space: Manifold,
        state: dict[str, Array],
        training: Covariates,
        new: Covariates,
        predictor: Sample | None,
    ) -> Array:
        training_rows = standardised(training.matrix, training)
        squared = squared_distances(standardised(new.matrix, training), training_rows)
        embedded = state["embedded"]
        averages = np.empty((len(embedded), len(squared), embedded.shape[-1]))
        for bandwidth in np.unique(state["bandwidth"]):
            voxels = state["bandwidth"] == bandwidth
            weights = kernel_weights(squared, bandwidth)
            averages[voxels] = self._averages(embedded[voxels], state["present"][voxels], weights)
        return space.project(averages)

    def _choose_bandwidths(self, embedded: Array, sample: Sample, covariates: Covariates) -> Array:
        """Each voxel's bandwidth, by cross-validation in the embedding space."""
        bandwidths = self.bandwidths()
        if len(bandwidths) == 1:
            return np.repeat(bandwidths, len(embedded))
        rows = standardised(covariates.matrix, covariates)
        fold = assign_folds(covariates, TUNING_FOLDS, sample.seed[0])
        squared = squared_distances(rows, rows)
        errors = []
        for bandwidth in bandwidths:
            weights = out_of_fold_weights(squared, fold, bandwidth)
            predicted = weighted_means(embedded, sample.present, weights)
            if self.estimator == "median":
                by_voxel = _by_voxel(weights, sample.present)
                predicted = spatial_medians(embedded, by_voxel, predicted, VALIDATION_TOLERANCE)
            errors.append(self.errors(embedded - predicted, sample.present))
        return bandwidths[np.argmin(errors, axis=0)]

    def _averages(self, embedded: Array, present: Array, weights: Array) -> Array:
        """(V, M, E) averages of (V, N, E) points under (M, N) weights."""
        if self.estimator == "mean":
            return weighted_means(embedded, present, weights)
        weights = _by_voxel(weights, present)
        if self.solver == "accelerated":
            return accelerated_medians(embedded, weights, TOLERANCE)
        return spatial_medians(embedded, weights, vardi_zhang_start(embedded, weights), TOLERANCE)


def _by_voxel(weights: Array, present: Array) -> Array:
    """(V, M, N) weights that leave out missing rows; (1, M, N) if none is missing."""
    return weights[None] if present.all() else weights * present[:, None]
