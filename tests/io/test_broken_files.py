"""Cut, altered and doubtful files give right values, an InputError or a warning."""

import contextlib
import gzip
import tracemalloc
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from containers import itk_affine, itk_field, save_nrrd
from images import SHAPE, TILT, oblique, save

from voxstat.errors import InputError
from voxstat.io.formats import limits, storage
from voxstat.io.images import open_image

NAMES = ["a.nii", "a.nii.gz", "a.mif", "a.mif.gz", "a.mgh", "a.mgz", "a.nrrd", "gz.nrrd", "a.h5"]
MIF_HEADER = """mrtrix image
dim: 9,8,7,6
vox: 1,2,3,1
layout: +0,-1,+2,+3
datatype: Float32LE
transform: 1,0,0,4
transform: 0,1,0,5
transform: 0,0,1,6
scaling: 0,2
file: . 256
END
"""


def written(path, rng):
    values = rng.normal(size=(*SHAPE, 6)).astype("<f4")
    if ".nii" in path.name:
        save(path, values)
    elif ".mif" in path.name:
        content = MIF_HEADER.encode().ljust(256, b"\0") + values.tobytes("F")
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
    elif ".mg" in path.name:
        nib.save(nib.MGHImage(values, oblique()), path)
    elif path.suffix == ".h5":
        sitk.WriteTransform(sitk.CompositeTransform([itk_affine(rng), itk_field(rng)]), path)
    else:
        encoding = "gzip" if path.stem == "gz" else "raw"
        save_nrrd(
            path, values, [*["space"] * 3, "3D-symmetric-matrix"], frame=TILT, encoding=encoding
        )
    return path


def values_of(path):
    return np.array(open_image(path).read().values)


@pytest.mark.parametrize("name", NAMES)
def test_a_cut_file_is_right_or_refused(tmp_path, rng, name):
    path = written(tmp_path / name, rng)
    content = path.read_bytes()
    expected = values_of(path)
    for length in [0, 3, -1, -9, *rng.integers(600, size=15), *rng.integers(len(content), size=15)]:
        path.write_bytes(content[:length])
        with contextlib.suppress(InputError):
            np.testing.assert_array_equal(values_of(path), expected)


@pytest.mark.parametrize("name", NAMES)
def test_an_altered_file_gives_no_traceback(tmp_path, rng, name):
    path = written(tmp_path / name, rng)
    content = path.read_bytes()
    expected = values_of(path)
    refused = 0
    for _ in range(100):
        altered = bytearray(content)
        for place in rng.integers(len(content) if name == "a.h5" else 700, size=4):
            altered[place] = rng.choice([0, 127, 255, *b"-9,\n", rng.integers(256)])
        path.write_bytes(altered)
        try:
            found = values_of(path)
        except InputError:
            refused += 1
            continue
        if name.endswith("z"):  # only a checksum can show that a value was changed
            np.testing.assert_array_equal(found, expected)
    assert refused


def enlarge(path):
    """Make the header claim 1000³ voxels, which is within the limits."""
    if path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            group = file["TransformGroup/2"]
            group["TransformFixedParameters"][:3] = 1000
            del group["TransformParameters"]
            group.create_dataset("TransformParameters", (3 * 10**9,), "f8", compression="gzip")
        return
    is_gzip = path.name.endswith("z")
    content = gzip.decompress(path.read_bytes()) if is_gzip else path.read_bytes()
    content = content.replace(b"9,8,7", b"1000,1000,1000").replace(b"9 8 7", b"1000 1000 1000")
    for dtype in ("<i2", ">i4"):
        content = content.replace(
            np.array(SHAPE, dtype).tobytes(), np.full(3, 1000, dtype).tobytes()
        )
    path.write_bytes(gzip.compress(content) if is_gzip else content)


@pytest.mark.parametrize("name", NAMES)
def test_no_memory_is_taken_on_a_headers_word(tmp_path, rng, name):
    enlarge(path := written(tmp_path / name, rng))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"header claims|lacks some of its values"):
            values_of(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", NAMES)
def test_every_reader_keeps_the_limits(tmp_path, rng, name, monkeypatch):
    path = written(tmp_path / name, rng)
    monkeypatch.setattr(limits, "MOST_VOXELS", 500)
    with pytest.raises(InputError, match="504 voxels, and the limit is 500"):
        open_image(path)


@pytest.mark.parametrize(
    ("name", "start"), [("a.mif", b"mrtrix image\n"), ("a.nrrd", b"NRRD0004\n")]
)
def test_an_endless_header(tmp_path, name, start):
    (tmp_path / name).write_bytes(start + b"#" * limits.MOST_HEADER_BYTES)
    with pytest.raises(InputError, match="above the limit of 16 MiB"):
        open_image(tmp_path / name)


def test_endless_compressed_content(tmp_path, rng, monkeypatch):
    path = written(tmp_path / "a.nii.gz", rng)
    path.write_bytes(path.read_bytes() + gzip.compress(bytes(2000)))
    monkeypatch.setattr(storage, "MOST_SURPLUS_BYTES", 1000)
    with pytest.raises(InputError, match="far more than its header says"):
        open_image(path)


def test_detached_values_must_lie_beside_their_header(tmp_path, rng):
    header = written(tmp_path / "a.nhdr", rng).read_text()
    (tmp_path / "below").mkdir()
    for name in ("../a.raw", str(tmp_path / "a.raw"), "absent.raw"):
        (path := tmp_path / "below/a.nhdr").write_text(header.replace("a.raw", name))
        with pytest.raises(InputError, match="beside"):
            open_image(path)


@pytest.mark.parametrize("name", NAMES)
def test_a_forbidden_file_is_not_called_damaged(tmp_path, rng, name, monkeypatch):
    path = written(tmp_path / name, rng)

    def forbid(self, *_):  # chmod would not stop root
        raise PermissionError(13, "Permission denied", str(self))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", forbid)
        with pytest.raises(InputError, match="Check its permissions"):
            open_image(path)


def test_a_misplaced_image_without_orientation_is_said_to_have_none(tmp_path):
    nib.save(nib.Nifti1Image(np.ones(SHAPE, "f4"), None), tmp_path / "bare.nii")
    placed = open_image(save(tmp_path / "placed.nii", np.ones(SHAPE)))
    with pytest.raises(InputError, match="its header has no orientation"):
        placed.grid.mapping_to(open_image(tmp_path / "bare.nii").grid)
