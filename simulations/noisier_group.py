"""Half of the real images get more noise, and no other change."""

from dataclasses import replace

import numpy as np

from simulations import planted
from simulations.analysis import TENSOR_TYPE, planned_tests, spread_of
from simulations.cohorts import TENSORS
from simulations.rates import ALPHA
from voxstat.arrays import orthonormal_basis, with_intercept
from voxstat.inference.noise import row_variances
from voxstat.manifolds.tensors import fractional_anisotropy
from voxstat.models.scoring import Scores
from voxstat.study.noise_bias import may_be_noise

MEASURES = ("", "eigenvalues", "fa")


def one_study(seed, added_sd):
    """`added_sd` is that of each coordinate of the log tensor, and differs by scan by a third."""
    rng = np.random.default_rng(seed)
    table, clean, coordinates = planted.random_split(rng)
    voxels, rows, _ = clean.points.shape
    sd = added_sd * table["group"] * rng.lognormal(0, 1 / 3, rows)
    noise = sd[:, None] * rng.normal(size=(voxels, rows, 6))
    points = TENSORS.project(TENSORS.embed(clean.points) + noise)
    sample = replace(clean, points=points)
    bias = fractional_anisotropy(points) - fractional_anisotropy(clean.points)

    basis = orthonormal_basis(with_intercept(table["group"][:, None]))
    table["noise"] = np.sqrt(row_variances(Scores(sample.coordinates()), basis))
    found = {
        "noise": table["noise"][table["group"] > 0].mean()
        / table["noise"][table["group"] == 0].mean(),
        "bias of FA": bias[:, table["group"] > 0].mean(),
        "warned": _is_warned_of(table, spread_of(sample)),
    }
    for right in ("group", "group + noise"):
        options = {"seed": seed, "permutations": 100, "solver": "tangent"}
        maps = planted.tfce_p_maps(table, sample, coordinates, MEASURES, right, **options)
        found |= {f"{name or 'whole'} ~ {right}": maps[name].min() <= ALPHA for name in MEASURES}
    return found


def _is_warned_of(table, pilot):
    measuring = TENSOR_TYPE.measuring
    (test,) = planned_tests(table, pilot, "group", "group", solver="tangent", permutations=100)
    return may_be_noise(test.null, measuring, "eigenvalues", pilot)
