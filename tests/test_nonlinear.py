import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from statsmodels.nonparametric.kernel_regression import KernelReg

from helpers import random_points, shoot
from voxstat import models
from voxstat.manifolds import SPD, Axes, Euclidean, KendallShapes, Product, Sphere
from voxstat.models.base import Sample
from voxstat.models.dirichlet_sampler import Chains


def wave(space, x):
    steps = np.zeros((len(x), space.dim))
    steps[:, 0], steps[:, -1] = 0.3 * np.sin(2 * x), 0.3 * np.cos(2 * x)
    return steps


@pytest.mark.parametrize("estimator", ["mean", "median"])
@pytest.mark.parametrize("model", ["kernel", "local"])
@pytest.mark.parametrize("space", [SPD(3), Sphere(3), Axes(2), KendallShapes(4)], ids=repr)
def test_a_curve_is_predicted_better_than_by_a_geodesic(space, model, estimator, rng):
    x, new = rng.uniform(-2, 2, 150), np.linspace(-1.7, 1.7, 20)
    y = shoot(space, wave(space, x) + rng.normal(0, 0.03, (150, space.dim)))
    truth = shoot(space, wave(space, new))
    curved = space.distance(models.fit(space, x, y, model, estimator=estimator).predict(new), truth)
    assert curved.mean() < space.distance(models.fit(space, x, y).predict(new), truth).mean() / 4


@pytest.mark.parametrize("model", ["kernel", "local"])
def test_the_median_resists_outliers(model, rng):
    space, x = SPD(3), rng.uniform(-2, 2, 200)
    steps = wave(space, x) + rng.normal(0, 0.02, (200, 6))
    steps[:40] += 1.0
    errors = {}
    for estimator in ("mean", "median"):
        fit = models.fit(space, x, shoot(space, steps), model, estimator=estimator)
        errors[estimator] = np.median(space.distance(fit.predict(x), shoot(space, wave(space, x))))
    assert errors["median"] < errors["mean"] / 3


def test_local_mean_is_nadaraya_watson(rng):
    x, y = rng.random(40), rng.random(40)
    expected = KernelReg(y, x, "c", reg_type="lc", bw=[0.5 * x.std()]).fit(x)[0]
    fit = models.fit(Euclidean(1), x, y[:, None], "local", bandwidth=0.5)
    np.testing.assert_allclose(fit.predict(x)[:, 0], expected)


def test_weiszfeld_and_its_accelerated_form_find_the_spatial_median(rng):
    points = rng.standard_t(2, (25, 3))
    expected = minimize(
        lambda m: np.linalg.norm(points - m, axis=1).sum(), np.zeros(3), tol=1e-10
    ).x
    np.testing.assert_allclose(models.extrinsic_median(Euclidean(3), points), expected, atol=1e-5)
    for solver in ("extrinsic", "accelerated"):
        options = {"estimator": "median", "bandwidth": 1e6, "solver": solver}
        fit = models.fit(Euclidean(3), rng.random(25), points, "local", **options)
        np.testing.assert_allclose(fit.base, expected, atol=1e-4)
    heavy = np.r_[30, np.ones(24)]
    np.testing.assert_array_equal(models.extrinsic_median(Euclidean(3), points, heavy), points[0])


def test_a_tensor_field_predicts_a_score(rng):
    region, score = Product(SPD(3), 8), rng.uniform(-1, 1, 120)
    fields = shoot(region, score[:, None] * rng.normal(0, 0.2, 48) + rng.normal(0, 0.02, (120, 48)))
    y = score[:, None] ** 2
    fit = models.fit(Euclidean(1), None, y[:90], "kernel", predictor=(region, fields[:90]))
    assert np.var(fit.predict(predictor=(region, fields[90:])) - y[90:]) < 0.05 * y.var()


def test_dirichlet_sampler_returns_the_prior_without_data(rng):
    space, voxels, rows, sd = SPD(3), 1500, 10, 0.8
    sample = Sample(
        space, space.pack(random_points(space, rng, voxels, rows)), np.zeros((voxels, rows))
    )
    centre = space.frames(np.tile(space.identity, (voxels, 1)))
    start = np.zeros((voxels, rows))
    chains = Chains(sample, rng.random((rows, 1)), centre, np.full(voxels, sd), start, 12, 1.5)
    for _ in range(40):
        chains.sweep()
    sizes = np.count_nonzero(chains.counts(), axis=1)
    expected = np.sum(1.5 / (1.5 + np.arange(rows)))
    assert abs(sizes.mean() - expected) < 4 * stats.sem(sizes)
    first = chains.clusters[np.arange(voxels), chains.labels[:, 0]]
    offsets = space.coordinates(centre, space.points(first.frames)[:, None])
    for draws in (offsets / sd, first.slopes / sd, first.means, first.log_variances + 1):
        assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001


def test_dirichlet_recovers_two_planted_regimes(rng):
    space, x = SPD(3), rng.uniform(-1, 1, 160)
    x += 0.2 * np.sign(x)
    y = shoot(space, np.abs(x)[:, None] * rng.normal(0, 0.5, 6) + rng.normal(0, 0.04, (160, 6)))
    fit = models.fit(space, x, y, "dirichlet", iterations=450)
    same = np.mean((fit.maps["assignment"] == 1) == (x > 0))
    assert max(same, 1 - same) > 0.95
    assert fit.maps["r2"] > 0.85 and models.fit(space, x, y).maps["r2"] < 0.1
    assert fit.maps["acceptance"] > 0.5
