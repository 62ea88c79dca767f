"""Studies whose images show that a test would be wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused
from runs import stack

import voxstat
from simulations.refusals import SOUND, WRONG, refused_runs

QUICK = {"type": "scalar", "permutations": 200, "report": False, "quiet": True}
SHAPE = (6, 6, 6)
SITE = np.repeat([1, 2, 3, 4], 15)
PATIENT = np.concatenate([np.arange(15) < count for count in (4, 12, 3, 11)])
TABLE = pd.DataFrame({"where it was": SITE, "k": SITE, "group": np.where(PATIENT, "b", "a")})


def fit(table, values, formula, **options):
    return voxstat.fit(table, images=stack(values), formula=formula, **QUICK | options)


def rate(result, test="group"):
    assert not result.run["warnings"]
    return np.mean(result.array(f"test-{test}_p") <= 0.05)


def of_sites(rng):
    return 50 + rng.normal(size=(*SHAPE, 5))[..., SITE] + rng.normal(size=(*SHAPE, 60))


@pytest.mark.parametrize("model", ["mmglm", "huber"])
def test_numbered_sites_are_refused_and_the_advice_cures_it(rng, model):
    values = of_sites(rng)
    values[:3, ..., 0] = np.nan
    options = {"test": "group", "model": model, "max_missing": 0.1}
    with refused("levels-off-the-line", match=r"Write C\(`where it was`\) in its place"):
        fit(TABLE, values, "y ~ `where it was` + group", **options)
    assert rate(fit(TABLE, values, "y ~ C(`where it was`) + group", **options)) < 0.09


def test_so_they_are_with_visits(rng):
    table = TABLE.loc[TABLE.index.repeat(2)].assign(who=[f"s{row // 2}" for row in range(120)])
    values = np.repeat(of_sites(rng), 2, axis=-1) + rng.normal(0, 0.5, (*SHAPE, 120))
    with refused("levels-off-the-line"):
        fit(table, values, "y ~ k + group + (1 | who)", test="group")
    assert rate(fit(table, values, "y ~ C(k) + group + (1 | who)", test="group")) < 0.09


def test_so_they_are_where_the_sites_act_on_two_images(rng):
    images = {name: stack(of_sites(rng)) for name in "yx"}
    options = QUICK | {"images": images, "type": dict.fromkeys("yx", "scalar"), "test": "x"}
    with refused("levels-off-the-line"):
        voxstat.fit(TABLE, formula="y ~ x + k", **options)
    assert rate(voxstat.fit(TABLE, formula="y ~ x + C(k)", **options), "x") < 0.09


def test_numbered_sites_that_bias_no_test_still_run(rng):
    even = TABLE.assign(group=np.resize(["a", "b"], 60))
    assert rate(fit(even, of_sites(rng), "y ~ k + group")) < 0.05


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_stage_runs_beside_a_large_effect_of_an_uneven_group(rng, power):
    values = 50 + 2 * (SITE / 4) ** power + 3 * PATIENT + rng.normal(size=(*SHAPE, 60))
    assert rate(fit(TABLE, values, "y ~ k + group")) == 1


def test_a_one_sample_test_of_jacobians_needs_their_logarithm(rng):
    logs = rng.normal(0, 0.2, (*SHAPE, 24))
    with refused("never-negative", match="logarithms"):
        fit(None, np.exp(logs), "y ~ 1")
    assert rate(fit(None, logs, "y ~ 1"), "intercept") < 0.09
    assert rate(fit(None, 0.2 + logs / 4, "y ~ 1"), "intercept") == 1


@pytest.mark.parametrize("plain", [1, 12])
def test_jacobians_beside_logarithms_are_refused_by_name(rng, plain):
    logs = rng.normal(0, 0.1, (*SHAPE, 24))
    table = pd.DataFrame(
        {"id": [f"p{row:02}" for row in range(24)], "group": [*"a" * 12, *"b" * 12]}
    )
    with refused("mixed-jacobians", match=rf"In {plain} images? \(p00\b"):
        fit(table, np.where(np.arange(24) < plain, np.exp(logs), logs), "y ~ group")
    grown = logs + 0.5 * (table["group"] == "a").to_numpy()
    assert rate(fit(table, grown, "y ~ group")) == rate(fit(table, np.exp(grown), "y ~ group")) == 1


@pytest.mark.parametrize("name", SOUND)
def test_sound_studies_are_not_refused(name):
    assert refused_runs(name, 60) == 0


@pytest.mark.parametrize("name", WRONG)
def test_wrong_studies_are_refused(name):
    assert refused_runs(name, 20) >= 14
