"""Every page's `sh` and `python` blocks run, in order and as written, in a new folder."""

import re
import shlex
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import make_cohort, run_cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def stand_in_for_ixi():
    table = make_cohort("ixi", "warp-ants")
    pd.read_csv(table).rename(columns={"image": "warp"}).to_csv(table, index=False)


def randomise_files():
    rows = pd.read_csv(make_cohort(".", "scalar"))
    nib.save(nib.concat_images(list(rows["image"])), "all_FA.nii.gz")
    groups = pd.get_dummies(rows["group"]).to_numpy(float)
    for name, matrix in [("design.mat", groups), ("design.con", [[1, -1], [-1, 1]])]:
        np.savetxt(name, matrix, header="/NumWaves 2\n/Matrix", comments="")


# What a page assumes that its reader has.
GIVEN = {
    "README": stand_in_for_ixi,
    "from-randomise": randomise_files,
    "api": lambda: make_cohort("study"),
}


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[:1] == ["voxstat"]:  # in this process, which has the kernels loaded
        run = run_cli(*words[1:])
        assert run.exit_code == 0 and "report failed" not in run.output, (line, run.output)
    else:
        subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {language for language, _ in blocks(page)}],
    ids=lambda page: page.stem,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GIVEN.get(page.stem, lambda: None)()
    names = {}
    for language, code in blocks(page):
        if language == "toml":
            Path("study.toml").write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()
