"""The models on plain arrays, for one voxel or many, or for data that is no image at all."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import Array, orthonormal_basis, weighted_mean
from voxstat.errors import InputError
from voxstat.manifolds import Manifold
from voxstat.models.base import Covariates, Fit, Hypothesis, Model, Sample, standard_maps
from voxstat.models.registry import build_model
from voxstat.models.regression import median_frames
from voxstat.models.weiszfeld import spatial_medians, vardi_zhang_start

Predictor = tuple[Manifold, ArrayLike]
NAMES = {"response": "y", "predictor": "predictor", "other": "predictor", "time": "time"}


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A fitted model. Every array starts with the batch axes of `y`."""

    base: Array  # the fitted point at the covariates' means
    coef: Array | None  # (…, P, *shape) tangent vectors at base, for models that have slopes
    maps: dict[str, Array]  # everything, under the names of the output files
    _model: Model = field(repr=False)
    _fit: Fit = field(repr=False)
    _space: Manifold = field(repr=False)
    _covariates: Covariates = field(repr=False)
    _centres: tuple[Array, float] = field(repr=False)

    def predict(
        self,
        x: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        predictor: Predictor | None = None,
    ) -> Array:
        """(…, M, *shape) points for M new rows. Mixed models predict the population."""
        if not self._model.predicts:
            raise InputError("This model makes no predictions.")
        other = _other_sample(predictor)
        when = None if time is None else _columns(time, None)[:, 0] - self._centres[1]
        rows = other.points.shape[1] if other else None if when is None else len(when)
        columns = _columns(x, rows)
        if columns.shape[1] != len(self._centres[0]):
            raise InputError(f"x needs {len(self._centres[0])} columns, not {columns.shape[1]}.")
        new = Covariates(columns - self._centres[0], time=when)
        points = self._model.predict(self._space, self._fit.state, self._covariates, new, other)
        batch = self.base.shape[: -len(self._space.shape)]
        return self._space.unpack(points.reshape(*batch, *points.shape[1:]))


def fit(
    space: Manifold,
    x: ArrayLike | None,
    y: ArrayLike,
    model: str = "mmglm",
    *,
    subject: ArrayLike | None = None,
    time: ArrayLike | None = None,
    predictor: Predictor | None = None,
    seed: int = 0,
    **options: Any,
) -> ModelFit:
    """Fit `model` to (…, N, *space.shape) points `y` and (N, P) covariates `x`.

    `x` has no intercept and is centred here. `predictor` is a second (manifold, points) on the
    right-hand side. `options` are the model's, named as in `voxstat.fit`.
    """
    batch, points, present = space.pack_weighted(y, None)
    rows, other = points.shape[1], _other_sample(predictor)
    if other and other.points.shape[:2] != points.shape[:2]:
        raise InputError("The predictor needs the same batch axes and rows as y.")
    columns = _columns(x, rows)
    when = None if time is None else _columns(time, rows)[:, 0]
    centres = columns.mean(0), 0.0 if when is None else float(when.mean())
    if orthonormal_basis(columns - centres[0]).shape[1] < columns.shape[1]:
        raise InputError("The columns of x are constant or collinear. Leave out the intercept.")
    if subject is not None and np.shape(subject) != (rows,):
        raise InputError(f"subject needs one entry for each of the {rows} rows.")
    covariates = Covariates(
        columns - centres[0],
        tuple(map(str, range(columns.shape[1]))),
        None if subject is None else np.unique(np.asarray(subject), return_inverse=True)[1],
        None if when is None else when - centres[1],
    )
    sample = Sample(space, points, present, other, seed=(seed,))
    chosen = build_model(model, options)
    sides = [] if chosen.predicts else [_other_side(covariates, other is not None)]
    chosen = chosen.bind(covariates, sides, other is not None).tune(sample, covariates)
    found = chosen.fit(sample, covariates)
    maps = {}
    for name, result in standard_maps(sample, found, covariates).items():
        values = result.values.reshape((*batch, *result.values.shape[1:]))
        owner = other.space if other and result.of_predictor else space
        maps[name.format(**NAMES)] = values if result.kind == "scalar" else owner.unpack(values)
    if not chosen.predicts:
        maps["scores"] = found.state["scores"].reshape(*batch, 2, rows)
    coef = None
    if found.slopes is not None:
        vectors = space.vectors(found.frames, found.slopes)
        coef = space.unpack(vectors.reshape(*batch, *vectors.shape[1:]))
    return ModelFit(maps["base"], coef, maps, chosen, found, space, covariates, centres)


def median(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The weighted geometric median of (…, N, *space.shape) points."""
    batch, packed, weighting = space.pack_weighted(points, weights)
    return space.unpack(space.points(median_frames(space, packed, weighting)).reshape(*batch, -1))


def extrinsic_mean(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The mean of the embedded points, projected back on the manifold."""
    batch, packed, weighting = space.pack_weighted(points, weights)
    mean = weighted_mean(space.embed(packed), weighting)
    return space.unpack(space.project(mean).reshape(*batch, -1))


def extrinsic_median(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The spatial median of the embedded points, projected back on the manifold."""
    batch, packed, weighting = space.pack_weighted(points, weights)
    embedded, rows = space.embed(packed), weighting[:, None]
    found = spatial_medians(embedded, rows, vardi_zhang_start(embedded, rows), 1e-10)
    return space.unpack(space.project(found).reshape(*batch, -1))


def _other_side(covariates: Covariates, image: bool) -> Hypothesis:
    """For rcca: the predictor if there is one, with x as nuisance, and otherwise all of x."""
    matrix = covariates.matrix
    if image:
        return Hypothesis("", "", matrix[:, :0], matrix)
    return Hypothesis("", "", matrix, matrix[:, :0], columns=tuple(range(matrix.shape[1])))


def _other_sample(predictor: Predictor | None) -> Sample | None:
    if predictor is None:
        return None
    return Sample(predictor[0], *predictor[0].pack_weighted(predictor[1], None)[1:])


def _columns(values: ArrayLike | None, rows: int | None) -> Array:
    if values is None:
        return np.empty((rows or 1, 0))
    columns = np.asarray(values, dtype=float)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or rows not in (None, len(columns)) or not np.isfinite(columns).all():
        raise InputError(f"Covariates must be finite, one row for each point; got {columns.shape}.")
    return columns
