import numpy as np
import pytest
from helpers import points_at, random_points, reference
from scipy.optimize import minimize_scalar

from voxstat import models
from voxstat.manifolds import SPD, Euclidean, Sphere
from voxstat.models.cca.regions import fit_regions

SPACE = SPD(3)


def cca(case, solver):
    return models.fit(SPACE, None, case["A"], "rcca", predictor=(SPACE, case["B"]), solver=solver)


def test_tangent_correlations_match_cancor():
    case = reference("rcca")
    found = cca(case, "tangent").maps["correlation"]
    np.testing.assert_allclose(found, case["tangent_correlations"], atol=1e-6)


def test_exact_projections_are_stationary_and_no_worse():
    case = reference("rcca")
    exact, tangent = cca(case, "geodesic"), cca(case, "tangent")
    positions = []
    for index, (points, name) in enumerate([(case["A"], "axis-y"), (case["B"], "axis-predictor")]):
        mean = SPACE.mean(points)
        feet = SPACE.exp(mean, exact.maps["scores"][index][:, None, None] * exact.maps[name])
        velocity, inverse = SPACE.transport(mean, feet, exact.maps[name]), np.linalg.inv(feet)
        condition = np.trace(inverse @ SPACE.log(feet, points) @ inverse @ velocity, 0, 1, 2)
        assert np.abs(2 * condition).max() < 1e-8

        def distance(t, point, mean=mean, name=name):
            return SPACE.distance(SPACE.exp(mean, t * tangent.maps[name]), point) ** 2

        positions.append([minimize_scalar(distance, args=(point,)).x for point in points])
    assert exact.maps["correlation"][0] == pytest.approx(np.corrcoef(exact.maps["scores"])[0, 1])
    assert exact.maps["correlation"][0] >= np.corrcoef(positions)[0, 1]
    assert np.trace(np.linalg.solve(exact.base, exact.maps["axis-y"])) > 0


def test_table_columns_in_any_units_can_be_the_other_side(rng):
    x = rng.standard_normal((60, 2))
    y = points_at(SPACE, rng.normal(0, 0.1, (60, 6)) + 0.2 * x[:, :1])
    plain = models.fit(SPACE, x, y, "rcca", solver="tangent").maps["correlation"]
    rescaled = models.fit(SPACE, x * [1e-4, 1e6], y, "rcca", solver="tangent").maps["correlation"]
    np.testing.assert_allclose(rescaled, plain, atol=1e-8)
    assert plain[0] > 0.9


@pytest.mark.parametrize("solver", ["tangent", "geodesic"])
def test_many_dimensions_do_not_make_a_perfect_correlation(solver, rng):
    odfs = Sphere(44)
    first, second = random_points(odfs, rng, 2, 20, 40)
    fit = models.fit(odfs, None, first, "rcca", predictor=(odfs, second), solver=solver)
    assert fit.maps["correlation"].shape == (20, 13)
    assert fit.maps["correlation"][:, 0].mean() < 0.95


@pytest.mark.parametrize("solver", ["tangent", "geodesic"])
def test_a_side_that_the_nuisance_explains_has_no_correlation(solver, rng):
    age, other = rng.random((30, 1)), (SPACE, random_points(SPACE, rng, 30))
    fit = models.fit(Euclidean(1), age, 3.3 * age + 1, "rcca", predictor=other, solver=solver)
    assert not fit.maps["correlation"].any()


def test_mmglm_recovers_a_linear_map_from_an_image(rng):
    steps = rng.normal(0, 0.1, (50, 6))
    x, y = points_at(SPACE, steps), points_at(SPACE, steps @ rng.normal(0, 0.3, (6, 6)))
    fit = models.fit(SPACE, None, y[:40], predictor=(SPACE, x[:40]), solver="tangent")
    assert SPACE.distance(fit.predict(predictor=(SPACE, x[40:])), y[40:]).max() < 1e-3


@pytest.mark.parametrize("strength", [0.0, 0.7])
def test_region_cca_finds_planted_voxels_and_nothing_in_noise(strength, rng):
    first, second = rng.standard_normal((300, 100, 6)), rng.standard_normal((300, 80, 3))
    shared, age = rng.standard_normal((2, 300, 1, 1))
    first[:, :10] += strength * shared
    second[:, -8:] += strength * shared
    training = np.arange(300) < 100
    fit = fit_regions(first + 2 * age, second + 2 * age, age[:, 0], training, seed=0)
    scores = fit.variates[~training]
    scores = scores - age[~training, 0] * np.linalg.lstsq(age[~training, 0], scores)[0]
    held_out = np.corrcoef(scores.T)[0, 1]
    if strength:
        assert held_out > 0.8
        assert set(np.argsort(-np.linalg.norm(fit.weights[0], axis=1))[:10]) == set(range(10))
    else:
        assert abs(held_out) < 3 / np.sqrt(200)
