"""What the nonparametric models share: their options, their test and the form of their fit."""

import itertools
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import (
    TINY,
    Array,
    column_scales,
    equal_rows,
    independent_columns,
    orthonormal_basis,
    project_out,
    squared_norms,
    whiten,
    with_intercept,
)
from voxstat.declarations import Choice, Number, option
from voxstat.manifolds import Manifold
from voxstat.models.base import Model
from voxstat.models.curves.columns import split_columns
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Fit, Map, linear_state
from voxstat.models.null_model import Hypothesis, NullModel
from voxstat.models.regression.geodesic import flat_scores
from voxstat.models.regression.losses import Loss, l1_loss
from voxstat.models.scoring import Scores
from voxstat.models.traits import Traits

BANDWIDTHS = np.array([0.1, 0.16, 0.25, 0.4, 0.63, 1.0, 1.6, 4.0])  # in predictor SDs
TESTED_CURVES = 2  # nonlinear functions added to each tested column
# The nuisance gets as many for each column as its rows can bear.
MOST_NUISANCE_CURVES = 7
ROWS_PER_CURVE = 5
BUMPS = 12  # Gaussians over a column's range, of which those functions are made
DISTINCT_DIGITS = 9  # values of a column that agree to this many digits are one value


@dataclass(frozen=True)
class Smoother(Model):
    """A model whose fit is a kernel-weighted mean or median.

    Its test never sees the bandwidth, or any other tuning. It is a score test for a smooth
    effect, in the span of a fixed Gaussian-kernel basis, with a richer basis for the nuisance.
    """

    traits = Traits(panel="curve")

    estimator: str = option("mean", Choice(("mean", "median")), "The median is robust.")
    bandwidth: float | str = option(
        "auto",
        Number(1e-3, words=("auto", "shared")),
        "In SDs of the predictors. auto also chooses which columns are curved; with shared or a "
        "number, all are.",
    )
    chooses_columns: bool = False  # for the kernel, at each voxel; the others enter linearly

    @abstractmethod
    def train(self, sample: Sample, covariates: Covariates) -> dict[str, Array]:
        """The state of a kernel over all these columns, with its "bandwidth"."""

    @abstractmethod
    def smooth(
        self,
        space: Manifold,
        state: dict[str, Array],
        training: Covariates,
        new: Covariates,
        predictor: Sample | None,
    ) -> Array:
        """(V, M, size) predictions from the state that `train` gave."""

    def bind(self, covariates: Covariates, hypotheses: list[Hypothesis], image: bool) -> Self:
        several = covariates.matrix.shape[1] + image > 1
        bound = super().bind(covariates, hypotheses, image)
        return replace(bound, chooses_columns=several and self.bandwidth == "auto")

    def fit(self, sample: Sample, covariates: Covariates) -> Fit:
        maps = {}
        if self.chooses_columns:
            state = self._train_partially_linear(sample, covariates)
            for name, curved in zip(covariates.names, state["curved"].T, strict=False):
                meaning = f"1 where {name} is in the kernel; elsewhere it enters linearly"
                maps[f"curved-{name}"] = Map(curved, meaning)
        else:
            state = self.train(sample, covariates)
        maps["bandwidth"] = Map(state["bandwidth"], "Kernel bandwidth, in SDs of the predictors")
        return nonparametric_fit(self, sample, covariates, state, maps)

    def _train_partially_linear(self, sample: Sample, covariates: Covariates) -> dict[str, Array]:
        """The kernel is trained on the points less the linear effects."""
        space = sample.space
        frames, coordinates = sample.tangent()
        curved, slopes = split_columns(sample, covariates, robust=self.estimator == "median")
        adjusted = space.points_at(frames, coordinates - covariates.matrix @ slopes)
        sample = replace(sample, points=adjusted)
        state = linear_state(space, frames, slopes) | {"curved": curved.astype(float)}
        for columns, voxels in equal_rows(curved):
            trained = self.train(_at(sample, voxels), _with_only(covariates, columns))
            for key, values in trained.items():
                state.setdefault(key, np.empty((len(frames), *values.shape[1:])))[voxels] = values
        return state

    def predict(
        self,
        space: Manifold,
        state: dict[str, Array],
        training: Covariates,
        new: Covariates,
        predictor: Sample | None = None,
    ) -> Array:
        if not self.chooses_columns:
            return self.smooth(space, state, training, new, predictor)
        frames = space.frames(state["base"])
        points = np.empty((len(frames), len(new.matrix), space.size))
        for columns, voxels in equal_rows(state["curved"]):
            points[voxels] = self.smooth(
                space,
                {key: values[voxels] for key, values in state.items()},
                _with_only(training, columns),
                _with_only(new, columns),
                predictor and _at(predictor, voxels),
            )
        linear = new.matrix @ space.components(frames, state["coef"])
        return space.points_at(frames, space.coordinates(frames, points) + linear)

    @property
    def uses_subjects(self) -> bool:
        return isinstance(self.bandwidth, str)

    def bandwidths(self) -> Array:
        return BANDWIDTHS if isinstance(self.bandwidth, str) else np.array([self.bandwidth])

    def bandwidth_clause(self) -> str:
        if self.chooses_columns:
            return (
                "the kernel's columns and bandwidth chosen at each voxel by five-fold "
                "cross-validation, and shrunken linear effects of the other columns"
            )
        if isinstance(self.bandwidth, str):
            return "the bandwidth chosen at each voxel by five-fold cross-validation"
        return f"a bandwidth of {self.bandwidth} standard deviations"

    def errors(self, residuals: Array, present: Array) -> Array:
        """(V,) sums of the loss that the estimator minimises, by which bandwidths are compared."""
        losses = squared_norms(residuals)
        if self.estimator == "median":
            losses = np.sqrt(losses)
        return (present * losses).sum(1)

    def with_curves(self, null: NullModel) -> NullModel:
        """Only the design's own columns bend, so that their order and coding change nothing."""
        hypothesis = null.hypothesis
        if not hypothesis.intercept:
            return null
        own = null.covariates.matrix[:, hypothesis.columns]
        curves = _curves_of_others(null.covariates, hypothesis.others)
        if hypothesis.remainder.shape[1]:
            # A contrast compares slopes, whatever else its columns do.
            of_own = _curves(own, _affordable(null.terms, MOST_NUISANCE_CURVES))
            return replace(null, curves=np.hstack([curves, of_own]))
        return replace(null, curves=curves, tested_curves=_curves(own, TESTED_CURVES))

    def scores(self, sample: Sample, null: NullModel) -> Scores:
        loss = Loss() if self.estimator == "mean" else l1_loss(sample.spread())
        columns = orthonormal_basis(null.span)
        return flat_scores(sample, null, columns, loss)


def nonparametric_fit(
    model: Model,
    sample: Sample,
    covariates: Covariates,
    state: dict[str, Array],
    maps: dict[str, Map],
    converged: Array | None = None,
) -> Fit:
    """The fit of a model without slopes: its base is its prediction at the covariates' means."""
    space = sample.space
    # Predict every row, and one more at the means.
    at_means = np.zeros(covariates.matrix.shape[1])
    rows = Covariates(np.vstack([covariates.matrix, at_means]))
    predictor = sample.predictor and _with_its_mean(sample.predictor)
    predicted = model.predict(space, state, covariates, rows, predictor)
    mean = sample.frames_at_mean()
    steps = space.coordinates(mean, predicted)
    return Fit(
        frames=space.move(mean, steps[:, -1]),
        converged=np.ones(len(mean), dtype=bool) if converged is None else converged,
        residuals=space.plain_residuals(mean, steps[:, :-1], sample.points),
        maps=maps,
        state=state,
    )


def _at(sample: Sample, voxels: Array) -> Sample:
    predictor = sample.predictor and _at(sample.predictor, voxels)
    points, present = sample.points[voxels], sample.present[voxels]
    return Sample(sample.space, points, present, predictor=predictor, seed=sample.seed)


def _with_only(covariates: Covariates, columns: Array) -> Covariates:
    """The other columns become 0, which adds nothing to any distance and keeps all shapes."""
    return replace(covariates, matrix=covariates.matrix * columns)


def _with_its_mean(sample: Sample) -> Sample:
    mean = sample.space.points(sample.frames_at_mean())
    points = np.concatenate([sample.points, mean[:, None]], axis=1)
    return Sample(sample.space, points, present=np.ones(points.shape[:2]))


def _curves_of_others(covariates: Covariates, others: tuple[int, ...]) -> Array:
    """Curves of the main effects, by level where the formula crosses them, and their products."""
    columns = covariates.matrix[:, others]
    count = _affordable(columns, MOST_NUISANCE_CURVES)
    main = covariates.matrix[:, [one for one in others if one not in covariates.interactions]]
    curves = [_curves(main, count)]
    if main.shape[1] < len(others):
        for bent, other in itertools.permutations(main.T / column_scales(main)[:, None], 2):
            is_crossed = not independent_columns((bent * other)[:, None], with_intercept(columns))
            if is_crossed:
                curves.append(_curves(bent[:, None], count) * other[:, None])
    if 2 * len(others) ** 2 <= len(columns):  # products then take under a quarter of the rows
        curves += [(a * b)[:, None] for a, b in itertools.combinations(main.T, 2)]
    return np.hstack(curves)


def affordable_curves(columns: Array, most: int) -> Array:
    return _curves(columns, _affordable(columns, most))


def _affordable(columns: Array, most: int) -> int:
    """How many nonlinear functions of each column the rows can bear."""
    affordable = len(columns) // (ROWS_PER_CURVE * max(columns.shape[1], 1))
    return int(np.clip(affordable, 1, most))


def _curves(columns: Array, count: int) -> Array:
    """The `count` smoothest nonlinear functions of each column that has more than two values."""
    curves = [columns[:, :0]]
    for column in columns.T:
        relative = column / (np.abs(column).max() + TINY)
        distinct = len(np.unique(np.round(relative, DISTINCT_DIGITS)))
        if distinct <= 2:
            continue
        scaled = (column - column.mean())[:, None] / column.std()
        centres = np.linspace(scaled.min(), scaled.max(), BUMPS)
        bumps = np.exp(-((scaled - centres) ** 2) / 2)
        line = orthonormal_basis(with_intercept(scaled))
        components = whiten(project_out(bumps, line), min(count, distinct - 2))
        curves.append(components[:, components.any(0)])
    return np.hstack(curves)
