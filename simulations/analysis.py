"""The tests of `voxstat fit` on a Sample in memory, some hundred times faster than with files.

tests/inference/test_calibration.py checks that the p maps are those of `voxstat.fit`.
"""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from voxstat.analyses.voxelwise.planning import NOISE_VOXELS
from voxstat.arrays import orthonormal_basis
from voxstat.design import hypotheses
from voxstat.design.formula import parse_terms
from voxstat.design.matrix import Design
from voxstat.inference.adjusting import Adjusting
from voxstat.inference.enhancement import lattice_enhancements
from voxstat.inference.multiplicity import jointly_corrected
from voxstat.inference.run import FAMILY_WISE, infer, prepare_test
from voxstat.io.conventions import image_type
from voxstat.io.parts.measuring import EIGENVALUES
from voxstat.models.data import Covariates, Sample, TimeScale
from voxstat.models.null_model import Partition
from voxstat.models.registry import build_model
from voxstat.options.settings import Settings
from voxstat.study.cohort import as_sample
from voxstat.study.smoothing import EarlyMeasure, Smoothing
from voxstat.tables.table import Table

IMAGE = "other"  # the name of a second image in a formula
TENSOR_TYPE = image_type("tensor-mrtrix")


def cube(side):
    """The coordinates of a cube's voxels, first axis fastest."""
    return np.indices((side,) * 3).reshape(3, -1).T[:, ::-1]


@functools.cache
def _terms(right, columns):
    return parse_terms(right.replace(f"{IMAGE} + ", ""), columns)


def planned_tests(columns, sample, right, test=None, contrast=None, effect=None, **options):
    """The tests of one term or contrast. `right` is the formula's right side.

    `effect` picks the test of one random effect.
    """
    settings = Settings.of(**options)
    levels = {
        name: sorted(set(cells)) for name, cells in columns.items() if cells.dtype.kind == "U"
    }
    design = Design(_terms(right, tuple(columns)), columns, levels)
    subject, family = (
        name and np.unique(columns[name], return_inverse=True)[1]
        for name in (settings.fit.subject, settings.fit.family)
    )
    strata, blocks = (
        name and Partition(name, np.unique(columns[name], return_inverse=True)[1])
        for name in (settings.tests.strata, settings.tests.blocks)
    )
    time = settings.fit.time and columns[settings.fit.time] - columns[settings.fit.time].mean()
    of_time = tuple(index for index, name in enumerate(design.names) if "time" in name)
    slope = columns.get(settings.fit.random_slope)
    matrix = design.centred(sample.points.shape[1])
    covariates = Covariates(matrix, design.names, subject, time, of_time, family, slope)
    if settings.fit.time:
        covariates = replace(covariates, time_scale=TimeScale(columns[settings.fit.time].mean()))
    if contrast:
        asked = hypotheses.contrast_hypothesis(contrast, covariates)
    else:
        header = Table("the design", Path(), {name: [] for name in columns}, [])
        asked = hypotheses.term_hypothesis(test, design, covariates, IMAGE, header)
    model = build_model(settings.fit.model, settings.model_options)
    adjusting = Adjusting(covariates, model, settings.procedure, strata, blocks)
    model = model.bind(adjusting.covariates, [asked], sample.predictor is not None)
    for hypothesis in model.expand(asked, covariates, sample.space):
        if effect in (None, _random_effect(hypothesis)):
            null = adjusting.null_model(hypothesis)
            yield prepare_test(null, model, settings.procedure, spread_of(sample))


def spread_of(sample):
    """As in `fit`, a large mask is tuned on a spread of its voxels."""
    if len(sample.points) <= NOISE_VOXELS or sample.predictor:
        return sample
    chosen = np.linspace(0, len(sample.points) - 1, NOISE_VOXELS).round().astype(int)
    return replace(sample, points=sample.points[chosen], present=sample.present[chosen])


def measured_samples(tensors, measures, null_basis, coordinates, voxel_mm, smooth):
    """The samples that `fit --smooth` tests for these measures; "" is the whole tensor."""
    if smooth:
        early = {name: EarlyMeasure(name, null_basis) for name in measures if name == EIGENVALUES}
        floors = np.zeros(len(coordinates))
        smoothing = Smoothing(TENSOR_TYPE, coordinates, np.full(3, voxel_mm), smooth, floors, early)
        smoothing = replace(smoothing, of_cohort=smoothing.summarise(tensors))
        images = np.where(tensors.present[..., None], tensors.points, np.nan).swapaxes(0, 1)
        points = np.stack([smoothing.smoothed(image) for image in images], axis=1)
        rows = [smoothing.measured(image, row) for row, image in enumerate(images)]
        kept = {name: np.stack([row[name] for row in rows], axis=1) for name in early}
        tensors = replace(as_sample(TENSOR_TYPE, points, None), measures=kept)
    return [TENSOR_TYPE.measuring.of_sample(tensors, one) if one else tensors for one in measures]


def infer_measures(
    columns, tensors, right, term, measures, coordinates=None, voxel_mm=2, regions=None, **options
):
    """The inference for one term on each measure, with TFCE. The voxels fill a cube by default."""
    if coordinates is None:
        coordinates = cube(round(np.cbrt(len(tensors.points))))
    smooth = options.get("smooth")
    null_basis = None
    if smooth and EIGENVALUES in measures and options.get("model", "mmglm") != "mmglm":
        few = Sample(tensors.space, tensors.points[:2], tensors.present[:2])
        (test,) = planned_tests(columns, few, right, term, **options)
        null_basis = orthonormal_basis(test.null.span)
    enhancements = lattice_enhancements(coordinates)
    inferences = []
    for sample in measured_samples(tensors, measures, null_basis, coordinates, voxel_mm, smooth):
        (test,) = planned_tests(columns, sample, right, term, **options)
        inferences.append(infer(test, [test.summarise(sample)], enhancements, regions))
    return inferences


def joint_p_maps(inferences):
    """By the kind of correction, each test's p map corrected over all of them."""
    return {
        FAMILY_WISE[name]: jointly_corrected(
            [one.evidence[name] for one in inferences],
            [one.tally.maxima[:, column] for one in inferences],
        )
        for column, name in enumerate(inferences[0].evidence)
    }


def _random_effect(hypothesis):
    return hypothesis.effect.words if hypothesis.on_subjects else ""


def analyse(columns, sample, right, tfce=True, cluster_z=None, **options):
    """The p maps of each test, by the random effect that it tests, if any.

    The sample's voxels fill a cube, or lie in a row if their number is no cube.
    """
    voxels = len(sample.points)
    side = round(np.cbrt(voxels))
    coordinates = cube(side) if side**3 == voxels else np.outer(np.arange(voxels), [1, 0, 0])
    enhancements = lattice_enhancements(coordinates, "volume" if tfce else None, cluster_z)
    return {
        _random_effect(test.hypothesis): infer(test, [test.summarise(sample)], enhancements).p
        for test in planned_tests(columns, sample, right, **options)
    }
