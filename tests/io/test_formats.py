"""A container format is one file and one line of the registry."""

import nibabel as nib
import numpy as np
import pytest
from helpers import fit_words, make_cohort, run_cli
from images import SHAPE, oblique, save
from toy_format import Npz

from voxstat.errors import InputError
from voxstat.io.formats import FORMATS
from voxstat.io.formats.base import Intent
from voxstat.io.images import open_image


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(FORMATS, "npz", Npz())


def fit(table, out):
    # One job, because a worker process would not see the registry line.
    run = run_cli(*fit_words(table, out, "--permutations", 30, "--jobs", 1))
    assert run.exit_code == 0, run.output
    return {path.name: path.read_bytes() for path in out.glob("*.nii.gz")}


def test_fit_gives_the_same_maps_from_a_new_format(registered, tmp_path):
    table = make_cohort(tmp_path / "data", subjects=10, voxel_size=24)
    from_nifti = fit(table, tmp_path / "nifti")

    images = sorted(table.parent.glob("images/*.nii.gz"))
    for path in images:
        image = nib.load(path)
        values = image.get_fdata(dtype=np.float32)
        np.savez(str(path).removesuffix(".nii.gz"), values=values, affine=image.affine)
        path.unlink()
    table.write_text(table.read_text().replace(".nii.gz", ".npz"))
    assert "test-group_p.nii.gz" in from_nifti
    assert fit(table, tmp_path / "npz") == from_nifti


def test_a_new_format_can_hold_a_stack(registered, tmp_path, rng):
    values = rng.normal(size=(*SHAPE, 4, 6))
    np.savez(tmp_path / "stack.npz", values=values, affine=oblique())
    third = open_image(tmp_path / "stack.npz").unstack(4)[2]
    expected = values[..., 2, :].reshape(-1, 6, order="F")
    np.testing.assert_array_equal(third.read().values, expected)


def test_a_new_format_gets_the_common_checks(registered, tmp_path):
    np.savez(tmp_path / "flat.npz", values=np.ones(SHAPE), affine=np.zeros((4, 4)))
    with pytest.raises(InputError, match="cannot be inverted"):
        open_image(tmp_path / "flat.npz")
    (tmp_path / "text.npz").write_text("not an image")
    with pytest.raises(InputError, match=r"damaged, or is not a \.npz"):
        open_image(tmp_path / "text.npz")


def test_a_format_that_is_not_registered_is_refused(tmp_path):
    np.savez(tmp_path / "image.npz", values=np.ones(SHAPE), affine=oblique())
    with pytest.raises(InputError, match=r"is not named like an image.*\.nii, \.nii\.gz"):
        open_image(tmp_path / "image.npz")


@pytest.mark.parametrize(
    ("code", "intent"),
    [(0, Intent.NONE), (1007, Intent.VECTOR), (2009, Intent.FNIRT_COEFFICIENTS), (3, Intent.OTHER)],
)
def test_nifti_intent_codes_get_names(tmp_path, code, intent):
    assert open_image(save(tmp_path / "in.nii", np.ones(SHAPE), intent=code)).intent is intent
