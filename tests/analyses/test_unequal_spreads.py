"""What `fit` does and says when scans differ in noise."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import make_cohort, refused
from runs import stack

import voxstat

QUICK = {"type": "scalar", "permutations": 200, "report": False, "quiet": True}


def two_groups(patients=10, controls=30):
    rows = patients + controls
    group = ["patient"] * patients + ["control"] * controls
    return pd.DataFrame({"group": group, "site": np.resize(["007", "b", "=c"], rows)})


def noise(rng, table, sd_ratio=1.0):
    sd = np.where(table["group"] == "patient", sd_ratio, 1.0)
    return stack(20 + sd * rng.normal(size=(6, 6, 6, len(table))))


def fit(table, images, **options):
    return voxstat.fit(table, images=images, **{"formula": "y ~ group"} | QUICK | options)


def warnings(result):
    return " ".join(result.run["warnings"])


def findings(result):
    return result.run["tests"][0]["significant"]["tfce"]


def test_noise_and_weights_are_shown_by_group_and_site(rng):
    table = two_groups()
    result = fit(table, noise(rng, table, 2), strata="site", report=True)
    scans = result.table("scans")
    assert scans[["group", "site"]].to_numpy().tolist() == table.to_numpy().tolist()
    means = scans.groupby("group")[["noise", "weight"]].mean()
    assert means.loc["patient", "noise"] / means.loc["control", "noise"] > 1.7
    assert means.loc["patient", "weight"] / means.loc["control", "weight"] == pytest.approx(
        0.5, abs=0.05
    )
    levels = [(level["level"], level["scans"]) for level in result.run["noise"]["levels"]]
    assert levels == [("control", 30), ("patient", 10), ("007", 14), ("=c", 13), ("b", 13)]
    assert result.run["tests"][0]["scheme"] == "weighted-flip"
    page = (result.folder / "report.html").read_text()
    assert "Noise by group" in (result.folder / "checks.html").read_text()
    assert "To allow for unequal spreads" in page
    assert "could not be drawn" not in page


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"shuffle": "permute"}, "Leave out --shuffle permute"),
        ({"null": "refit", "solver": "tangent"}, "Use --null score"),
        ({"statistic": "cramer"}, "leave out --statistic"),
    ],
    ids=str,
)
def test_a_test_that_permutes_refuses_unequal_spreads_and_its_advice_helps(rng, options, advice):
    table = two_groups()
    unequal = noise(rng, table, 2)
    with refused("unequal-spreads", match=advice):
        fit(table, unequal, **options)
    permuted = fit(table, unequal, **options, accept="unequal-spreads")
    advised = fit(table, unequal)
    assert findings(permuted) > 0 == findings(advised)
    assert not warnings(advised)
    assert not findings(fit(table, noise(rng, table), **options))


def test_cramer_refuses_a_quieter_group_too(rng):
    table = two_groups()
    with refused("unequal-spreads"):
        fit(table, noise(rng, table, 0.5), statistic="cramer")


@pytest.mark.parametrize("model", ["rcca", "kernel"])
def test_regions_that_are_noisy_in_the_same_scans_are_not_permuted(rng, model):
    table = two_groups(20, 40)
    images = {name: noise(rng, table, 3) for name in "yx"}
    mask = nib.Nifti1Image(np.ones((6, 6, 6)), images["y"].affine)
    options = {"formula": "y ~ x", "model": model, "mask": dict.fromkeys("yx", mask)}
    options["type"] = dict.fromkeys("yx", "scalar")
    with refused("unequal-spreads", match="Leave out --shuffle permute"):
        fit(table, images, **options, shuffle="permute")
    fit(table, images, **options)
    fit(table, {name: noise(rng, table) for name in "yx"}, **options, shuffle="permute")


def test_an_effect_is_not_taken_for_noise(rng):
    table = two_groups()
    values = 20 + rng.normal(size=(6, 6, 6, 40)) + 3 * (table["group"] == "patient").to_numpy()
    assert not warnings(fit(table, stack(values), shuffle="permute"))


@pytest.mark.parametrize("model", ["mmglm", "rcca", "kernel"])
def test_an_image_term_weights_the_scans_that_are_noisy_in_both_images(rng, model):
    table = two_groups()
    sd = np.where(table["group"] == "patient", 3.0, 1.0)
    x, y = sd * rng.normal(size=(2, 8, 8, 8, 40))
    y[:2] += 2 * x[:2]
    images = {"y": stack(50 + y), "x": stack(50 + x)}
    result = fit(table, images, formula="y ~ x", type=dict.fromkeys("yx", "scalar"), model=model)
    found = result.array("test-x_p") <= 0.05
    assert found[2:].mean() < 0.075 and found[:2].mean() > 0.95
    weights = result.table("scans")["weight"]
    assert weights[:10].mean() / weights[10:].mean() == pytest.approx(1 / 3, abs=0.06)
    assert not warnings(result)


def test_one_noisy_patient_is_refused_by_name_and_one_who_differs_everywhere_is_not(rng):
    table = two_groups(1, 24).assign(participant_id=[f"sub-{row}" for row in range(25)])
    with refused("unequal-spreads", match="rests on sub-0,"):
        fit(table, noise(rng, table, 2))
    values = 20 + rng.normal(size=(6, 6, 6, 25))
    values[..., 0] += 8
    assert findings(fit(table, stack(values))) == 216


def test_one_patient_is_found_by_permuting_and_the_assumption_is_stated(rng):
    table = two_groups(1, 24)
    values = 20 + rng.normal(size=(6, 6, 6, 25))
    values[:2, :2, :2, 0] += 15
    result = fit(table, stack(values))
    assert result.run["tests"][0]["shuffle"] == "permute" and findings(result) >= 8
    assert "no noisier than the others" in warnings(result)


def test_a_widespread_effect_in_few_scans_is_not_taken_for_noise(rng):
    table = two_groups(4, 16)
    values = 20 + rng.normal(size=(6, 6, 6, 20))
    values[..., :4] += 5
    result = fit(table, stack(values), report=True)
    assert findings(result) == 216
    np.testing.assert_allclose(result.table("scans")["weight"], 1, atol=0.1)
    assert "was widespread" in (result.folder / "report.html").read_text()


def test_a_few_noisy_scans_are_not_permuted(rng):
    table = two_groups(3, 27)
    result = fit(table, noise(rng, table, 2))
    assert result.run["tests"][0]["shuffle"] == "flip" and not findings(result)
    assert "permuting would give false findings" in warnings(result)
    assert "rows are permuted" not in warnings(result)


def test_flips_of_few_pairs_of_visits_warn_of_low_power(rng):
    table = two_groups(4, 36).assign(who=[f"s{row // 2}" for row in range(40)])
    assert "may not reach significance" in warnings(fit(table, noise(rng, table), subject="who"))


@pytest.mark.parametrize("skewed", ["rows of twins", "people", "slopes"])
def test_skew_is_noticed_with_families_and_visits_and_the_advice_helps(rng, skewed):
    table = two_groups(20, 100)
    options = {"family": "who"}
    who = np.minimum(np.arange(120), 118)
    time = np.tile([-1.0, 1], 60)
    if skewed != "rows of twins":
        who = np.arange(120) // 2
        options = {"formula": "y ~ group * time + (1 | who)"}
        options["test"] = "group" if skewed == "people" else "group:time"
    table = table.assign(who=[f"s{number}" for number in who], time=time)
    logs = rng.normal(size=(6, 6, 6, 120))[..., who]
    pattern = time if skewed == "slopes" else 1
    rest = 20 + 0.05 * rng.normal(size=logs.shape)
    assert "skewed" in warnings(fit(table, stack(rest + pattern * np.exp(logs)), **options))
    assert "skewed" not in warnings(fit(table, stack(rest + pattern * logs), **options))


def test_a_one_sample_test_refuses_skew_and_its_advice_helps(rng):
    def one_sample(values, **options):
        return voxstat.fit(formula="y ~ 1", images=stack(values), **QUICK, **options)

    logs = rng.normal(size=(6, 6, 6, 20))
    either_way = rng.choice([-1, 1], (6, 6, 6, 1))
    for sign in (1, either_way):
        with refused("skewed-values", match="logarithm"):
            one_sample(sign * (np.exp(logs) - np.exp(0.5)))
    assert not warnings(one_sample(logs))
    assert not warnings(one_sample(rng.standard_t(2, logs.shape)))
    assert findings(one_sample(logs + 2, model="huber")) == 216


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    table = make_cohort(tmp_path_factory.mktemp("pairs"), subjects=16, paired_type="cdt")
    types = {"image": "tensor-fsl", "paired": "cdt"}
    return {"table": table} | QUICK | {"type": types, "mask": table.with_name("mask.nii.gz")}


def test_cramer_refuses_an_image_term(pairs):
    options = {"statistic": "cramer", "solver": "tangent", "test": "group"}
    with pytest.raises(voxstat.InputError, match="image term"):
        voxstat.fit(formula="image ~ paired + group", **pairs, **options)


def test_dropped_components_are_a_field_of_the_run(pairs):
    result = voxstat.fit(formula="image ~ paired", model="rcca", **pairs | {"report": True})
    expected = [{"image": image, "kept": 5, "dimensions": 6} for image in ("response", "predictor")]
    assert result.run["reductions"] == result.run["tests"][0]["reductions"] == expected
    assert "5 leading principal components of 6" in (result.folder / "report.html").read_text()


def test_patients_differ_from_controls_along_a_real_tract(real_data):
    folder = real_data / "ms-tracts"
    options = {"formula": "y ~ group + sex", "test": "group", "permutations": 2000}
    result = fit(folder / "participants.csv", folder / "participants_fa.nii.gz", **options)
    assert findings(result) >= 80 and not warnings(result).count("skewed")
