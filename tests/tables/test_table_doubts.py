"""Cells and rows that would give a wrong result are refused, and sound ones are not."""

import re

import openpyxl
import pandas as pd
import pytest
from helpers import refused

from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.tables.columns import read_variable
from voxstat.tables.far_values import far_values
from voxstat.tables.reading import from_frame, read_table
from voxstat.tables.units import with_units

AGES = list(range(20, 80, 2))
DATES = [f"2020-{month:02}-13" for month in range(1, 13)]


def read(cells, use="bare"):
    table = from_frame(pd.DataFrame({"x": cells}))
    table = with_units(table, [], ["x"] if use == "bare" else [], log := Log())
    read_variable(table, "x", use, log)
    return log


def read_text(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return read_table(tmp_path / "t.csv", ["age", "score"], Log())


@pytest.mark.parametrize("use", ["bare", "number"])
@pytest.mark.parametrize(
    ("sound", "codes"),
    [
        ([*range(1, 11)] * 3, [777, 999]),
        ([*range(8, 21)] * 2, [-1, -3]),
        *((AGES, codes) for codes in ([-9], [888], [99999], [-999, 999], [450])),
        ([1, 2] * 9, [999]),
        ([1, 2] * 19, [9]),
        ([step / 4 for step in range(-9, 10)], [-99]),
    ],
)
def test_every_far_code_is_named(sound, codes, use):
    with refused("missing-code") as refusal:
        read(sound + codes, use)
    assert re.findall(r"--missing (\S+)", str(refusal.value)) == list(map(str, codes))


@pytest.mark.parametrize("placeholder", ["1900-01-01", "1970-01-01", "9999-12-31"])
def test_a_placeholder_among_dates_is_named_by_its_line(placeholder):
    with refused("missing-code", match=f"'{placeholder}' in line 13,"):
        read([*DATES, placeholder])


@pytest.mark.parametrize("levels", [["F", "M"], [1, 2]])
def test_a_code_is_refused_as_a_level(levels):
    with refused("missing-code", match="'999' in lines 19, 20"):
        read(levels * 9 + [999] * 2, "factor")


def test_true_extremes_are_not_far(rng):
    for rows in (12, 40, 200) * 15:
        for values in (
            rng.lognormal(1, 1.8, rows),
            rng.exponential(5, rows).round(),
            rng.negative_binomial(0.4, 0.2, rows),
            rng.normal(2, 4, rows).round(),
            rng.integers(0, 2, rows) * rng.gamma(1, 10, rows),
            rng.choice([0, 1, 3, 9], rows),
            rng.choice([0, 5, 10, 500], rows),
            rng.lognormal(4.3, 0.6, rows).round().clip(0, 300),
            30 - rng.geometric(0.3, rows),
        ):
            assert not far_values(values.astype(float)).any(), values


@pytest.mark.parametrize(
    "cells",
    [
        ["950", "1.140", "1.020"],
        [f"20{month:02}13" for month in range(1, 9)],
        [f"{day}0220" for day in range(7, 15)],
        [f"2020{month:02}" for month in range(1, 9)],
    ],
)
def test_numbers_in_another_notation_are_refused(cells):
    with refused("misread-numbers", match="in lines"):
        read(cells)


def test_a_few_short_dates_are_no_factor_unless_they_are_declared_one():
    cells = ["13/01/20", "13/06/20", "13/01/21"] * 4
    with pytest.raises(InputError, match=r"without a century.*write C\(x\)"):
        read(cells)
    assert not read(cells, "factor").warnings


@pytest.mark.parametrize("use", ["bare", "factor"])
@pytest.mark.parametrize("levels", ["M Male F", "Male male F", "y Yes No", "patient patinet x"])
def test_two_spellings_of_a_level_are_refused(levels, use):
    with refused("same-level", match="in lines"):
        read(levels.split() * 4, use)


@pytest.mark.parametrize(
    "levels",
    [
        "male female",
        "A B AB O",
        "A B C Control",
        "AA Aa aa",
        "typical atypical",
        "siteA siteB",
        "sitea siteb",
        "smoker nonsmoker",
        "M MCI AD",
        "1 2 3 9",
        "1.5 7",
        "north south 007",
    ],
)
def test_levels_that_differ_are_accepted(levels):
    assert not read(levels.split() * 4, "factor").warnings


def test_a_long_label_is_named_by_its_line():
    with pytest.raises(InputError, match=r"line 2 has more than 300 .*'bbb"):
        read(["a", "b" * 301, "a"])


def test_a_row_that_lost_a_cell_is_refused_but_not_one_that_ends_early(tmp_path):
    with refused("short-rows", match="line 3 has fewer"):
        read_text(tmp_path, "id,age,score\na,50,28\nb,27\nc,61,30\n")
    table = read_text(tmp_path, "id,age,lesion\na,50,a.nii\nb,27\nc,61,c.nii\n")
    assert table.cells("lesion") == ["a.nii", "", "c.nii"]


def test_data_above_the_header_is_refused_but_not_a_description(tmp_path):
    rest = "id,age,score\nb,27,28\nc,61,30\n"
    with refused("unread-rows", match="line 1 looks like data"):
        read_text(tmp_path, "a,50,28\n" + rest)
    assert len(read_text(tmp_path, "Person,Years,Points\n" + rest)) == 2


def test_a_second_sheet_is_refused_only_if_it_has_the_same_columns(tmp_path):
    book = openpyxl.Workbook()
    other = book.create_sheet("controls")
    for row in (["id", "age"], ["a", 50]):
        book.active.append(row)
    other.append(["Notes"])
    book.save(tmp_path / "t.xlsx")
    assert len(read_table(tmp_path / "t.xlsx", ["age"], Log())) == 1
    other.append(["id", "age"])
    book.save(tmp_path / "t.xlsx")
    with refused("unread-rows", match="'controls' has the same columns"):
        read_table(tmp_path / "t.xlsx", ["age"], Log())
