"""The tests of `voxstat fit` on a Sample in memory, some hundred times faster than with files.

tests/test_calibration.py checks that the p maps are those of `voxstat.fit`.
"""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from voxstat.design import hypotheses
from voxstat.design.formula import parse_terms
from voxstat.design.matrix import Design
from voxstat.inference.adjusting import Adjusting
from voxstat.inference.enhancement import lattice_enhancements
from voxstat.inference.run import infer, prepare_test
from voxstat.io.conventions import image_type
from voxstat.models.data import Covariates, TimeScale
from voxstat.models.null_model import Partition
from voxstat.models.registry import build_model
from voxstat.options.settings import Settings
from voxstat.tables.table import Table

IMAGE = "other"  # the name of a second image in a formula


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
            yield prepare_test(adjusting.null_model(hypothesis), model, settings.procedure, sample)


def infer_family(columns, tensors, right, terms, measures, regions=None, **options):
    """The inference for each term, on whole tensors and on each measure, as `--measures` has."""
    enhancements = lattice_enhancements(cube(round(np.cbrt(len(tensors.points)))))
    samples = [
        tensors,
        *(image_type("tensor-fsl").measuring.of_sample(tensors, name) for name in measures),
    ]
    inferences = []
    for term in terms:
        for sample in samples:
            (test,) = planned_tests(columns, sample, right, term, **options)
            inferences.append(infer(test, [test.summarise(sample)], enhancements, regions))
    return inferences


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
