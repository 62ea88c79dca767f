"""The image that maps are drawn on."""

import nibabel as nib
import pytest
from helpers import fit_words, make_cohort, run_cli


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("cohort"))


def test_a_background_may_cover_only_part_of_the_mask(table, tmp_path):
    nib.save(nib.load(table.with_name("mask.nii.gz")).slicer[7:, 7:], tmp_path / "part.nii")
    words = [word for word in fit_words(table, tmp_path / "out") if word != "--no-report"]
    run = run_cli(*words, "--background", tmp_path / "part.nii")
    assert run.exit_code == 0 and "Warning" not in run.output
