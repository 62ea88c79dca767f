"""The models on plain arrays, for one voxel or many, or for data that is no image at all."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import Array, orthonormal_basis, weighted_mean
from voxstat.errors import InputError
from voxstat.manifolds import Manifold
from voxstat.manifolds.arguments import real_array, require_finite, whole_number
from voxstat.models.base import Model
from voxstat.models.curves.weiszfeld import spatial_medians, vardi_zhang_start
from voxstat.models.data import Covariates, Sample, TimeScale
from voxstat.models.fitted import Fit, standard_maps
from voxstat.models.null_model import Hypothesis
from voxstat.models.registry import MODELS, build_model, model_class
from voxstat.models.regression.geodesic import median_frames

Predictor = tuple[Manifold, ArrayLike]

# What stands in the names of maps where the output files have the formula's variables.
_VARIABLES = {"response": "y", "predictor": "predictor", "other": "predictor", "time": "time"}
_MEDIAN_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class _Training:
    """What a prediction needs to know of the fit."""

    model: Model
    space: Manifold
    batch: tuple[int, ...]
    state: dict[str, Array]
    covariates: Covariates
    column_means: Array
    predictor_space: str | None  # its repr


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A fitted model, as `fit` returns it. Every array starts with the leading axes of `y`.

    Attributes
    ----------
    base : ndarray, (..., *shape)
        The fitted point at the covariates' means.
    coef : ndarray, (..., P, *shape), or None
        Tangent vectors at `base` per unit of each column of `x`, for models that have slopes.
    maps : dict of ndarray
        Everything, under the names of the output files, with columns numbered from 0.

    Examples
    --------
    >>> from voxstat.manifolds import Euclidean
    >>> line = fit(Euclidean(1), [0, 1, 2], [[1], [3], [5]])
    >>> line.base.round(6), line.coef.round(6), line.maps["r2"].round(6).item()
    (array([3.]), array([[2.]]), 1.0)
    """

    base: Array
    coef: Array | None
    maps: dict[str, Array]
    _training: _Training = field(repr=False)

    def predict(
        self,
        x: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        predictor: Predictor | None = None,
    ) -> Array:
        """The fitted points for M new rows. Mixed models predict the population.

        Give the same kinds of input as to `fit`, in the same units and not centred.

        Parameters
        ----------
        x : array_like, (M, P)
            A flat list is M rows if P is 1, and otherwise one row.
        time : array_like, (M,)
        predictor : (Manifold, array_like)
            The predictor's space, and its (..., M, *shape) points with the leading axes of `y`.

        Returns
        -------
        ndarray, (..., M, *shape)

        Examples
        --------
        >>> from voxstat.manifolds import Euclidean
        >>> fit(Euclidean(1), [0, 1, 2], [[1], [3], [5]]).predict([10]).round(6)
        array([[21.]])
        """
        training = self._training
        if not training.model.traits.predicts:
            raise InputError("This model makes no predictions.")
        sample = _predictor_sample(predictor, training.batch)
        if (repr(sample.space) if sample else None) != training.predictor_space:
            if training.predictor_space is None:
                raise InputError("Predict from what the model was fitted to: it has no predictor.")
            raise InputError(
                "Predict from what the model was fitted to: it needs "
                f"predictor=({training.predictor_space}, points)."
            )
        new = _new_covariates(training, x, time, rows=sample.points.shape[1] if sample else None)
        with _naming_arguments():
            points = training.model.predict(
                training.space, training.state, training.covariates, new, sample
            )
        return training.space.unpack(_unflatten(points, training.batch))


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
    """Fit a model to points on a manifold, separately at each index of their leading axes.

    The default model minimises Σᵢ distance(yᵢ, exp(base, Σⱼ (xᵢⱼ − x̄ⱼ) · coefⱼ))².
    docs/reference/models.md describes the others.

    Parameters
    ----------
    space : Manifold
    x : array_like, (N, P) or (N,), or None
        Covariates in any units, without an intercept. They are centred here.
    y : array_like, (..., N, *space.shape)
    model : str, default "mmglm"
        Any model of `voxstat.fit`.
    subject : array_like, (N,), optional
        A label for each row's subject, which the mixed models need. Models that choose a setting
        by cross-validation keep each subject in one fold. The others refuse it.
    time : array_like, (N,), optional
        The time of each visit, for "mixed-nonlinear", whose `x` is None.
    predictor : (Manifold, array_like), optional
        A second space, and its (..., N, *shape) points with the leading axes of `y`. "rcca"
        correlates `y` with it, adjusting for `x`; without it, with `x`.
    seed : int, default 0
        For the models that draw random numbers.
    **options
        The model's own, such as `solver` or `efficiency`; see `help(voxstat.fit)`.

    Returns
    -------
    ModelFit

    Examples
    --------
    >>> from voxstat.manifolds import SPD
    >>> age = np.linspace(20, 80, 30)
    >>> tensors = np.exp(0.01 * age)[:, None, None] * np.diag([3.0, 1.0, 1.0])
    >>> fit(SPD(3), age, tensors).maps["coef-0_norm"].round(4).item()  # 0.01 · √3 a year
    0.0173
    """
    chosen = build_model(str(model), options, spell=str)
    _check_inputs(chosen, model, x=x, subject=subject, time=time, predictor=predictor)
    seed = whole_number(seed, "seed", least=0)
    batch, points, present = _packed(space, y, weights=None, name="y")
    rows = points.shape[1]
    predictor_sample = _predictor_sample(predictor, batch)
    if predictor_sample and predictor_sample.points.shape[1] != rows:
        raise InputError(f"predictor needs one point for each of the {rows} rows of y.")
    sample = Sample(space, points, present, predictor=predictor_sample, seed=(seed,))
    covariates, column_means = _centred_covariates(x, subject, time, rows)

    has_predictor = predictor_sample is not None
    hypotheses = [_correlated_set(covariates, has_predictor)] if chosen.traits.correlates else []
    with _naming_arguments():
        chosen = chosen.bind(covariates, hypotheses, has_predictor).tune(sample, covariates)
        found = chosen.fit(sample, covariates)

    maps = _maps(sample, found, covariates, batch)
    if chosen.traits.correlates:
        maps["scores"] = _unflatten(found.state["scores"], batch)
    coef = None
    if found.slopes is not None:
        coef = space.unpack(_unflatten(space.vectors(found.frames, found.slopes), batch))
    training = _Training(
        model=chosen,
        space=space,
        batch=batch,
        state=found.state,
        covariates=covariates,
        column_means=column_means,
        predictor_space=repr(predictor_sample.space) if predictor_sample else None,
    )
    return ModelFit(maps["base"], coef, maps, training)


def median(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The geometric median: the point m that minimises Σ wᵢ · distance(m, pointᵢ).

    Parameters
    ----------
    space : Manifold
    points : array_like, (..., N, *space.shape)
    weights : array_like, (..., N), optional
        Non-negative, with any positive sum. Equal by default.

    Returns
    -------
    ndarray, (..., *space.shape)

    Examples
    --------
    >>> from voxstat.manifolds import SPD
    >>> median(SPD(3), [np.eye(3), 2 * np.eye(3), 100 * np.eye(3)]).diagonal().round(2)
    array([2., 2., 2.])
    """
    batch, packed, weighting = _packed(space, points, weights)
    frames = median_frames(space, packed, weighting)
    return space.unpack(_unflatten(space.points(frames), batch))


def extrinsic_mean(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The weighted mean of the embedded points, projected back on the manifold.

    The embedding is the matrix logarithm for `SPD`, which gives the log-Euclidean mean; y·y* for
    axes and shapes; and the point itself otherwise.

    Parameters
    ----------
    space : Manifold
    points : array_like, (..., N, *space.shape)
    weights : array_like, (..., N), optional
        Non-negative, with any positive sum. Equal by default.

    Returns
    -------
    ndarray, (..., *space.shape)

    Examples
    --------
    >>> from voxstat.manifolds import Sphere
    >>> extrinsic_mean(Sphere(1), [[1, 0], [0, 1]], weights=[3, 4]).round(6)
    array([0.6, 0.8])
    """
    batch, packed, weighting = _packed(space, points, weights)
    mean = weighted_mean(space.embed(packed), weighting)
    return space.unpack(_unflatten(space.project(mean), batch))


def extrinsic_median(space: Manifold, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The m that minimises Σ wᵢ · ‖m − embedded pointᵢ‖, projected back on the manifold.

    The embedding is that of `extrinsic_mean`.

    Parameters
    ----------
    space : Manifold
    points : array_like, (..., N, *space.shape)
    weights : array_like, (..., N), optional
        Non-negative, with any positive sum. Equal by default.

    Returns
    -------
    ndarray, (..., *space.shape)

    Examples
    --------
    >>> from voxstat.manifolds import Sphere
    >>> extrinsic_median(Sphere(1), [[0.6, 0.8], [0.6, 0.8], [1, 0]]).round(3)
    array([0.6, 0.8])
    """
    batch, packed, weighting = _packed(space, points, weights)
    embedded = space.embed(packed)
    one_set = weighting[:, None]
    start = vardi_zhang_start(embedded, one_set)
    found = spatial_medians(embedded, one_set, start, _MEDIAN_TOLERANCE)
    return space.unpack(space.project(found).reshape(*batch, -1))


@contextlib.contextmanager
def _naming_arguments() -> Iterator[None]:
    """Models word their errors for the command line. Here they name arguments instead."""
    try:
        yield
    except InputError as error:
        raise InputError(*map(_with_arguments, error.problems)) from None


def _with_arguments(message: str) -> str:
    """`--model rcca` becomes `model='rcca'`, and `--subject COL` becomes `subject=`."""
    solvers = [solver for name in MODELS for solver in model_class(name).traits.solvers]
    words = "|".join(sorted({*MODELS, *solvers, "auto"}, key=len, reverse=True))
    value = rf"(?P<word>{words})|(?P<number>\d+(?:\.\d+)?)|(?P<placeholder>[A-Z]+)"

    def argument(match: re.Match[str]) -> str:
        given = repr(match["word"]) if match["word"] else match["number"] or ""
        return f"{match['flag'].replace('-', '_')}={given}"

    message = re.sub(rf"--(?P<flag>[a-z][a-z-]*)(?: (?:{value})\b)?", argument, message)
    message = re.sub("an image as a (term|covariate)", "predictor=", message)
    return message.replace("in the formula", "in x")


def _check_inputs(
    model: Model, name: str, *, x: object, subject: object, time: object, predictor: object
) -> None:
    """Refuse what the model would ignore, or cannot do without."""
    if subject is not None and not model.uses_subjects:
        raise InputError(
            f"{name} takes the rows as independent, and would ignore subject=. For repeated "
            "measures use model='mixed'. Otherwise leave subject= out."
        )
    if model.traits.fits_time_alone:
        if x is not None or time is None:
            raise InputError(f"{name} fits time alone: pass x=None and time=.")
    elif time is not None:
        raise InputError(f"{name} takes no time=; make it a column of x.")
    if model.traits.correlates and x is None and predictor is None:
        raise InputError(f"{name} correlates y with predictor=(space, points), or else with x.")


def _correlated_set(covariates: Covariates, has_predictor: bool) -> Hypothesis:
    """What y is correlated with: the predictor, with x as nuisance, or otherwise all of x."""
    count = covariates.matrix.shape[1]
    if not (has_predictor or count):
        raise InputError("x needs at least one column to correlate y with.")
    return Hypothesis.of_columns("", "", covariates.matrix, () if has_predictor else range(count))


def _maps(
    sample: Sample, found: Fit, covariates: Covariates, batch: tuple[int, ...]
) -> dict[str, Array]:
    """The model's maps, with the leading axes of y and points in their natural shape."""
    maps = {}
    for name, output in standard_maps(sample, found, covariates).items():
        values = _unflatten(output.values, batch)
        if output.kind != "scalar":
            owner = sample.predictor if sample.predictor and output.of_predictor else sample
            values = owner.space.unpack(values)
        maps[name.format(**_VARIABLES)] = values
    return maps


def _unflatten(values: Array, batch: tuple[int, ...]) -> Array:
    return values.reshape((*batch, *values.shape[1:]))


def _packed(
    space: Manifold, points: ArrayLike, weights: ArrayLike | None, name: str = "points"
) -> tuple[tuple[int, ...], Array, Array]:
    if not isinstance(space, Manifold):
        raise InputError("space, the first argument, must be a manifold such as SPD(3).")
    return space.pack_weighted(points, weights, name)


def _predictor_sample(predictor: Predictor | None, batch: tuple[int, ...]) -> Sample | None:
    if predictor is None:
        return None
    is_pair = isinstance(predictor, tuple | list) and len(predictor) == 2
    if not (is_pair and isinstance(predictor[0], Manifold)):
        raise InputError("predictor is a pair, as in predictor=(SPD(3), tensors).")
    space, values = predictor
    own_batch, points, present = space.pack_weighted(values, None, "predictor")
    # Axes of length one aside, other axes would pair the wrong voxels even if as many.
    if [size for size in own_batch if size != 1] != [size for size in batch if size != 1]:
        raise InputError(f"predictor needs the leading axes of y, {batch}, not {own_batch}.")
    return Sample(space, points, present)


def _centred_covariates(
    x: ArrayLike | None, subject: ArrayLike | None, time: ArrayLike | None, rows: int
) -> tuple[Covariates, Array]:
    """The covariates, and the means that were taken from their columns."""
    columns = _columns(x, "x", rows)
    column_means = columns.mean(0)
    columns = columns - column_means
    if orthonormal_basis(columns).shape[1] < columns.shape[1]:
        raise InputError("The columns of x are constant or collinear. Leave out the intercept.")
    times = None
    mean_time = 0.0
    if time is not None:
        times = _times(time, rows)
        mean_time = float(times.mean())
        times = times - mean_time
    covariates = Covariates(
        columns,
        names=tuple(map(str, range(columns.shape[1]))),
        subject=None if subject is None else _subject_codes(subject, rows),
        time=times,
        time_scale=TimeScale(mean_time),
    )
    return covariates, column_means


def _new_covariates(
    training: _Training, x: ArrayLike | None, time: ArrayLike | None, rows: int | None
) -> Covariates:
    """Rows to predict, centred as those of the fit were."""
    times = None
    if time is not None:
        if training.covariates.time is None:
            raise InputError("This model was fitted without time=; pass new times as x.")
        times = _times(time, rows) - training.covariates.time_scale.centre
        rows = len(times)
    count = len(training.column_means)
    if x is not None and count > 1:
        x = np.atleast_2d(real_array(x, "x"))  # a flat list is then one row
    columns = _columns(x, "x", rows)
    if columns.shape[1] != count:
        raise InputError(f"x needs {count} columns, not {columns.shape[1]}.")
    return Covariates(columns - training.column_means, time=times)


def _subject_codes(subject: ArrayLike, rows: int) -> Array:
    labels = np.asarray(subject, dtype=object)
    if labels.shape != (rows,):
        raise InputError(f"subject needs one entry for each of the {rows} rows.")
    # Rows with a missing label, None or NaN, would otherwise pass for one subject.
    with contextlib.suppress(TypeError, ValueError):
        if not any(label is None or label != label for label in labels):
            return np.unique(np.asarray(subject), return_inverse=True)[1]
    raise InputError("subject needs labels that are all numbers or all text, with none missing.")


def _times(time: ArrayLike, rows: int | None) -> Array:
    columns = _columns(time, "time", rows)
    if columns.shape[1] != 1:
        raise InputError(f"time needs one number for each row, not {columns.shape[1]}.")
    return columns[:, 0]


def _columns(values: ArrayLike | None, name: str, rows: int | None) -> Array:
    """The argument `name` as a matrix, with that many rows if they are known."""
    if values is None:
        return np.empty((rows or 1, 0))
    try:
        columns = np.atleast_1d(real_array(values, name))
    except InputError as error:
        raise InputError(f"{error} Code a factor as 0/1 columns.") from None
    require_finite(columns, name)
    if columns.ndim > 2 or len(columns) == 0 or rows not in (None, len(columns)):
        raise InputError(
            f"{name} needs one row for each point, as ({rows or 'M'}, P), not {columns.shape}."
        )
    return columns[:, None] if columns.ndim == 1 else columns
