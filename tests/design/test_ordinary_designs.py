"""Designs as users write them: their names, their limits, and the advice that they get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from runs import QUICK, stack
from scipy import stats

import voxstat
from voxstat.design.formula import parse_terms
from voxstat.design.matrix import build_design
from voxstat.errors import InputError
from voxstat.inference.adjusting import Adjusting
from voxstat.inference.planning import plan_test
from voxstat.inference.procedure import Procedure
from voxstat.io.files import distinct_slugs, slug
from voxstat.manifolds import Euclidean
from voxstat.messages import Log
from voxstat.models.data import Covariates
from voxstat.models.null_model import Hypothesis, Partition
from voxstat.models.registry import model_class
from voxstat.study.repeats import repeated_id_column
from voxstat.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::voxstat.errors.VoxstatWarning")
GRID = (3, 3, 3)


def table_of(**columns):
    cells = {name: [str(cell) for cell in values] for name, values in columns.items()}
    return Table("t.csv", None, cells, list(range(len(next(iter(cells.values()))))))


def design_of(text, table):
    return build_design(parse_terms(text, table.columns), table, {}, Log(quiet=True))


def fit(table, values, **options):
    return voxstat.fit(table, images=stack(values), **(QUICK | options))


def warned(result):
    return " ".join(result.run["warnings"])


@pytest.fixture
def files(tmp_path):
    def write(delimiter=" ", **matrices):
        for name, matrix in matrices.items():
            np.savetxt(tmp_path / name, matrix, "%g", delimiter)
        return {f"fsl_{name}": tmp_path / name for name in matrices}

    return write


@pytest.mark.parametrize("label", ["P{:02}", "{}", "10{:02}", "NDAR_INV{:X}"])
@pytest.mark.parametrize("other", ["event", "sex"])
def test_people_are_found_whatever_their_column_is_called(label, other):
    who = np.repeat(np.arange(1, 21), 3)
    others = {"event": np.tile([*"abc"], 20), "sex": who % 2}
    table = table_of(**{other: others[other]}, key=map(label.format, who))
    assert repeated_id_column(table, []) == "key"


@pytest.mark.parametrize("label", ["{}", "01-02-{:03}", "MS/{:03}", "1.{:02}"])
def test_people_are_found_when_their_ids_look_like_measurements(label):
    who = np.repeat(np.arange(10, 30), 3)
    keys, event = [label.format(number) for number in who], np.tile([*"abc"], 20)
    assert repeated_id_column(table_of(key=keys, event=event), []) == "key"
    assert repeated_id_column(table_of(event=event, key=keys, sex=who % 2), []) == "key"


def test_ids_are_named_before_an_age_at_baseline():
    who = np.repeat(np.arange(20), 3)
    table = table_of(age=who + 30, key=who + 1000, event=np.tile([*"abc"], 20))
    assert repeated_id_column(table, []) == "key"


def test_one_rescan_or_unknown_id_does_not_hide_the_people():
    keys = [f"P{row // 2}" for row in range(40)]
    event = ["pre", "post"] * 20
    assert repeated_id_column(table_of(event=[*event, "post"], key=[*keys, "P3"]), []) == "key"
    assert repeated_id_column(table_of(event=event, key=["n/a", *keys[1:]]), []) == "key"


def test_controls_matched_by_age_are_not_visits():
    age = np.repeat(np.arange(30, 60), 2)
    table = table_of(group=[0, 1] * 30, age=age, months=12.5 * age, decade=age // 10)
    assert repeated_id_column(table, ["group", "months"]) is None


@pytest.mark.parametrize("unknown", [2, 12])
def test_rows_without_an_id_are_not_one_person(rng, unknown):
    ids = ["n/a" if row < unknown else f"s{row:02}" for row in range(12)]
    table = pd.DataFrame({"participant_id": ids, "age": rng.normal(50, 9, 12)})
    result = fit(table, rng.normal(9, 1, (*GRID, 12)), formula="y ~ age")
    assert result.run["tests"][0]["units"] == 12


@pytest.mark.parametrize("rows", [24, 60, 300])
def test_sites_scanners_groups_and_ages_are_not_people(rng, rows):
    for _ in range(30):
        site = rng.integers(1, 13, rows)
        age = rng.integers(20, 60, rows)
        table = table_of(
            site=[f"site{number}" for number in site],
            code=site + 100,
            scanner=[f"model{number // 2}" for number in site],
            age=age,
            born=2020 - age,
            decade=age // 10,
            sex=rng.integers(2, size=rows),
            group=rng.integers(2, size=rows),
        )
        assert repeated_id_column(table, ["group"]) is None


def test_real_tables_of_single_scans_have_no_repeated_people(real_data):
    for path in real_data.glob("*/participants.csv"):
        frame = pd.read_csv(path, dtype=str).drop_duplicates("participant_id")
        assert repeated_id_column(table_of(**frame), []) is None, path


def test_the_advice_on_twins_finds_the_effect(rng):
    family = np.repeat(np.arange(30), [2] * 20 + [1] * 10)
    group = family % 2
    group[:4] = [0, 1, 0, 1]
    table = pd.DataFrame({"family": family, "group": group})
    values = rng.normal(9, 1, (*GRID, 30))[..., family] + rng.normal(3 * group, 1, (*GRID, 50))
    advice = warned(fit(table, values, formula="y ~ group", blocks="family"))
    assert "give them to --family" in advice
    for options in {"family": "family"}, {"model": "mixed", "family": "family"}:
        result = fit(table, values, formula="y ~ group", **options)
        assert result.array("test-group_p").max() <= 0.05


def test_one_patient_is_permuted(rng, files):
    patient = np.arange(25) == 0
    options = files(mat=np.c_[patient, ~patient], con=[[-1, 1]])
    values = rng.normal(50 - 20 * patient, 1, (*GRID, 25))
    result = fit(None, values, **options)
    assert_allclose(result.array("test-c1_p"), 1 / 25)


@pytest.mark.parametrize("conditions", [[[1], [-1]], np.eye(2)], ids=["palm", "redundant"])
def test_a_paired_design_as_csv_gives_the_paired_t(rng, files, conditions):
    mat = np.c_[np.repeat(conditions, 10, 0), np.tile(np.eye(10), (2, 1))]
    con = np.r_[[1, -1][: len(conditions[0])], np.zeros(10)]
    options = files(",", mat=mat, con=[con], grp=np.tile(np.arange(1, 11), 2))
    values = rng.normal(9, 1, (*GRID, 20))
    expected = stats.ttest_rel(values[..., :10], values[..., 10:], axis=-1).statistic
    result = fit(None, values, shuffle="permute", **options)
    assert_allclose(result.array("test-c1_stat"), expected, atol=1e-4)


def test_designs_that_cannot_carry_over_say_why(rng, files):
    group = np.arange(24) // 12
    mat = np.c_[1 - group, group]
    values = rng.normal(9 + 3 * group, 1, (*GRID, 24))
    for message, more in {
        "multi-level": {"grp": np.c_[-np.ones(24), group + 1]},
        "Leave out --fsl-grp": {"grp": group + 1},
        "EV1, EV2, EV3 of .* collinear": {"mat": np.c_[mat, np.ones(24)], "con": [[1, 0, 0]]},
    }.items():
        with pytest.raises(InputError, match=message):
            fit(None, values, **files(**{"mat": mat, "con": [[-1, 1]]} | more))
    assert fit(None, values, **files(mat=mat, con=[[-1, 1]])).array("test-c1_p").max() <= 0.05


def test_only_a_one_selects_a_contrast(rng, files):
    options = files(mat=np.tile(np.eye(3), (8, 1)), con=[[1, -1, 0], [0, 1, -1]], fts=[[1, 2]])
    result = fit(None, rng.normal(9, 1, (*GRID, 24)), **options)
    assert "only a 1 selects" in " ".join(result.run["notes"])
    assert_allclose(np.abs(result.array("test-f1_stat")), np.abs(result.array("test-c1_stat")))


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        (["40-65", "<65", ">65"], ("g.lt_65", "g.gt_65")),
        (["<65", ">65"], ("g.65",)),
        (["x", "♀", "♂"], ("g.female", "g.male")),
        (["पुरुष", "महिला"], ("g.महिला",)),
    ],
)
def test_levels_keep_their_meaning_in_names(levels, names):
    assert design_of("g", table_of(g=levels * 5)).names == names


def test_any_labels_get_distinct_names_that_fit(rng):
    for _ in range(100):
        start = "脑" * rng.integers(120)
        labels = list({start + "".join(rng.choice([*"aA<>/ ♀ि_"], 2)) for _ in range(12)})
        names = distinct_slugs(labels)
        assert len({name.casefold() for name in names}) == len(labels)
        assert all(len(name.encode()) < 230 and "/" not in name for name in names)
    assert slug("a" * 150) == "a" * 100


def test_long_names_pasted_spaces_and_other_case_run(rng, tmp_path):
    long = "脑" * 85
    levels = ["a", long + "一", long + "二"]
    table = pd.DataFrame({"Age": rng.normal(size=30), "लिंग": [*"fm"] * 15, long: levels * 10})
    formula = f"y\u00a0~\u00a0Age +\u200b लिंग + {long}"
    options = {"test": ["age", long], "cluster_z": 2, "out": tmp_path / "out"}
    result = fit(table, rng.normal(9, 1, (*GRID, 30)), formula=formula, **options)
    assert result.array("test-Age_p").shape == GRID
    assert len([name for name in result.run["tests"][1]["columns"] if "脑" in name]) == 2


def test_a_contrast_of_small_levels_is_not_given_other_sizes(rng):
    table = pd.DataFrame({"g": np.repeat([*"abc"], [10, 3, 15])})
    result = fit(table, rng.normal(9, 1, (*GRID, 28)), formula="y ~ g", contrast="d: g.b - g.c")
    assert "rests on about 4 of the scans" in warned(result) and "25" not in warned(result)


@pytest.mark.parametrize(
    "text",
    [
        "(a + b + c)**50",
        "(a:b)**99999999999",
        "*".join("abcdefghijklmnop"),
        "abs(" * 30 + "a" + ")" * 30,
        "a + " * 6000 + "a",
        "C(a)",
    ],
    ids=range(6),
)
def test_a_formula_past_a_limit_is_refused(text):
    with pytest.raises(InputError, match="limit"):
        design_of(text, table_of(a=range(10_000)))


def test_too_many_blocks_are_refused_with_advice_that_plans(rng):
    people = np.arange(100_000) // 2
    x = rng.normal(size=(len(people), 1))

    def plan(model, covariates, **levels):
        model, procedure = model_class(model)(), Procedure(100)
        adjusting = Adjusting(covariates, model, procedure, **levels)
        null = adjusting.null_model(Hypothesis.of_columns("x", "x", x, [0]))
        return plan_test(null, model, Euclidean(1), procedure)

    for option in ("blocks", "strata"):
        with pytest.raises(InputError, match=r"limit.*--model mixed"):
            plan("mmglm", Covariates(x), **{option: Partition("person", people)})
    assert plan("mixed", Covariates(x, subject=people)).shuffles.units == 50_000
