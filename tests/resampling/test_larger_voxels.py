"""Where the new voxels are larger, `resample` averages all of the input."""

import numpy as np
import pytest
from helpers import run_cli
from images import entries, load, matrices, random_tensors, save
from numpy.testing import assert_allclose
from scipy import ndimage

SIDE = 12


def resampled(folder, values, kind, *words):
    image = save(folder / "in.nii", values, np.eye(4))
    run = run_cli("resample", image, folder / "out.nii", "--type", kind, "--overwrite", *words)
    assert run.exit_code == 0 and "Warning" not in run.output, run.output
    return load(folder / "out.nii")


@pytest.mark.parametrize("size", [2, 2.4, 3, 1000])
@pytest.mark.parametrize("place", [4, 5, 6])
def test_a_thin_sheet_keeps_its_mass_wherever_it_lies(tmp_path, size, place):
    values = np.ones((SIDE,) * 3)
    values[place] += 1
    found = resampled(tmp_path, values, "scalar", "--voxel-size", size)
    assert_allclose(found.mean(), values.mean(), rtol=1e-5)


@pytest.mark.parametrize("mean", [[], ["--intrinsic"]])
def test_tensors_are_averaged_on_their_manifold_without_the_background(tmp_path, rng, mean):
    tensors = random_tensors(rng, (SIDE,) * 3)
    logs = np.log(np.linalg.det(tensors))
    tensors[::3] = 0
    found = resampled(tmp_path, entries(tensors), "tensor-mrtrix", "--voxel-size", 3, *mean)
    expected = logs.reshape(4, 3, 4, 3, 4, 3)[:, 1:].mean((1, 3, 5))
    assert_allclose(np.log(np.linalg.det(matrices(found))), expected, atol=1e-3)


def test_voxels_of_like_size_are_interpolated_and_the_change_has_no_jump(tmp_path, rng):
    values = rng.uniform(1, 2, (SIDE,) * 3)
    at = np.indices((8, 8, 8)) * 1.5 + 0.25
    found = resampled(tmp_path, values, "scalar", "--voxel-size", 1.5)
    assert_allclose(found, ndimage.map_coordinates(values, at, order=1), rtol=1e-6)
    assert_allclose(resampled(tmp_path, values, "scalar", "--voxel-size", 1.501), found, atol=0.01)


@pytest.mark.parametrize("size", [2, 2.4, 3])
@pytest.mark.parametrize("place", [7, 8, 9])
def test_a_sheet_in_the_background_is_kept_and_a_thick_part_does_not_grow(tmp_path, size, place):
    values = np.zeros((SIDE,) * 3)
    values[place] = 2
    alone = resampled(tmp_path, values, "scalar", "--voxel-size", size)
    assert (alone.max(0) == 2).all() and np.count_nonzero(alone, axis=0).max() <= 2
    values[:4] = 1
    found = resampled(tmp_path, values, "scalar", "--voxel-size", size)
    centres = (np.arange(len(found)) + 0.5) * size
    assert_allclose(found, alone + (centres < 4)[:, None, None])
