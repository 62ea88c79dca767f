"""A 4D atlas is read one volume at a time."""

import nibabel as nib
import numpy as np
import pytest

from voxstat.errors import InputError
from voxstat.execution.estimates import peak_bytes
from voxstat.io.atlas import read_atlas
from voxstat.messages import Log


@pytest.fixture
def percentages(rng):
    """Faint values everywhere, and a small region in each volume."""
    values = rng.integers(0, 3, (40, 40, 40, 121)).astype(np.float32)
    for volume, (x, y, z) in enumerate(rng.integers(0, 35, (121, 3))):
        values[x : x + 5, y : y + 5, z : z + 5, volume] = rng.integers(10, 101, (5, 5, 5))
    return values


def save(values, path):
    image_class = nib.MGHImage if path.suffix == ".mgz" else nib.Nifti1Image
    nib.save(image_class(values, np.eye(4)), path)
    return path


@pytest.mark.parametrize("name", ["atlas.nii", "atlas.nii.gz", "atlas.mgz"])
def test_memory_holds_far_less_than_the_atlas(percentages, tmp_path, name):
    path = save(percentages, tmp_path / name)
    read = []
    assert peak_bytes(lambda: read.append(read_atlas(path, Log(True)))) < percentages.nbytes / 5
    expected = percentages.reshape(-1, 121, order="F") >= 25
    np.testing.assert_array_equal(read[0].members.toarray(), expected)


def test_a_later_volume_sets_the_limit_of_an_earlier_one(tmp_path):
    values = np.zeros((4, 1, 1, 3), np.float32)
    values[:, 0, 0] = [[1, 0.5, 10], [1, 1, 30], [0, 0, 100], [0, 0, 0]]
    log = Log(True)
    atlas = read_atlas(save(values, tmp_path / "atlas.nii"), log)
    assert atlas.members.sum(axis=0).tolist() == [0, 0, 2]
    assert "left out: 1" in log.warnings[0]


def test_a_damaged_atlas_is_named(percentages, tmp_path):
    path = save(percentages[..., :3], tmp_path / "atlas.nii.gz")
    content = bytearray(path.read_bytes())
    content[-6] ^= 1  # in the checksum, which comes after the last volume
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_atlas(path, Log(True))
