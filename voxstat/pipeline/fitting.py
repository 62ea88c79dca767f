"""Stage three: fit each tile of voxels, and keep its maps and each test's scores."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxstat.arrays import Array, norms, ratio
from voxstat.inference.planning import plan_test
from voxstat.inference.test import Test
from voxstat.io.design import slug
from voxstat.models.base import Map, Model, Sample, standard_maps
from voxstat.models.validation import validation_maps
from voxstat.pipeline import store
from voxstat.pipeline.cohort import Cohort
from voxstat.pipeline.derived import background, derived_maps
from voxstat.pipeline.study import Study

Span = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a worker needs to compute any shard."""

    study: Study
    cohort: Cohort
    model: Model
    tests: list[Test]
    work: Path

    def fit_path(self, tile: Span) -> Path:
        return self.work / f"fit-{tile[0]}"

    def summary_path(self, number: int, tile: Span) -> Path:
        return self.work / f"scores{number}-{tile[0]}"


def plan_analysis(study: Study, cohort: Cohort, pilot: Sample, work: Path) -> Analysis:
    """Tune the model on the pilot voxels; for each test, without the tested columns."""
    tests = []
    for hypothesis in study.tested:
        model = study.model
        if not hypothesis.aspect:
            model = model.tune(pilot, study.covariates.with_columns(hypothesis.nuisance))
        tests.append(plan_test(hypothesis, model, study.covariates, pilot.space, study.procedure))
    return Analysis(study, cohort, study.model.tune(pilot, study.covariates), tests, work)


@dataclass(frozen=True, eq=False)
class TileFit:
    maps: dict[str, Map]
    state: dict[str, Array]
    residual_sums: Array  # (N,) of each row's distance from the fit, relative to its voxel's


def fit_sample(analysis: Analysis, sample: Sample) -> TileFit:
    study, covariates = analysis.study, analysis.study.covariates
    fit = analysis.model.fit(sample, covariates)
    maps = standard_maps(sample, fit, covariates)
    deviations = dict(zip(covariates.names, covariates.matrix.std(0), strict=True))
    time = slug(study.settings.time or "time")
    if covariates.time is not None:
        deviations.setdefault(time, covariates.time.std())
    other = (
        slug(study.predictor.name) if study.predictor else "".join(h.name for h in study.hypotheses)
    )
    names = {
        "response": slug(study.response.name),
        "predictor": other,
        "other": other,
        "time": time,
    }
    maps = {name.format(**names): values for name, values in maps.items()}
    maps |= derived_maps(study.response.kind, maps, deviations)
    maps["background"] = background(study.response.kind, sample, maps["base"].values)
    if study.settings.cv:
        maps |= validation_maps(analysis.model, sample, covariates, study.settings.cv)
    distances = (
        norms(sample.tangent()[1] if fit.residuals is None else fit.residuals) * sample.present
    )
    typical = distances.sum(1, keepdims=True) / sample.present.sum(1, keepdims=True)
    sums = (ratio(distances, typical) + 1 - sample.present).sum(0)
    return TileFit(maps, fit.state if analysis.model.predicts else {}, sums)


def as_stored(fit: TileFit) -> dict[str, Array]:
    """float32 arrays. A stack has its voxels second, so that one volume can be read alone."""
    with np.errstate(over="ignore"):
        maps = {
            name: replace(m, values=m.values.astype(np.float32)) for name, m in fit.maps.items()
        }
        state = {f"state {key}": values.astype(np.float32) for key, values in fit.state.items()}
    finite = np.all(
        [np.isfinite(m.values).reshape(len(m.values), -1).all(1) for m in maps.values()], axis=0
    )
    arrays = {"finite": finite, "residual sums": fit.residual_sums} | state
    for name, result in maps.items():
        result.values[~finite] = 0
        arrays[f"map {name}"] = result.values.swapaxes(0, 1) if is_stack(result) else result.values
        if result.at is not None:
            arrays[f"at {int(result.of_predictor)}"] = np.where(finite[:, None], result.at, 0)
    return arrays


def is_stack(result: Map) -> bool:
    return result.values.ndim == (2 if result.kind == "scalar" else 3)


def fit_tiles(analysis: Analysis, tiles: list[Span]) -> None:
    samples = analysis.cohort.samples([np.arange(*tile) for tile in tiles])
    for tile, sample in zip(tiles, samples, strict=True):
        for number, test in enumerate(analysis.tests):
            store.save(analysis.summary_path(number, tile), test.summarise(sample))
        # Written last: its presence means that the tile is done.
        store.save(analysis.fit_path(tile), as_stored(fit_sample(analysis, sample)))
