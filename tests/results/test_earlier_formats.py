"""Folders of earlier formats open whole, and only the migrations know of those formats."""

import ast
import json
import shutil
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli

import voxstat
from voxstat.errors import InputError
from voxstat.report.reported_result import ReportedResult
from voxstat.results.migrations import upgraded, upgraded_model
from voxstat.results.record import FORMAT_VERSION
from voxstat.results.saved_model import MODEL_FILE, load_model

RELEASED = Path(__file__).parents[1] / "released"
SOURCE = Path(voxstat.__file__).parent


def unpacked(version, folder):
    with tarfile.open(RELEASED / f"format-{version}" / "study.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module", params=[1, 2, 3])
def study(request, tmp_path_factory):
    """That of a release which still had `--shuffle flip` and `--onset none`."""
    return unpacked(request.param, tmp_path_factory.mktemp("study"))


def succeed(*words):
    run = run_cli(*words)
    assert run.exit_code == 0, run.output
    return run.output


def edit_json(path, change):
    stored = json.loads(path.read_text())
    change(stored)
    path.write_text(json.dumps(stored))


def assert_predicts_as_released(study, folder, table, out):
    succeed("predict", folder, study / table, "-o", out)
    released = list((study / "predictions" / folder.name).glob("*.nii.gz"))
    assert released
    for path in released:
        before = nib.load(path).get_fdata()
        now = nib.load(out / path.name).get_fdata()
        np.testing.assert_allclose(now, before, rtol=0, atol=1e-4 * np.abs(before).max())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_every_record_is_read(version, tmp_path):
    for folder in (unpacked(version, tmp_path) / "results").iterdir():
        run = voxstat.Result(folder).run
        assert upgraded(run) == run
        if MODEL_FILE in run["outputs"]:
            result = ReportedResult(folder)
            assert len(load_model(result).training.matrix) == run["images"]["rows"]
            assert set(result.tests) <= set(result.peaks)


def test_a_folder_opens_in_every_command_before_and_after_its_report(study, tmp_path):
    """This one was shuffled in a way that `fit` no longer offers."""
    folder = shutil.copytree(study / "results/flip", tmp_path / "flip")
    regions = ["--atlas", folder / "mask.nii.gz", "--images-root", study]
    succeed("extract", folder, *regions, "-o", tmp_path / "before.tsv")

    assert "could not be drawn" not in succeed("report", folder)
    assert "</html>" in (folder / "report.html").read_text()

    assert_predicts_as_released(study, folder, "tensors/new.csv", tmp_path / "predicted")
    before = pd.read_csv(tmp_path / "before.tsv", sep="\t")
    after = voxstat.Result(folder).extract(atlas=folder / "mask.nii.gz", images_root=study)
    assert list(after) == list(before)
    assert list(after["age"]) == list(pd.read_csv(study / "tensors/participants.csv")["age"])
    (fa,) = [name for name in after if name.endswith("_fa")]
    assert after[fa].between(0.05, 1).all()
    np.testing.assert_allclose(after[fa], before[fa], rtol=1e-5)


def test_a_fit_without_an_onset_still_predicts(study, tmp_path):
    folder = shutil.copytree(study / "results/mixed-nonlinear", tmp_path / "mixed-nonlinear")
    edit_json(folder / MODEL_FILE, lambda model: model["options"].update(onset="none"))
    edit_json(folder / "run.json", lambda run: run["settings"].update(onset="none"))
    edit_json(folder / "run.json", lambda run: run.pop("checksums", None))
    assert_predicts_as_released(study, folder, "visits/new.csv", tmp_path / "predicted")


def test_earlier_powers_stay_about_zero(study):
    stored = json.loads((study / "results/tensors" / MODEL_FILE).read_text())
    assert upgraded_model(stored)["design"]["rewritten"] == {}


def test_a_label_loses_its_mark_of_an_unsigned_test(study):
    run = json.loads((study / "results/flip/run.json").read_text())
    run["tests"][0]["label"] += ", unsigned"
    assert upgraded(run)["tests"][0]["label"] == "group"


def test_a_model_of_the_wrong_shape_is_refused(study, tmp_path):
    folder = shutil.copytree(study / "results/flip", tmp_path / "flip")
    edit_json(folder / MODEL_FILE, lambda model: model.update(rows="many"))
    edit_json(folder / "run.json", lambda run: run.pop("checksums", None))
    with pytest.raises(InputError, match=r"model\.json has been altered.*rows"):
        load_model(voxstat.Result(folder))


def consults_the_format(node):
    """Writing the number is allowed. Reading or comparing it is not."""
    if isinstance(node, ast.Attribute):
        return node.attr == "format_version"
    if isinstance(node, ast.Compare):
        return "format_version" in ast.unparse(node).lower()
    keys = [node.slice] if isinstance(node, ast.Subscript) else getattr(node, "args", [])
    return isinstance(keys, list) and "'format_version'" in map(ast.unparse, keys)


def test_only_the_migrations_consult_the_format():
    found = {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        if "format_version" in (text := path.read_text()).lower()
        and any(map(consults_the_format, ast.walk(ast.parse(text))))
    }
    # A config file has a number of its own.
    assert found == {"results/migrations.py", "options/configs.py"}
