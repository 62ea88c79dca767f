"""Whole runs of fit on simulated cohorts."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import make_cohort, run_cli
from runs import QUICK, assert_finds_the_effect, fit, in_memory, read, repeated, stack

import voxstat


@pytest.fixture(scope="module")
def tensors(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("tensors"), subjects=40)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("visits"), visits=3, effect=1.0)


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("paired"), subjects=60, paired_type="cdt")


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "tangent", "cluster_z": 3, "cv": 4},
        {"statistic": "pseudo-f", "smooth": 12},
        {"model": "palmr", "save_corrected": True},
        {"model": "palmr", "rho": "cv", "solver": "tangent"},
        {"model": "l1"},
        {"model": "huber"},
        {"model": "tukey"},
        {"model": "rcca"},
        {"model": "kernel"},
        {"model": "local", "estimator": "median"},
        {"statistic": "cramer", "formula": "image ~ group"},
        {"null": "refit", "solver": "tangent", "permutations": 40},
    ],
    ids=str,
)
def test_every_model_finds_the_planted_effect(tensors, options):
    result = fit(tensors, **options)
    assert_finds_the_effect(result, tensors)
    assert all((result.folder / name).exists() for name in result.run["outputs"])
    assert not [warning for warning in result.run["warnings"] if "lack the plots" in warning]


def test_the_model_advised_for_swollen_tensors_finds_the_change_that_they_hide(rng):
    group = np.arange(40) % 2
    sizes = np.exp(0.2 * group) * np.where(rng.random((3, 3, 3, 40)) < 0.1, 30, 1)
    shapes = rng.normal([1.5, 0, 0, 0.6, 0, 0.5], 0.03, (3, 3, 3, 40, 6))
    tensors = 1e-3 * sizes[..., None] * shapes
    images = pd.Series([stack(tensors[..., row, :]) for row in range(40)], dtype=object)
    table = pd.DataFrame({"group": group, "image": images})
    plain = fit(table, formula="image ~ group")
    (advised,) = re.findall(r"median size.*consider --model (\w+)", " ".join(plain.run["warnings"]))
    robust = fit(table, formula="image ~ group", model=advised)
    assert np.mean(plain.array("test-group_p-fwe") <= 0.05) < 0.5
    assert np.mean(robust.array("test-group_p-fwe") <= 0.05) > 0.9


@pytest.mark.parametrize("rho", ["auto", "cv", 0.01])
def test_flags_name_the_bad_scans_or_are_said_to_mark_noise(rng, rho):
    values, bad = rng.normal(5, 0.1, (4, 4, 4, 40)), np.arange(40) < 6
    values[:2, ..., bad] += 2
    table = pd.DataFrame({"age": rng.uniform(20, 80, 40)})
    options = QUICK | {"model": "palmr", "rho": rho, "permutations": 0}
    result = voxstat.fit(table, formula="y ~ age", images=stack(values), **options)
    warned = any("flags mark noise" in warning for warning in result.run["warnings"])
    assert warned == (rho == 0.01)
    if not warned:
        scans = result.table("scans")
        assert list(scans["outlier"]) == list(bad)
        assert scans["flagged"][bad].min() >= 0.5 and scans["flagged"][~bad].mean() < 0.02


@pytest.mark.parametrize(
    "kind", ["odf-dipy", "warp-ants", "jacobian-fsl", "scalar", "vector", "direction"]
)
def test_every_family_of_image_finds_it(tmp_path, kind):
    table = make_cohort(
        tmp_path, kind, 40, change="orientation" if kind == "direction" else "shape", effect=0.7
    )
    assert_finds_the_effect(fit(table, type=kind), table)


def test_statistics_do_not_depend_on_unit_or_frame(tensors):
    plain = fit(in_memory(tensors))
    turned = fit(in_memory(tensors, lambda row, values: 1e6 * values[..., [3, 4, 1, 5, 2, 0]]))
    np.testing.assert_allclose(
        turned.array("test-group_stat"), plain.array("test-group_stat"), atol=1e-4
    )
    np.testing.assert_allclose(
        turned.array("coef-age_dmd"), 1e6 * plain.array("coef-age_dmd"), atol=1e-3
    )


def test_scalar_maps_agree_with_statsmodels_where_images_are_missing(tmp_path):
    table = make_cohort(tmp_path, "scalar", 30)
    voxel = tuple(np.argwhere(read(tmp_path / "truth_effect.nii.gz"))[0])

    def punch(row, values):
        values[voxel] *= row % 10 > 0
        return values

    frame = in_memory(table, punch)
    options = {
        "type": "scalar",
        "formula": "image ~ age * group + sex",
        "test": ["group", "age + sex"],
    }
    strict = fit(frame, mask=tmp_path / "mask.nii.gz", max_missing=0, **options)
    assert strict.array("excluded")[voxel] == 1
    result = fit(frame, max_missing=0.2, contrast="slope: age + age:group.patient", **options)
    data = frame.assign(
        y=[one.get_fdata()[voxel] for one in frame["image"]], age=frame.age - frame.age.mean()
    )
    expected = smf.ols("y ~ age * group + sex", data[data.y != 0].drop(columns="image")).fit()
    for name, value in {
        "coef-age": expected.params["age"],
        "coef-age_x_group.patient": expected.params["age:group[T.patient]"],
        "test-group_stat": expected.tvalues["group[T.patient]"],
        "test-age+sex_stat": expected.f_test("age = 0, sex[T.M] = 0").fvalue,
        "test-slope_stat": expected.t_test("age + age:group[T.patient]").tvalue.item(),
        "rss": expected.ssr,
    }.items():
        assert result.array(name)[voxel] == pytest.approx(value, rel=1e-3), name


@pytest.mark.parametrize("change", ["size", "shape", "orientation"])
def test_fractions_name_the_kind_of_change(tmp_path, change):
    result = fit(make_cohort(tmp_path, change=change, noise=0.02, effect=0.2), permutations=0)
    inside = read(tmp_path / "truth_effect.nii.gz") > 0
    assert np.median(result.array(f"coef-group.patient_{change}")[inside]) > 0.8


def test_mixed_model_finds_faster_change_and_feeds_back(visits):
    options = {"formula": "image ~ time * group", "subject": "participant_id", "test": "time:group"}
    result = fit(visits, model="mixed", **options)
    assert_finds_the_effect(result, visits, "time_x_group")
    without_group = fit(
        visits, model="mixed", **options | {"formula": "image ~ time", "test": "time"}
    )
    stack = without_group.folder / "random-intercept.nii.gz"
    subjects = without_group.table("subjects")
    assert "group" not in subjects
    groups = result.table("subjects")[["subject", "group"]]
    again = fit(subjects.merge(groups), formula="u ~ group", type="vector", images=stack)
    assert_finds_the_effect(again, visits)


def test_nonlinear_mixed_model_tests_the_random_effects(visits):
    options = {"formula": "image ~ time + group", "subject": "participant_id", "time": "time"}
    result = fit(visits, model="mixed-nonlinear", **options)
    assert result.tests == ["group", "group-acceleration", "group-shift"]
    assert_finds_the_effect(result, visits, "group-acceleration")


@pytest.mark.parametrize(
    "options", [{"model": "rcca"}, {"solver": "tangent"}, {"model": "kernel"}], ids=str
)
def test_a_second_image_can_be_the_tested_term(paired, options, tmp_path):
    types = {"image": "tensor-fsl", "paired": "cdt"}
    result = fit(paired, formula="image ~ paired + age", type=types, test="paired", **options)
    assert_finds_the_effect(result, paired, "paired")
    status = run_cli("predict", result.folder, paired, "-o", tmp_path).exit_code
    assert status == (2 if options.get("model") == "rcca" else 0)


def test_rcca_between_regions(paired):
    masks = dict.fromkeys(["image", "paired"], paired.with_name("mask.nii.gz"))
    types = {"image": "tensor-fsl", "paired": "cdt"}
    options = {"type": types, "mask": masks, "test": "paired", "interaction": "sex"}
    result = fit(paired, formula="image ~ paired + age", model="rcca", **options)
    region, weights = result.run["region"], result.array("weights-image_norm") ** 2
    assert region["held_out_correlation"] > 0.8 and region["p"] == 0.01
    assert weights[read(paired.with_name("truth_effect.nii.gz")) > 0].sum() > 0.8
    assert 0 < region["interaction"]["p"] <= 1


def test_cross_validation_leaves_out_whole_subjects(rng):
    table, values = repeated(rng, [2, 3] * 5)
    options = QUICK | {"subject": "who", "cv": 10, "permutations": 0}
    result = voxstat.fit(table, formula="y ~ age", images=stack(values), **options)
    y, errors = values[1, 1, 1], []
    for held in table.groupby("who").indices.values():
        line = np.polyfit(np.delete(table["age"].to_numpy(), held), np.delete(y, held), 1)
        errors += [*(y[held] - np.polyval(line, table["age"].to_numpy()[held]))]
    assert result.array("cv-error")[1, 1, 1] == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), rel=1e-4
    )
