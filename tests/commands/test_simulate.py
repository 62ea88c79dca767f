"""The brain and the atlas of simulated cohorts."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import make_cohort
from nibabel.affines import from_matvec

from voxstat.commands.phantom import EFFECT_CENTRE, brain


def test_the_brain_has_the_grid_the_size_and_the_white_matter_of_the_mni_template():
    phantom = brain(2)
    assert phantom.grid.shape == (99, 117, 95)
    assert np.array_equal(phantom.grid.affine, from_matvec(2 * np.eye(3), [-98, -134, -72]))
    assert len(phantom.index) == pytest.approx(235_375, rel=0.01)
    assert phantom.white_matter.mean() == pytest.approx(0.356, abs=0.01)
    assert phantom.white_matter[phantom.ball(EFFECT_CENTRE)].mean() > 0.8


def test_larger_voxels_sample_the_same_brain():
    fine, coarse = (p.grid.volume(p.index, p.white_matter) for p in (brain(4), brain(12)))
    np.testing.assert_allclose(coarse, fine[::3, ::3, ::3])


def test_the_atlas_fills_the_mask_and_names_the_side_of_the_effect(tmp_path):
    make_cohort(tmp_path, subjects=4, voxel_size=8)
    atlas = nib.load(tmp_path / "atlas.nii.gz")
    labels = atlas.get_fdata()
    assert np.array_equal(labels > 0, nib.load(tmp_path / "mask.nii.gz").get_fdata() > 0)
    names = pd.read_csv(tmp_path / "atlas.tsv", sep="\t", index_col="index")["name"]
    assert set(labels[labels > 0]) == set(names.index)
    centre = np.rint(nib.affines.apply_affine(np.linalg.inv(atlas.affine), EFFECT_CENTRE))
    assert names[labels[tuple(centre.astype(int))]] == "left central white matter"
