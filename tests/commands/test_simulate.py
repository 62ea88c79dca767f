"""The brain and the atlas of simulated cohorts."""

import nibabel as nib
import numpy as np
import pandas as pd
from helpers import make_cohort
from nilearn import datasets

from voxstat.commands.phantom import EFFECT_CENTRE, brain


def test_the_brain_is_the_template_of_nilearn():
    mask = datasets.load_mni152_brain_mask(1)
    phantom = brain(4)
    assert np.array_equal(np.flatnonzero(mask.get_fdata()[::4, ::4, ::4].ravel("F")), phantom.index)
    assert np.allclose(phantom.grid.affine[:, 3], mask.affine[:, 3])


def test_the_atlas_fills_the_mask_and_names_the_side_of_the_effect(tmp_path):
    make_cohort(tmp_path, subjects=4, voxel_size=8)
    atlas = nib.load(tmp_path / "atlas.nii.gz")
    labels = atlas.get_fdata()
    assert np.array_equal(labels > 0, nib.load(tmp_path / "mask.nii.gz").get_fdata() > 0)
    names = pd.read_csv(tmp_path / "atlas.tsv", sep="\t", index_col="index")["name"]
    assert set(labels[labels > 0]) == set(names.index)
    centre = np.rint(nib.affines.apply_affine(np.linalg.inv(atlas.affine), EFFECT_CENTRE))
    assert names[labels[tuple(centre.astype(int))]] == "left central white matter"
