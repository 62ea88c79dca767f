"""Ordinary tables that are easy to misread: dates, units, other programs' habits, size."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from images import load, save
from numpy.testing import assert_allclose

import voxstat
from voxstat.commands.predict import write_predictions
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.options.results import Predicting
from voxstat.tables.columns import read_numbers, read_variable
from voxstat.tables.reading import from_frame, read_table
from voxstat.tables.units import as_fitted, with_units

AGES = list(range(20, 80, 2))
DAYS = np.array([0, 3, 21, 50, 51, 200, 366, 400, 730, 1000, 1100, 1461])
DATES = [datetime(2020, 1, 10) + timedelta(int(days)) for days in DAYS]


def column(cells, name="x"):
    return from_frame(pd.DataFrame({name: cells}))


def notes_of(cells):
    read_variable(column(cells), "x", "bare", log := Log())
    return " ".join(log.notes)


def numbers_of(table):
    return read_numbers(with_units(table, ["x"], [], Log()), "x")


def read(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    return read_table(tmp_path / "t.txt", ["age"], Log())


def test_spreadsheet_errors_are_missing():
    errors = [*openpyxl.cell.cell.ERROR_CODES, "#SPILL!", "#WERT!", "#¡VALOR!", "Err:502", "####"]
    assert column(["#1", "#a", "Nat", *errors]).missing_rows("x") == [*range(3, 3 + len(errors))]


def test_a_dash_beside_a_plus_is_a_level():
    assert column(["+", "-", ""]).missing_rows("x") == [2]
    assert column(["F", "-", "M"]).missing_rows("x") == [1]
    assert not as_fitted(column(["-"]), {}, {"x": ["+", "-"]}).missing_rows("x")


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d",
        "%Y%m%d.0",
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%m%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %I:%M %p",
        "%Y%m%d%H%M%S",
    ],
)
def test_dates_become_days(form):
    assert_allclose(numbers_of(column([date.strftime(form) for date in DATES])), DAYS)


def test_dates_and_durations_of_pandas_and_excel(tmp_path):
    pd.DataFrame({"x": DATES}).to_excel(tmp_path / "t.xlsx")
    assert_allclose(numbers_of(read_table(tmp_path / "t.xlsx", ["x"], Log())), DAYS)
    assert_allclose(numbers_of(column(pd.to_datetime(DATES) + pd.Timedelta("6h"))), DAYS + 0.25)
    assert_allclose(numbers_of(column(pd.to_timedelta(DAYS - 1.5, "D"))), DAYS - 1.5)


def test_date_columns_share_an_origin():
    table = from_frame(pd.DataFrame({"scan": DATES, "birth": ["2019-01-10"] * 12}))
    table = with_units(table, ["scan", "birth"], [], Log())
    assert_allclose(read_numbers(table, "scan") - read_numbers(table, "birth"), DAYS + 365)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2020", "03/04/2020"], "day or the month"),
        (["13/02/2020", "02/13/2020"], "one order"),
        (["13/02/20", "14/02/20"], "century"),
        (["20200110", "20200111", "99999999"], "'99999999' in line 3"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        numbers_of(column(cells))


def test_a_fit_on_dates_predicts_from_the_same_origin(tmp_path, rng):
    values = 0.5 - 1e-4 * DAYS + rng.normal(0, 1e-5, (2, 2, 2, 12))
    result = voxstat.fit(
        pd.DataFrame({"date": [int(f"{date:%Y%m%d}") for date in DATES]}),
        formula="fa ~ date",
        images=save(tmp_path / "all.nii.gz", values),
        out=tmp_path / "out",
        **{"type": "scalar", "permutations": 0, "report": False, "jobs": 1},
    )
    assert "days since 2020-01-10" in " ".join(result.run["notes"])
    assert_allclose(result.array("coef-date"), -1e-4, rtol=1e-3)
    (tmp_path / "new.csv").write_text("id,Date\nnew,2021-01-10\n")
    write_predictions(
        Predicting(results=tmp_path / "out", table=tmp_path / "new.csv", out=tmp_path / "new")
    )
    assert_allclose(load(tmp_path / "new/new.nii.gz"), 0.5 - 366e-4, atol=2e-5)


@pytest.mark.parametrize("unit", ["%", " mg", "mg/kg", " days"])
def test_the_advice_on_units_gives_numbers(unit):
    cells = [f"{dose}{unit}" for dose in (0, 25, 50)] * 4
    assert "write I(x)" in notes_of(cells)
    assert_allclose(numbers_of(column(cells)), [0, 25, 50] * 4)


def test_new_rows_in_another_unit_are_refused():
    units = with_units(column(["0 mg", "20 mg"]), ["x"], [], Log()).units
    with pytest.raises(InputError, match="numbers in mg"):
        read_numbers(as_fitted(column(["1 g"]), units, {}), "x")


def test_decimal_commas_in_one_column_cast_doubt_on_points_in_another(tmp_path):
    with pytest.raises(InputError, match="thousands mark"):
        numbers_of(read(tmp_path, "age\tx\n59,7\t950\n61\t1.140\n"))
    assert_allclose(numbers_of(read(tmp_path, "age\tx\n59.7\t2\n61\t1.140\n")), [2, 1.14])


def test_a_capped_age_is_not_advised_to_be_a_factor():
    with pytest.raises(InputError, match=r"'89\+'") as refusal:
        notes_of([*AGES, "89+"])
    assert "C(x)" not in str(refusal.value)


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize(
    "text",
    [
        "id|age|fa \\\na|20|a.nii \\\nb|31|b.nii\n",
        '"id"|"age"|"fa"\n"1"|"a"|20|"a.nii"\n"2"|"b"|31|"b.nii"\n',
    ],
    ids=["afni", "r"],
)
def test_the_tables_of_afni_and_r(tmp_path, text, separator):
    table = read(tmp_path, text.replace("|", separator))
    assert table.cells("age") == ["20", "31"]
    assert table.cells("fa") == ["a.nii", "b.nii"]


@pytest.mark.parametrize(
    ("parts", "limit"),
    [
        (("id,age\n", "a,1\n", 250_001), "250,000 rows"),
        (("id", ",a", 20_001), "20,000 columns"),
        (("id,age\na,", "1", 100_001), "line 2 has more than 100,000 characters in a cell.*'111"),
        (("id,age\na,", "1", 200_000), "line 2 near '111"),
        (("id,", "a", 1_001), "column's name"),
    ],
)
def test_a_table_past_a_limit_is_refused(tmp_path, parts, limit):
    start, repeated, times = parts
    with pytest.raises(InputError, match=limit):
        read(tmp_path, start + repeated * times + "\nb,2\n")


def test_a_spreadsheet_that_would_fill_memory_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in range(1, 1000):
        book.active.cell(row, 1, row)
    book.active["XFD1"] = 1
    book.save(tmp_path / "far.xlsx")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/styles.xml", "<xf/>" * 400_000)
    with zipfile.ZipFile(tmp_path / "empty.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<row/>" * 2_100_000)
    for name in ("far.xlsx", "packed.xlsx", "empty.xlsx"):
        with pytest.raises(InputError, match="the limit"):
            read_table(tmp_path / name, [], Log())


def test_a_damaged_spreadsheet_is_refused_or_read_right(tmp_path, rng):
    path = tmp_path / "t.xlsx"
    pd.DataFrame({"x": AGES}).to_excel(path, index=False)
    content = path.read_bytes()
    for at in rng.integers(4, len(content), 15):
        for damaged in (content[:at], content[:at] + b"?" + content[at + 1 :]):
            path.write_bytes(damaged)
            try:
                table = read_table(path, ["x"], Log())
            except InputError:
                continue
            assert_allclose(numbers_of(table), AGES)
