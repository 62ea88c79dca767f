"""A score, or a region, predicted from a whole region."""

import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from runs import stack
from statsmodels.nonparametric.kernel_regression import KernelReg

import voxstat
from simulations.designs import DESIGNS, SHUFFLES, from_a_region
from simulations.rates import inflation, simulated_p_maps
from voxstat.errors import InputError
from voxstat.inference.prediction import shuffled_gains, shuffles_of
from voxstat.inference.procedure import Procedure
from voxstat.models.curves.kernel import RegionKernel
from voxstat.models.data import Covariates
from voxstat.models.from_regions import RegionRegression

ROWS = 60
HIGHEST_INFLATION = 1.5


@pytest.fixture
def study(rng):
    """A hidden trait shows in the images, and the score is a curve of it."""
    trait, age = rng.uniform(-1, 1, (2, ROWS))
    images = 10 + rng.normal(0, 1, (3, 3, 2, 1)) * trait + rng.normal(0, 0.2, (3, 3, 2, ROWS))
    score = trait**2 + age + rng.normal(0, 0.05, ROWS)
    ids = [f"s{row:02}" for row in range(ROWS)]
    return pd.DataFrame({"participant_id": ids, "score": score, "age": age}), images


def predict(table, images, **options):
    defaults = {"formula": "score ~ fa + age", "type": {"fa": "scalar"}, "model": "kernel"}
    defaults |= {"images": stack(images), "permutations": 100, "report": False, "quiet": True}
    return voxstat.fit(table, **defaults | options)


def test_a_score_is_predicted_beyond_the_other_terms(study):
    result = predict(*study)
    found, rows = result.run["prediction"], result.table("held-out")
    assert found["p"] == 0.01 and found["partial_r2"] > 0.6
    errors, without = (rows[name] - study[0]["score"] for name in rows.columns[3:5])
    assert found["error"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert found["r2"] == pytest.approx(1 - np.mean(errors**2) / rows["observed"].var(ddof=0), 1e-4)
    assert found["partial_r2"] == pytest.approx(1 - np.sum(errors**2) / np.sum(without**2), 1e-4)
    assert result.table("null")["partial_r2"][0] == pytest.approx(found["partial_r2"], rel=1e-4)


def test_a_centre_on_every_row_gives_nadaraya_watson(study):
    table, images = study
    options = {"formula": "score ~ fa", "centres": ROWS, "bandwidth": 0.3, "permutations": 0}
    rows = predict(table, images, **options).table("held-out")
    x, held = images.reshape(-1, ROWS).T, (rows["fold"] == 1).to_numpy()
    widths = np.full(x.shape[1], 0.3 * np.sqrt(x[~held].var(0).sum()))
    reference = KernelReg(table["score"][~held], x[~held], "c" * x.shape[1], "lc", bw=widths)
    np.testing.assert_allclose(rows["predicted"][held], reference.fit(x[held])[0], atol=1e-4)


def test_no_prediction_has_seen_the_scores_of_its_fold(study, rng):
    table, images = study
    before = predict(table, images, permutations=0).table("held-out")
    held = before["fold"] == 2
    table.loc[held, "score"] = rng.normal(0, 2, held.sum())
    after = predict(table, images, permutations=0).table("held-out")
    np.testing.assert_allclose(after["predicted"][held], before["predicted"][held], atol=1e-5)
    assert not np.allclose(after["predicted"][~held], before["predicted"][~held], atol=1e-2)


def test_a_region_that_only_shows_age_adds_nothing_to_age(study, rng):
    table, images = study
    curve = np.cos(3 * table["age"].to_numpy())
    table["score"] = curve + rng.normal(0, 0.1, ROWS)
    images = 10 + curve + rng.normal(0, 0.2, images.shape)
    assert predict(table, images, formula="score ~ fa").run["prediction"]["partial_r2"] > 0.8
    assert predict(table, images).run["prediction"]["partial_r2"] < 0.1


def test_visits_stay_in_one_fold(study):
    table, images = study
    table["participant_id"] = [f"s{row * 25 // ROWS:02}" for row in range(ROWS)]
    with pytest.raises(InputError, match="Add --subject 'participant_id'"):
        predict(table, images)
    with pytest.raises(InputError, match="cannot exchange a subject's visits"):
        predict(table, images, subject="participant_id", shuffle="permute")
    rows = predict(table, images, subject="participant_id", cv=4).table("held-out")
    assert rows.groupby("id")["fold"].nunique().max() == 1 and rows["fold"].nunique() == 4


def test_families_stay_in_one_fold(study):
    table, images = study
    table["home"] = [f"h{row // 2}" for row in range(ROWS)]
    rows = predict(table, images, family="home").table("held-out")
    assert rows.groupby(table["home"])["fold"].nunique().max() == 1


@pytest.mark.parametrize("shuffle", ["auto", "permute"])
def test_each_shuffle_is_a_whole_new_analysis(shuffle, rng):
    subject = np.arange(40) % 25 if shuffle == "auto" else None
    covariates = Covariates(np.empty((40, 0)), subject=subject)
    regression = RegionRegression(RegionKernel(), rng.normal(size=(40, 3)), covariates, 5, seed=0)
    response = rng.normal(size=(40, 2))
    shuffles = shuffles_of(subject, 40, Procedure(5, shuffle=shuffle))
    fits = [regression.held_out(one) for one in shuffles.apply(response - response.mean(0), 0, 5)]
    expected = [1 - np.sum(fit.errors**2) / np.sum(fit.baseline**2) for fit in fits]
    np.testing.assert_allclose(shuffled_gains(regression, response, shuffles), expected)
    assert len({tuple(fit.bandwidths) for fit in fits}) > 1


@pytest.mark.parametrize("name", ["prediction-curved", "prediction-visits", "unequal-prediction"])
def test_p_values_hold_their_level(name):
    runs = list(simulated_p_maps(name, 60))
    for response in ("score", "region"):
        p = [run[response]["p"] for run in runs]
        assert 1 / HIGHEST_INFLATION < inflation(p, SHUFFLES) < HIGHEST_INFLATION


def test_taking_visits_for_subjects_fails_that_check(rng):
    p = []
    for seed in range(10):
        table, sample = DESIGNS["prediction-visits"].draw(rng)
        del table["subject"]
        p.append(from_a_region(table, sample, seed, SHUFFLES)["score"]["p"])
    assert inflation(p, SHUFFLES) > HIGHEST_INFLATION


@pytest.fixture
def two_regions(study, rng):
    """In the response's first slab, a curve of what the predictor shows; elsewhere noise."""
    table, images = study
    response = rng.normal(10, 0.05, (2, 4, 2, ROWS))
    response[0] += (table["score"] - table["age"]).to_numpy()
    return {
        "formula": "md ~ fa + age",
        "type": {"md": "scalar", "fa": "scalar"},
        "mask": {"md": stack(np.ones((2, 4, 2))), "fa": stack(np.ones((3, 3, 2)))},
        "images": {"md": stack(response), "fa": stack(images)},
    }


def test_one_region_is_predicted_from_another(study, two_regions):
    options = {"model": "kernel", "permutations": 100, "report": False, "quiet": True}
    result = voxstat.fit(study[0], **two_regions, **options)
    gain = result.array("cv-partial-r2")
    assert result.run["prediction"]["p"] == 0.01
    assert gain[0].min() > 0.5 and gain[1].mean() < 0.05
    whole = np.sqrt(np.sum(result.array("cv-error") ** 2))
    assert result.run["prediction"]["error"] == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize("of_score", [True, False])
def test_the_folder_is_reported_and_refused_where_it_does_not_apply(
    study, two_regions, of_score, tmp_path
):
    out = tmp_path / "out"
    if of_score:
        predict(*study, out=out)
    else:
        options = {"model": "kernel", "permutations": 100, "report": False, "quiet": True}
        voxstat.fit(study[0], **two_regions, **options, out=out)
    run = run_cli("report", out)
    assert run.exit_code == 0 and "Warning" not in run.output
    assert "held-out R²" in run.output and "p = 0.01" in run.output
    page = (out / "report.html").read_text()
    assert "sign flips" in page and "canonical" not in page
    study[0].to_csv(tmp_path / "new.csv", index=False)
    for words in (["predict", out, tmp_path / "new.csv"], ["extract", out]):
        run = run_cli(*words, "-o", tmp_path / "new.tsv")
        assert run.exit_code == 2 and "held-out.tsv" in run.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mmglm"}, "use --model kernel"),
        ({"estimator": "median"}, "drop --estimator median"),
        ({"test": "age"}, "Drop --test"),
        ({"blocks": "age"}, "families in --family"),
        ({"holdout": 0.5}, "--holdout does not apply"),
        ({"cv": 100}, "more folds than there are subjects"),
        ({"formula": "double ~ fa + age"}, "nothing is left to predict"),
        ({"formula": "gaps ~ fa"}, "'gaps' is missing"),
        ({"formula": "gaps ~ fa", "drop_incomplete": True}, "Too few subjects"),
    ],
)
def test_what_cannot_be_honoured_is_refused(study, options, message):
    table, images = study
    table = table.assign(double=2 * table["age"], gaps=table["score"][:15])
    with pytest.raises(InputError, match=message):
        predict(table, images, **options)


def test_a_score_on_the_left_is_told_how_to_predict_it(study):
    with pytest.raises(InputError, match="--model kernel, and name the images in --type dti="):
        voxstat.fit(study[0], formula="score ~ age", type="scalar")
