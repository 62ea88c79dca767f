"""The checks of scans, on the tensors of eleven people."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli

MIRRORS = [[1, 1, 1, -1, -1, 1], [1, 1, 1, -1, 1, -1], [1, 1, 1, 1, -1, -1]]


@pytest.fixture
def heads(real_data):
    return real_data / "eleven-heads"


def mirrored(source, target, signs):
    image = nib.load(source)
    nib.save(nib.Nifti1Image(image.get_fdata(dtype="f4") * np.float32(signs), image.affine), target)
    return target


def check(heads, images, mask, folder):
    pd.DataFrame({"dti": images, "x": np.sin(np.arange(11))}).to_csv(folder / "t.csv", index=False)
    words = ["--formula", "dti ~ x", "--type", "tensor-mrtrix", "--mask", mask]
    return run_cli("check", folder / "t.csv", *words, "--permutations", 0).output


def test_each_head_with_a_mirrored_axis_is_named(heads, tmp_path):
    images = sorted((heads / "images").glob("*.nii.gz"))
    for row in range(1, 11):
        images[row] = mirrored(images[row], tmp_path / f"head{row}.nii", MIRRORS[row % 3])
    said = check(heads, images, heads / "mask_wm.nii.gz", tmp_path)
    assert "Wrong axes show in 10 of the 11 images" in said
    assert all(f"head{row}.nii" in said for row in range(1, 11))


@pytest.mark.parametrize("tissue", ["white", "grey"])
def test_the_untouched_cohort_raises_no_warning(heads, tmp_path, tissue):
    mask = heads / "mask_wm.nii.gz"
    if tissue == "grey":
        brain = nib.load(heads / "mask.nii.gz")
        grey = brain.get_fdata(dtype="f4") * (nib.load(mask).get_fdata() == 0)
        nib.save(nib.Nifti1Image(np.float32(grey), brain.affine), mask := tmp_path / "grey.nii")
    said = check(heads, sorted((heads / "images").glob("*.nii.gz")), mask, tmp_path)
    assert "0 warnings" in said, said


def test_prepare_refuses_a_mirrored_scan(heads, tmp_path):
    table = pd.read_csv(heads / "native.csv")
    for column in ("dti", "warp", "affine"):
        table[column] = [heads / path for path in table[column]]
    table.loc[2, "dti"] = mirrored(table["dti"][2], tmp_path / "canon.nii", MIRRORS[1])
    table.to_csv(tmp_path / "t.csv", index=False)
    words = ["--images", "dti", "--type", "tensor-mrtrix", "--warp", "warp", "--affine", "affine"]
    run = run_cli("prepare", tmp_path / "t.csv", *words, "-o", tmp_path / "out")
    assert "canon: " in run.output and "--accept wrong-axes" in run.output
    assert not (tmp_path / "out/images").exists()


def test_prepare_finds_no_fault_in_three_real_scans(heads, tmp_path):
    words = ["--images", "dti", "--type", "tensor-mrtrix", "--warp", "warp", "--affine", "affine"]
    run = run_cli("prepare", heads / "native.csv", *words, "-o", tmp_path)
    assert run.exit_code == 0 and "0 warnings" in run.output
    assert pd.read_csv(tmp_path / "scans.tsv", sep="\t")["problem"].isna().all()
