"""`mixed` with random slopes, families and robust losses, against statsmodels and known truth."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import run_cli
from numpy.testing import assert_allclose

import voxstat
from simulations.analysis import analyse
from simulations.courses import courses, two_stages
from simulations.planted_courses import LOSSES, SLOPES, power
from voxstat import InputError
from voxstat.manifolds import Euclidean

QUIETLY = {"permutations": 0, "report": False, "quiet": True}


def cohort(rng, space=None, **how):
    """A table with text IDs, and a stack of eight voxels."""
    table, sample = courses(rng, space=space or Euclidean(1), side=2, **how)
    rows = pd.DataFrame(table).assign(subject=[f"s{code:02}" for code in table["subject"]])
    values = 1 + sample.points.reshape(2, 2, 2, len(rows), -1)
    return rows, values.squeeze()


def fit(rows, values, formula, **options):
    kind = "scalar" if values.ndim == 4 else "vector"
    images = nib.Nifti1Image(values, np.eye(4))
    return voxstat.fit(rows, formula=formula, type=kind, images=images, **QUIETLY | options)


def by_statsmodels(rows, y, formula, **structure):
    with warnings.catch_warnings(action="ignore"):
        # On this scale its optimiser is reliable.
        return smf.mixedlm(formula, rows.assign(y=100 * y), **structure).fit(
            method="bfgs", gtol=1e-7
        )


def assert_slopes_model_agrees(result, expected, voxel, time):
    def at_voxel(name):
        return result.array(name)[voxel]

    assert 100 * at_voxel("coef-time") == pytest.approx(
        expected.fe_params["time"], abs=0.01 * expected.bse["time"]
    )
    at_mean_time = np.array([1, time.mean()])
    variances = [
        expected.scale,
        at_mean_time @ expected.cov_re @ at_mean_time,
        expected.cov_re.iloc[1, 1],
    ]
    found = [1e4 * at_voxel(f"var-{name}") for name in ("residual", "subject", "slope")]
    assert_allclose(found, variances, rtol=0.02)
    slopes = [expected.random_effects[name]["time"] for name in result.table("subjects")["subject"]]
    assert_allclose(100 * at_voxel("random-slope"), slopes, atol=0.03 * np.std(slopes))


def test_a_random_slope_agrees_with_statsmodels(rng):
    rows, values = cohort(rng, uneven=True, slope_sd=1, origin=3)
    result = fit(rows, values, "y ~ time + age + (1 + time | subject)")
    for voxel in [(0, 0, 0), (1, 0, 1), (1, 1, 1)]:
        expected = by_statsmodels(
            rows, values[voxel], "y ~ time + age", groups="subject", re_formula="~time"
        )
        assert_slopes_model_agrees(result, expected, voxel, rows["time"])


def test_real_visits_agree_with_statsmodels(real_data):
    folder = real_data / "ms-tracts"
    rows = pd.read_csv(folder / "visits.csv", dtype={"participant_id": str})
    values = nib.load(folder / "visits_fa.nii.gz").get_fdata()
    formula = "y ~ time + group + sex"
    intercepts = fit(rows, values, f"{formula} + (1 | participant_id)")
    slopes = fit(rows, values, f"{formula} + (1 + time | participant_id)")
    assert slopes.array("converged").all()
    compared = 0
    for voxel in [(point, 0, 0) for point in range(5, 93, 12)]:
        expected = by_statsmodels(rows, values[voxel], formula, groups="participant_id")
        assert 100 * intercepts.array("coef-time")[voxel] == pytest.approx(
            expected.fe_params["time"], abs=1e-3
        )
        assert 1e4 * intercepts.array("var-subject")[voxel] == pytest.approx(
            expected.cov_re.iloc[0, 0], rel=1e-3
        )
        expected = by_statsmodels(
            rows, values[voxel], formula, groups="participant_id", re_formula="~time"
        )
        # statsmodels stops short of a correlation of 1, or a variance of 0.
        if expected.converged and np.linalg.det(expected.cov_re) > 0.05 * np.prod(
            np.diag(expected.cov_re)
        ):
            assert_slopes_model_agrees(slopes, expected, voxel, rows["time"])
            compared += 1
    assert compared >= 3


def test_families_agree_with_statsmodels(rng):
    rows, values = cohort(rng, uneven=True, family_sd=3, slope_sd=0)
    result = fit(rows, values, "y ~ time + age + (1 | family/subject)")
    assert result.run["images"]["families"] == 20 and result.run["images"]["subjects"] == 40
    structure = {"groups": "family", "re_formula": "1", "vc_formula": {"own": "0 + C(subject)"}}
    for voxel in [(0, 0, 0), (1, 1, 0)]:
        expected = by_statsmodels(rows, values[voxel], "y ~ time + age", **structure)
        found = [
            1e4 * result.array(f"var-{name}")[voxel] for name in ("family", "subject", "residual")
        ]
        assert_allclose(
            found, [expected.cov_re.iloc[0, 0], expected.vcomp[0], expected.scale], rtol=0.02
        )
        assert 100 * result.array("coef-age")[voxel] == pytest.approx(
            expected.fe_params["age"], abs=0.01
        )


def test_each_direction_has_its_own_variances(rng):
    """Slopes that vary along one direction are found there, and shrunk away in the others."""
    rows, values = cohort(rng, Euclidean(4), count=80, slope_sd=0, main_slope_sd=4)
    slopes = fit(rows, values, "y ~ time + (time | subject)").array("random-slope")
    spreads = np.linalg.svd(slopes.reshape(8, 80, 4), compute_uv=False) / np.sqrt(80) * 30
    assert_allclose(spreads[:, 0].mean(), 4, rtol=0.15)
    assert spreads[:, 1].mean() < 0.3  # a subject's own slope has the standard error 0.7


@pytest.mark.parametrize("visits", [True, False])
def test_a_family_is_flipped_together(rng, visits):
    rows, values = cohort(rng, family_sd=3)
    kept = np.ones(len(rows), bool) if visits else ~rows["subject"].duplicated().to_numpy()
    options = {"model": "mixed", "subject": "subject", "family": "family", "permutations": 50}
    result = fit(rows[kept], values[..., kept], "y ~ group", **options)
    assert result.run["tests"][0]["units"] == 20
    assert not result.run["warnings"]


def test_blocks_of_people_leave_the_families_whole(rng):
    rows, values = cohort(rng, family_sd=3)
    result = fit(rows, values, "y ~ time", blocks="subject", family="family", permutations=50)
    assert result.run["tests"][0]["units"] == 20


def test_effects_follow_a_given_mixing_rate(rng, tmp_path):
    rows, values = cohort(rng, entry_sd=3)
    values = 20 + values + rows.groupby("subject")["time"].transform("mean").to_numpy()
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)), atlas := tmp_path / "atlas.nii")
    options = {"mixing_rate": 1, "atlas": atlas, "permutations": 50}
    regions = fit(rows, values, "y ~ time + (1 | subject)", **options).table("test-time_regions")
    within = smf.ols("y ~ time + subject", rows.assign(y=values.mean((0, 1, 2)))).fit()
    assert regions["value_change"][0] == pytest.approx(within.params["time"], abs=1e-5)


def test_one_row_for_each_twin_has_no_slopes(rng):
    rows, values = cohort(rng)
    first = ~rows["subject"].duplicated().to_numpy()
    with pytest.raises(InputError, match="Nobody has a second visit"):
        fit(rows[first], values[..., first], "y ~ age + (1 | family) + (age | subject)")


@pytest.mark.parametrize("loss", ["huber", "tukey"])
def test_ruined_visits_are_named(rng, loss, tmp_path):
    table, sample = courses(rng, 24, ruined=1 / 12, uneven=True, space=Euclidean(1), side=5)
    rows = pd.DataFrame(table).rename(columns={"subject": "id"})
    values = 1 + sample.points.reshape(5, 5, 5, -1)
    result = fit(rows, values, "y ~ time + (1 | id)", loss=loss, time="time")
    assert np.array_equal(result.table("scans")["outlier"], rows["ruined"])
    first = rows[rows["ruined"] > 0].iloc[0]
    assert result.run["outliers"][0].startswith(f"{first['id']} (time {first['time']}")


def test_with_even_visits_the_test_is_that_of_each_subjects_slope(rng):
    table, sample = courses(rng, main_slope_sd=5, main_intercept_sd=9, side=3)
    options = {"permutations": 200, "seed": 1, "statistic": "pillai"}  # linear in the tangents
    mixed = analyse(table, sample, **SLOPES, model="mixed", subject="subject", **options)[""]
    rival = analyse(*two_stages(table, sample, of_slopes=True), "group", test="group", **options)[
        ""
    ]
    assert_allclose(mixed["p"], rival["p"], atol=0.02)


def test_uneven_visits_and_ruined_ones_cost_less_than_in_two_stages():
    uneven = power("uneven", {"uneven": True}, SLOPES, {"mixed": {}}, runs=8)
    assert uneven["mixed"] > 1.5 * uneven["Two stages"]
    ruined = power("ruined", {"ruined": 1 / 12}, SLOPES, {"huber": LOSSES["`huber`"]}, runs=8)
    assert ruined["huber"] > 1.4 * ruined["Two stages"]


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("time + (1|subject)", {}),
        ("(1 | subject) + time", {}),
        ("time + (time | `subject`)", {"random_slope": "time"}),
        ("time + (1 | subject) + (0 + time | subject)", {"random_slope": "time"}),
        ("time + (1 | subject) + (1 | family)", {"family": "family"}),
        ("(1|family) + time + (1+time|subject)", {"family": "family", "random_slope": "time"}),
    ],
)
def test_random_terms_are_the_options(rng, right, options):
    rows, values = cohort(rng, family_sd=1)
    written = fit(rows, values, f"y ~ {right}")
    given = fit(rows, values, "y ~ time", model="mixed", subject="subject", **options)
    assert written.run["outputs"] == given.run["outputs"]
    assert np.array_equal(written.array("random-intercept"), given.array("random-intercept"))


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("time + (1 | subject) + (1 | home)", {}, "is in several of"),
        ("time + (1 + time + age | subject)", {}, "one slope"),
        ("time + (0 + time | subject)", {}, "intercepts"),
        ("time * (1 | subject)", {}, r"with '\+'"),
        ("time + (1 + time | family/subject)", {}, "Only subjects"),
        ("time + (1 + age | subject)", {}, "never changes within"),
        ("time + (1 | person)", {}, "no column 'person'"),
        ("time + (1 | subject)", {"subject": "family"}, "Drop one"),
        ("time + (time | subject)", {"mixing_rate": 0.5}, "random intercept alone"),
        ("time", {"random_slope": "time"}, "applies to --model mixed"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rng, right, options, message):
    rows, values = cohort(rng)
    with pytest.raises(InputError, match=message):
        fit(rows.assign(home=np.arange(len(rows)) // 2), values, f"y ~ {right}", **options)


def test_the_advice_for_sites_works_and_the_result_predicts(rng, tmp_path):
    rows, values = cohort(rng)
    result = fit(rows, values, "y ~ time + C(site) + (time | subject)", loss="huber", cv=3)
    rows.head(3).to_csv(tmp_path / "new.csv", index=False)
    assert (
        run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "p").exit_code == 0
    )
    first, second, _ = (
        nib.load(path).get_fdata() for path in sorted((tmp_path / "p").glob("*.gz"))
    )
    assert_allclose(second - first, result.array("coef-time"), atol=1e-6)
