"""Tables as people save them, formulas, and FSL's design files."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from helpers import refused
from images import load, save
from numpy.testing import assert_allclose

import voxstat
from voxstat.design.formula import parse_terms
from voxstat.design.matrix import build_design
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.tables.columns import read_groups
from voxstat.tables.reading import from_frame, read_table

AGES = [23.5, 41.25, 37, 62.75, 55.5, 29, 70.25, 48, 33.5, 66, 51.75, 44]
SITES = ["Zürich", "São Paulo", "Oslo"] * 4
ROWS = [["participant_id", "age at scan", "sex", "site", "dti"]] + [
    [f"{row:03d}", f"{age:g}", "FM"[row % 2], site, f"scans/{row:03d} dti.nii"]
    for row, (age, site) in enumerate(zip(AGES, SITES, strict=True))
]
TERMS = "age at scan + sex + site"
EXPECTED = np.column_stack(
    [AGES, np.arange(12) % 2, np.arange(12) % 3 == 1, np.arange(12) % 3 == 0]
)


def text(separator=",", end="\n", cell=lambda value: value):
    return "".join(separator.join(map(cell, row)) + end for row in ROWS)


def decimal_comma(value):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", value)


def design_of(table, terms=TERMS, log=None):
    return build_design(parse_terms(terms, table.columns), table, {}, log or Log())


def read(tmp_path, content, log=None):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, re.findall(r"\w+", f"dti ~ {TERMS}"), log or Log())


def assert_is_the_clean_table(table):
    design = design_of(table)
    assert design.names == ("age_at_scan", "sex.M", "site.São_Paulo", "site.Zürich")
    assert_allclose(design.matrix(12), EXPECTED)
    assert read_groups(table, "participant_id")[0][7] == "007"
    assert table.cells("dti")[7] == "scans/007 dti.nii"


SAVED = {
    "clean": text(),
    "tabs": text("\t"),
    "bars": text("|"),
    "semicolons and decimal commas": text(";", cell=decimal_comma),
    "tabs and decimal commas": text("\t", cell=decimal_comma),
    "quoted decimal commas": text(cell=lambda value: f'"{decimal_comma(value)}"'),
    "spaces and quotes": text(" ", cell=lambda value: f'"{value}"'),
    "declared separator": "sep=;\n" + text(";"),
    "windows line ends": text(end="\r\n"),
    "mac line ends": text(end="\r"),
    "no last line end": text()[:-1],
    "blank rows": "\n" + text(end="\n\n,,,,\n"),
    "empty columns": text(end=",,\n"),
    "title": "Study of age and sex\n\n" + text(),
    "padded title": "Cohort,2024,,,\n" + text(),
    "stray spaces": text(cell=lambda value: f" {value}\u00a0 "),
    "capitals in the header": text().replace("sex", "Sex"),
    "words in the header": text().replace("participant_id", "Participant ID"),
    "a stray zero byte": "Study\n" + text().replace("Oslo", "Oslo\0", 1),
    "excel text": text(cell=lambda value: f'="{value}"'),
    "note over two lines": text(end=',"seen\ntwice"\n'),
    **{
        encoding: text().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_saved_another_way_gives_the_same_design(tmp_path, way):
    assert_is_the_clean_table(read(tmp_path, SAVED[way]))


def test_a_spreadsheet_gives_the_same_design(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    sheet = book.active
    for row in (["Cohort"], [], ROWS[0], *([int(r[0]), float(r[1]), *r[2:]] for r in ROWS[1:])):
        sheet.append(row)
    for (cell,) in sheet["A4:A15"]:
        cell.number_format = "000"
    sheet.row_dimensions[6].hidden = True
    book.save(tmp_path / "table.xlsx")
    with refused("hidden-rows", match="line 6 is hidden"):
        read_table(tmp_path / "table.xlsx", ["dti"], Log())
    log = Log(accept=("hidden-rows",))
    assert_is_the_clean_table(read_table(tmp_path / "table.xlsx", ["dti"], log))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("41.25", "4l.25"), r"'4l.25' in line 3 \(001\)"),
        (text().replace("41.25,M", "41.25,m "), r"'M' and 'm'.*line 3"),
        (text().replace("41.25", "41,25"), "line 3 has more cells"),
        (text(";").replace("41.25", "41,25"), "mixes decimal points and commas"),
        (text(";", cell=lambda x: re.sub(r"^([1-9]\d)(\.\d+)?$", r"\1,125", x)), "thousands mark"),
        (text(cell=lambda x: re.sub(r"^([1-9][\d.]+)$", r"\1 y", x)), "without units"),
        (text().replace("scans/008", '"scans/008'), "quotation mark in line 10"),
        (text().replace("site", "sex"), "two columns named 'sex'"),
        (text().replace("site", "sites"), "Did you mean 'sites'"),
        (text().replace(",F,", ",M,"), "'sex' is the same in every row"),
        (text().splitlines()[0], "needs a header line and one row"),
        (text()[:200].encode() + text()[200:].encode("cp1252"), "mixes encodings"),
        (text().encode("utf-16")[:-1], "is damaged"),
        ("", "needs a header line"),
        (b"\xd0\xcf\x11\xe0 an old spreadsheet", "Save it as CSV"),
        (b"PK\x03\x04 cut short", "(?i)save it as CSV"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        design_of(read(tmp_path, content))


@pytest.fixture
def frame(rng):
    numbers = {name: rng.uniform(1, 9, 40) for name in "abc"}
    return pd.DataFrame(numbers | {"g": list("xy") * 20, "h": list("uuvvw") * 8})


@pytest.mark.parametrize(
    "terms",
    [
        "a * g",
        "g * h",
        "a * b * c",
        "g + a:g",
        "g / h",
        "a:b + a:c + a:b:c",
        "(a + b + g)**2",
        "log(a) + I(b / c) + I((a - 2)**2)",
        "poly(a, 3) * g",
        "bs(a, df=5) + scale(b) + center(c)",
    ],
)
def test_a_formula_spans_what_formulaic_gives(frame, terms):
    ours = sm.add_constant(design_of(from_frame(frame), terms).matrix(40))
    theirs = np.asarray(model_matrix(terms, frame))
    assert ours.shape == theirs.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-7)


def test_a_caret_is_a_power_as_in_r(frame):
    assert_allclose(design_of(from_frame(frame), "I(a^2 + 1)").matrix(40)[:, 0], frame.a**2 + 1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + a**2", r"I\(age\*\*2\)"),
        ("a + log(a)^2", r"I\(age\*\*2\)"),
        ("a - 1", "intercept"),
        ("a + (1 | g)", "a random term stands in brackets"),
        ("log(a - 5)", "not a finite number in lines"),
        ("poly(a, 2.5)", "whole number"),
        ("log(g)", "should hold numbers"),
        ("a +", "Cannot read"),
        ("a + b + I(a + 2 * b) + c", r"columns a, b, a_\+_2_times_b are collinear"),
    ],
)
def test_a_mistaken_formula_is_explained(frame, terms, message):
    with pytest.raises(InputError, match=message):
        design_of(from_frame(frame), terms)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "{open('made', 'w')}",
        "I(a + open('made', 'w').write('x'))",
        "a.tofile('made')",
        "I([a for a in b])",
    ],
)
def test_a_formula_runs_no_code(frame, tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="not allowed"):
        design_of(from_frame(frame), f"a + {code}")
    assert not list(tmp_path.iterdir())


def test_rank_is_judged_after_scaling(frame):
    frame = frame.assign(icv=1.5e12 + 1e11 * frame.b, dose=1e-9 * frame.c)
    assert design_of(from_frame(frame), "g + icv + dose").names == ("g.y", "icv", "dose")


def write_vest(path, matrix, rows="NumPoints"):
    header = (
        f"/ContrastName1\tA > B\n/NumWaves\t{len(matrix[0])}\n/{rows}\t{len(matrix)}\n\n/Matrix"
    )
    np.savetxt(path, matrix, header=header, comments="", fmt="%.8e", newline=" \n")
    return path


@pytest.fixture
def randomise(tmp_path, rng):
    """Three group means and a covariate, as FSL's Glm lays them out."""
    design = np.column_stack([np.tile(np.eye(3), (6, 1)), np.repeat([-1, 0, 1], 6)])
    contrasts = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [-1, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0]])
    options = {
        "images": save(tmp_path / "all.nii.gz", rng.normal(0.3, 1, (3, 3, 2, 18))),
        "fsl_mat": write_vest(tmp_path / "design.mat", design),
        "fsl_con": write_vest(tmp_path / "design.con", contrasts, "NumContrasts"),
        "fsl_fts": write_vest(tmp_path / "design.fts", [[1, 1, 1, 0, 0]], "NumContrasts"),
    }
    return design, contrasts, options | {"type": "scalar", "report": False, "quiet": True}


def test_an_fsl_design_gives_the_statistics_of_statsmodels(randomise):
    design, contrasts, options = randomise
    result = voxstat.fit(permutations=200, **options)
    model = sm.OLS(load(options["images"])[1, 2, 0], design).fit()
    ours = [result.array(f"test-c{number}_stat")[1, 2, 0] for number in range(1, 6)]
    assert_allclose(ours, model.t_test(contrasts).tvalue, rtol=1e-4)
    assert_allclose(
        result.array("test-f1_stat")[1, 2, 0], model.f_test(contrasts[:2]).fvalue, rtol=1e-4
    )
    positive = result.array("test-c1_stat") > 1
    assert (
        result.array("test-c1_p")[positive].max() < 0.5 < result.array("test-c3_p")[positive].min()
    )


def test_fsl_blocks_are_those_of_a_column(randomise, tmp_path):
    blocks, options = np.arange(18) // 3 + 1, randomise[2] | {"fsl_fts": None, "permutations": 50}
    write_vest(options["fsl_con"], [[1, -1, 0, 0]], "NumContrasts")
    from_file = voxstat.fit(fsl_grp=write_vest(tmp_path / "design.grp", blocks[:, None]), **options)
    from_column = voxstat.fit(pd.DataFrame({"block": blocks}), blocks="block", **options)
    assert_allclose(from_file.array("test-c1_p"), from_column.array("test-c1_p"))
    assert np.any(from_file.array("test-c1_p") != voxstat.fit(**options).array("test-c1_p"))


@pytest.mark.parametrize(
    ("option", "matrix", "message"),
    [
        ("fsl_con", [[1, -1, 0]], "design.con has 3 columns where 4"),
        ("fsl_con", [[0, 0, 0, 0]] * 5, "row of zeros"),
        ("fsl_fts", [[0, 0, 0, 0, 0]], "selects no contrast"),
        ("fsl_mat", np.ones((18, 4)), "design.mat are collinear"),
        ("fsl_mat", np.vander(np.arange(17), 4), "all.nii.gz.*17 rows"),
    ],
)
def test_fsl_files_that_do_not_fit_are_named(randomise, option, matrix, message):
    write_vest(randomise[2][option], matrix)
    with pytest.raises(InputError, match=message):
        voxstat.fit(**randomise[2])


def test_a_cell_that_equals_a_name_does_not_make_its_row_the_header(tmp_path):
    (tmp_path / "t.csv").write_text("id,age,smoker\na,31,n\nb,45.5,y\nc,52,n\nd,60,y\n")
    table = read_table(tmp_path / "t.csv", ["y", "agee"], Log())
    assert table.cells("id") == [*"abcd"]
