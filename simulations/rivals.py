"""The default test and its rivals, on the same study and with the same shuffles."""

from functools import partial

import numpy as np

from simulations import noisier_group, planted
from simulations.analysis import TENSOR_TYPE, inferences, joint_p_maps
from simulations.cohorts import TENSORS
from simulations.noisier_group import Study
from voxstat.inference.enhancement import lattice_enhancements
from voxstat.inference.multiplicity import jointly_corrected
from voxstat.inference.parts import Part
from voxstat.inference.run import infer
from voxstat.inference.schemes.combined import CombinedTest
from voxstat.io.parts.tested_values import Combined
from voxstat.manifolds.tensors import mean_diffusivity
from voxstat.models.data import Sample

SHUFFLES = 256
COMBINED, FA, SCALARS = "Combined", "FA", "Four scalars"
BOUNDED, WHOLE = "Four scalars, treated alike", "Whole tensor"


def changed(rng, change, **how):
    """A study of 11 against 11 real half brains, and the flags of its changed voxels."""
    table, sample, coordinates, site = planted.planted_study(rng, change, **how)
    groups = noisier_group.two_groups(1, 1).iloc[1 - table["group"].astype(int)]
    # Their grid runs from right to left, and the fibres must still follow the tracts.
    return Study(sample.points, coordinates * [-1, 1, 1], groups), site


def minority(rng, affected, each=30, size=400, radius_mm=8):
    """The patients' mean MD is 13% higher near the centre, all of it in the `affected`."""
    examples, coordinates = noisier_group.real_patch(rng, size)
    site = planted.VOXEL_MM * np.linalg.norm(coordinates - coordinates[0], axis=1) <= radius_mm
    points = noisier_group.new_people(rng, examples, 2 * each)
    points[site, :affected] *= 1 + 0.4 / 3 * each / affected
    return Study(points, coordinates * [-1, 1, 1], noisier_group.two_groups(each, each)), site


def through_fit(study, **options):
    """The TFCE p maps of the default, of FA alone, and of the four scalars corrected jointly."""
    result = study.fit(measures=",".join(planted.SCALARS), permutations=SHUFFLES, **options)
    names = [f"test-group_measure-{name}" for name in planted.SCALARS]
    # The joint maps of the run would also pay for the default test.
    scalars = jointly_corrected(
        [np.abs(study.at_voxels(result, f"{name}_tfce")) for name in names],
        [result.table(f"{name}_null")["max_tfce"].to_numpy() for name in names],
    )
    return {
        COMBINED: study.at_voxels(result, "test-group_p-tfce"),
        FA: study.at_voxels(result, f"{names[0]}_p-tfce"),
        SCALARS: np.min(scalars, axis=0),
    }


def in_memory(study, **options):
    """Those of whole tensors, and of four scalars that are scored and enhanced as parts are."""
    order = np.lexsort(study.coordinates.T)
    sample = Sample(TENSORS, study.points[order], np.ones(study.points.shape[:2]))
    table = {"group": (study.table["group"] == "patient").to_numpy(float)}
    bounded = [
        Combined((Part(name, "", partial(_scalar, name), is_bounded=True),))
        for name in planted.SCALARS
    ]
    options |= {"coordinates": study.coordinates[order], "voxel_mm": planted.VOXEL_MM}
    options |= {"statistic": "pillai", "solver": "tangent", "permutations": SHUFFLES}
    (whole,) = inferences(table, sample, "group", "group", **options)
    scalars = inferences(table, sample, "group", "group", measures=bounded, tfce=False, **options)
    alike = lattice_enhancements(
        options["coordinates"], "volume", None, CombinedTest.least_extent_power
    )
    scalars = [infer(one.observed.test, one.observed.tiles, alike) for one in scalars]
    maps = {BOUNDED: np.min(joint_p_maps(scalars)["p-tfce"], axis=0), WHOLE: whole.p["p-tfce"]}
    return {name: p[np.argsort(order)] for name, p in maps.items()}


def _scalar(name, images):
    unit = 1 if name == "fa" else np.median(mean_diffusivity(images.points))
    return TENSOR_TYPE.measuring.values_named(name).of(images).points / unit
