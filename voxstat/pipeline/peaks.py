"""The data at a test's peaks, reduced to what the report draws, so that it needs no input image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from voxstat.arrays import (
    Array,
    column_scales,
    orthonormal_basis,
    project_out,
    whiten,
    with_intercept,
)
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.tensors import TENSORS
from voxstat.models.base import Covariates, Hypothesis, Sample
from voxstat.pipeline.fitting import Analysis

PEAKS_FILE = "model/peaks.json"
_CURVE_POINTS = 40


@dataclass(frozen=True, eq=False)
class _Axis:
    """What the data are plotted against."""

    label: str
    values: Array  # of each row: numbers, or a factor's levels
    groups: Array | None = None  # a second variable's levels, drawn in colours
    curves: list[tuple[str, Array, Covariates]] | None = None  # name, x, and the design there
    columns: tuple[int, ...] = ()  # the design columns that the curves vary


def _variable_axis(analysis: Analysis, hypothesis: Hypothesis) -> _Axis | None:
    """A numeric variable of the tested terms, or else their factor, with the fit along it."""
    study, design = analysis.study, analysis.study.design
    by_column = [
        {name for factor in term for name in factor.variables} for term, _, _ in design.columns()
    ]
    names = sorted(
        set().union(*(by_column[c] for c in hypothesis.columns)),
        key=lambda n: (n in design.levels, n),
    )
    if not names or not hypothesis.intercept or (study.settings.fsl_con and len(names) > 1):
        return None
    name, group = names[0], next((other for other in names[1:] if other in design.levels), None)
    seen, rows = design.training[name], len(study.ids)
    grid = (
        np.array(design.levels[name])
        if name in design.levels
        else np.linspace(seen.min(), seen.max(), _CURVE_POINTS)
    )
    curves = []
    for level in design.levels[group] if group else [""]:
        fixed = dict(design.training) | ({group: np.full(rows, level)} if group else {})
        matrix = np.array(
            [design.centred(rows, fixed | {name: np.full(rows, value)}).mean(0) for value in grid]
        )
        time = grid - study.time_centre if name == study.settings.time else np.zeros(len(grid))
        curves.append((level, grid, Covariates(matrix, time=time)))
    varied = tuple(c for c, variables in enumerate(by_column) if variables & {name, group})
    return _Axis(name, seen, design.training[group] if group else None, curves, varied)


def _linear_axis(analysis: Analysis, hypothesis: Hypothesis, sample: Sample) -> _Axis:
    if sample.predictor is not None and hypothesis.of_image:
        nuisance = orthonormal_basis(hypothesis.null_columns())
        sides = [
            whiten(project_out(side.tangent()[1][0], nuisance))
            for side in (sample.predictor, sample)
        ]
        score = sides[0] @ np.linalg.svd(sides[0].T @ sides[1])[0][:, 0]
        return _Axis(f"{hypothesis.label} (canonical score)", score * np.sqrt(len(score)))
    if np.ptp(hypothesis.tested[:, 0]) < 1e-9:
        return _Axis("", np.full(len(hypothesis.tested), "all images"))
    return _Axis(hypothesis.label, hypothesis.tested[:, 0])


def _glyph(kind: ImageType, point: Array) -> list[Any] | None:
    if kind.space is TENSORS:
        return TENSORS.unpack(point).tolist()
    if kind.family == "direction":
        return (np.outer(point, point) + 0.02 * np.eye(3)).tolist()
    return point.tolist() if kind.family == "odf" else None


def describe_peak(analysis: Analysis, hypothesis: Hypothesis, voxel: int) -> dict[str, Any]:
    """Each row's position along the tested effect, with the other terms' effects removed."""
    study, model, kind = analysis.study, analysis.model, analysis.study.response.kind
    sample = next(analysis.cohort.samples([np.array([voxel])]))
    space, present, covariates = sample.space, sample.present[0] > 0, study.covariates
    frame, coordinates = sample.tangent()[0], sample.tangent()[1][0]
    axis = _variable_axis(analysis, hypothesis) or _linear_axis(analysis, hypothesis, sample)

    if axis.curves is None:
        shown = (
            np.zeros((len(present), 0))
            if axis.values.dtype.kind == "U"
            else (axis.values - axis.values.mean())[:, None]
        )
        others = hypothesis.nuisance - hypothesis.nuisance.mean(0)
    else:
        shown, others = (
            covariates.matrix[:, axis.columns],
            np.delete(covariates.matrix, axis.columns, axis=1),
        )
    columns = with_intercept(np.hstack([shown, others]))
    columns = columns / column_scales(columns)
    slopes, split = np.linalg.lstsq(columns[present], coordinates[present])[0], 1 + shown.shape[1]
    adjusted, fitted = (
        coordinates - columns[:, split:] @ slopes[split:],
        columns[:, :split] @ slopes[:split],
    )

    state = model.fit(sample, covariates).state
    if axis.curves is not None and model.predicts and not hypothesis.aspect:
        paths = []
        for name, x, new in axis.curves:
            other = sample.predictor
            if other is not None:
                mean = other.space.points(other.tangent()[0])[:, None]
                other = replace(other, points=np.repeat(mean, len(x), axis=1))
            predicted = model.predict(space, state, covariates, new, other)
            paths.append((name, x, space.coordinates(frame, predicted)[0]))
    else:
        x, first = np.unique(axis.values, return_index=True)
        paths = [("", x, fitted[first])]

    along = np.concatenate([path for _, _, path in paths])
    if not hypothesis.intercept:
        along = np.vstack([space.coordinates(frame, np.array(kind.origin)[None, None])[0], along])
    direction = np.linalg.svd(along - along.mean(0), full_matrices=False)[2][0]
    direction = (
        np.ones(1)
        if space.dim == 1
        else direction * (-1 if (along[-1] - along[0]) @ direction < 0 else 1)
    )
    offset = float(frame[0, 0]) if kind.family == "scalar" else 0.0
    ends = space.shoot(frame, along[None, [0, -1]])[0]
    return {
        "mm": analysis.cohort.grid.positions(analysis.cohort.index[[voxel]])[0].round(2).tolist(),
        "x_label": axis.label,
        "x": axis.values[present].tolist(),
        "y": (adjusted[present] @ direction + offset).tolist(),
        "groups": None if axis.groups is None else axis.groups[present].tolist(),
        "curves": [
            {"name": name, "x": x.tolist(), "y": (path @ direction + offset).tolist()}
            for name, x, path in paths
        ],
        "ends": [_end_label(paths, end, hypothesis) for end in (0, -1)],
        "glyphs": [_glyph(kind, end) for end in ends],
        "measures": {name: measure(ends).tolist() for name, measure in kind.measures().items()},
        "subject": None if covariates.subject is None else covariates.subject[present].tolist(),
        "time": None
        if covariates.time is None
        else (covariates.time[present] + study.time_centre).tolist(),
        "state": {
            key: values[0].tolist()
            for key, values in state.items()
            if key in ("scores", "bandwidth")
        },
    }


def _end_label(paths: list[tuple[str, Array, Array]], end: int, hypothesis: Hypothesis) -> str:
    if not hypothesis.intercept:
        return ("no effect", "the mean")[end]
    group, x, _ = paths[end]
    return ", ".join(filter(None, [x[end] if x.dtype.kind == "U" else f"{x[end]:.3g}", group]))
