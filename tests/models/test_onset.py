"""The onset t₀ of mixed-nonlinear, on cohorts that share no code with the model."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused
from runs import QUICK, stack

import voxstat
from simulations.analysis import analyse
from simulations.designs import DESIGNS, SHUFFLES
from simulations.paces import BASELINE, BEFORE, Cohort, sampled
from simulations.rates import ALPHA, error_rates
from voxstat import models
from voxstat.manifolds import SPD, Euclidean

ONSETS = [BASELINE, BASELINE + 1.3, BEFORE]
HIGHEST_RATE = 0.075


def fit_study(table, values, **options):
    options = QUICK | {"subject": "subject", "time": "time", "test": "group"} | options
    images = stack(values.reshape(3, 3, 3, -1))
    table = pd.DataFrame(table).assign(subject=[f"{one:03}" for one in table["subject"]])
    return voxstat.fit(
        table, formula="y ~ group", images=images, model="mixed-nonlinear", **options
    )


def fit_arrays(table, values, space, **options):
    visits = {"subject": table["subject"], "time": table["time"]}
    return models.fit(space, None, values, "mixed-nonlinear", **visits, **options)


def about_onset(messages):
    return " ".join(text for text in messages if "onset" in text)


def median_correlation(found, true):
    return np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(found, true, strict=True)])


def share_found(cohort, effect, **options):
    options = DESIGNS["mixed-nonlinear"].options | options | {"effect": effect, "tfce": False}
    studies = [sampled(cohort, np.random.default_rng(run)) for run in range(10)]
    return np.mean([analyse(*study, **options)[effect]["p"] <= ALPHA for study in studies])


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("onset", ONSETS)
def test_time_shifts_are_recovered_wherever_the_onset_lies(rng, onset, given):
    table, tensors, tau = Cohort(onset=onset, noise=(0.0005, 0.001)).draw(rng)
    fit = fit_arrays(table, tensors, SPD(3), onset=onset if given else "auto")
    assert median_correlation(fit.maps["random-shift"], tau) > 0.9


def test_noisy_slopes_do_not_pull_the_onset_towards_the_visits(rng):
    """Half of these slopes' variance is noise, so plain regression would go half of the way."""
    cohort = Cohort(BEFORE, pace=(1, 1), noise=(0.012, 0.02), sizes=(600, 400), scalars=True)
    table, values, _ = cohort.draw(rng)
    maps = fit_arrays(table, values, Euclidean(1)).maps
    assert np.median(maps["onset"]) == pytest.approx(BEFORE, abs=0.4)
    assert np.mean(np.abs(maps["onset"] - BEFORE) < 2 * maps["onset_se"]) > 0.9


def test_each_voxel_has_its_own_onset(rng):
    table, values, _ = Cohort(onset_range=10, sizes=(100, 100), scalars=True).draw(rng)
    onsets = fit_arrays(table, values, Euclidean(1)).maps["onset"]
    np.testing.assert_allclose(onsets, BASELINE + np.linspace(-5, 5, 27), atol=0.6)


def test_the_onset_changes_no_prediction(rng):
    table, tensors, _ = Cohort().draw(rng)
    fits = [fit_arrays(table, tensors, SPD(3), onset=onset) for onset in ("auto", BEFORE)]
    estimated, given = (fit.predict(None, time=[BASELINE, BASELINE + 5]) for fit in fits)
    np.testing.assert_allclose(given, estimated)


@pytest.mark.parametrize(
    "name", ["baseline", "middle", "before", "varying", "given", "later", "still"]
)
def test_a_difference_in_pace_or_shift_is_not_taken_for_the_other(name):
    (rates,) = error_rates(f"mixed-nonlinear-{name}", 40).values()
    assert ALPHA / 4 <= rates["p"] <= HIGHEST_RATE


@pytest.mark.parametrize("name", ["two-visits", "even-paces", "noisy"])
def test_a_poorly_identified_onset_gives_no_false_shift(name):
    assert error_rates(f"mixed-nonlinear-{name}", 15)["time shift"]["p"] <= ALPHA


def test_dropout_leaves_the_test_of_acceleration_near_its_level():
    rates = error_rates("mixed-nonlinear-dropout", 25, effect="acceleration")
    assert ALPHA / 2 <= rates["acceleration"]["p"] <= HIGHEST_RATE


def test_a_difference_in_pace_does_not_hide_one_in_shift():
    """Both groups' lines cross at some time, which an onset from between groups would be."""
    cohort = Cohort(shift=(0, 1), sizes=(60, 40), scalars=True)
    assert share_found(cohort, "time shift", permutations=SHUFFLES) > 0.7


def test_the_estimate_is_written_out(rng):
    table, values, _ = Cohort(sizes=(100, 100), scalars=True).draw(rng)
    result = fit_study(table, values)
    assert np.median(result.array("onset")) == pytest.approx(BASELINE, abs=0.4)
    assert "identified at 100%" in about_onset(result.run["notes"])
    assert not about_onset(result.run["warnings"])


def test_even_paces_are_told_of_and_the_advice_works(rng):
    table, values, _ = Cohort(pace_sd=(0, 0), shift=(0, 1.5), scalars=True).draw(rng)
    assert "give that time to --onset" in about_onset(fit_study(table, values).run["warnings"])
    advised = fit_study(table, values, onset=BASELINE)
    assert not about_onset(advised.run["warnings"])
    assert np.mean(advised.array("test-group-shift_p") <= ALPHA) > 0.9


def test_an_onset_that_the_data_contradict_is_refused(rng):
    table, values, _ = Cohort(scalars=True).draw(rng)
    with refused("onset-contradicted", match="not at 2000.*--onset auto"):
        fit_study(table, values, onset=2000)
    assert not about_onset(fit_study(table, values, onset="auto").run["warnings"])
    assert not about_onset(fit_study(table, values, onset=BASELINE).run["warnings"])


def test_the_onset_may_be_a_date(rng):
    table, values, _ = Cohort(scalars=True).draw(rng)
    days = np.rint(365 * (table["time"] - BASELINE)).astype(int)
    dated = table | {"time": (np.datetime64("2011-01-01") + days).astype(str)}
    by_date = fit_study(dated, values, onset="2011-01-11")
    by_days = fit_study(table | {"time": days}, values, onset=10)
    for name in ("random-shift", "test-group-shift_z"):
        np.testing.assert_allclose(by_date.array(name), by_days.array(name), atol=1e-3)
    assert "median there is 201" in about_onset(fit_study(dated, values).run["notes"])
    with pytest.raises(voxstat.InputError, match="such as 2011-01-01"):
        fit_study(dated, values, onset=2011)


@pytest.mark.parametrize(
    ("onset", "message"),
    [("2011-01-01", "times are numbers"), (0, "same units"), ("soon", "a number or a date")],
)
def test_an_onset_in_other_units_is_refused(rng, onset, message):
    table, values, _ = Cohort(scalars=True).draw(rng)
    with pytest.raises(voxstat.InputError, match=message):
        fit_study(table, values, onset=onset)


@pytest.mark.parametrize("visits", [((2, 3), (1,)), ((1, 2), (1, 2))])
def test_few_visits_and_no_change_leave_every_map_finite(rng, visits):
    table, values, _ = Cohort(visits=visits, scalars=True).draw(rng)
    values[0] = rng.standard_normal(40)[table["subject"], None]
    result = fit_study(table, values)
    for name in ("onset", "onset_se", "test-group-shift_z", "test-group-acceleration_z"):
        assert np.isfinite(result.array(name)).all()


def test_a_contrast_is_adjusted_for_the_third_group_wherever_the_time_stands(rng):
    table, values, _ = Cohort(scalars=True, sizes=(50, 20)).draw(rng)
    rows = pd.DataFrame(table).astype({"subject": str})
    rows["arm"] = np.where(table["group"], "A", np.where(table["subject"] % 5, "B", "C"))
    options = QUICK | {"model": "mixed-nonlinear", "subject": "subject", "time": "time"}
    options |= {"contrast": "BC: arm.B - arm.C", "permutations": 50}
    options["images"] = stack(values.reshape(3, 3, 3, -1))
    first, last = (
        voxstat.fit(rows, formula=f"y ~ {right}", **options)
        for right in ("time + arm", "arm + time")
    )
    for test in first.run["tests"]:
        name = f"test-{test['name']}_stat"
        np.testing.assert_allclose(first.array(name), last.array(name), atol=1e-3)
