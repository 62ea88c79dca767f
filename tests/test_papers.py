"""The papers' experiments of simulations/papers, at a small size.

Only Shin and Oh give every setting, so only their figures are matched. The other tests check
orderings and known truth, on settings that were chosen here or set from the paper's results.
"""

import numpy as np

from simulations.papers import banerjee, kim_cca, kim_dirichlet, kim_mixed, lee, shin_oh, zhang


def test_efficiencies_are_within_monte_carlo_error(rng):
    assert shin_oh.table_2(rng, 0.05).z.abs().max() < 4


def test_palmr_finds_gross_errors_and_predicts_better_than_mmglm(rng):
    table = zhang.synthetic(rng, 0.1)
    plain = table[table.model == "mmglm"].test_error.to_numpy()
    for model in ("palmr, validated", "palmr, auto"):
        robust = table[table.model == model]
        assert np.all(robust.test_error < np.where(robust.sigma_g == 5, 0.2, 1) * plain)
        assert robust.found.min() >= 0.95
    assert robust.rate.min() >= 0.95


def test_the_mixed_model_finds_the_slope_that_mmglm_reverses(rng):
    slopes = kim_mixed.figure_6_3(rng, 0.05).set_index("model").slope
    assert slopes["mmglm"] < 0 and slopes["mixed, rate 0.1"] < 0
    np.testing.assert_allclose(slopes[["mixed, rate 1", "mixed, rate auto"]], 1, atol=0.1)


def test_paces_and_onsets_are_recovered_at_low_noise(rng):
    table = kim_mixed.random_effects(rng, 0.05)
    assert table.loc[table.noise <= 0.01, ["alpha", "tau"]].min(axis=None) > 0.9


def test_riemannian_cca_is_above_euclidean_cca(rng):
    table = kim_cca.two_clusters(rng, 0.1)
    assert np.all(table.geodesic > table.euclidean)


def test_the_mixture_comes_near_the_true_curves(rng):
    r2 = kim_dirichlet.table_5_1(rng, 0.1).groupby("model").test.mean()
    assert r2["dirichlet"] > r2["blended"] - 0.05 and r2["dirichlet"] > r2["mmglm"]


def test_kernel_regression_between_manifolds(rng):
    table = banerjee.table_8(rng, 0.1)
    assert np.all(table.r2 > [0.85, 0.95])
    assert table.cca.min() > 0.99  # unlike in the paper, CCA is not behind


def test_the_frechet_median_is_ahead_of_the_mean_with_some_outliers(rng):
    table = banerjee.table_9(rng, 0.1)
    moderate = table[table.fraction.between(0.1, 0.25)]
    assert moderate["median"].mean() > moderate["mean"].mean()


def test_extrinsic_medians_resist_outliers_and_heavy_tails(rng):
    outliers = lee.contaminated(rng, 0.05).query("outliers > 0")
    assert np.all(outliers["median"] < outliers["mean"] / 3)
    tails = lee.heavy_tailed(rng, 0.05).query("alpha <= 0.5 and N >= 100 and tau == 0.2")
    assert np.all(tails["median"] < tails["mean"])


def test_relr_is_below_elr_at_each_size_with_many_outliers(rng):
    table = lee.planar_shapes(rng, 0.05)
    worst = table.query("measure == 'RMSE_true' and outliers == 0.3")
    ratios = worst.set_index("N").ratio
    assert ratios.max() < 1 and ratios[200] < 0.5
