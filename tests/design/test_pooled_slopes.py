"""A score that the controls lack, against a dose with a placebo arm."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused
from runs import QUICK, stack

import voxstat

TREATED = np.arange(60) >= 30


def fit(rng, number, effect, **options):
    table = pd.DataFrame({"x": number * TREATED, "arm": np.where(TREATED, "active", "none")})
    values = stack(rng.normal(10 + effect(table["x"].to_numpy()), 1, (4, 4, 4, 60)))
    return voxstat.fit(table, formula="y ~ x", images=values, **QUICK | options)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(30, 4, 60).round(),
        lambda rng: rng.gamma(2, 10, 60),
        lambda rng: np.arange(60) % 4 + 1,
    ],
    ids=["score", "duration", "stage"],
)
def test_a_difference_of_groups_is_not_reported_as_a_slope(rng, draw):
    number = draw(rng)
    with refused("group-as-slope", match="wherever arm is none.*Add --strata arm"):
        fit(rng, number, lambda x: 2.0 * TREATED)
    advised = fit(rng, number, lambda x: 2.0 * TREATED, strata="arm")
    assert np.mean(advised.array("test-x_p") <= 0.05) < 0.15 and not advised.run["warnings"]


@pytest.mark.parametrize("doses", [[10, 20, 40], [80, 100], range(5, 100, 5)], ids=str)
@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_dose_with_a_placebo_arm_runs(rng, doses, slope):
    result = fit(rng, np.resize(doses, 60), lambda x: slope * x)
    assert result.array("coef-x").mean() == pytest.approx(slope, abs=0.005)


def test_the_real_score_of_patients_is_refused(real_data):
    folder = real_data / "als-tracts"
    options = QUICK | {"images": folder / "participants_fa.nii.gz", "mask": folder / "mask.nii.gz"}
    with refused("group-as-slope", match="Add --strata group"):
        voxstat.fit(folder / "participants.csv", formula="fa ~ alsfrs", **options)
    voxstat.fit(folder / "participants.csv", formula="fa ~ alsfrs", strata="group", **options)


@pytest.mark.parametrize("terms", ["time", "visit + group"])
def test_real_visits_whose_pooled_slope_is_hardly_off_run(real_data, terms):
    folder = real_data / "ms-tracts"
    formula = f"fa ~ {terms} + (1 | participant_id)"
    images = folder / "visits_fa.nii.gz"
    result = voxstat.fit(folder / "visits.csv", formula=formula, images=images, **QUICK)
    assert result.array(f"coef-{terms.split()[0]}").mean() > 0


def test_ten_people_can_show_that_their_change_and_their_differences_disagree(rng):
    who, time = np.repeat(range(10), 3), np.tile(range(3), 10)
    first = np.linspace(50, 80, 10)[who]
    table = pd.DataFrame({"id": who, "age": first + time})
    noise = rng.normal(0, 0.02, (4, 4, 4, 10))[..., who] + rng.normal(0, 0.01, (4, 4, 4, 30))
    options = QUICK | {"formula": "y ~ age + (1 | id)"}
    with refused("within-between"):
        voxstat.fit(table, images=stack(1 + 0.004 * first - 0.005 * time + noise), **options)
    agreeing = voxstat.fit(table, images=stack(1 - 0.005 * (first + time) + noise), **options)
    assert agreeing.array("coef-age").mean() == pytest.approx(-0.005, abs=0.0005)
