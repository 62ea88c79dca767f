"""No name, ID, date or path is in any file but those that are said to be about single people."""

import base64
import contextlib
import gzip
import json
import re
import shutil
import tarfile
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from matplotlib.text import Text

import voxstat
from voxstat.design.aliases import aliases_of
from voxstat.models.registry import MODELS
from voxstat.report import figures
from voxstat.results.migrations import upgraded
from voxstat.tables.table import Table

PEOPLE, VISITS, SHAPE = 20, 3, (4, 4, 3)
# A name, an ID, the year of every birthday and of every scan, a folder, and a code for no value.
PLANTED = re.compile(rb"Quenneville|MRN77|1931-0|2087-0|st-jude-ward|declined-to-say", re.I)
OF_PEOPLE = {"checks.html", "design.tsv", "scans.tsv", "subjects.tsv", "scores.tsv", "held-out.tsv"}
AGE = "y ~ I((scanned - born) / 365.25)"
RUNS = {model: {"model": model, "formula": AGE} for model in MODELS} | {
    "mixed": {"formula": "y ~ scanned + (1 | participant_id)"},
    "mixed-nonlinear": {"model": "mixed-nonlinear", "formula": "y ~ scanned", "time": "scanned"},
    "dirichlet": {"model": "dirichlet", "formula": AGE, "iterations": 100, "permutations": 0},
    "strata": {"formula": "y ~ visit", "strata": "participant_id", "subject": None},
    "people as a factor": {"formula": "y ~ visit + name", "subject": None},
    "pairs as a factor": {"formula": "y ~ visit + twins", "test": "visit"},
    "between regions": {
        "model": "rcca",
        "formula": "y ~ x",
        "mask": ["y={mask}", "x={mask}"],
        "type": ["y=scalar", "x=scalar"],
        "subject": None,
    },
    "from a region": {"model": "kernel", "formula": "visit ~ x", "type": "x=scalar"},
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """A study in which the second person's first scan, in line 5, fits badly."""
    folder = tmp_path_factory.mktemp("st-jude-ward")
    rng = np.random.default_rng(0)
    rows = []
    for person, visit in np.ndindex(PEOPLE, VISITS):
        row = {
            "participant_id": f"MRN77{person:02}",
            "name": f"Quenneville {person}",
            "born": f"1931-0{1 + person % 9}-{person + 9:02}",
            "scanned": f"2087-0{1 + 3 * visit}-{person + 9:02}",
            "visit": visit,
            "twins": f"Quenneville-{person // 2}",
        }
        for image in "yx":
            noise = 0.2 if (person, visit) == (1, 0) else 0.02
            scan = nib.Nifti1Image(rng.normal(1 + 0.03 * visit, noise, SHAPE), np.eye(4))
            scan.header["descrip"] = row["name"]
            row[image] = f"Quenneville{person}-{visit}{image}.nii.gz"
            nib.save(scan, folder / row[image])
        rows.append(row)
    nib.save(nib.Nifti1Image(np.ones(SHAPE), np.eye(4)), folder / "mask.nii.gz")
    pd.DataFrame(rows).to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


@pytest.fixture(autouse=True)
def figures_as_their_text(monkeypatch):
    """No search can read the pixels of a PNG, but the SVG beside it has the same words."""

    def words(figure):
        return " ".join(text.get_text() for text in figure.findobj(Text)).encode()

    monkeypatch.setattr(figures, "_svg", words)


def fit(table, out, **options):
    mask = table.with_name("mask.nii.gz")
    usual = {"type": "scalar", "subject": "participant_id", "permutations": 100, "jobs": 1}
    masks = [one.format(mask=mask) for one in options.pop("mask", ["{mask}"])]
    private = {"mask": masks, "missing": "declined-to-say", "background": mask, "out": out}
    return voxstat.fit(
        table, quiet=True, accept=["within-between", "repeated-ids"], **private, **usual | options
    )


def layers(content):
    """The content, and all that is compressed or embedded in it."""
    yield content
    for unpack in (gzip.decompress, zlib.decompress):
        with contextlib.suppress(OSError, EOFError, zlib.error):
            yield unpack(content)
    for embedded in re.findall(rb"[A-Za-z0-9+/]{24,}={0,2}", content):
        with contextlib.suppress(ValueError):
            yield from layers(base64.b64decode(embedded))


def found(path, pattern=PLANTED):
    return {hit for layer in layers(path.read_bytes()) for hit in pattern.findall(layer)}


def leaks(folder, pattern=PLANTED):
    names = [str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()]
    shared = [name for name in names if name not in OF_PEOPLE and not name.startswith("model/")]
    assert {"report.html", "run.json"} <= set(shared)
    hits = {
        name: found(folder / name, pattern) or pattern.findall(name.encode()) for name in shared
    }
    return {name: words for name, words in hits.items() if words}


@pytest.mark.parametrize("run", RUNS)
def test_shared_files_give_nobody_away(table, tmp_path, run):
    folder = fit(table, tmp_path / "st-jude-ward-out", **RUNS[run]).folder
    assert not leaks(folder)
    assert b"st-jude-ward" in found(folder / "checks.html")
    assert "could not be drawn" not in (folder / "checks.html").read_text()


def test_the_report_gives_a_scan_s_line_and_the_checks_its_name(table, tmp_path):
    result = fit(table, tmp_path / "out", formula=AGE)
    report, checks = ((result.folder / name).read_text() for name in ("report.html", "checks.html"))
    assert "1 image fits unusually badly: line 5." in report
    assert 'href="checks.html"' in report
    assert "They can hide an effect" in report
    assert "MRN7701 (line 5)" in checks
    assert "the scan that fits worst" in checks
    assert not list(result.folder.glob("figures/worst*"))
    assert list(result.table("subjects")) == ["subject", "visits", "participant_id", "born"]


def test_a_folder_opens_without_its_private_files(table, tmp_path):
    result = fit(table, tmp_path / "out", formula=AGE, report=False)
    assert result.run["inputs"]["table"]["path"] == str(table)
    shutil.rmtree(result.folder / "model")
    shared = voxstat.Result(result.folder)
    assert shared.run["inputs"]["table"]["path"] == "(withheld)"
    assert shared.run["tests"] == result.run["tests"]
    assert shared.array("mask").all()
    findings = (result.folder / "findings.tsv").read_text()
    assert "Use the original folder" in run_cli("report", result.folder).output
    assert (result.folder / "findings.tsv").read_text() == findings


def test_levels_that_are_ids_are_named_by_their_lines_and_still_predicted(table, tmp_path):
    formula = "y ~ visit + participant_id"
    result = fit(table, tmp_path / "out", formula=formula, subject=None, test="visit", report=False)
    assert result.table("design")["participant_id.line5"].tolist() == [0] * 3 + [1] * 3 + [0] * 54
    assert run_cli("predict", result.folder, table, "-o", tmp_path / "predicted").exit_code == 0
    extracted = result.extract(atlas=table.with_name("mask.nii.gz"))
    assert list(extracted["participant_id"]) == list(pd.read_csv(table)["participant_id"])


@pytest.mark.parametrize(
    ("people", "levels", "are_ids"),
    [
        (range(4), range(4), True),
        (range(20), [*range(19), 0], True),  # two share a name
        (None, [*range(10)] * 2, True),  # no column of IDs is known
        (range(30), [*range(10)] * 3, False),
        (range(4), [0, 0, 1, 1], False),
        ([0] * 12 + [1] * 12, [*range(12)] * 2, False),  # conditions
    ],
)
def test_levels_count_as_ids_only_if_they_hold_very_few_people(people, levels, are_ids):
    labels = np.array(levels).astype(str)
    columns = {"id": list(map(str, people))} if people else {}
    rows = Table("table", Path(), columns, list(range(len(labels))))
    assert bool(aliases_of(labels, rows, None)) == are_ids


def test_a_note_on_an_fsl_design_does_not_name_its_file(table, tmp_path):
    mat, con = table.with_name("design.mat"), table.with_name("design.con")
    np.savetxt(mat, [[1, row % 2, 1 - row % 2] for row in range(PEOPLE * VISITS)])
    np.savetxt(con, [[0, 1, -1]])
    options = {"fsl_mat": mat, "fsl_con": con, "images": "{y}", "subject": None, "report": False}
    folder = fit(table, tmp_path / "out", **options).folder
    assert "the other EVs already span" in (folder / "run.json").read_text()
    assert not found(folder / "run.json")


def test_an_old_record_loses_the_date_of_an_onset(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released/format-3/study.tar.xz") as archive:
        record = json.load(archive.extractfile("results/mixed-nonlinear/run.json"))
    record["model"]["description"] = "counted from an onset at 2087-02-20 (no priors)"
    assert "an onset at a given date (" in upgraded(record)["model"]["description"]


@pytest.mark.parametrize("release", ["format-1", "format-2", "format-3"])
def test_a_new_report_takes_people_out_of_an_old_folder(release, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released" / release / "study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    # The one with the most files has a report, if any has.
    folder = max((tmp_path / "results").iterdir(), key=lambda one: len(list(one.rglob("*"))))
    people = re.compile(rb"sub-0\d\d|participants\.csv")
    before = voxstat.Result(folder).run
    assert found(folder / "run.json", people)
    assert run_cli("report", folder).exit_code == 0
    assert not leaks(folder, people)
    after = voxstat.Result(folder).run
    assert all(after[key] == before[key] for key in ("inputs", "command", "notes", "settings"))
