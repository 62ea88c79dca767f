"""One person's scans never count as several people's, and blocks are fitted as they are tested."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import refused
from numpy.testing import assert_allclose
from runs import QUICK, stack

import voxstat
from voxstat import InputError
from voxstat.arrays import indicators, orthonormal_basis
from voxstat.design.fsl import levels_of_evs
from voxstat.inference.alike_rows import harmful_design_effect
from voxstat.inference.residuals import residual_basis
from voxstat.manifolds import Euclidean
from voxstat.models.scoring import Scores

GRID = (7, 7, 7)


def fit(table, values, **options):
    return voxstat.fit(table, images=stack(values), **(QUICK | options))


def visits(rng, people, each, column="participant_id"):
    """People have their own levels and slopes, and nothing has an effect on average."""
    who, time = np.repeat(range(people), each), np.tile(range(each), people)
    table = pd.DataFrame({column: [f"P{n:02}" for n in who], "time": time})
    table["group"] = np.array([*"ab"])[who % 2]
    level, slope = rng.normal(0, 1, (2, *GRID, people))[..., who]
    return table, 30 + 2 * level + 0.5 * slope * time + rng.normal(0, 0.5, level.shape)


def assert_valid(result, test):
    assert np.mean(result.array(f"test-{test}_p") <= 0.05) < 0.09
    assert not result.run["warnings"]


def advised_formula(refusal):
    return re.search(r'--formula "(.*?)"', str(refusal.value))[1]


@pytest.fixture
def files(tmp_path):
    def write(**matrices):
        for name, matrix in matrices.items():
            np.savetxt(tmp_path / name, matrix)
        return {f"fsl_{name}": tmp_path / name for name in matrices}

    return write


@pytest.mark.parametrize(
    ("column", "model", "loss"),
    [("participant_id", "mmglm", None), ("record no", "l1", "huber"), ("id", "tukey", "tukey")],
)
def test_repeated_ids_are_refused_with_the_formula_that_cures_it(rng, column, model, loss):
    table, values = visits(rng, 20, 3, column)
    with refused("repeated-ids") as refusal:
        fit(table, values, formula="y ~ time * group", test="group", model=model)
    formula = advised_formula(refusal)
    assert formula.startswith("y ~ time * group + (1 | ")
    assert re.findall(r"--loss (\w+)", str(refusal.value)) == [loss] * bool(loss)
    assert_valid(fit(table, values, formula=formula, test="group", loss=loss), "group")


def test_a_subject_keeps_the_test_of_a_plain_model_valid(rng):
    table, values = visits(rng, 20, 3)
    options = {"formula": "y ~ time + group", "test": "group", "subject": "participant_id"}
    assert_valid(fit(table, values, **options), "group")


def test_visits_within_families_are_refused_and_numbered_twins_are_not(rng):
    table, values = visits(rng, 32, 2)
    table["family"] = np.arange(64) // 4
    with refused("repeated-ids") as refusal:
        fit(table, values, formula="y ~ group + (1 | family)")
    assert_valid(fit(table, values, formula=advised_formula(refusal)), "group")
    twins = table[::2].assign(participant_id=[1, 2] * 16)
    assert_valid(fit(twins, values[..., ::2], formula="y ~ group + (1 | family)"), "group")


def test_a_random_term_that_parts_peoples_visits_is_refused(rng):
    table, values = visits(rng, 24, 3)
    table["batch"] = rng.permuted(np.tile(range(8), (24, 1)), axis=1)[:, :3].ravel()
    with refused("repeated-ids", match="'participant_id' in place of 'batch'.*--strata batch"):
        fit(table, values, formula="y ~ group + (1 | batch)")
    with refused("repeated-ids", match="write --strata for --blocks"):
        fit(table, values, formula="y ~ group", blocks="batch")
    advised = fit(table, values, formula="y ~ group + (1 | participant_id)", strata="batch")
    assert_valid(advised, "group")


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        ({"null": "refit"}, "null"),
        ({"shuffle": "permute"}, "shuffle"),
        *(({"model": model}, "") for model in ("rcca", "kernel", "local")),
    ],
    ids=str,
)
def test_the_advice_on_repeated_ids_suits_the_other_options(rng, options, dropped):
    table, values = visits(rng, 20, 3)
    with refused("repeated-ids") as refusal:
        fit(table, values, formula="y ~ group", test="group", **options)
    assert re.findall(r"drop --(\w+)", str(refusal.value)) == [dropped] * bool(dropped)
    kept = {} if dropped else options
    advised = fit(table, values, formula=advised_formula(refusal), test="group", **kept)
    assert_valid(advised, "group")


@pytest.mark.parametrize(("people", "each"), [(12, 8), (20, 2)])
def test_an_image_term_allows_for_each_persons_own_trends(rng, people, each):
    (table, y), (_, x) = visits(rng, people, each), visits(rng, people, each)
    options = QUICK | {"formula": "y ~ x + time", "type": {"x": "scalar", "y": "scalar"}}

    def related(slope, **more):
        images = {"x": stack(x), "y": stack(y + slope * x)}
        return voxstat.fit(table, images=images, test="x", **options, **more)

    with refused("repeated-ids", match="add --blocks 'participant_id'"):
        related(0)
    with pytest.raises(InputError, match=r"no valid test.*--model mmglm"):
        related(0, blocks="participant_id", model="kernel")
    assert_valid(related(0, blocks="participant_id"), "x")
    assert np.median(related(2, blocks="participant_id").array("test-x_p")) <= 0.02


def test_a_trend_that_people_share_does_not_inflate_a_term_of_tensors(rng):
    def tensors():
        noise = np.stack([visits(rng, 8, 6)[1] - 30 for _ in range(6)], -1)
        return stack(1e-3 * (0.02 * noise + [1, 0, 0, 1, 0, 1]).reshape(*GRID, -1))

    options = QUICK | {"type": {"x": "tensor-fsl", "y": "tensor-fsl"}, "blocks": "participant_id"}
    images = {"x": tensors(), "y": tensors()}
    table = visits(rng, 8, 6)[0]
    assert_valid(
        voxstat.fit(table, formula="y ~ x + time", images=images, test="x", **options), "x"
    )


@pytest.mark.parametrize(
    ("option", "labels", "doubt"),
    [
        ("strata", np.repeat(["London", "Oxford", "Oxfrod"], [20, 16, 4]), "same-level"),
        ("strata", np.repeat([1, 2, 999], [20, 16, 4]), "missing-code"),
        ("blocks", np.r_[np.repeat(range(1, 18), 2), [-9] * 6], "missing-code"),
        ("subject", np.r_[np.repeat(range(1, 18), 2), [999] * 6], "missing-code"),
    ],
)
def test_columns_of_options_are_checked_as_those_of_the_formula(rng, option, labels, doubt):
    table = pd.DataFrame({"column": labels, "group": [*"ab"] * 20})
    values = rng.normal(30, 1, (3, 3, 3, 40))
    options = {"formula": "y ~ group", option: "column"}
    with refused(doubt):
        fit(table, values, **options)
    if doubt == "missing-code":
        advised = fit(table, values, missing=str(labels[-1]), drop_incomplete=True, **options)
        assert not advised.run["warnings"]


def test_matched_pairs_of_different_people_run(rng):
    pair = np.repeat(range(30), 2)
    table = pd.DataFrame({"pair": pair + 101, "group": [*"ab"] * 30})
    table["age"] = rng.uniform(20, 80, 30)[pair]
    values = rng.normal(30 + 0.1 * table["age"], 1, (*GRID, 60))
    assert_valid(fit(table, values, formula="y ~ age + group"), "group")
    assert_valid(fit(table, values, formula="y ~ group"), "group")


def test_folds_never_split_a_person(rng):
    table, values = visits(rng, 12, 3, "record")
    options = {"formula": "y ~ time", "cv": 3, "permutations": 0}
    with refused("repeated-ids", match="bias --cv"):
        fit(table, values, **options)
    by_blocks = fit(table, values, blocks="record", **options)
    by_subject = fit(table, values, subject="record", **options)
    assert_allclose(by_blocks.array("cv-error"), by_subject.array("cv-error"), rtol=1e-4)


@pytest.mark.parametrize("people", [8, 20])
def test_blocks_of_many_scans_are_flipped_whole(rng, people):
    table, values = visits(rng, people, 8)
    result = fit(table, values, formula="y ~ time", blocks="participant_id")
    assert result.run["tests"][0]["units"] == people
    assert_valid(result, "time")


def test_few_blocks_are_refused_until_they_are_said_to_be_sites(rng, files):
    site, group = np.repeat(range(3), 12), np.arange(36) % 2
    table = pd.DataFrame({"place": np.array([*"abc"])[site], "group": np.array([*"ab"])[group]})
    values = rng.normal(30 + 3 * site + group, 1, (*GRID, 36))
    with pytest.raises(InputError, match=r"too few\. If they are sites, add --strata place\."):
        fit(table, values, formula="y ~ group", blocks="place")
    expected = fit(table, values, formula="y ~ group", strata="place").array("test-group_z")
    advised = fit(table, values, formula="y ~ group", blocks="place", strata="place")
    assert_allclose(advised.array("test-group_z"), expected)

    fsl = files(mat=indicators(group), con=[[-1, 1]], grp=site + 1)
    with pytest.raises(InputError, match="add --strata fsl_grp"):
        fit(None, values, **fsl)
    advised = fit(None, values, strata="fsl_grp", alternative="two-sided", **fsl)
    assert_allclose(advised.array("test-c1_z"), expected, atol=1e-3)
    assert not advised.run["warnings"]


@pytest.mark.parametrize("each", [2, 8])
def test_groups_cannot_be_compared_by_the_evs_of_their_people(rng, files, each):
    table, values = visits(rng, 12, each, "id")
    who = np.repeat(range(12), each)
    fsl = files(mat=np.c_[table["time"], indicators(who)], con=[[0, *[1, -1] * 6]])
    advice = re.escape("'y ~ group * visit + (1 | id)'")
    with refused("people-as-columns", match=advice):
        fit(None, values, **fsl)
    with pytest.raises(InputError, match=advice) as refusal:
        fit(None, values, **fsl, **files(grp=who + 1))
    assert "Leave out" not in str(refusal.value)
    table = table.rename(columns={"time": "visit"})
    result = fit(table, values, formula="y ~ group * visit + (1 | id)", test="group")
    assert_valid(result, "group")


def test_replicates_with_an_ev_for_each_person_need_their_blocks(rng, files):
    table, values = visits(rng, 14, 6)
    who = np.repeat(range(14), 6)
    fsl = files(mat=np.c_[table["time"] > 2, indicators(who)], con=np.eye(15)[:1])
    with refused("people-as-columns", match="add --fsl-grp"):
        fit(None, values, **fsl)
    assert_valid(fit(None, values, **fsl, **files(grp=who + 1)), "c1")


@pytest.mark.parametrize(
    ("column", "each", "doubt"),
    [("id", 6, "repeated-ids"), ("id", 3, "people-as-columns"), ("rat", 6, "people-as-columns")],
)
def test_replicates_with_the_people_as_a_term_are_refused(rng, column, each, doubt):
    table, values = visits(rng, 14, each, column)
    with refused(doubt) as refusal:
        fit(table, values, formula=f"y ~ time + {column}", test="time")
    assert advised_formula(refusal) == f"y ~ time + (1 | {column})"
    assert_valid(fit(table, values, formula=advised_formula(refusal)), "time")


@pytest.mark.parametrize("with_blocks", [False, True])
@pytest.mark.parametrize(
    ("people", "conditions", "contrast"),
    [(8, [[1], [-1]], [1]), (5, [[1, 1], [-1, 0], [0, -1]], [2, 1])],
    ids=["paired", "tripled"],
)
def test_the_standard_designs_of_fsl_run(rng, files, people, conditions, contrast, with_blocks):
    who = np.tile(range(people), len(conditions))
    evs = np.repeat(conditions, people, 0)
    fsl = files(mat=np.c_[evs, indicators(who)], con=[[*contrast, *[0] * people]])
    fsl |= files(grp=who + 1) if with_blocks else {}
    values = rng.normal(30, 3, (*GRID, people))[..., who] + rng.normal(0, 1, (*GRID, len(who)))
    table = pd.DataFrame({"participant_id": who})
    assert np.mean(fit(table, values, **fsl).array("test-c1_p") <= 0.05) < 0.09


def test_evs_for_sites_and_for_the_cells_of_a_factorial_design_run(rng, files):
    site, group = np.repeat(range(8), 10), np.arange(80) % 2
    values = rng.normal(30 + site + group, 1, (*GRID, 80))
    by_sites = files(mat=np.c_[group, indicators(site)], con=np.eye(9)[:1])
    assert fit(None, values, **by_sites).run["tests"][0]["units"] == 80
    by_cells = files(mat=indicators(site), con=[[1, -1] * 4])
    assert fit(None, values, **by_cells).run["tests"][0]["units"] == 80


def test_people_are_found_in_any_coding_of_their_evs():
    who, after = np.repeat(range(10), 4), np.arange(40) % 2
    dummies = indicators(who)
    for evs in (
        dummies,
        dummies[:, 1:] - dummies[:, 1:].mean(0),
        dummies[:, 1:] - dummies[:, :1],
        np.c_[who < 5, dummies[:, 1:5], dummies[:, 6:]],
    ):
        found = next(levels_of_evs(np.c_[after, evs]))
        assert np.array_equal(found[:, None] == found, who[:, None] == who)
    crossed = np.c_[indicators(np.arange(40) % 10)[:, 1:], indicators(np.arange(40) // 10)[:, 1:]]
    assert [codes.max() + 1 for codes in levels_of_evs(crossed)] == [10, 4]


@pytest.mark.parametrize("voxels", [1, 40])
def test_independent_rows_show_no_design_effect(rng, voxels):
    labels = np.repeat(range(8), 6)
    nuisance = orthonormal_basis(indicators(labels))
    for _ in range(100):
        weights = residual_basis(rng.exponential(size=(48, 1)), nuisance)
        values = rng.standard_t(4, (voxels, 48, 1)) * rng.uniform(1, 3, 8)[labels, None]
        assert not harmful_design_effect(Scores(values), np.c_[nuisance, weights], weights, labels)


@pytest.mark.parametrize("term", ["vendor", "arm", "C(half)"])
def test_what_follows_from_the_strata_is_refused_as_with_a_term_for_them(rng, term):
    site = np.repeat(range(4), 10)
    table = pd.DataFrame({"site": np.array([*"abcd"])[site], "age": rng.uniform(20, 80, 40)})
    table = table.assign(vendor=np.array([*"ppqr"])[site], arm=[*"AB" * 15, *"C" * 10])
    table["half"] = site // 2
    values = rng.normal(30 + site, 1, (3, 3, 3, 40))
    for options in {"formula": f"y ~ age + {term} + site"}, {"strata": "site"}:
        with pytest.raises(InputError, match="collinear"):
            fit(table, values, **{"formula": f"y ~ age + {term}", "test": "age"} | options)
    assert fit(table, values, formula="y ~ age + site", strata="site").tests == ["age"]
    advised = fit(table[:30], values[..., :30], formula="y ~ age + arm", strata="site")
    assert abs(advised.array("coef-arm.B").mean()) < 0.2


def pairs(rng, count=24):
    """Pairs that differ widely, and in which the second is larger by 1."""
    pair, after = np.repeat(range(count), 2), np.tile([0, 1], count)
    table = pd.DataFrame({"pair": pair, "after": after, "group": np.array([*"ab"])[pair % 2]})
    values = rng.normal(100, 10, (3, 3, 3, count))[..., pair] + after
    return table, values + rng.normal(0, 0.3, values.shape)


def test_the_fit_has_a_mean_for_each_pair_where_scans_are_missing(rng):
    table, values = pairs(rng)
    values[0, :, :, 1:16:2] = np.nan
    values[0, 0, :, 0] = np.nan
    result = fit(table, values, formula="y ~ after + group", blocks="pair", max_missing=0.2)
    differences = np.nanmean(values[..., 1::2] - values[..., ::2], axis=-1)
    assert_allclose(result.array("coef-after"), differences, atol=1e-4)
    between = values[1:, ..., table["group"] == "b"] - values[1:, ..., table["group"] == "a"]
    assert_allclose(result.array("coef-group.b")[1:], between.mean(-1), atol=1e-3)


@pytest.mark.parametrize("model", ["l1", "huber", "tukey", "palmr"])
def test_a_robust_fit_compares_within_pairs(rng, model):
    """One scan is wrong, and most people have no second scan."""
    table, values = pairs(rng, 70)
    values[..., 3] -= 30
    kept = (table["pair"] < 20) | (table["after"] == 0)
    table, values = table[kept], values[..., kept]
    options = {"save_corrected": True} if model == "palmr" else {}
    result = fit(table, values, formula="y ~ after", blocks="pair", model=model, **options)
    assert_allclose(result.array("coef-after"), 1, atol=0.4)
    assert np.median(result.array("test-after_p")) <= 0.05
    if model == "palmr":
        assert np.median(np.abs(result.array("corrected") - values)[..., 4:40]) < 1e-3
    else:
        assert np.median(result.array("weights")[..., 4:]) > 0.9


def test_an_image_term_is_fitted_within_blocks(rng):
    block = np.repeat(range(10), 4)
    level = rng.normal(0, 5, (3, 3, 3, 10))[..., block]
    within = rng.normal(0, 1, level.shape)
    images = {"x": stack(50 + level + within), "y": stack(50 - level + 2 * within)}
    options = QUICK | {"formula": "y ~ x", "type": {"x": "scalar", "y": "scalar"}}
    result = voxstat.fit(pd.DataFrame({"block": block}), images=images, blocks="block", **options)
    assert_allclose(result.array("coef-x"), 2, atol=1e-3)


def test_mirror_contrasts_of_tensors_are_one_test_that_claims_no_direction(rng, files):
    fsl = files(mat=np.tile(np.eye(2), (10, 1)), con=[[1, -1]])
    fsl["fsl_con"].write_text('/ContrastName1 "a > b"\n/ContrastName2 b > a\n/Matrix\n1 -1\n-1 1')
    means = np.outer(np.tile([1, 1.2], 10), [1, 0, 0, 1, 0, 1]).ravel()
    values = 1e-3 * rng.normal(means, 0.05, (3, 3, 3, 120))
    result = fit(None, values, type="tensor-fsl", measures="md", report=True, **fsl)
    assert [test["label"] for test in result.run["tests"]] == ["c1 (a and b differ)"]
    assert result.array("test-c1_measure-md_p").max() <= 0.05
    assert result.array("test-c1_measure-md_z").max() < 0
    assert ">" not in (result.folder / "findings.tsv").read_text()

    def labels(**options):
        return [one["label"] for one in fit(None, values[..., ::6], **fsl, **options).run["tests"]]

    assert labels() == ["c1 (a > b)", "c2 (b > a)"]
    assert labels(alternative="two-sided") == ["c1 (a and b differ)"]
    assert labels(alternative="less")[0] == "c1 (the reverse of a > b)"


@pytest.mark.parametrize("model", ["mmglm", "huber", "palmr", "dirichlet"])
def test_arrays_refuse_a_subject_that_the_model_would_ignore(rng, model):
    x, y = rng.normal(size=12), rng.normal(size=(12, 1))
    with pytest.raises(InputError, match="would ignore subject="):
        voxstat.models.fit(Euclidean(1), x, y, model, subject=np.arange(12) // 2)


def test_arrays_take_a_subject_for_the_folds_that_choose_a_bandwidth(rng):
    x, y = rng.normal(size=24), rng.normal(size=(24, 1))
    fitted = voxstat.models.fit(Euclidean(1), x, y, "local", subject=np.arange(24) // 3)
    assert np.isfinite(fitted.base).all()
