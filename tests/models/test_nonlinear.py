import numpy as np
import pytest
from helpers import points_at, random_points
from pyriemann.geometry.mean import mean_riemann
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from statsmodels.nonparametric.kernel_regression import KernelReg

from voxstat import models
from voxstat.manifolds import SPD, Axes, Euclidean, KendallShapes, Product, Sphere
from voxstat.models.curves.dirichlet_sampler import Chains
from voxstat.models.curves.weiszfeld import vardi_zhang_start
from voxstat.models.data import Sample


def wave(space, x):
    steps = np.zeros((len(x), space.dim))
    steps[:, 0], steps[:, -1] = 0.3 * np.sin(2 * x), 0.3 * np.cos(2 * x)
    return steps


@pytest.mark.parametrize("estimator", ["mean", "median"])
@pytest.mark.parametrize("model", ["kernel", "local"])
@pytest.mark.parametrize(
    "space", [SPD(3), Sphere(3), Axes(2), KendallShapes(4), Product(Sphere(2), 2)], ids=repr
)
def test_a_curve_is_predicted_better_than_by_a_geodesic(space, model, estimator, rng):
    x, new = rng.uniform(-2, 2, 150), np.linspace(-1.7, 1.7, 20)
    y = points_at(space, wave(space, x) + rng.normal(0, 0.03, (150, space.dim)))
    truth = points_at(space, wave(space, new))
    curved = space.distance(models.fit(space, x, y, model, estimator=estimator).predict(new), truth)
    assert curved.mean() < space.distance(models.fit(space, x, y).predict(new), truth).mean() / 4


@pytest.mark.parametrize("model", ["kernel", "local"])
def test_the_median_resists_outliers(model, rng):
    space, x = SPD(3), rng.uniform(-2, 2, 200)
    steps = wave(space, x) + rng.normal(0, 0.02, (200, 6))
    steps[:40] += 1.0
    errors = {}
    for estimator in ("mean", "median"):
        fit = models.fit(space, x, points_at(space, steps), model, estimator=estimator)
        errors[estimator] = np.median(
            space.distance(fit.predict(x), points_at(space, wave(space, x)))
        )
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


@pytest.mark.parametrize("gap", [1e-12, 1e-7])
def test_near_copies_of_a_point_do_not_trap_the_median(gap, rng):
    points = rng.standard_normal((20, 10, 3))
    doubled = np.concatenate([points, points + gap * rng.standard_normal(points.shape)], axis=1)
    expected = models.median(Euclidean(3), points)
    np.testing.assert_allclose(models.extrinsic_median(Euclidean(3), doubled), expected, atol=1e-3)
    for solver in ("extrinsic", "accelerated"):
        options = {"estimator": "median", "bandwidth": 1e6, "solver": solver}
        fit = models.fit(Euclidean(3), rng.random(20), doubled, "local", **options)
        np.testing.assert_allclose(fit.base, expected, atol=1e-3)


def test_vardi_zhang_start_is_the_papers_formula(rng):
    points, weights = rng.standard_normal((12, 4)), rng.random(12)
    distances = cdist(points, points)
    best = np.argmin(distances @ weights)
    others = np.arange(12) != best
    pull = weights[others] / distances[best, others]
    force = pull @ (points[best] - points[others])
    length = (np.linalg.norm(force) - weights[best]) / pull.sum()
    assert length > 0
    found = vardi_zhang_start(points[None], weights[None, None])[0, 0]
    np.testing.assert_allclose(found, points[best] - length * force / np.linalg.norm(force))


def test_extrinsic_mean_of_shapes_is_the_full_procrustes_mean(rng):
    space = KendallShapes(6)
    shapes = random_points(space, rng, 15)
    turned = (shapes @ [1, 1j]) * np.exp(2j * np.pi * rng.random((15, 1)))
    leading = np.linalg.svd(turned)[2][0]
    found = models.extrinsic_mean(space, 3 + 2 * np.stack([turned.real, turned.imag], axis=-1))
    assert space.distance(found, np.column_stack([leading.real, leading.imag])) < 1e-7


def test_kernel_with_a_centre_on_every_row_is_a_weighted_frechet_mean(rng):
    space = SPD(3)
    x, y = random_points(Sphere(2), rng, 21), random_points(space, rng, 20, spread=1.0)
    options = {"predictor": (Sphere(2), x[:20]), "centres": 20, "bandwidth": 0.5}
    found = models.fit(space, None, y, "kernel", **options).predict(predictor=(Sphere(2), x[20:]))
    variance = np.mean(Sphere(2).distance(Sphere(2).mean(x[:20]), x[:20]) ** 2)
    weights = np.exp(-4 * Sphere(2).distance(x[20], x[:20]) ** 2 / (2 * variance))
    np.testing.assert_allclose(found[0], mean_riemann(y, sample_weight=weights), atol=1e-5)


@pytest.mark.parametrize("space", [Sphere(6), SPD(3)], ids=repr)
def test_no_bandwidth_makes_kernel_worse_than_the_mean(space, rng):
    x = rng.normal(0, 0.25, (2, 300, 6))
    y = points_at(space, x)
    spread = np.mean(space.distance(space.mean(y[0]), y[1]) ** 2)
    for bandwidth, most in [(1.6, 1), (2.5, 1), (4, 1), ("auto", 0.2)]:
        fit = models.fit(space, x[0], y[0], "kernel", centres=30, bandwidth=bandwidth)
        assert np.mean(space.distance(fit.predict(x[1]), y[1]) ** 2) < most * spread


def test_kernel_ignores_a_predictor_that_never_varies(rng):
    x, y = rng.random(30), random_points(SPD(3), rng, 30)
    still = (SPD(3), np.tile(np.eye(3), (30, 1, 1)))
    found = models.fit(SPD(3), x, y, "kernel", predictor=still).predict(x, predictor=still)
    np.testing.assert_allclose(found, models.fit(SPD(3), x, y, "kernel").predict(x), atol=1e-6)


def test_a_tensor_field_predicts_a_score(rng):
    region, score = Product(SPD(3), 8), rng.uniform(-1, 1, 120)
    fields = points_at(
        region, score[:, None] * rng.normal(0, 0.2, 48) + rng.normal(0, 0.02, (120, 48))
    )
    y = score[:, None] ** 2
    fit = models.fit(Euclidean(1), None, y[:90], "kernel", predictor=(region, fields[:90]))
    assert np.var(fit.predict(predictor=(region, fields[90:])) - y[90:]) < 0.05 * y.var()


def test_dirichlet_sampler_returns_the_prior_without_data(rng):
    space, voxels, rows, sd = SPD(3), 1500, 10, 0.8
    sample = Sample(
        space, space.pack(random_points(space, rng, voxels, rows)), np.zeros((voxels, rows))
    )
    centre = space.frames(np.tile(space.identity, (voxels, 1)))
    chains = Chains(
        sample,
        rng.random((rows, 1)),
        centre=centre,
        prior_sd=np.full(voxels, sd),
        labels=np.zeros((voxels, rows)),
        slots=12,
        concentration=1.5,
    )
    for _ in range(40):
        chains.sweep()
    sizes = np.count_nonzero(chains.counts(), axis=1)
    expected = np.sum(1.5 / (1.5 + np.arange(rows)))
    assert abs(sizes.mean() - expected) < 4 * stats.sem(sizes)
    first = chains.clusters[np.arange(voxels), chains.labels[:, 0]]
    offsets = space.coordinates(centre, space.points(first.frames)[:, None])
    for draws in (offsets / sd, first.slopes / sd, first.means, first.log_variances + 1):
        assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001


def test_one_flat_cluster_has_the_conjugate_posterior(rng):
    voxels, x = 1000, rng.standard_normal((8, 1))
    y = 1 - x + 0.3 * rng.standard_normal((8, 1))
    sample = Sample(Euclidean(1), np.tile(y, (voxels, 1, 1)), np.ones((voxels, 8)))
    chains = Chains(
        sample,
        x,
        centre=np.zeros((voxels, 1)),
        prior_sd=np.ones(voxels),
        labels=np.zeros((voxels, 8)),
        slots=1,
        concentration=1,
    )
    for _ in range(15):
        chains.sweep()
    design = np.column_stack([np.ones(8), x]) / chains.noise_sd[0]
    precision = design.T @ design + np.eye(2)
    mean = np.linalg.solve(precision, design.T @ y[:, 0] / chains.noise_sd[0])
    draws = np.column_stack([chains.clusters.frames.ravel(), chains.clusters.slopes.ravel()])
    standardised = (draws - mean) @ np.linalg.cholesky(precision)
    assert stats.kstest(standardised.ravel(), "norm").pvalue > 0.001


def test_dirichlet_recovers_two_planted_regimes(rng):
    space, x = SPD(3), rng.uniform(-1, 1, 160)
    x += 0.2 * np.sign(x)
    y = points_at(space, np.abs(x)[:, None] * rng.normal(0, 0.5, 6) + rng.normal(0, 0.04, (160, 6)))
    fit = models.fit(space, x, y, "dirichlet", iterations=450)
    same = np.mean((fit.maps["assignment"] == 1) == (x > 0))
    assert max(same, 1 - same) > 0.95
    assert fit.maps["r2"] > 0.85 and models.fit(space, x, y).maps["r2"] < 0.1
    assert fit.maps["acceptance"] > 0.5
