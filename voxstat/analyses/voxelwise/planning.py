"""Settle what the whole mask has in common, and say what the data mean for the tests."""

import functools
from pathlib import Path

import numpy as np

from voxstat.analyses.voxelwise.scan_noise import NOISE, UNSMOOTHED_NOISE
from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import MOST_MATRIX_VALUES, Array, indicators, orthonormal_basis, with_intercept
from voxstat.doubts.base import Doubt
from voxstat.findings.named_regions import NamedRegions
from voxstat.inference.assumptions import cautions
from voxstat.inference.noise import row_variances
from voxstat.inference.run import prepare_test
from voxstat.messages import Log
from voxstat.models.data import Sample
from voxstat.models.fitted import Reduction
from voxstat.models.null_model import NullModel
from voxstat.models.scoring import Scores, missing_indicators
from voxstat.options.groups import CorrectionOptions
from voxstat.results.stored import SCANS_FILE
from voxstat.study.cohort import Cohort
from voxstat.study.dependence import check_alike_rows
from voxstat.study.distant import warn_of_distant_images
from voxstat.study.jacobians import check_jacobians
from voxstat.study.noise_bias import may_be_noise
from voxstat.study.pooling import check_pooling
from voxstat.study.study import Study
from voxstat.study.tilts import check_tilt_of_term, check_tilted_images, find_tilts
from voxstat.study.validity import doubts_of_test

FEWEST_PILOT_VOXELS = 64
# Weights are pooled over this many voxels, or fewer if they would hold more than so many values.
NOISE_VOXELS = 2048
_MOST_NOISE_VALUES = 2**21


def plan_fit(
    study: Study, cohort: Cohort, correction: CorrectionOptions, work: Path, log: Log
) -> TiledFit:
    atlas = study.atlas
    named_regions = NamedRegions.of(atlas, cohort.grid, cohort.index, log) if atlas else None
    pilot, noise_pilot = _pilots(study, cohort)
    check_jacobians(study, noise_pilot, log)
    check_alike_rows(study, noise_pilot, log)
    warn_of_distant_images(pilot, study, log)
    tilts = _checked_tilts(study, cohort, noise_pilot, log)
    study.model.tell(noise_pilot, study.covariates, log)
    reductions = study.model.reductions(pilot, study.covariates)
    _note_reductions("The fit", reductions, study, log)
    unsmoothed = None
    if cohort.unsmoothed and cohort.smoothings[0].early:
        unsmoothed = _pilots(study, cohort.unsmoothed)[1]
    _warn_of_noise_biases(study, noise_pilot, unsmoothed, log)

    model = study.model.tune(pilot, study.covariates)
    estimators = {"": model}
    tests = {}
    doubts: dict[tuple[str, str], Doubt] = {}  # tests that need the same cure share a doubt
    test_reductions = {}
    for key in dict.fromkeys(map(study.key_of_values, study.tested)):
        nulls = [null for null in study.tested if study.key_of_values(null) == key]
        small, large = _pilots(study, cohort, nulls[0]) if key else (pilot, noise_pilot)
        if key:  # only the variances of visits matter to the maps of change
            needs_tuning = model.traits.repeated_measures
            estimators[key] = study.model.tune(small, study.covariates) if needs_tuning else model
        for null in nulls:
            name = null.hypothesis.name
            tests[name] = prepare_test(null, study.model, study.procedure, small, large)
            for doubt in doubts_of_test(study, tests[name], large):
                doubts.setdefault((doubt.name, doubt.advice), doubt)
            for caution in cautions(tests[name]):
                log.caution(caution)
            if not key:
                check_pooling(study, tests[name], large, log)
            test_reductions[name] = tests[name].reductions(small)
            _note_reductions(f"The test of '{null.label}'", test_reductions[name], study, log)
    for doubt in doubts.values():
        log.doubt(doubt)
    return TiledFit(
        study=study,
        cohort=cohort,
        model=model,
        estimators=estimators,
        tests=[tests[null.hypothesis.name] for null in study.tested],
        correction=correction,
        work=work,
        noise=_relative_noise(study, noise_pilot),
        unsmoothed_noise=_relative_noise(study, unsmoothed) if unsmoothed else None,
        tilts=tilts,
        reductions=reductions,
        test_reductions=test_reductions,
        named_regions=named_regions,
    )


def _warn_of_noise_biases(study: Study, pilot: Sample, unsmoothed: Sample | None, log: Log) -> None:
    measuring = study.response.kind.measuring
    for null in study.tested:
        measure = null.hypothesis.measure
        images, column = pilot, NOISE
        if unsmoothed and measure in measuring.before_smoothing:
            images, column = unsmoothed, UNSMOOTHED_NOISE
        if may_be_noise(null, measuring, measure, images):
            log.caution(
                f"Noise may explain a finding of '{null.label}'. The scans that it compares differ "
                "in noise or in alignment, and noise spreads eigenvalues apart and raises "
                f"anisotropy. To adjust for it, copy the column '{column}' of {SCANS_FILE} into "
                "the table, and add it to the formula."
            )


def _checked_tilts(study: Study, cohort: Cohort, sample: Sample, log: Log) -> Array | None:
    """Each image's rotation from the group's mean, in degrees."""
    tilts = find_tilts(study.response.kind, sample.points, sample.present)
    if tilts is None:
        return None
    mask_ml = len(cohort.positions) * float(np.prod(cohort.grid.zooms)) / 1000
    check_tilted_images(tilts, study.image_names, mask_ml, log)
    for null in study.null_models:
        rows = study.covariates.subject if null.hypothesis.on_subjects else slice(None)
        others = with_intercept(null.nuisance[rows])
        check_tilt_of_term(tilts, null.label, null.tested[rows], others, log)
    return tilts.degrees


def _pilots(
    study: Study, cohort: Cohort, of_measure: NullModel | None = None
) -> tuple[Sample, Sample]:
    """The voxels that tune a model, and those that give the weights.

    A measure gets as many as images of it would, so that its test is that of a separate fit.
    """
    values = cohort.values_per_voxel
    if of_measure:
        kind = study.response.kind
        measured = kind.measuring.space_of(of_measure.hypothesis.measure)
        values -= len(study.ids) * (kind.space.size - measured.size)
    tuning = max(cohort.tile_size_for(values), FEWEST_PILOT_VOXELS)
    weighing = min(NOISE_VOXELS, max(_MOST_NOISE_VALUES // values, FEWEST_PILOT_VOXELS))
    if of_measure:
        measure = functools.partial(study.sample_for, of_measure)
        return cohort.spread_measure(tuning, measure), cohort.spread_measure(weighing, measure)
    return cohort.spread_sample(tuning), cohort.spread_sample(weighing)


def _note_reductions(user: str, reductions: list[Reduction], study: Study, log: Log) -> None:
    for reduction in reductions:
        images = study.response if reduction.image == "response" else study.predictor
        assert images is not None
        log.explain(
            f"{user} uses the {reduction.kept} leading principal components of the "
            f"{reduction.dimensions} dimensions of '{images.name}'; more would need more subjects."
        )


def _relative_noise(study: Study, sample: Sample) -> Array:
    """From a least-squares fit of the design, with any blocks, in the tangent space."""
    columns = with_intercept(study.covariates.matrix)
    if study.blocks and len(columns) * study.blocks.levels <= MOST_MATRIX_VALUES:
        columns = np.hstack([columns, indicators(study.blocks.codes)])
    values = sample.tangent()[1] * sample.present[..., None]
    scores = Scores(values, missing_indicators(sample.present))
    return np.sqrt(row_variances(scores, orthonormal_basis(columns)))
