"""Regression with gross errors (Zhang et al., PALMR).

The best corrected point lies on the geodesic from yᵢ to its fit, so eliminating the gross errors
gᵢ from the paper's eq. 6 leaves Huber's loss with cutoff ρ, and ‖gᵢ‖ = max(dᵢ − ρ, 0).

The ρ that predicts best is no border between sound and faulty rows: it is often far below the
noise. So a validated ρ serves the fit alone, and errors are measured from `auto`'s limit.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from voxstat.arrays import Array, column_scales, norms, ratio, with_intercept
from voxstat.declarations import Number, Switch, option
from voxstat.manifolds import Manifold
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Map
from voxstat.models.regression.alternating import alternate
from voxstat.models.regression.geodesic import Regression
from voxstat.models.regression.losses import HUBER, Loss, l1_loss, median_distance
from voxstat.models.regression.reweighting import flat_fit
from voxstat.models.regression.solver import Solution, step_tolerance
from voxstat.models.validation import TUNING_FOLDS, held_out_distances

CLEAN_FLAG_RATE = 0.002  # the fraction of clean rows that `auto` takes for gross errors
NOISE_FIT_SLACK = 3e3  # times the tolerance; a median needs no exact fit
WINSORISE_AT = 1.5  # times the median residual
SMALLEST_RHO = 1e-30  # to divide by
RHO_GRID = np.arange(1, 21) * 0.05  # the paper's
AUTO_PENALTY = 0.1  # the paper's λ, here in units of the median residual


@dataclass(frozen=True)
class PALMR(Regression):
    traits = replace(
        Regression.traits,
        solvers=("geodesic", "tangent", "palm"),
        citations=("zhang",),
        slow_solvers=("palm",),
        panel="robust",
    )
    is_robust = True
    damage_map = "gross-error"

    rho: float | str = option(
        "auto",
        Number(1e-12, words=("auto", "cv")),
        "Residuals longer than this hold a gross error.",
    )
    lambda_: float | str = option("auto", Number(0, words=("auto",)), "The penalty on slopes.")
    save_corrected: bool = option(False, Switch(), "Write the corrected images.")
    validated: bool = False  # whether cross-validation chose rho

    def describe(self) -> str:
        rho = "scaled to each voxel's noise" if self.rho == "auto" else f"= {self.rho:.3g}"
        how = ""
        if self.validated:
            how = " by five-fold cross-validation, with errors flagged beyond each voxel's noise"
        penalty = "a tenth of the median residual" if self.lambda_ == "auto" else self.lambda_
        return (
            f"manifold regression with gross errors (PALMR; ρ {rho}{how}, λ = {penalty}), "
            f"{self.solver_clause()}"
        )

    @property
    def uses_subjects(self) -> bool:
        return self.rho == "cv"

    def damage(self, volumes: Iterable[Array], maps: Callable[[str], Array]) -> Iterable[Array]:
        threshold = np.maximum(maps("threshold" if self.validated else "rho"), SMALLEST_RHO)
        return (errors / threshold for errors in volumes)

    def tune(self, pilot: Sample, covariates: Covariates) -> Self:
        if self.rho != "cv":
            return self
        grid = RHO_GRID
        if pilot.space.flat:
            # Flat data have units, so the paper's grid is stretched to their spread.
            grid = RHO_GRID * (2 * np.median(pilot.spread()))
        errors = []
        for rho in grid:
            distances = held_out_distances(replace(self, rho=rho), pilot, covariates, TUNING_FOLDS)
            # Held-out rows have gross errors too; unsquared distances keep them from deciding.
            errors.append(np.sum(pilot.present * distances))
        return replace(self, rho=float(grid[np.argmin(errors)]), validated=True)

    def loss(self, sample: Sample, columns: Array) -> Loss:
        rho: Array | float
        penalty: Array | float
        if isinstance(self.rho, str) or isinstance(self.lambda_, str):
            median, clean_limit = _noise(sample, columns)
        rho = clean_limit if isinstance(self.rho, str) else self.rho
        penalty = AUTO_PENALTY * median if isinstance(self.lambda_, str) else self.lambda_
        return Loss(HUBER, floor=rho, penalty=penalty)

    def null_loss(self, sample: Sample, columns: Array) -> Loss:
        # Shrunken nuisance slopes would leave nuisance effects in the scores.
        return replace(self, lambda_=0.0).loss(sample, columns)

    def solve(self, sample: Sample, columns: Array, loss: Loss) -> Solution:
        if self.solver == "palm":
            return alternate(sample, columns, loss)
        return super().solve(sample, columns, loss)

    def own_maps(self, sample: Sample, columns: Array, solution: Solution) -> dict[str, Map]:
        distances = norms(solution.residuals)
        threshold = _noise(sample, columns)[1] if self.validated else solution.cutoff
        gross = sample.present * np.maximum(distances - threshold[:, None], 0)
        border = "residuals longer than this hold a gross error"
        maps = {
            "gross-error": Map(gross, "Size of the gross error in each row of design.tsv"),
            "rho": Map(solution.cutoff, f"ρ: {border}"),
        }
        if self.validated:
            maps["rho"] = Map(
                solution.cutoff, "ρ: residuals longer than this weigh less in the fit"
            )
            maps["threshold"] = Map(threshold, f"The limit of the noise: {border}")
        if self.save_corrected:
            kept = sample.present - ratio(gross, distances)
            corrected = _corrected_points(sample.space, columns, solution, kept)
            meaning = "Each row of design.tsv without its gross error; the fit where it is missing"
            maps["corrected"] = Map(corrected, meaning, "point")
        return maps


def _corrected_points(space: Manifold, columns: Array, solution: Solution, kept: Array) -> Array:
    """(V, N, size) points that lie the (V, N) fractions `kept` of the way from fit to data."""
    voxels, rows = kept.shape
    steps = (columns @ solution.slopes).reshape(-1, space.dim)
    fitted = space.move(np.repeat(solution.frames, rows, axis=0), steps)
    residuals = (solution.residuals * kept[..., None]).reshape(-1, space.dim)
    return space.points(space.move(fitted, residuals)).reshape(voxels, rows, -1)


def _noise(sample: Sample, columns: Array) -> tuple[Array, Array]:
    """The median residual of an L1 fit, and the distance that clean rows rarely exceed.

    Real noise is not isotropic, so squared distances are taken as χ² with the effective
    dimension of the residuals, found after pulling long residuals in.
    """
    design = with_intercept(columns / column_scales(columns))
    l1 = l1_loss(sample.spread())
    tolerance = NOISE_FIT_SLACK * step_tolerance(sample)
    residuals = flat_fit(sample.coordinates(), design, sample.present, l1, tolerance).residuals
    median = median_distance(residuals, sample.present)

    shortening = np.minimum(1, ratio(WINSORISE_AT * median[:, None], norms(residuals)))
    winsorised = residuals * (shortening * sample.present)[..., None]
    scatter = winsorised.mT @ winsorised
    # Satterthwaite's dimension, tr(S)²/tr(S²).
    dimension = ratio(np.einsum("vii->v", scatter) ** 2, np.einsum("vij,vij->v", scatter, scatter))
    dimension = np.maximum(dimension, 1)
    limit_over_median = np.sqrt(
        special.chdtri(dimension, CLEAN_FLAG_RATE) / special.chdtri(dimension, 0.5)
    )
    # Residuals are shorter than the errors, by the degrees of freedom that the fit took.
    rows = sample.present.sum(1)
    freedom = np.maximum(rows - design.shape[1], 1)
    clean_limit = median * limit_over_median * np.sqrt(rows / freedom)
    return median, np.maximum(clean_limit, l1.floor)
