"""Robust geodesic regression with the L1, Huber and Tukey losses (Shin and Oh)."""

from dataclasses import dataclass, replace

import numpy as np

from voxstat.arrays import Array, norms
from voxstat.declarations import Number, option
from voxstat.manifolds import Manifold
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Fit, Map
from voxstat.models.regression.cutoffs import robust_constants
from voxstat.models.regression.geodesic import Regression
from voxstat.models.regression.losses import (
    HUBER,
    SMALLEST_DISTANCE,
    TUKEY,
    Loss,
    l1_loss,
    median_distance,
)


def weights_map(weights: Array) -> Map:
    return Map(weights, "Weight of each row of design.tsv, from 0 (ignored or missing) to 1")


@dataclass(frozen=True)
class L1(Regression):
    traits = replace(Regression.traits, citations=("shin",), panel="robust")
    is_robust = True
    damage_map = "weights"

    def describe(self) -> str:
        return f"robust geodesic regression with the L1 loss, {self.solver_clause()}"

    def loss(self, sample: Sample, columns: Array) -> Loss:
        return l1_loss(sample.spread())

    def is_l1(self, space: Manifold) -> bool:
        return True

    def fit(self, sample: Sample, covariates: Covariates) -> Fit:
        fit = super().fit(sample, covariates)
        assert fit.weights is not None and fit.residuals is not None
        weights = fit.weights
        if self.is_l1(sample.space):
            # L1's weights 1/d have no scale of their own; show them beside the median row's.
            median = median_distance(fit.residuals, sample.present)[:, None] + SMALLEST_DISTANCE
            weights = sample.present * median / np.maximum(norms(fit.residuals), median)
        return replace(fit, maps={"weights": weights_map(weights)})


@dataclass(frozen=True)
class WithCutoff(L1):
    efficiency: float = option(
        0.95, Number(0.5, 0.999), "The efficiency on normal noise. A lower one is more robust."
    )


@dataclass(frozen=True)
class Huber(WithCutoff):
    def describe(self) -> str:
        return (
            f"robust geodesic regression with Huber's loss at {self.efficiency:.0%} efficiency "
            f"(the L1 loss in dimensions where that is as efficient), {self.solver_clause()}"
        )

    def is_l1(self, space: Manifold) -> bool:
        return robust_constants(space.dim, self.efficiency).huber == 0

    def notes(self, space: Manifold) -> list[str]:
        if not self.is_l1(space):
            return []
        reached = robust_constants(space.dim, self.efficiency).l1_efficiency
        return [f"In dimension {space.dim} L1 is already {reached:.1%} efficient; huber uses L1."]

    def loss(self, sample: Sample, columns: Array) -> Loss:
        constants = robust_constants(sample.space.dim, self.efficiency)
        # The cutoff is a multiple of σ, and σ is the median distance over ξ.
        multiple = constants.huber / constants.xi
        return Loss(HUBER, floor=l1_loss(sample.spread()).floor, multiple=multiple)


@dataclass(frozen=True)
class Tukey(WithCutoff):
    traits = replace(L1.traits, has_local_minima=True)

    def describe(self) -> str:
        return (
            f"robust geodesic regression with Tukey's biweight at {self.efficiency:.0%} "
            f"efficiency, started from the L1 fit and {self.solver_clause()}"
        )

    def is_l1(self, space: Manifold) -> bool:
        return False

    def loss(self, sample: Sample, columns: Array) -> Loss:
        constants = robust_constants(sample.space.dim, self.efficiency)
        l1 = l1_loss(sample.spread())
        return Loss(TUKEY, floor=l1.floor, multiple=constants.tukey / constants.xi, start=l1)
