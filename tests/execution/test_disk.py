"""The estimate of disk space, against what a run really holds."""

import shutil
from types import SimpleNamespace

import nibabel as nib
import pytest
from helpers import fit_words, make_cohort, run_cli

from voxstat.analyses.voxelwise import analysis
from voxstat.execution import checkpoints


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """One scan is cropped."""
    table = make_cohort(tmp_path_factory.mktemp("cohort"), subjects=40, voxel_size=12)
    path = min(table.parent.glob("images/*"))
    image = nib.load(path)
    values = image.get_fdata()
    values[:, :, : image.shape[2] // 3] = 0
    nib.save(nib.Nifti1Image(values, image.affine, image.header), path)
    return table


def measured_fit(table, folder, *options):
    """The run's estimate, and the peak of its scratch folder."""
    seen = SimpleNamespace(peak=0)
    save, run_trial = checkpoints.save, analysis.run_trial

    def save_and_measure(path, arrays):
        save(path, arrays)
        seen.peak = max(seen.peak, size_of(folder / "scratch"))

    def note_estimate(*arguments):
        trial = run_trial(*arguments)
        seen.estimate = trial.estimate
        return trial

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "save", save_and_measure)
        patch.setattr(analysis, "run_trial", note_estimate)
        more = "--jobs", 1, "--scratch", folder / "scratch", *options
        run = run_cli(*fit_words(table, folder / "out", *more))
    assert run.exit_code == 0, run.output
    return seen.estimate, seen.peak


@pytest.mark.parametrize(
    "options",
    [
        "--solver tangent",
        "--smooth 16 --measures auto",
        "--smooth 16 --measures auto --model huber",
    ],
)
def test_the_estimate_counts_every_copy(table, tmp_path, options):
    estimate, peak = measured_fit(table, tmp_path, *options.split())
    assert 0.95 * peak < estimate.scratch_bytes < 1.2 * peak
    assert size_of(tmp_path / "out") < estimate.output_bytes


def test_a_disk_that_would_fill_is_refused_before_the_fit(table, tmp_path, monkeypatch):
    options = "--smooth", 16, "--measures", "auto", "--solver", "tangent"
    monkeypatch.setattr("voxstat.study.read_cohort.MOST_KEPT_BYTES", 0)
    estimate, peak = measured_fit(table, tmp_path / "roomy", *options)
    assert 0.95 * peak < estimate.scratch_bytes < 1.2 * peak
    tight = tmp_path / "tight"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=peak - size_of(tight)))
    run = run_cli(*fit_words(table, tight, *options))
    assert run.exit_code == 2 and "Too little disk" in run.output and "Fitting" not in run.output
