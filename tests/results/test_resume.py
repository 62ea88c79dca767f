"""Interrupted runs, and who may write to a result folder."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import assert_same_outputs, fit_words, make_cohort, overriding, run_cli

from voxstat.results.outputs import Outputs
from voxstat.results.publishing import locked


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("cohort"), voxel_size=8)


def words(table, out, *more):
    return overriding(fit_words(table, out, "--smooth", "8", "--cluster-z", "2"), *more)


def fit(table, out, *more):
    return run_cli(*words(table, out, *more))


@pytest.fixture(scope="module")
def whole(table):
    assert fit(table, table.parent / "whole").exit_code == 0
    return table.parent / "whole"


@pytest.fixture
def finished(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


def interrupted(how, before, table, out, *more):
    script = Path(__file__).with_name("interrupt.py")
    command = [sys.executable, script, how, before, *words(table, out, *more)]
    return subprocess.run(command, capture_output=True, text=True)


def status(out):
    return json.loads((out / "run.json").read_text())["status"]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("how", "before"),
    [
        ("SIGKILL", "/image0-9$"),
        ("SIGKILL", "/screen-0$"),
        ("SIGKILL", "/smooth0-9$"),
        ("SIGKILL", "/fit-2048$"),
        ("SIGKILL", "/null0-256-"),
        ("SIGKILL", "staging/rss.nii.gz$"),
        ("SIGTERM", "/null0-0-"),
        ("SIGINT", "/fit-0$"),
        ("full-disk", "/image0-9$"),
        ("full-disk", "/null0-0-"),
        ("full-disk", "staging/rss.nii.gz$"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_outputs(table, whole, tmp_path, how, before):
    out = tmp_path / "out"
    run = interrupted(how, before, table, out)
    assert run.returncode == (-9 if how == "SIGKILL" else 1)
    assert how == "SIGKILL" or ("--resume" in run.stderr and "Traceback" not in run.stderr)
    assert status(out) == "running"
    assert "Add --resume" in fit(table, out).output

    resumed = fit(table, out, "--resume", "--jobs", "1")
    assert resumed.exit_code == 0
    assert ("Reading" in resumed.output) == ("image0" in before)
    assert_same_outputs(out, whole)
    assert not list(out.rglob(".*"))


def test_a_run_killed_while_it_publishes_is_finished_by_its_next_reader(table, whole, tmp_path):
    out = tmp_path / "out"
    assert interrupted("SIGKILL", "out/rss.nii.gz$", table, out).returncode == -9
    assert not (out / "run.json").exists()
    assert_same_outputs(out, whole)
    assert "already complete" in fit(table, out, "--resume").output
    assert not list(out.rglob(".*"))


def test_scratch_elsewhere_is_resumed_from_and_emptied(table, whole, tmp_path):
    out, scratch = tmp_path / "out", ["--scratch", str(tmp_path / "scratch")]
    interrupted("SIGKILL", "/null0-256-", table, out, *scratch)
    assert list((tmp_path / "scratch").rglob("fit-0"))
    assert "Fitting" not in fit(table, out, "--resume", *scratch).output
    assert_same_outputs(out, whole)
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("first", [0, 100])
def test_more_permutations_extend_a_finished_run(table, whole, tmp_path, first):
    assert fit(table, tmp_path, "--permutations", first).exit_code == 0
    assert fit(table, tmp_path, "--resume").exit_code == 0
    assert_same_outputs(tmp_path, whole)


def test_changed_settings_and_inputs_are_named(table, finished, tmp_path):
    before = contents(finished)
    assert "--seed was 0 and is now 1" in fit(table, finished, "--resume", "--seed", 1).output
    assert "fell from 300 to 50" in fit(table, finished, "--resume", "--permutations", 50).output
    moved = shutil.copytree(table.parent, tmp_path / "moved") / table.name
    assert "already complete" in fit(moved, finished, "--resume").output
    first, second = sorted(moved.parent.glob("images/*"))[:2]
    shutil.copy(first, second)
    refused = fit(moved, finished, "--resume")
    assert refused.exit_code == 2 and f"{second} has changed" in refused.output
    assert contents(finished) == before


def test_a_result_is_replaced_only_on_request_and_by_a_valid_run(table, finished, tmp_path):
    (finished / "notes.txt").write_text("mine")
    before = contents(finished)
    assert "--overwrite" in fit(table, finished).output
    damaged = shutil.copytree(table.parent, tmp_path / "damaged") / table.name
    image = max(damaged.parent.glob("images/*"))
    image.write_bytes(image.read_bytes()[:5000])
    assert fit(damaged, finished, "--overwrite").exit_code == 2
    assert contents(finished) == before

    assert fit(table, finished, "--overwrite", "--permutations", 0).exit_code == 0
    assert (finished / "notes.txt").read_text() == "mine"
    assert not list(finished.glob("test-*"))


def test_files_of_others_are_never_replaced(table, tmp_path):
    (tmp_path / "mask.nii.gz").write_text("mine")
    refused = fit(table, tmp_path, "--overwrite")
    assert refused.exit_code == 2 and "mask.nii.gz" in refused.output
    assert contents(tmp_path) == {tmp_path / "mask.nii.gz": b"mine"}


def test_a_file_saved_during_the_run_costs_no_work(table, whole, tmp_path, monkeypatch):
    flush = Outputs.flush

    def flush_and_intrude(*arguments):
        flush(*arguments)
        (tmp_path / "rss.nii.gz").write_text("mine")

    with monkeypatch.context() as patch:
        patch.setattr(Outputs, "flush", flush_and_intrude)
        assert fit(table, tmp_path).exit_code == 2
    assert (tmp_path / "rss.nii.gz").read_text() == "mine"
    (tmp_path / "rss.nii.gz").unlink()
    assert "Shuffling" not in fit(table, tmp_path, "--resume").output
    assert_same_outputs(tmp_path, whole)


def test_two_runs_cannot_share_a_folder(table, tmp_path):
    with locked(tmp_path):
        refused = fit(table, tmp_path, "--overwrite")
    assert refused.exit_code == 2 and "Another voxstat run" in refused.output
