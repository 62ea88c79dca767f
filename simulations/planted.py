"""Changes planted in tensors, and how much of them each test finds."""

from collections import Counter

import numpy as np

from simulations.analysis import analyse
from simulations.cohorts import SIDE, TENSORS, Volume, subjects
from simulations.rates import ALPHA
from voxstat.arrays import squared_norms, unit
from voxstat.io.conventions import image_type

ROWS = 60

VOXELS = SIDE**3

AFFECTED = 10

EFFECT_SIZE = 0.6  # geodesic distance between the groups, over the noise's root mean square

GROSS_SIZE = 4  # likewise, of a gross error

MEASURES = ("fa", "md", "rd", "ad")

MODELS = {"Default": "mmglm", "huber": "huber"}

EFFECTS = {  # relative changes, in the tensor's own axes
    "size": np.eye(3),
    "radial diffusivity": np.diag([0.0, 1, 1]),
    "axial diffusivity": np.diag([-1.0, 0, 0]),
    "orientation": np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]]),
}


def power(pool, effect, gross_fraction, cohorts):
    """The fraction of affected voxels that each test finds, corrected by the maximum z."""
    rng = np.random.default_rng(0)
    spread = np.sqrt(squared_norms(pool).mean())
    identity = TENSORS.frames(TENSORS.identity[None])
    step = (
        EFFECT_SIZE * spread * unit(TENSORS.components(identity, TENSORS.pack_vectors([[effect]])))
    )
    affected = np.arange(VOXELS) < AFFECTED
    found = Counter()
    for seed in range(cohorts):
        table = subjects(rng, ROWS, confounding=0)
        noise = rng.choice(pool, (VOXELS, ROWS))
        errors = GROSS_SIZE * spread * unit(rng.standard_normal(noise.shape))
        noise += errors * (rng.random((VOXELS, ROWS, 1)) < gross_fraction)
        tensors = Volume(rng).images(step * np.outer(affected, table["group"])[..., None], noise)
        tests = {name: (tensors, model) for name, model in MODELS.items()}
        for measure in MEASURES:
            tests[measure] = image_type("tensor-fsl").measuring.of_sample(tensors, measure), "mmglm"
        options = {"test": "group", "permutations": 200, "tfce": False, "seed": seed}
        for name, (sample, model) in tests.items():
            p = analyse(table, sample, "age + sex + group", model=model, **options)[""]["p-fwe"]
            found[name] += np.mean(p[affected] <= ALPHA) / cohorts
    return found
