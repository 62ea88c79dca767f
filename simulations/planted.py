"""Changes planted in the tensors of real people, and how much of them each test finds."""

import numpy as np
from scipy.spatial.transform import Rotation

from simulations import real
from simulations.analysis import inferences, joint_p_maps
from simulations.cohorts import TENSORS
from simulations.rates import ALPHA
from voxstat.arrays import norms, unit
from voxstat.models.data import Sample

VOXEL_MM = 2.5
RADIUS_MM = 12.5
TURN_DEGREES = 18
# Factors on each image's own eigenvalues, the smallest first.
SCALINGS = {
    "RD +22%": [1.22, 1.22, 1],
    "MD +12%": [1.12, 1.12, 1.12],
    "AD −18%": [1, 1, 0.82],
    "RD +14%, AD −12%": [1.14, 1.14, 0.88],
}
FLATTER = "Flatter"
_FLATTENING = [0.82, 1.15, 1]
TURN = f"A turn of {TURN_DEGREES}°"
SCALARS = ("fa", "md", "rd", "ad")


def random_split(rng):
    """The table and the images of 11 against 11 half brains, and the voxels' coordinates."""
    points, coordinates = real.half_brains()
    table = {"group": rng.permutation(points.shape[1]) % 2.0}
    return table, Sample(TENSORS, points.copy(), np.ones(points.shape[:2])), coordinates


def planted_study(rng, change, radius_mm=RADIUS_MM, strength=1):
    """A random split in which one group is changed about a random voxel; and the flags of those."""
    table, sample, coordinates = random_split(rng)
    site = VOXEL_MM * norms(coordinates - rng.choice(coordinates)) <= radius_mm
    changed = np.ix_(site, table["group"] > 0)
    tensors = TENSORS.unpack(sample.points[changed])
    if change == TURN:
        turn = Rotation.from_rotvec(TURN_DEGREES * unit(rng.normal(size=3)), degrees=True)
        tensors = turn.as_matrix() @ tensors @ turn.as_matrix().T
    else:
        values, axes = np.linalg.eigh(tensors)
        factors = np.array(_FLATTENING if change == FLATTER else SCALINGS[change]) ** strength
        tensors = axes * (values * factors)[..., None, :] @ axes.mT
    sample.points[changed] = TENSORS.pack(tensors)
    return table, sample, coordinates, site


def tfce_p_maps(table, sample, coordinates, measures, right="group", **options):
    """By measure, and under "joint" the smallest of the jointly corrected ones."""
    where = {"coordinates": coordinates, "voxel_mm": VOXEL_MM}
    found = inferences(table, sample, right, "group", measures=measures, **where, **options)
    maps = {name: one.p["p-tfce"] for name, one in zip(measures, found, strict=True)}
    return maps | {"joint": np.min(joint_p_maps(found)["p-tfce"], axis=0)}


def power(change, seeds, measures, **options):
    """The (studies,) fractions of the changed voxels that TFCE finds, by measure."""
    found = []
    for seed in seeds:
        *study, site = planted_study(np.random.default_rng(seed), change)
        maps = tfce_p_maps(*study, measures, seed=seed, permutations=256, **options)
        found.append([np.mean(p[site] <= ALPHA) for p in maps.values()])
    return dict(zip(maps, np.transpose(found), strict=True))
