"""In a large study the stored images make way for the scores, and are read again for the tables."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import assert_same_outputs, fit_words, make_cohort, run_cli

from voxstat.analyses.voxelwise import analysis
from voxstat.execution import checkpoints


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("cohort"), subjects=64, voxel_size=8)


def fit(table, out, *more):
    return run_cli(*fit_words(table, out, "--solver", "tangent", "--jobs", 1, *more))


@pytest.fixture(scope="module")
def usual(table):
    assert fit(table, table.parent / "usual").exit_code == 0
    return table.parent / "usual"


@pytest.fixture
def large(monkeypatch, usual):
    monkeypatch.setattr("voxstat.study.read_cohort.MOST_KEPT_BYTES", 0)


def stop_at(monkeypatch, stage):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(analysis, stage, stop)


def test_images_and_scores_together_take_little_more_than_the_images(
    table, usual, large, tmp_path, monkeypatch
):
    monkeypatch.setattr("voxstat.study.cohort._VALUES_PER_TILE", 2**17)  # as few of a large mask
    sizes = []
    save = checkpoints.save

    def save_and_measure(path, arrays):
        save(path, arrays)
        files = [
            file for start in ("image", "kept", "scores") for file in path.parent.glob(f"{start}*")
        ]
        sizes.append((path.name, sum(file.stat().st_size for file in files)))

    monkeypatch.setattr(checkpoints, "save", save_and_measure)
    assert fit(table, tmp_path).exit_code == 0
    images = dict(sizes)["screen-0"] * (6 + 3) / 6  # with the eigenvalues in local axes
    assert max(size for _, size in sizes) < 1.15 * images  # both whole would be 1.5
    assert_same_outputs(tmp_path, usual)


def test_a_run_without_tests_reads_once(table, large, tmp_path):
    words = fit_words(table, tmp_path)
    for flag in ("--test", "--permutations"):
        del words[words.index(flag) : words.index(flag) + 2]
    assert run_cli(*words, "--permutations", 0).output.count("Reading image ...") == 1


def test_images_make_way_only_where_the_disk_is_tight(table, usual, tmp_path, monkeypatch):
    assert fit(table, tmp_path / "roomy").output.count("Reading image ...") == 1
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=15e6))
    assert fit(table, tmp_path / "tight").output.count("Reading image ...") == 2
    assert_same_outputs(tmp_path / "tight", usual)


def test_smoothed_images_come_back_too(table, tmp_path, monkeypatch):
    assert fit(table, tmp_path / "usual", "--smooth", 8).exit_code == 0
    monkeypatch.setattr("voxstat.study.read_cohort.MOST_KEPT_BYTES", 0)
    output = fit(table, tmp_path / "large", "--smooth", 8).output
    assert output.count("Smoothing ...") == 3  # the images, the test's scores, and the images again
    assert_same_outputs(tmp_path / "large", tmp_path / "usual")


@pytest.mark.parametrize(("stage", "fits_again"), [("run_test", False), ("describe_peak", True)])
def test_a_stopped_run_resumes(table, usual, large, tmp_path, stage, fits_again):
    with pytest.MonkeyPatch.context() as patch:
        stop_at(patch, stage)
        assert fit(table, tmp_path).exit_code == 1
    output = fit(table, tmp_path, "--resume").output
    assert ("Fitting" in output, "Shuffling" in output) == (fits_again, not fits_again)
    assert_same_outputs(tmp_path, usual)


def test_an_image_that_changes_between_the_readings_is_named(table, large, tmp_path, monkeypatch):
    copy = shutil.copytree(table.parent, tmp_path / "copy") / table.name
    first, second = sorted(copy.parent.glob("images/*"))[:2]
    run_test = analysis.run_test

    def change_and_run(*arguments):
        shutil.copy(first, second)
        return run_test(*arguments)

    monkeypatch.setattr(analysis, "run_test", change_and_run)
    run = fit(copy, tmp_path / "out")
    assert run.exit_code == 2
    assert second.name in run.output and "changed during the run" in run.output


def test_few_files_are_open_however_many_tiles_there_are(table, tmp_path, monkeypatch):
    monkeypatch.setattr("voxstat.study.cohort._VALUES_PER_TILE", 1)  # over 100 tiles
    open_files = []
    load = checkpoints.load

    def count_and_load(*arguments):
        open_files.append(len(list(Path("/dev/fd").iterdir())))
        return load(*arguments)

    monkeypatch.setattr(checkpoints, "load", count_and_load)
    assert fit(table, tmp_path, "--permutations", 20).exit_code == 0
    assert max(open_files) < min(open_files) + 20
