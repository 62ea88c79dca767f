"""12 patients differ from 60 controls in half of a cube, and in a small block apart from it."""

import numpy as np

from simulations.analysis import analyse, cube
from simulations.cohorts import Volume, scalar_images, two_groups
from simulations.rates import ALPHA

SIDE = 12


def focal_power(wide, focal, shuffle, runs):
    """The fraction of the block that TFCE finds. The two effects are in SDs of the noise."""
    x, y, z = cube(SIDE).T
    block = (x >= 8) & (x < 11) & (y < 4) & (z < 4)
    effect = wide * (x < SIDE / 2) + focal * block
    found = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        table = two_groups(rng, 12, 60)
        values = Volume(rng, side=SIDE).field(72) + np.outer(effect, table["group"])
        options = {"test": "group", "shuffle": shuffle, "permutations": 256, "seed": seed}
        p = analyse(table, scalar_images(values), "age + group", **options)[""]["p-tfce"]
        found.append(np.mean(p[block] <= ALPHA))
    return float(np.mean(found))
