"""Sites in lme4's notation, baseline() and since(), and change within and between people."""

import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import overriding, refused, run_cli
from runs import QUICK, read, stack

import voxstat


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
    table["id"] = [f"p{number:02}" for number in 2 * family + twin]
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
    if "subject" not in options:  # one visit of each person
        table, values = table[::2], values[..., ::2]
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
    table = pd.DataFrame({"id": [f"p{number:02}" for number in person], "time": time})
    table["age"] = rng.uniform(20, 80, 40)[person] + time
    table["group"] = np.array(["a", "b"])[person % 2]
    values = 50 + effects(rng, person, (6, 6, 6)) + 0.5 * rng.normal(size=(6, 6, 6, 120))
    order = np.lexsort((rng.random(120), person))  # each person's visits in any order
    return table.iloc[order].reset_index(drop=True), values[..., order]


def predicted(result, rows, folder):
    """The mean of each row's predicted image, and what `predict` said."""
    rows.to_csv(folder.with_suffix(".csv"), index=False)
    run = run_cli("predict", result.folder, folder.with_suffix(".csv"), "-o", folder)
    assert run.exit_code == 0, run.output
    return [read(path).mean() for path in sorted(folder.glob("*.nii.gz"))], run.output


def with_dates(table):
    days = pd.to_timedelta((365 * table["age"]).round(), "D")
    return table.assign(date=(pd.Timestamp("1950-01-01") + days).dt.date.astype(str))


@pytest.mark.parametrize("column", ["age", "date"])
@pytest.mark.parametrize("parts", [("between", "within"), ("baseline", "since")], ids=str)
def test_a_cohort_trend_is_refused_and_its_parts_are_fitted(visits, column, parts, rng, tmp_path):
    order = rng.permutation(120)
    table, values = with_dates(visits[0]).iloc[order], visits[1][..., order]
    baseline = (table["age"] - table["time"]).to_numpy()
    values = values + 0.1 * baseline - 0.2 * table["time"].to_numpy()
    with refused("within-between", match=rf"within\({column}\) in place .* between\({column}\)"):
        fit(table, values, f"{column} + (1 | id)")
    terms = " + ".join(f"{part}({column})" for part in parts)
    result = fit(table, values, f"{terms} + (1 | id)", time=column if "since" in parts else None)
    per_year = 365 if column == "date" else 1
    slopes = [result.array(f"coef-{part}_{column}").mean() for part in parts]
    np.testing.assert_allclose(per_year * np.array(slopes), [0.1, -0.2], atol=0.01)
    assert not result.run["warnings"]

    means, _ = predicted(result, table[table["id"] == "p03"].sort_values("time"), tmp_path / "p")
    expected = 50 + 0.1 * baseline[table["id"] == "p03"][0] - 0.2 * np.arange(3)
    np.testing.assert_allclose(means, expected, atol=0.1)


def test_the_advice_for_a_transformed_age_helps(visits):
    table, values = visits
    values = values + 5 * np.log(table["age"] - table["time"]).to_numpy()
    with refused("within-between", match=r"Add log\(between\(age\)\) to the formula"):
        fit(table, values, "log(age) + (1 | id)")
    result = fit(table, values, "log(age) + log(between(age)) + (1 | id)", test="log(age)")
    assert np.mean(result.array("test-log_age_p") <= 0.05) < 0.1


def test_sicker_people_who_drop_out_are_refused_and_the_advice_helps(visits, rng):
    table, values = visits
    level = effects(rng, table["id"], (1,))[0]
    stays = ((table["group"] == "a") | (level > 0) | (table["time"] == 0)).to_numpy()
    values = 50 + level + 0.7 * rng.normal(size=values.shape)
    table, values = table[stays], values[..., stays]
    with refused("within-between", match=r"within\(time\) in place of time"):
        fit(table, values, "time * group + (1 | id)", test="time:group")
    terms = "within(time) * group + between(time) + (1 | id)"
    advised = fit(table, values, terms, test="within(time):group")
    # The standard error of the mean over voxels is 0.013.
    assert abs(advised.array("coef-within_time_x_group.b").mean()) < 0.04


def test_the_advice_for_a_factor_that_differs_within_families_helps(visits, rng):
    table, values = visits
    risk = rng.random(40)[pd.factorize(table["id"])[0]]
    table = pd.DataFrame({"home": table["id"], "x": (rng.random(120) < risk).astype(int)})
    table["smokes"] = np.where(table["x"], "yes", "no")
    values = values + 4 * table.groupby("home")["x"].transform("mean").to_numpy()
    with refused("within-between", match=r"within families.*Code 'smokes' as columns of 0 and 1"):
        fit(table, values, "smokes", model="mixed", family="home")
    advised = fit(table, values, "within(x) + between(x)", model="mixed", family="home")
    assert abs(advised.array("coef-within_x").mean()) < 0.03 and not advised.run["warnings"]


def test_a_third_level_is_sites_only_if_the_user_says_so(three_levels):
    table, values = three_levels
    arguments = table.rename(columns={"clinic": "town"}), values, "age + (1 | town/family/id)"
    with pytest.raises(voxstat.InputError, match="add --strata town"):
        fit(*arguments)
    assert fit(*arguments, strata="town").run["settings"]["family"] == "family"


def test_means_are_over_the_rows_used_and_the_findings_say_which_part(visits):
    table, values = visits
    table["score"] = np.where(np.arange(len(table)) % 7, np.arange(len(table)) % 5, np.nan)
    values = values - 0.5 * table["time"].to_numpy()
    terms = "within(age) + between(age) + score + (1 | id)"
    result = fit(table, values, terms, drop_incomplete=True, test="within(age)")
    used = table.dropna()
    means = used.groupby("id")["age"].transform("mean")
    design = result.table("design")
    np.testing.assert_allclose(design["between_age"], means, rtol=1e-5)
    np.testing.assert_allclose(design["within_age"], used["age"] - means, atol=1e-5)
    assert "falls with age within people" in result.table("findings")["what"][0]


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


def test_a_prediction_says_whence_it_counts(visits, tmp_path):
    table, values = visits
    result = fit(table, values, "since(age) + (1 | id)", time="age", permutations=0)
    late = table[table["time"] == 2][:1]
    for name, rows in {"alone": late, "given": late.assign(**{"since(age)": 2})}.items():
        said = predicted(result, rows, tmp_path / name)[1]
        assert ("taken as all of their visits" in said) == (name == "alone")


def test_a_group_with_one_visit_must_be_in_the_model(visits):
    table, values = visits
    kept = ((table["group"] == "a") | (table["time"] == 0)).to_numpy()
    table, values = table[kept], (values + 2 * (table["group"] == "b").to_numpy())[..., kept]
    with refused("group-as-slope", match="wherever group is b"):
        fit(table, values, "time + (1 | id)")
    with pytest.raises(voxstat.InputError, match="'time' has only one value where group is b"):
        fit(table, values, "time * group + (1 | id)")
    assert not fit(table, values, "time + group + (1 | id)").run["warnings"]
    assert not fit(table, values, "time + (1 | id)", strata="group").run["warnings"]


@pytest.mark.parametrize("option", ["time", "random_slope"])
def test_a_time_that_the_formula_lacks_is_adjusted_for(visits, option, tmp_path):
    table, values = visits
    kept = ((table["group"] == "a") | (table["time"] < 2)).to_numpy()
    table, values = table[kept], (values - 2 * table["time"].to_numpy())[..., kept]
    result = fit(table, values, "group + (1 | id)", **{option: "time"})
    written = fit(table, values, "group + time + (1 | id)", **{option: "time"})
    assert result.run["settings"]["formula"] == "y ~ group + time"
    assert "y ~ group + time" in result.run["command"] and not result.run["warnings"]
    np.testing.assert_array_equal(result.array("test-group_z"), written.array("test-group_z"))
    means, _ = predicted(result, table[table["id"] == "p02"].sort_values("time"), tmp_path / "p")
    np.testing.assert_allclose(np.diff(means), -2, atol=0.05)


@pytest.mark.parametrize(
    ("terms", "time", "fitted"),
    [
        ("time", "date", "time"),
        ("C(time)", "age", "C(time)"),
        ("baseline(age)", "age", "baseline(age) + since(age)"),
        ("1", "time", "time"),
    ],
)
def test_a_time_is_added_only_if_nothing_stands_for_it(visits, terms, time, fitted):
    result = fit(with_dates(visits[0]), visits[1], f"{terms} + (1 | id)", time=time, permutations=0)
    assert result.run["settings"]["formula"] == f"y ~ {fitted}"


def test_a_slope_may_be_on_arithmetic(visits):
    table, values = with_dates(visits[0]), visits[1][:2, :2, :1]
    years = "I(since(date)/365)"
    result = fit(table, values, f"{years} + (1 + {years} | id)", test=years)
    expected = fit(table, values, "time + (1 + time | id)")
    np.testing.assert_allclose(result.array("var-slope"), expected.array("var-slope"), atol=1e-5)
    again = fit(table, values, years, model="mixed", subject="id", random_slope=years)
    np.testing.assert_array_equal(result.array("var-slope"), again.array("var-slope"))


def test_a_slope_on_arithmetic_that_the_formula_lacks_is_tested_and_predicted(visits, tmp_path):
    table = with_dates(visits[0])
    values = visits[1][:2, :2, :1] - 2 * table["time"].to_numpy()
    years = "I(since(date) / 365)"
    result = fit(table, values, f"group + (1 + {years} | id)", test=years)
    means, _ = predicted(result, table[table["id"] == "p02"].sort_values("time"), tmp_path / "p")
    np.testing.assert_allclose(np.diff(means), -2, atol=0.1)


@pytest.fixture
def newest_first(visits):
    """A score that falls with time, and so rises down each person's rows."""
    table = with_dates(visits[0]).sort_values(["id", "time"], ascending=[True, False])
    table["score"] = 30 - table["age"] // 1 / 10 - 2 * table["time"]
    return table.reset_index(drop=True), visits[1][..., table.index]


def test_a_date_decides_the_first_visit(newest_first):
    table, values = newest_first
    result = fit(table, values, "baseline(score) + since(date) + (1 | id)", permutations=0)
    first = table[table["time"] == 0].set_index("id")["score"]
    np.testing.assert_allclose(result.table("design")["baseline_score"], first[table["id"]], 1e-6)
    np.testing.assert_allclose(result.table("design")["since_date"], 365 * table["time"])


@pytest.mark.parametrize(("terms", "unused"), [("since(age)", ["date"]), ("group", [])])
def test_columns_that_disagree_on_the_first_visit_are_refused(newest_first, terms, unused):
    table, values = newest_first
    arguments = table.drop(columns=unused), values, f"baseline(score) + {terms} + (1 | id)"
    with pytest.raises(voxstat.InputError, match=r"that 'score' puts first.* to --time"):
        fit(*arguments)
    found = fit(*arguments, time="time", permutations=0).table("design")["baseline_score"]
    np.testing.assert_allclose(found, table.groupby("id")["score"].transform("max"), 1e-6)


def test_a_date_that_disagrees_with_the_time_is_refused(newest_first):
    table, values = newest_first
    table.loc[[0, 2], "date"] = table["date"][[2, 0]].to_numpy()
    with refused("visit-order", match=rf"\({table['id'][0]}\)"):
        fit(table, values, "since(date) + (1 | id)", time="time", permutations=0)


@pytest.mark.parametrize(
    ("term", "column", "cell"), [("since", "date", "1900-01-01"), ("baseline", "age", "42.7?")]
)
def test_a_wrong_cell_under_a_function_is_named_alone(visits, term, column, cell):
    table, values = visits
    table["date"] = [f"{2015 + time}-03-{row % 28 + 1:02}" for row, time in table["time"].items()]
    table[column] = table[column].astype(str)
    table.loc[5, column] = cell
    terms = f"{term}({column}) + (1 + time | id)"
    with pytest.raises(voxstat.InputError) as error:
        fit(table, values, terms)
    (problem,) = error.value.problems
    assert f"'{cell}' in line" in problem and f"({table['id'][5]})" in problem
    cured = fit(table, values, terms, missing=cell, drop_incomplete=True, permutations=0)
    assert len(cured.table("design")) >= len(table) - 3


def test_a_few_people_with_many_visits_are_people(visits):
    table, values = visits
    table["id"] = [f"p{row // 12}" for row in range(len(table))]
    settings = fit(table, values, "time + (1 | id)").run["settings"]
    assert (settings["model"], settings["subject"], settings["strata"]) == ("mixed", "id", None)


def test_too_few_groups_are_not_guessed_to_be_sites(visits, rng):
    table = pd.DataFrame({"batch": np.arange(120) % 4, "x": rng.normal(size=120)})
    with refused("few-groups", match="add --strata batch"):
        fit(table, visits[1], "x + (1 | batch)")
    result = fit(table, visits[1], "x + (1 | batch)", strata="batch")
    assert result.run["settings"]["subject"] is None and not result.run["warnings"]


def test_people_who_move_are_told_from_sites_that_number_anew(visits):
    table, values = visits
    moved = table.assign(site=np.where(table["time"] < 2, "old", "new"))
    with refused("repeated-ids", match=r"write \(1 \| site\) \+ \(1 \| id\)"):
        fit(moved, values, "group + (1 | site/id)")
    assert not fit(moved, values, "group + (1 | site) + (1 | id)").run["warnings"]
    number = table["id"].str[1:].astype(int)
    anew = table.assign(site=number % 2, id=100 + number // 2)
    assert fit(anew, values, "time + (1 | site/id)").run["images"]["subjects"] == 40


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
    table = table.drop(columns="id")
    settings = fit(table, values, f"time + {terms}", permutations=0, **options).run["settings"]
    assert {key: settings[key] for key in expected} == expected
