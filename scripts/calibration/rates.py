"""How often a design's p values call a null voxel significant."""

import zlib
from collections import defaultdict

import numpy as np
from scipy import stats

from calibration.designs import DESIGNS

ALPHA = 0.05


def false_findings(maps, affected=0):
    """One run's error of each kind: a share of voxels, a share of findings, or 0 and 1."""
    errors = {}
    for kind, p in maps.items():
        found = p <= ALPHA
        false = found[affected:]
        shares = {"p": false.mean(), "p-fdr": false.sum() / max(found.sum(), 1)}
        errors[kind] = float(shares.get(kind, false.any()))
    return errors


def error_rates(name, runs):
    """The mean error of each test and kind of p value. Run k depends on the name and k alone."""
    design, totals = DESIGNS[name], defaultdict(lambda: defaultdict(float))
    for run in range(runs):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        for aspect, maps in design.analyse(*design.draw(rng), seed=run, **design.options).items():
            for kind, error in false_findings(maps, design.affected).items():
                totals[aspect][kind] += error
    return {
        aspect: {kind: total / runs for kind, total in kinds.items()}
        for aspect, kinds in totals.items()
    }


def binomial_interval(runs, confidence=0.95):
    """Where an exact test's rate falls."""
    return tuple(count / runs for count in stats.binom.interval(confidence, runs, ALPHA))
