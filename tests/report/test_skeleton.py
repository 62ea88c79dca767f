"""A result on a skeleton is drawn thickened."""

import nibabel as nib
import numpy as np
import pytest
from helpers import run_cli

from voxstat.report.overlays import thickened, z_overlay
from voxstat.report.reported_result import ReportedResult


@pytest.mark.parametrize("thickness", [1, 6])
def test_only_a_thin_mask_is_thickened(tmp_path, rng, thickness):
    mask = np.zeros((24, 24, 24), np.float32)
    mask[10 : 10 + thickness] = 1
    mask[:, 10 : 10 + thickness] = 1
    values = rng.normal(size=(*mask.shape, 12)).astype(np.float32)
    values[:, :, 5:9] += 4
    nib.save(nib.Nifti1Image(mask, np.eye(4)), tmp_path / "mask.nii")
    nib.save(nib.Nifti1Image(values, np.eye(4)), tmp_path / "all.nii")
    words = ["--formula", "y ~ 1", "--images", tmp_path / "all.nii", "--type", "scalar"]
    out = tmp_path / "out"
    run_cli("fit", *words, "--mask", tmp_path / "mask.nii", "--permutations", 100, "-o", out)
    assert ("skeleton is thickened" in (out / "report.html").read_text()) == (thickness == 1)

    result = ReportedResult(out)
    overlay = z_overlay(result, result.record.tests[0])
    thick = thickened(overlay, result.mask)
    assert np.array_equal(thick.shown & result.mask, overlay.shown)
    assert thick.shown[9, 2, 5:9].all() and not thick.shown[8, 2].any()
