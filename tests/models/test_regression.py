"""MMGLM, PALMR and the M-estimators against other implementations."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import load_json, points_at, random_points, reference

import voxstat
from voxstat import models
from voxstat.errors import InputError
from voxstat.manifolds import SPD, Euclidean, Hyperbolic, KendallShapes, Sphere
from voxstat.models.data import Covariates, Sample
from voxstat.models.registry import build_model
from voxstat.models.regression import reweighting


def assert_matches(fit, expected, tolerance):
    np.testing.assert_allclose(fit.base, expected["base"], atol=tolerance, rtol=0)
    np.testing.assert_allclose(fit.coef, expected["coef"], atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", ["mmglm_spd", "mmglm_spd_curved"])
def test_mmglm_matches_the_authors_and_the_optimum(name):
    case = reference(name)
    for solver, key in [("tangent", "tangent_authors"), ("geodesic", "geodesic_optimum")]:
        fit = models.fit(SPD(3), case["X"], case["Y"], solver=solver)
        assert_matches(fit, case[key], 1e-6)
        assert fit.maps["rss"] == pytest.approx(case[key]["rss"], abs=1e-6)
        assert fit.maps["converged"]
    assert fit.maps["rss"] <= case["geodesic_authors"]["rss"]


def test_pillai_of_tensors_matches_r():
    case = reference("mmglm_spd")
    rows, columns = np.tril_indices(3)
    stack = case["Y"][:, rows, columns].reshape(1, 1, 1, -1, 6)
    result = voxstat.fit(
        pd.DataFrame(case["X"], columns=["a", "b", "c"]),
        formula="tensor ~ a + b + c",
        images=nibabel.Nifti1Image(1e-3 * np.tile(stack, (2, 2, 2, 1, 1)), np.eye(4)),
        type="tensor-dipy-lower",
        solver="tangent",
        test="c",
        statistic="pillai",
        permutations=20,
        report=False,
    )
    expected = case["tangent_test_last_column"]["pillai"]
    np.testing.assert_allclose(result.array("test-c_stat"), expected, atol=1e-5)


def test_mmglm_on_the_sphere_is_no_worse_than_the_authors():
    case = reference("mmglm_sphere")
    fit = models.fit(Sphere(14), case["X"], case["Y"])
    assert fit.maps["rss"] <= case["geodesic_authors"]["rss"]
    assert_matches(fit, case["geodesic_authors"], 1e-3)


@pytest.mark.parametrize("model", ["mmglm", "l1", "huber", "tukey", "palmr"])
@pytest.mark.parametrize("space", [SPD(3), SPD(2), Sphere(4), KendallShapes(5)], ids=repr)
def test_noise_free_geodesics_are_recovered(space, model, rng):
    x = rng.standard_normal((30, 2)) * [10, 0.1] + [50, 1]
    y = points_at(space, (x - x.mean(0)) @ (rng.normal(0, 0.1, (2, space.dim)) / [[10], [0.1]]))
    assert space.distance(models.fit(space, x, y, model).predict(x), y).max() < 1e-5


@pytest.mark.parametrize("model", ["mmglm", "huber", "tukey", "palmr"])
def test_fits_follow_any_change_of_unit_and_frame(model, rng):
    case = reference("palmr_spd")
    change = 1e-3 * (np.eye(3) + 0.3 * rng.standard_normal((3, 3)))
    before = models.fit(SPD(3), case["X"], case["Y"], model)
    after = models.fit(SPD(3), case["X"], change @ case["Y"] @ change.T, model)
    np.testing.assert_allclose(after.coef, change @ before.coef @ change.T, atol=1e-11)


def test_each_voxel_of_a_batch_is_fitted_alone(rng):
    x, y = rng.standard_normal((25, 2)), random_points(SPD(3), rng, 2, 3, 25, spread=1.0)
    together = models.fit(SPD(3), x, y, "huber")
    np.testing.assert_allclose(together.coef[1, 2], models.fit(SPD(3), x, y[1, 2], "huber").coef)


@pytest.mark.parametrize("solver", ["geodesic", "palm"])
def test_palmr_reaches_the_reference_optimum(solver):
    case = reference("palmr_spd")
    fit = models.fit(SPD(3), case["X"], case["Y"], "palmr", rho=0.3, lambda_=0, solver=solver)
    assert_matches(fit, case["optimum"], 1e-5)
    np.testing.assert_allclose(fit.maps["gross-error"], case["optimum"]["gross_norm"], atol=1e-5)
    assert list(np.flatnonzero(fit.maps["gross-error"])) == list(case["corrupted"])


def test_both_palmr_solvers_reach_the_same_penalised_objective(rng):
    case, space = reference("palmr_spd"), SPD(3)
    x = np.column_stack([case["X"], 1e3 * rng.standard_normal(40)])
    objectives = []
    for solver in ("geodesic", "palm"):
        options = {"rho": 0.3, "lambda_": 2.0, "solver": solver, "save_corrected": True}
        fit = models.fit(space, x, case["Y"], "palmr", **options)
        slopes = np.array([fit.maps[f"coef-{j}_norm"] for j in range(4)]) * x.std(0)
        assert slopes[3] == 0 and slopes.max() > 0
        left = space.distance(fit.maps["corrected"], fit.predict(x))
        gross = space.distance(fit.maps["corrected"], case["Y"])
        objectives.append(np.sum(left**2) / 2 + 2.0 * slopes.sum() + 0.3 * gross.sum())
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


@pytest.mark.parametrize("rho", ["auto", "cv"])
def test_automatic_rho_finds_the_gross_errors(rho):
    case = reference("palmr_spd")
    gross = models.fit(SPD(3), case["X"], case["Y"], "palmr", rho=rho).maps["gross-error"]
    assert sorted(np.argsort(-gross)[:8]) == list(case["corrupted"])


def test_validated_rho_fits_as_that_number_but_flags_only_gross_errors(rng):
    space, x, gross = SPD(3), rng.standard_normal((60, 2)), np.arange(60) < 9
    steps = x @ rng.normal(0, 0.1, (10, 2, 6)) + rng.normal(0, 0.1, (10, 60, 6))
    y = points_at(space, steps + gross[:, None] * rng.choice([-0.6, 0.6], steps.shape))
    fit = models.fit(space, x, y, "palmr", rho="cv", save_corrected=True)
    flagged = fit.maps["gross-error"] > 0
    assert flagged[:, gross].all() and flagged[:, ~gross].mean() < 0.01
    moved = space.distance(fit.maps["corrected"], y)
    np.testing.assert_allclose(moved, fit.maps["gross-error"], atol=1e-6)
    fixed = models.fit(space, x, y, "palmr", rho=fit.maps["rho"][0])
    np.testing.assert_array_equal(fit.coef, fixed.coef)
    assert np.all(fit.maps["rho"] < fit.maps["threshold"])  # or ρ itself would have served


@pytest.mark.parametrize("scales", [np.ones(6), [3, 2, 1, 1, 0.5, 0.2]])
def test_automatic_rho_rarely_flags_clean_scans(scales, rng):
    y = points_at(SPD(3), rng.normal(0, 0.05, (200, 50, 6)) * scales)
    fit = models.fit(SPD(3), rng.standard_normal((50, 2)), y, "palmr")
    assert np.mean(fit.maps["gross-error"] > 0) < 0.01


@pytest.mark.parametrize("loss", ["l2", "l1", "huber", "tukey"])
@pytest.mark.parametrize(("name", "space"), [("sphere", Sphere(2)), ("hyperbolic", Hyperbolic(2))])
def test_m_estimators_match_geodregr(name, space, loss):
    case = reference("m_estimators")
    fit = models.fit(space, case["X"], case[name]["Y"], "mmglm" if loss == "l2" else loss)
    assert_matches(fit, case[name][loss], 1e-4)


def test_calvaria_are_matched(real_data):
    case, space = load_json(real_data / "calvaria.json"), KendallShapes(8)
    shapes = np.stack([case["x"], case["y"]], axis=-1)
    for model, key in [("mmglm", "l2"), ("l1", "l1")]:
        fit = models.fit(space, case["age_days"], shapes, model)
        distances = space.distance(fit.predict(case["age_days"]), shapes)
        loss = np.sum(distances**2) / 2 if key == "l2" else distances.sum()
        assert loss == pytest.approx(case[key]["loss"], rel=1e-6)
        assert fit.maps["coef-0_norm"] == pytest.approx(case[key]["slope_norm"], rel=1e-4)
    assert sorted(np.argsort(fit.maps["weights"])[:4]) == list(case["corrupted"])


def test_constants_match_table_1_of_shin_and_oh():
    table = [
        (0.67449, 1.34500, 4.68506, 0.63662),
        (1.17741, 1.50114, 5.12299, 0.78540),
        (1.53817, 1.62799, 5.49025, 0.84883),
        (1.83213, 1.73107, 5.81032, 0.88357),
        (2.08601, 1.81202, 6.09627, 0.90541),
        (2.31260, 1.86934, 6.35622, 0.92039),
    ]
    for dim, row in enumerate(table, 1):
        found = models.robust_constants(dim)
        assert (found.xi, found.huber, found.tukey, found.l1_efficiency) == pytest.approx(
            row, abs=1e-5
        )
    high = models.robust_constants(96)
    assert (high.xi, high.tukey) == pytest.approx((9.763, 14.723), abs=1e-3)
    assert models.robust_constants(9).huber > 0 == models.robust_constants(10).huber


def test_scalar_robust_fits_agree_with_statsmodels(rng):
    x = rng.standard_normal((80, 2))
    y = x @ [1, -2] + rng.standard_t(2, 80)
    design = sm.add_constant(x - x.mean(0))
    expected = {
        "l1": sm.QuantReg(y, design).fit(0.5, p_tol=1e-10),
        "huber": sm.RLM(y, design, sm.robust.norms.HuberT()).fit(tol=1e-12),
        "tukey": sm.RLM(y, design, sm.robust.norms.TukeyBiweight()).fit(tol=1e-12),
    }
    for model, other in expected.items():
        fit = models.fit(Euclidean(1), x, y[:, None], model)
        np.testing.assert_allclose(np.r_[fit.base, fit.coef[:, 0]], other.params, atol=1e-3)


@pytest.mark.parametrize("model", ["mmglm", "l1", "huber", "tukey", "palmr"])
def test_a_missing_row_counts_for_nothing(model, rng):
    space, x, kept = SPD(3), rng.standard_normal((30, 2)), np.arange(30) >= 5
    y = space.pack(random_points(space, rng, 4, 30))
    chosen = build_model(model, {"lambda_": 0} if model == "palmr" else {})
    sample, covariates = Sample(space, y, np.tile(1.0 * kept, (4, 1))), Covariates(x)
    masked, dropped = (
        chosen.fit(sample, covariates),
        chosen.fit(sample.rows(kept), covariates.rows(kept)),
    )
    for name in ("base", "coef"):
        np.testing.assert_allclose(masked.state[name], dropped.state[name], atol=1e-3)


@pytest.mark.parametrize("model", ["l1", "huber", "tukey", "palmr"])
@pytest.mark.parametrize("space", [SPD(3), Sphere(14), Euclidean(1)], ids=repr)
def test_robust_fits_converge_on_heavy_tails(space, model, rng):
    scale = 0.2 / np.sqrt(space.dim * rng.chisquare(4, (300, 40, 1)))
    y = points_at(space, scale * rng.standard_normal((300, 40, space.dim)))
    assert models.fit(space, rng.standard_normal((40, 2)), y, model).maps["converged"].mean() > 0.99


def test_huber_is_l1_for_odfs_and_says_so(rng):
    space, x = Sphere(14), rng.random(30)
    y = random_points(space, rng, 30)
    np.testing.assert_allclose(
        models.fit(space, x, y, "huber").coef, models.fit(space, x, y, "l1").coef
    )
    assert "huber uses L1" in build_model("huber", {}).notes(space)[0]


def test_predict_takes_one_row_and_refuses_other_inputs_than_the_fits(rng):
    space, x = SPD(3), rng.random((20, 2))
    y, images = random_points(space, rng, 2, 20)
    plain, paired = (
        models.fit(space, x, y, "kernel", predictor=p) for p in (None, (space, images))
    )
    np.testing.assert_allclose(plain.predict(x[3]), plain.predict(x)[3:4], atol=1e-6)
    with pytest.raises(InputError, match="has no predictor"):
        plain.predict(x, predictor=(space, images))
    with pytest.raises(InputError, match=r"needs predictor=\(SPD\(3\)"):
        paired.predict(x)


def test_geometric_median_balances_unit_vectors(rng):
    points = random_points(Hyperbolic(2), rng, 15, spread=1.0)
    centre = models.median(Hyperbolic(2), points)
    directions = Hyperbolic(2).log(centre, points) / Hyperbolic(2).distance(centre, points)[:, None]
    assert np.abs(directions.sum(0)).max() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "hubert"}, "Did you mean 'huber'"),
        ({"rho": 1}, "belongs to palmr"),
        ({"model": "palmr", "rho": -1}, "^rho must be"),
        ({"model": "mixed", "solver": "geodesic"}, "It has: tangent"),
        ({"model": "kernel", "centres": 2.5}, "whole number"),
        ({"model": "mixed", "time": np.arange(9)}, "make it a column of x"),
        ({"model": "mixed-nonlinear", "time": np.arange(9)}, "time alone"),
        ({"model": "kernel", "predictor": np.ones((9, 1))}, "is a pair"),
    ],
)
def test_wrong_options_are_refused(options, message, rng):
    with pytest.raises(InputError, match=message):
        models.fit(Euclidean(1), rng.random(9), rng.random((9, 1)), **options)


def test_the_median_distance_is_that_of_numpy(rng):
    for rows in [*range(1, 12), 100, 101]:
        for distances in (rng.random(rows), rng.integers(3, size=rows).astype(float)):
            weights = np.append(1.0, rng.random(rows - 1) < 0.8)
            found = reweighting._median(distances, weights, np.empty(rows))
            assert found == np.median(distances[weights > 0])
