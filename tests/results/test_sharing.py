"""No name, ID, date or path is in any file but those that are said to be about single people."""

import base64
import contextlib
import gzip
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
from voxstat.models.registry import MODELS
from voxstat.report import figures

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


def test_levels_that_are_ids_are_named_by_their_lines_and_still_predicted(table, tmp_path):
    formula = "y ~ visit + participant_id"
    result = fit(table, tmp_path / "out", formula=formula, subject=None, test="visit", report=False)
    assert result.table("design")["participant_id.line5"].tolist() == [0] * 3 + [1] * 3 + [0] * 54
    assert run_cli("predict", result.folder, table, "-o", tmp_path / "predicted").exit_code == 0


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
