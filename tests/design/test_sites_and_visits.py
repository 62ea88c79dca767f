"""Sites in lme4's notation, baseline() and since(), and change within and between people."""

import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import overriding, run_cli
from runs import QUICK, read, stack

import voxstat

DISAGREE = "disagree"


def fit(table, values, terms, **options):
    return voxstat.fit(table, formula=f"y ~ {terms}", images=stack(values), **QUICK | options)


def effects(rng, codes, shape=(2, 2, 1)):
    codes = pd.factorize(codes)[0]
    return rng.normal(size=(*shape, codes.max() + 1))[..., codes]


@pytest.fixture
def three_levels(rng):
    """Four clinics, families of two children, and two visits."""
    family, twin, visit = np.indices((40, 2, 2)).reshape(3, -1)
    table = pd.DataFrame({"clinic": family % 4, "family": family, "twin": twin + 1})
    table["id"] = [f"p{number}" for number in 2 * family + twin]
    table["age"] = rng.uniform(9, 11, 40)[family] + 2 * visit
    values = sum(effects(rng, table[name]) for name in ("clinic", "family", "id"))
    return table, 50 + values + 0.3 * table["age"].to_numpy() + rng.normal(size=values.shape)


def test_three_levels_agree_with_statsmodels(three_levels):
    table, values = three_levels
    result = fit(table, values, "age + (1 | clinic/family/id)")
    assert "fitted as fixed" in str(result.run["notes"])
    data = table.assign(y=values[0, 0, 0])
    nested = {"groups": "family", "re_formula": "1", "vc_formula": {"id": "0 + C(twin)"}}
    expected = smf.mixedlm("y ~ age + C(clinic)", data, **nested).fit()
    assert result.array("coef-age")[0, 0, 0] == pytest.approx(expected.params["age"], rel=1e-3)
    found = [result.array(f"var-{name}")[0, 0, 0] for name in ("family", "subject", "residual")]
    variances = [expected.cov_re.iloc[0, 0], expected.vcomp[0], expected.scale]
    np.testing.assert_allclose(found, variances, rtol=0.02)
    assert result.array("test-age_se")[0, 0, 0] == pytest.approx(expected.bse["age"], rel=0.3)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | clinic/family/twin)", {"subject": "id", "family": "family", "strata": "clinic"}),
        ("(1 | family/twin)", {"subject": "id", "family": "family"}),
        ("(1 | family:twin)", {"subject": "id"}),
        ("(1 | clinic)", {"strata": "clinic", "model": "mmglm"}),
        ("(1 | scanner) + (1 | id)", {"subject": "id", "strata": "scanner"}),
    ],
    ids=str,
)
def test_random_terms_stand_for_options(three_levels, rng, terms, options):
    table, values = three_levels
    table["scanner"] = rng.choice(["old", "new"], len(table))
    written = fit(table, values, f"age + {terms}")
    expected = fit(table, values, "age", **{"model": "mixed"} | options)
    np.testing.assert_allclose(written.array("test-age_z"), expected.array("test-age_z"), atol=1e-3)


def test_the_recorded_command_repeats_a_run_with_pairs(three_levels, tmp_path):
    table, values = three_levels
    table.to_csv(tmp_path / "t.csv", index=False)
    stack(values).to_filename(tmp_path / "y.nii")
    formula = "y ~ age + as.factor(clinic) + (1 | family/twin)"
    first = voxstat.fit(tmp_path / "t.csv", formula=formula, images=tmp_path / "y.nii", **QUICK)
    words = shlex.split(first.run["command"])[1:]
    assert run_cli(*overriding(words, "-o", tmp_path / "again")).exit_code == 0
    np.testing.assert_array_equal(read(tmp_path / "again/coef-age.nii.gz"), first.array("coef-age"))


@pytest.fixture
def visits(rng):
    person, time = np.indices((40, 3)).reshape(2, -1)
    table = pd.DataFrame({"id": [f"p{number}" for number in person], "time": time})
    table["age"] = rng.uniform(20, 80, 40)[person] + time
    table["group"] = np.array(["a", "b"])[person % 2]
    values = 50 + effects(rng, person, (6, 6, 6)) + 0.5 * rng.normal(size=(6, 6, 6, 120))
    order = rng.permutation(120)
    return table.iloc[order].reset_index(drop=True), values[..., order]


@pytest.mark.parametrize("column", ["age", "date"])
def test_a_cohort_trend_is_warned_of_and_the_advice_helps(visits, column, tmp_path):
    table, values = visits
    days = (365 * table["age"]).round()
    table["date"] = (pd.Timestamp("1900-01-01") + pd.to_timedelta(days, "D")).dt.date.astype(str)
    baseline = (table["age"] - table["time"]).to_numpy()
    values = values + 0.1 * baseline - 0.2 * table["time"].to_numpy()
    (warning,) = fit(table, values, f"{column} + (1 | id)").run["warnings"]
    advice = f"baseline({column}) + since({column})"
    assert DISAGREE in warning and advice in warning
    result = fit(table, values, f"{advice} + (1 | id)", test=f"since({column})", time=column)
    per_year = 365 if column == "date" else 1
    slopes = [result.array(f"coef-{part}_{column}").mean() for part in ("baseline", "since")]
    np.testing.assert_allclose(per_year * np.array(slopes), [0.1, -0.2], atol=0.01)
    assert not result.run["warnings"]

    table[table["id"] == "p3"].sort_values("time").to_csv(tmp_path / "new.csv", index=False)
    assert (
        run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "p").exit_code == 0
    )
    means = [read(path).mean() for path in sorted((tmp_path / "p").glob("*.nii.gz"))]
    expected = 50 + 0.1 * baseline[table["id"] == "p3"][0] - 0.2 * np.arange(3)
    np.testing.assert_allclose(means, expected, atol=0.1)


def test_sicker_people_who_drop_out_are_warned_of_and_the_advice_helps(visits, rng):
    table, values = visits
    level = effects(rng, table["id"], (1,))[0]
    stays = ((table["group"] == "a") | (level > 0) | (table["time"] == 0)).to_numpy()
    values = 50 + level + 0.7 * rng.normal(size=values.shape)
    table, values = table[stays], values[..., stays]
    terms, options = "time * group + (1 | id)", {"test": "time:group"}
    pooled = fit(table, values, terms, **options)
    assert DISAGREE in str(pooled.run["warnings"])
    table = table.assign(mean_time=table.groupby("id")["time"].transform("mean"))
    advised = fit(table, values, f"mean_time + {terms}", **options)
    assert DISAGREE not in str(advised.run["warnings"])
    biased, mended = (result.array("coef-time_x_group.b").mean() for result in (pooled, advised))
    # The standard error of the mean over voxels is 0.013.
    assert abs(mended) < 0.04 < abs(biased)


def test_a_trend_that_is_the_same_within_people_raises_no_alarm(visits):
    table, values = visits
    result = fit(table, values + 0.1 * table["age"].to_numpy(), "age + group + (1 + age | id)")
    assert not result.run["warnings"]


def test_the_baseline_of_a_score_needs_the_order_of_the_visits(visits, rng):
    table, values = visits
    table["score"] = rng.normal(size=len(table))
    with pytest.raises(voxstat.InputError, match="which visit is the first"):
        fit(table, values, "baseline(score) + (1 | id)")
    result = fit(table, values, "baseline(score) + time + (1 | id)", time="time", permutations=0)
    first = table[table["time"] == 0].set_index("id")["score"]
    np.testing.assert_allclose(result.table("design")["baseline_score"], first[table["id"]], 1e-6)


def test_failed_scans_are_named_with_the_robust_option(visits, rng):
    table, values = visits
    values[..., :4] += 6 * rng.normal(size=(6, 6, 6, 4))
    plain = fit(table, values, "time + (1 | id)")
    assert plain.run["outliers"] and "--loss tukey" in str(plain.run["notes"])
    robust = fit(table, values, "time + (1 | id)", loss="tukey")
    assert "--loss tukey" not in str(robust.run["notes"] + robust.run["warnings"])


def test_a_score_changes_since_the_first_visit_and_not_since_its_least_value(visits, rng):
    table, values = visits
    table["score"] = rng.normal(size=len(table))
    with pytest.raises(voxstat.InputError, match="to --time"):
        fit(table, values, "since(score) + (1 | id)")
    result = fit(table, values, "time + since(score) + (1 + time | id)", permutations=0)
    first = table[table["time"] == 0].set_index("id")["score"][table["id"]].to_numpy()
    np.testing.assert_allclose(result.table("design")["since_score"], table["score"] - first, 1e-6)


def test_a_prediction_without_the_first_visit_is_warned_of(visits, tmp_path):
    table, values = visits
    result = fit(table, values, "since(age) + (1 | id)", time="age", permutations=0)
    late = table[table["time"] == 2][:1]
    for name, rows in {"alone": late, "given": late.assign(**{"since(age)": 2})}.items():
        rows.to_csv(tmp_path / "new.csv", index=False)
        run = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / name)
        assert run.exit_code == 0 and ("Warning: Each person's" in run.output) == (name == "alone")


def test_no_baseline_is_advised_where_everyone_starts_alike(visits):
    table, values = visits
    kept = ((table["group"] == "a") | (table["time"] == 0)).to_numpy()
    values = values + 2 * (table["group"] == "b").to_numpy()
    (warning,) = fit(table[kept], values[..., kept], "time + (1 | id)").run["warnings"]
    assert "such as their group" in warning and "baseline" not in warning
    assert not fit(table[kept], values[..., kept], "time + group + (1 | id)").run["warnings"]


@pytest.mark.parametrize(
    ("terms", "options", "expected"),
    [
        ("(1 | site) + (1 | head)", {}, {"subject": "head", "strata": "site"}),
        ("(1 | site_subject)", {}, {"subject": "site_subject", "strata": None}),
        ("(1 | site)", {"loss": "huber"}, {"subject": "site", "strata": None}),
    ],
)
def test_people_are_not_taken_for_sites(visits, terms, options, expected):
    table, values = visits
    row = np.arange(len(table))
    table = table.assign(head=row % 8, site=row // 8, site_subject=table["id"])
    settings = fit(table, values, f"time + {terms}", permutations=0, **options).run["settings"]
    assert {key: settings[key] for key in expected} == expected
