"""The slopes of each cluster of a Dirichlet mixture, against planted ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import points_at
from runs import QUICK, stack

import voxstat
from voxstat import models
from voxstat.manifolds import SPD, Axes, Euclidean, Sphere
from voxstat.models.curves.dirichlet_slopes import cluster_maps
from voxstat.models.data import Covariates, Sample


def maps_of(space, x, y, labels):
    """Of one voxel, for a given partition."""
    sample = Sample(space, space.pack(y)[None], (labels > 0)[None].astype(float))
    covariates = Covariates(x - x.mean(0), tuple("abc"[: x.shape[1]]))
    maps = cluster_maps(sample, covariates, labels[None], sample.frames_at_mean(), 4)
    return {name: one.values[0] for name, one in maps.items()}, maps["cluster-coef-a"].at[0]


@pytest.mark.parametrize("space", [SPD(3), Sphere(2), Axes(2)], ids=repr)
def test_exact_geodesics_are_recovered_and_transported_to_base(space, rng):
    labels, x = np.repeat([1, 2], [12, 8]), rng.uniform(20, 30, 20) + np.repeat([0, 30], [12, 8])
    starts = points_at(space, rng.normal(0, 0.3, (2, space.dim)))
    slopes = space.log(starts, points_at(space, rng.normal(0, 0.3, (2, space.dim)))) / 20
    along = x - pd.Series(x).groupby(labels).transform("mean").to_numpy()
    y = space.exp(starts[labels - 1], (slopes[labels - 1].T * along).T)
    maps, base = maps_of(space, x[:, None], y, labels)
    assert space.distance(space.unpack(maps["cluster-base"][:2]), starts).max() < 1e-5
    expected = space.transport(starts, space.unpack(base), slopes)
    np.testing.assert_allclose(space.unpack(maps["cluster-coef-a"][:2]), expected, atol=1e-6)
    assert list(maps["cluster-size"]) == [12, 8, 0, 0] and not maps["cluster-coef-a"][2:].any()


def test_a_slope_that_the_rows_cannot_tell_is_zero(rng):
    labels = np.repeat([1, 2, 3, 0], [14, 12, 3, 2])
    x = rng.standard_normal((31, 3)) * [1e3, 1, 1e-3]
    x[labels == 1, 1] = 0.3  # constant
    x[labels == 2, 2] = 1e-3 * x[labels == 2, 1]  # confounded
    y = x @ [[2e-3], [3], [4e3]] + 100 * (labels == 0)[:, None]
    maps, _ = maps_of(Euclidean(1), x, y, labels)
    found = np.column_stack([maps[f"cluster-coef-{name}"] for name in "abc"])
    np.testing.assert_allclose(found, [[2e-3, 0, 4e3], [2e-3, 0, 0], [0] * 3, [0] * 3], rtol=1e-6)
    assert [maps[f"median-slope-{name}"] for name in "abc"] == pytest.approx([2e-3, 0, 4e3])


def test_the_median_slope_is_that_of_the_middle_row(rng):
    labels, x = np.repeat([1, 2, 3, 4], [12, 10, 5, 4]), rng.standard_normal((31, 1))
    y = x * np.array([1, -2, 30, 40])[labels - 1, None]
    assert maps_of(Euclidean(1), x, y, labels)[0]["median-slope-a"] == pytest.approx(2)


def test_the_sampler_finds_each_regimes_slope(rng):
    space, young = SPD(3), np.arange(120) < 70
    age = np.where(young, rng.uniform(20, 45, 120), rng.uniform(55, 80, 120))
    slopes = rng.normal(0, 0.02, (2, 6))
    steps = (age - 50)[:, None] * np.where(young[:, None], *slopes)
    y = points_at(space, steps + rng.normal(0, 0.03, (120, 6)))
    maps = models.fit(space, age, y, "dirichlet").maps
    assert np.mean(maps["assignment"] == np.where(young, 1, 2)) > 0.9
    at_50 = points_at(space, np.zeros(6))
    expected = space.transport(at_50, maps["base"], space.log(at_50, points_at(space, slopes)))
    errors = np.linalg.norm(maps["cluster-coef-0"][:2] - expected, axis=(1, 2))
    assert np.all(errors < 0.1 * np.linalg.norm(expected, axis=(1, 2)))


def test_a_volume_is_the_cluster_of_that_number_in_assignment(rng):
    """The middle-aged follow the old at half of the voxels, and the young at the others."""
    age = np.concatenate([rng.uniform(start, start + 10, 25) for start in (20, 45, 70)])
    turn = np.array([37.5, 62.5])[:, None, None, None] + np.zeros((2, 2, 2, 1))
    values = np.where(age < turn, 50 + 0.3 * (age - turn), 40 - 0.1 * (age - turn))
    values += rng.normal(0, 0.1, values.shape)
    table = pd.DataFrame({"age": age})
    options = QUICK | {"model": "dirichlet", "permutations": 0, "iterations": 90}
    result = voxstat.fit(table, formula="y ~ age", images=stack(values), **options)
    labels, slopes = result.array("assignment"), result.array("cluster-coef-age")
    by_row = np.take_along_axis(slopes, labels.astype(int) - 1, axis=-1)
    planted = np.where(age < turn, 0.3, -0.1)
    error = 0.1 / (age[:25].std() * np.sqrt(25))  # of a slope within one age band
    assert np.mean(np.abs(by_row - planted) < 4 * error) > 0.98
    median = np.median(np.abs(planted), axis=-1)
    np.testing.assert_allclose(result.array("median-slope-age"), median, atol=4 * error)
    for voxel in np.ndindex(2, 2, 2):
        for volume in (0, 1):
            rows = labels[voxel] == volume + 1
            assert result.array("cluster-size")[voxel][volume] == rows.sum()
            line = np.polyfit(age[rows], values[voxel][rows], 1)
            assert slopes[voxel][volume] == pytest.approx(line[0], abs=1e-4)
