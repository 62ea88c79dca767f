"""Tests whose answer in a whole run could mislead without any error."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from runs import QUICK, read, repeated, stack
from scipy import stats

import voxstat


@pytest.mark.parametrize("formula", ["y ~ age", "y ~ age + site"])
def test_the_maps_and_plots_compare_within_sites_as_the_test_does(rng, formula):
    site = np.repeat(range(3), 12)
    table = pd.DataFrame(
        {"site": np.array([*"abc"])[site], "age": 20 * site + rng.uniform(20, 35, 36)}
    )
    values = 2 + 0.2 * site - 0.003 * table["age"].to_numpy() + rng.normal(0, 0.005, (4, 4, 4, 36))
    options = QUICK | {"report": True, "strata": "site", "test": "age"}
    result = voxstat.fit(table, formula=formula, images=stack(values), **options)
    assert (result.array("test-age_stat") < 0).all()
    np.testing.assert_allclose(result.array("coef-age").mean(), -0.003, rtol=0.05)
    peak = json.loads((result.folder / "model/peaks.json").read_text())["peaks"]["age"][0]
    np.testing.assert_allclose(np.polyfit(peak["x"], peak["y"], 1)[0], -0.003, rtol=0.25)
    page = (result.folder / "report.html").read_text()
    assert "The means of the levels of site were part of the null model" in page


def test_predictions_are_for_an_average_stratum(rng, tmp_path):
    site = np.repeat(range(3), 10)
    table = pd.DataFrame({"site": np.array([*"abc"])[site], "age": rng.uniform(20, 80, 30)})
    values = stack(rng.normal(9 + site + 0.1 * table["age"], 0.01, (3, 3, 3, 30)))
    result = voxstat.fit(table, formula="y ~ age", strata="site", images=values, **QUICK)
    (tmp_path / "new.csv").write_text("age\n50\n")
    run = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "new")
    assert "average stratum" in run.output
    (image,) = (tmp_path / "new").glob("*.nii.gz")
    np.testing.assert_allclose(read(image), 9 + 1 + 5, atol=0.02)


def test_cramer_finds_an_effect_that_the_sites_would_hide(rng):
    site = np.repeat([0, 1], 40)
    group = np.repeat([0, 1, 0, 1], [8, 32, 32, 8])
    table = pd.DataFrame({"site": np.array([*"ab"])[site], "group": np.array([*"ab"])[group]})
    values = stack(rng.normal(20 + group + 6 * site, 0.3, (3, 3, 3, 80)))
    options = QUICK | {"strata": "site", "statistic": "cramer"}
    result = voxstat.fit(table, formula="y ~ group", images=values, **options)
    assert result.array("test-group_p-tfce").max() <= 0.05
    assert result.table("test-group_clusters")["value_change"][0] == pytest.approx(1, abs=0.05)


def test_permuting_within_blocks_does_not_ignore_the_families(rng):
    person = np.repeat(range(24), 3)
    table = pd.DataFrame({"person": person, "twins": person // 2, "time": np.tile(range(3), 24)})
    options = QUICK | {"formula": "y ~ time", "blocks": "person", "family": "twins"}
    options["images"] = stack(rng.normal(9, 1, (3, 3, 3, 72)))
    with pytest.raises(voxstat.InputError, match=r"family are not exchangeable.*Leave the option"):
        voxstat.fit(table, shuffle="permute", **options)
    assert voxstat.fit(table, **options).run["tests"][0]["units"] == 12


@pytest.mark.parametrize("model", ["l1", "huber", "tukey"])
def test_a_large_mean_is_not_taken_for_the_effect_of_a_factor(rng, model):
    table = pd.DataFrame({"sex": ["F"] * 16 + ["M"] * 14})
    values = rng.normal(20, 1, (3, 3, 3, 30))
    values[0, 0, 0] *= -1  # these are differences, which can have either sign
    values[1:, :, :, 0] = np.nan
    options = QUICK | {"test": "1", "model": model, "max_missing": 0.1}
    result = voxstat.fit(table, formula="y ~ sex", images=stack(values), **options)
    assert np.abs(result.array("test-intercept_stat")).min() > 10


def test_a_one_sample_test_needs_no_table_and_its_maps_outlive_it(rng):
    values = rng.normal(0.5, 1, (4, 4, 4, 12))
    image = voxstat.fit(formula="y ~ 1", images=stack(values), **QUICK).image("test-intercept_stat")
    expected = stats.ttest_1samp(values, 0, axis=-1).statistic
    np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-3)


def test_cramers_statistic_does_not_depend_on_the_model(rng):
    table, values = repeated(rng, [1, 2, 3, 4] * 4)
    options = QUICK | {"formula": "y ~ group", "subject": "who", "statistic": "cramer"}
    maps = [
        voxstat.fit(table, images=stack(values), model=model, **options).array("test-group_stat")
        for model in ("mmglm", "mixed")
    ]
    np.testing.assert_array_equal(*maps)


def test_a_pareto_tail_reaches_below_the_counted_p_values(rng):
    table = pd.DataFrame({"x": rng.normal(size=30)})
    values = rng.normal(5, 1, (5, 5, 5, 30))
    values[2, 2, 2] += 2 * table["x"].to_numpy()
    options = QUICK | {"permutations": 500, "pareto_tail": True}
    result = voxstat.fit(table, formula="y ~ x", images=stack(values), **options)
    assert 0 < result.array("test-x_p-fwe")[2, 2, 2] < 0.9 / 500


@pytest.mark.parametrize("terms", ["group * age", "group + age:group"])
def test_a_number_is_adjusted_for_as_a_curve_however_it_is_crossed(rng, terms):
    age = rng.uniform(-1, 1, 200)
    table = pd.DataFrame({"age": age, "group": np.resize([*"ab"], 200)})
    table["x"] = age**2 + rng.normal(0, 0.2, 200)
    values = stack(rng.normal(9 + 4 * age**2, 0.3, (4, 4, 4, 200)))
    options = QUICK | {"model": "local", "bandwidth": 0.5, "test": "x"}
    result = voxstat.fit(table, formula=f"y ~ x + {terms}", images=values, **options)
    assert np.mean(result.array("test-x_p") <= 0.05) < 0.2


@pytest.mark.parametrize("model", ["kernel", "local", "dirichlet"])
def test_a_curve_lies_in_the_average_stratum(rng, model):
    site = np.repeat(range(3), 20)
    table = pd.DataFrame({"site": np.array([*"abc"])[site], "age": rng.uniform(20, 80, 60)})
    values = stack(rng.normal(20 + 5 * site, 0.1, (2, 2, 2, 60)))
    options = QUICK | {"model": model, "permutations": 0, "strata": "site", "cv": 2}
    options |= {"iterations": 15} if model == "dirichlet" else {}
    result = voxstat.fit(table, formula="y ~ age", images=values, **options)
    np.testing.assert_allclose(result.array("base"), 25, atol=0.1)
    assert result.array("cv-error").max() < 0.3


@pytest.mark.parametrize(
    "model", [{"model": "mixed"}, {"model": "mixed-nonlinear", "time": "time"}]
)
def test_small_scanners_that_change_are_not_taken_for_time(rng, model):
    person, time = np.repeat(range(60), 3), np.tile(range(3), 60)
    new = (person % 5 > 0) & (time == 2)
    scanner = [f"site{site}-{moved}" for site, moved in zip(person // 5, new, strict=True)]
    table = pd.DataFrame({"person": person, "time": time, "scanner": scanner})
    values = rng.normal(9, 1, (4, 4, 4, 60))[..., person] + rng.normal(2 * new, 0.2, (4, 4, 4, 180))
    options = QUICK | {"formula": "y ~ time", "subject": "person", "images": stack(values)}
    with pytest.raises(voxstat.InputError, match=r"span several.*--strata"):
        voxstat.fit(table, blocks="scanner", **options, **model)
    advised = voxstat.fit(table, strata="scanner", model="mixed", **options)
    assert np.mean(advised.array("test-time_p") <= 0.05) < 0.2
