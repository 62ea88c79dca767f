"""The tests of `voxstat fit` on a Sample in memory, some hundred times faster than with files.

tests/test_calibration.py checks that the p maps are those of `voxstat.fit`.
"""

import functools

import numpy as np

from voxstat.inference import null, p_values
from voxstat.inference.enhancement import Lattice
from voxstat.inference.planning import Procedure, plan_test
from voxstat.io import hypotheses
from voxstat.io.design import Design
from voxstat.io.formula import parse_terms
from voxstat.models.base import Covariates
from voxstat.models.registry import build_model
from voxstat.pipeline.settings import MODEL_OPTIONS, Settings
from voxstat.pipeline.store import spans

IMAGE = "other"  # the name of a second image in a formula


def cube(side):
    """The coordinates of a cube's voxels, first axis fastest."""
    return np.indices((side,) * 3).reshape(3, -1).T[:, ::-1]


@functools.cache
def _terms(right, columns):
    return parse_terms(right.replace(f"{IMAGE} + ", ""), columns)


def planned_tests(columns, sample, right, test=None, contrast=None, **options):
    """The tests of one term or contrast. `right` is the formula's right side."""
    settings = Settings(**options)
    levels = {
        name: sorted(set(cells)) for name, cells in columns.items() if cells.dtype.kind == "U"
    }
    design = Design(_terms(right, tuple(columns)), columns, levels)
    subject, blocks = (
        name and np.unique(columns[name], return_inverse=True)[1]
        for name in (settings.subject, settings.blocks)
    )
    time = settings.time and columns[settings.time] - columns[settings.time].mean()
    covariates = Covariates(design.centred(sample.points.shape[1]), design.names, subject, time)
    if contrast:
        asked = hypotheses.contrast_hypothesis(contrast, covariates)
    else:
        asked = hypotheses.term_hypothesis(test, design, covariates, IMAGE, columns)
    model = build_model(settings.model, {name: getattr(settings, name) for name in MODEL_OPTIONS})
    model = model.bind(covariates, [asked], sample.predictor is not None)
    chosen = (settings.statistic, settings.null, settings.shuffle, settings.alternative)
    procedure = Procedure(settings.permutations, settings.seed, *chosen, blocks)
    for hypothesis in model.expand(asked, covariates):
        without = covariates.with_columns(hypothesis.nuisance)
        tuned = model if hypothesis.aspect else model.tune(sample, without)
        yield plan_test(hypothesis, tuned, covariates, sample.space, procedure)


def shuffle(test, summary, lattice, corrections):
    """The observed measures, each voxel's count, and the (shuffles, measures) maxima."""
    voxels = len(summary["law"])
    observed = null.observe(test, [summary], voxels)[1]
    counts, maxima = 0, []
    for span in spans(test.shuffles.count, null.block_width(test, voxels)):
        (z,) = null.z_maps(test, [summary], voxels, [span])
        reached, largest = null.tally(z, observed, test.alternative, lattice, corrections)
        counts = counts + reached
        maxima.append(largest)
    measures = null.measures(observed, test.alternative, lattice, corrections)
    return measures, counts, np.concatenate(maxima)


def p_maps(test, summary, lattice, corrections):
    """Each kind of p value, named as its file ends."""
    measures, counts, maxima = shuffle(test, summary, lattice, corrections)
    maps = {"p": counts / len(maxima), "p-fdr": p_values.false_discovery(counts / len(maxima))}
    for (name, values), largest in zip(measures.items(), maxima.T, strict=True):
        maps[f"p-{p_values.FAMILY_WISE[name]}"] = p_values.family_wise(values, largest)
    return maps


def analyse(columns, sample, right, tfce=True, cluster_z=None, **options):
    """The p maps of each test, by the aspect it tests, for a sample that fills a cube."""
    voxels = len(sample.points)
    side = int(np.ceil(np.cbrt(voxels) - 1e-9))
    lattice = Lattice(cube(side)[:voxels])
    corrections = null.Corrections("volume" if tfce else None, cluster_z)
    return {
        test.hypothesis.aspect: p_maps(test, test.summarise(sample), lattice, corrections)
        for test in planned_tests(columns, sample, right, **options)
    }
