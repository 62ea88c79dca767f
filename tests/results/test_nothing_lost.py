"""Inputs and finished results survive, and a damaged result is named."""

import json
import shutil

import nibabel as nib
import pytest
from helpers import assert_same_outputs, fit_words, make_cohort, run_cli

from voxstat import InputError, Result
from voxstat.io.conventions import image_type
from voxstat.results.outputs import Outputs


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    table = make_cohort(tmp_path_factory.mktemp("cohort"))
    assert fit(table, table.parent / "whole").exit_code == 0
    return table


@pytest.fixture
def out(table, tmp_path):
    return shutil.copytree(table.parent / "whole", tmp_path / "out")


def fit(table, out, *more):
    return run_cli(*fit_words(table, out, *more))


def visible(folder):
    files = [*folder.glob("[!.]*.*"), *folder.glob("model/*")]
    return {file: file.read_bytes() for file in files}


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


COMMANDS = {
    "convert": ["--from", "tensor-fsl", "--to", "fa"],
    "smooth": ["--type", "tensor-fsl", "--fwhm", 20],
    "resample": ["--type", "tensor-fsl", "--voxel-size", 20],
    "segment": ["--type", "tensor-fsl"],
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("link", [None, "symlink_to", "hardlink_to"])
@pytest.mark.parametrize("role", ["image", "mask"])
def test_an_output_that_is_an_input_is_refused(table, tmp_path, command, link, role):
    image = shutil.copy(min(table.parent.glob("images/*")), tmp_path / "image.nii.gz")
    mask = shutil.copy(table.with_name("mask.nii.gz"), tmp_path / "mask.nii.gz")
    target = tmp_path / f"{role}.nii.gz"
    if link:
        getattr(tmp_path / "link.nii.gz", link)(target)
        target = tmp_path / "link.nii.gz"
    before = visible(tmp_path)
    refused = run_cli(command, image, target, "--mask", mask, *COMMANDS[command])
    assert refused.exit_code == 2 and "is the input" in refused.output
    assert "another name" in refused.output and "--overwrite" not in refused.output
    assert visible(tmp_path) == before


@pytest.mark.parametrize("command", ["convert", "smooth", "resample"])
def test_an_input_is_replaced_on_request(table, tmp_path, command):
    image = shutil.copy(min(table.parent.glob("images/*")), tmp_path / "image.nii.gz")
    other = tmp_path / "other.nii.gz"
    assert run_cli(command, image, other, *COMMANDS[command]).exit_code == 0
    assert run_cli(command, image, image, *COMMANDS[command], "--overwrite").exit_code == 0
    assert image.read_bytes() == other.read_bytes()


@pytest.mark.parametrize(
    ("flag", "name"),
    [("--background", "background.nii.gz"), ("--config", "scans.tsv")],
)
def test_no_input_of_fit_is_replaced(table, out, tmp_path, flag, name):
    (out / "scans.tsv").write_text("seed = 1")
    before = visible(out)
    refused = fit(table, out, "--overwrite", flag, out / name)
    assert refused.exit_code == 2 and "both an input" in refused.output
    assert visible(out) == before
    copy = shutil.copy(out / name, tmp_path)
    assert fit(table, out, "--overwrite", flag, copy).exit_code == 0


@pytest.mark.parametrize("again", [["--resume"], ["--resume", "--overwrite"]])
def test_a_result_outlives_a_stopped_replacement(table, out, tmp_path, monkeypatch, again):
    def stop(*_):
        raise KeyboardInterrupt

    before = visible(out)
    with monkeypatch.context() as patch:
        patch.setattr(Outputs, "flush", stop)
        assert fit(table, out, "--overwrite", "--seed", 1).exit_code == 1
    assert visible(out) == before
    assert Result(out).run["settings"]["seed"] == 0
    assert "Cannot resume" in fit(table, out, "--resume", "--seed", 2).output

    resumed = fit(table, out, *again, "--seed", 1)
    assert resumed.exit_code == 0 and "Shuffling" not in resumed.output
    fit(table, tmp_path / "fresh", "--seed", 1)
    assert_same_outputs(out, tmp_path / "fresh")
    assert not list(out.rglob(".*"))


@pytest.mark.parametrize("checksums", [True, False])
def test_every_truncated_model_file_is_named(table, out, tmp_path, checksums):
    if not checksums:
        run = json.loads((out / "run.json").read_text())
        del run["checksums"]
        (out / "run.json").write_text(json.dumps(run))
    for path in sorted(out.glob("model/*")):
        whole = path.read_bytes()
        truncate(path)
        if path.name == "peaks.json":
            runs = [run_cli("report", out)]
        elif path.name == "means.npz":
            runs = [run_cli("extract", out, "-o", tmp_path / "values.tsv")]
        elif path.name == "comparisons.npz":
            runs = [run_cli("report", out, "--alpha", 0.05)]
        elif path.name.startswith(("null", "parts", "worst-scan")):
            runs = []
        else:
            runs = [run_cli("predict", out, table, "-o", tmp_path / "predicted")]
        for refused in [*runs, fit(table, out, "--resume")]:
            assert refused.exit_code == 2 and f"{path} is damaged" in refused.output
        path.write_bytes(whole)


def test_one_changed_byte_stops_a_prediction(table, out, tmp_path):
    path = min(out.glob("model/state-*"))
    content = bytearray(path.read_bytes())
    content[-2] ^= 1
    path.write_bytes(content)
    refused = run_cli("predict", out, table, "-o", tmp_path / "predicted")
    assert refused.exit_code == 2 and "altered" in refused.output


@pytest.mark.parametrize("again", [["--overwrite"], ["--resume", "--overwrite"]])
def test_a_deleted_map_is_named_and_made_again(table, out, again):
    (out / "r2.nii.gz").unlink()
    refused = fit(table, out, "--resume")
    assert refused.exit_code == 2 and "r2.nii.gz has been removed" in refused.output
    assert fit(table, out, *again).exit_code == 0
    assert_same_outputs(out, table.parent / "whole")


def test_damaged_shuffles_are_not_extended(table, tmp_path):
    fit(table, tmp_path, "--permutations", 100)
    truncate(tmp_path / "model/null-group.npz")
    assert "computed again" in fit(table, tmp_path, "--resume").output
    assert_same_outputs(tmp_path, table.parent / "whole")


def test_a_truncated_map_is_named(out):
    truncate(out / "r2.nii.gz")
    with pytest.raises(InputError, match=r"r2\.nii\.gz cannot be read"):
        Result(out).array("r2")


@pytest.mark.parametrize("command", ["convert", "smooth", "resample"])
def test_an_output_that_is_a_component_of_the_input_is_refused(table, tmp_path, command):
    tensors = nib.load(min(table.parent.glob("images/*")))
    for number, name in enumerate(image_type("tensor-fsl").component_files):
        part = tmp_path / f"{name}.nii.gz"
        nib.save(tensors.slicer[..., number], part)
    refused = run_cli(command, tmp_path / "{component}.nii.gz", part, *COMMANDS[command])
    assert refused.exit_code == 2 and "is the input" in refused.output
