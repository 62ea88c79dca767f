"""Changes planted in longitudinal cohorts, and how much of them each test finds."""

import zlib
from collections import Counter

import numpy as np

from simulations.analysis import analyse
from simulations.courses import courses, two_stages
from simulations.rates import ALPHA

AFFECTED = 8

SLOPES = {"right": "time * group", "test": "time:group"}

MEANS = {"right": "time + group", "test": "group"}

LOSSES = {f"`{loss}`": {"loss": loss} for loss in ("l2", "huber", "tukey")}

LOSSES["`tukey`, `--random-slope`"] = {"loss": "tukey", "random_slope": "time"}


def power(name, design, test, variants, runs):
    """The fraction of affected voxels found by the maximum z, for the rival and each variant."""
    found = Counter()
    for run in range(runs):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        effect = {"slope_effect" if test is SLOPES else "mean_effect": 1.7}
        table, sample = courses(rng, affected=AFFECTED, **design | effect)
        options = {"permutations": 100, "seed": run, "tfce": False, "statistic": "pillai"}
        own = two_stages(table, sample, of_slopes=test is SLOPES)
        maps = {"Two stages": analyse(*own, "group", test="group", **options)}
        for title, more in variants.items():
            mixed = {"model": "mixed", "subject": "subject"} | more
            maps[title] = analyse(table, sample, **test | options | mixed)
        for title, p in maps.items():
            found[title] += np.mean(p[""]["p-fwe"][:AFFECTED] <= ALPHA) / runs
    return found
