"""The same image reads the same in world axes, whichever container holds it."""

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from containers import (
    LPS,
    in_world,
    itk_affine,
    itk_field,
    itk_image,
    mrconvert,
    needs_mrconvert,
    save_nrrd,
)
from helpers import fit_words, make_cohort, run_cli
from images import SHAPE, TILT, cdts, convert, entries, load, oblique, random_tensors, save
from numpy.testing import assert_allclose, assert_array_equal

from voxstat.errors import InputError
from voxstat.io.affines import read_affine
from voxstat.io.conventions import TYPES
from voxstat.io.images import inflate, open_image
from voxstat.study.in_memory import TemporaryImages

SPACE = ["space"] * 3
UPPER = "xx xy xz yy yz zz"
FRAME = TILT.T @ np.diag([1, -1, 1]) @ TILT @ TILT


@needs_mrconvert
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mif", ""),
        ("a.mif.gz", "-strides -3,4,-2,1 -datatype float64be"),
        ("a.mif", "-strides 2,-4,1,-3 -datatype int16be -scaling 3,0.5"),
        ("a.mih", "-strides 3,1,2,4 -datatype uint8"),
        ("a.mgz", ""),
        ("a.mgh", "-strides -1,3,-2,4"),
    ],
)
def test_mrconvert_changes_no_value(tmp_path, rng, name, options):
    source = save(tmp_path / "in.nii", rng.integers(1, 99, (*SHAPE, 6)))
    stored = mrconvert(source, tmp_path / name, *options.split())
    assert_array_equal(in_world(stored, "vector", source), in_world(source, "vector"))


@needs_mrconvert
def test_a_mif_mask_of_bits(tmp_path, rng):
    source = save(tmp_path / "in.nii", rng.random((9, 5, 7)) > 0.5)
    stored = mrconvert(source, tmp_path / "a.mif", "-datatype", "bit", "-strides", "2,-3,1")
    assert_array_equal(in_world(stored, "scalar", source), in_world(source, "scalar"))


@needs_mrconvert
def test_fsl_axes_survive_mrconvert_and_new_strides_are_doubted(tmp_path, rng):
    source = save(tmp_path / "in.nii", entries(random_tensors(rng), UPPER))
    out = tmp_path / "out.nii"
    expected, _ = convert(source, out, "tensor-fsl", "tensor-mrtrix")
    kept, said = convert(mrconvert(source, tmp_path / "a.mif"), out, "tensor-fsl", "tensor-mrtrix")
    assert_allclose(kept, expected, atol=1e-9)
    assert "-strides" not in said
    changed = mrconvert(source, tmp_path / "b.mif", "-strides", "2,1,3,4")
    words = ["convert", changed, out, "--from", "tensor-fsl", "--to", "tensor-mrtrix"]
    assert "-strides" in run_cli(*words, "--overwrite").output


@needs_mrconvert
@pytest.mark.parametrize("name", ["a.mif.gz", "a.mif"])
def test_a_mif_stack(tmp_path, rng, name):
    source = save(tmp_path / "in.nii", rng.normal(size=(*SHAPE, 4, 6)))
    stored = mrconvert(source, tmp_path / name, "-strides", "-3,4,5,-2,1")
    images = open_image(inflate(stored, tmp_path / "plain")).unstack(4)
    assert_array_equal(images[2].read().values, load(source)[..., 2, :].reshape(-1, 6, order="F"))


def test_freesurfer_images_on_disk_and_in_memory(tmp_path, rng):
    source = save(tmp_path / "in.nii", rng.normal(size=(*SHAPE, 2)))
    nib.save(nib.MGHImage(np.float32(load(source)), oblique()), tmp_path / "a.mgz")
    in_memory = TemporaryImages(tmp_path).path(nib.load(tmp_path / "a.mgz"))
    for path in (tmp_path / "a.mgz", inflate(tmp_path / "a.mgz", tmp_path / "b"), in_memory):
        assert_array_equal(in_world(tmp_path / path, "vector", source), in_world(source, "vector"))


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("compressed", [False, True])
def test_nrrd_by_simpleitk(tmp_path, rng, name, compressed):
    for type_name, count in (("tensor-fsl", 6), ("warp-ants", 3), ("scalar", 1)):
        values = np.float32(rng.normal(size=(*SHAPE, count))).squeeze()
        source = save(tmp_path / "in.nii", values)
        sitk.WriteImage(itk_image(values, oblique()), tmp_path / name, compressed)
        found = in_world(tmp_path / name, type_name, source)
        assert_allclose(found, in_world(source, type_name), atol=1e-5)


def test_a_4d_nrrd_by_simpleitk(tmp_path, rng):
    source = save(tmp_path / "in.nii", rng.normal(size=(*SHAPE, 5)))
    sitk.WriteImage(sitk.ReadImage(source), tmp_path / "a.nrrd")
    assert_array_equal(in_world(tmp_path / "a.nrrd", "vector", source), in_world(source, "vector"))


@pytest.mark.parametrize(
    ("kind", "order", "space", "encoding", "first"),
    [
        ("3D-symmetric-matrix", UPPER, "LPS", "raw", True),
        ("3D-symmetric-matrix", UPPER, "RAS", "ascii", False),
        ("3D-masked-symmetric-matrix", UPPER, "LPS", "gzip", True),
        ("3D-matrix", "xx xy xz yx yy yz zx zy zz", "RAS", "bzip2", True),
    ],
)
def test_nrrd_tensors_are_right_or_refused(tmp_path, rng, kind, order, space, encoding, first):
    tensors = random_tensors(rng)
    values = entries(FRAME.T @ tensors @ FRAME, order)
    if "masked" in kind:
        values = np.insert(values, 0, 1, axis=-1)
        values[0, ..., 0] = 0
        tensors[0] = 0
    kinds = [kind, *SPACE] if first else [*SPACE, kind]
    values = np.moveaxis(values, -1, 0) if first else values
    path = save_nrrd(tmp_path / "a.nrrd", values, kinds, None, space, FRAME, encoding=encoding)
    found, _ = convert(path, tmp_path / "out.nii", "tensor-nrrd", "tensor-mrtrix")
    assert_allclose(found, entries(tensors), atol=1e-9)
    assert_array_equal(in_world(path, "tensor-mrtrix"), in_world(path, "tensor-nrrd"))
    for name in set(TYPES) - {"tensor-nrrd", "tensor-mrtrix"}:
        with pytest.raises(InputError):
            in_world(path, name)


def test_a_nrrd_stack_of_six_tensor_images(tmp_path, rng):
    tensors = random_tensors(rng, (*SHAPE, 6))
    values = np.moveaxis(entries(FRAME.T @ tensors @ FRAME, UPPER), -1, 0)
    kinds = ["3D-symmetric-matrix", *SPACE, "list"]
    path = save_nrrd(tmp_path / "a.nhdr", values, kinds, frame=FRAME)
    for stack in (path, inflate(path, tmp_path / "plain")):
        expected = entries(tensors[:, :, :, 4]).reshape(-1, 6, order="F")
        assert_allclose(open_image(stack).unstack(6)[4].read().values, expected, atol=1e-12)


def test_nrrd_vectors_are_turned_by_their_frame(tmp_path, rng):
    world = rng.normal(size=(*SHAPE, 3))
    path = save_nrrd(tmp_path / "a.nrrd", world @ FRAME, [*SPACE, "vector"], frame=FRAME)
    for name in ("warp-ants", "warp-mrtrix-displacement", "direction"):
        assert_allclose(in_world(path, name), world.reshape(-1, 3, order="F"), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "count", "frame", "message"),
    [
        ("list", 6, FRAME, "measurement frame"),
        ("vector", 6, None, "does not say that it holds tensors"),
        ("3D-symmetric-matrix", 6, 2 * FRAME, "perpendicular unit vectors"),
        ("3D-symmetric-matrix", 7, FRAME, "cannot have 7"),
        ("3D-matrix", 9, FRAME, "not symmetric"),
    ],
)
def test_nrrd_that_cannot_be_tensors(tmp_path, rng, kind, count, frame, message):
    path = save_nrrd(tmp_path / "a.nrrd", rng.random((*SHAPE, count)), [*SPACE, kind], frame=frame)
    with pytest.raises(InputError, match=message):
        in_world(path, "tensor-nrrd")


def test_nrrd_tensors_without_a_frame_are_in_the_space(tmp_path, rng):
    tensors = random_tensors(rng)
    values = entries(LPS @ tensors @ LPS, UPPER)
    path = save_nrrd(tmp_path / "a.nrrd", values, [*SPACE, "3D-symmetric-matrix"])
    out = tmp_path / "out.nii"
    run = run_cli("convert", path, out, "--from", "tensor-nrrd", "--to", "tensor-mrtrix")
    assert run.exit_code == 2 and "no measurement frame" in run.output
    found, _ = convert(path, out, "tensor-nrrd", "tensor-mrtrix", "--accept", "unstated-axes")
    assert_allclose(found, entries(tensors), atol=1e-9)


def test_nothing_overrides_a_measurement_frame(tmp_path, rng):
    values = entries(random_tensors(rng), UPPER)
    path = save_nrrd(tmp_path / "a.nrrd", values, [*SPACE, "3D-symmetric-matrix"], frame=FRAME)
    expected = in_world(path, "tensor-nrrd")
    (tmp_path / "a.json").write_text('{"OrientationEncoding": {"Reference": "ijk"}}')
    assert_array_equal(in_world(path, "tensor-nrrd"), expected)
    words = ["--from", "tensor-nrrd", "--to", "tensor-fsl", "--axes", "voxel"]
    run = run_cli("convert", path, tmp_path / "out.nii", *words)
    assert run.exit_code == 2
    assert "states its own axes" in run.output


@pytest.mark.parametrize("parts", ["F", "AF", "FA", "EAFF", "TZF"])
def test_h5_is_composed_as_itk_does(tmp_path, rng, parts):
    def euler(rng, zyx=False):
        turn = sitk.Euler3DTransform(rng.normal(size=3), 0.1, -0.2, 0.3, rng.normal(size=3))
        turn.SetComputeZYX(zyx)
        return turn

    makers = {
        "A": itk_affine,
        "F": itk_field,
        "E": euler,
        "Z": lambda rng: euler(rng, zyx=True),
        "T": lambda rng: sitk.TranslationTransform(3, rng.normal(size=3)),
    }
    steps = [makers[part](rng) for part in parts]
    whole = sitk.CompositeTransform(steps) if len(steps) > 1 else steps[0]
    path = tmp_path / "a.h5"
    sitk.WriteTransform(whole, path)
    like = save(tmp_path / "like.nii", np.ones(SHAPE))
    here = open_image(path).grid.positions(np.arange(np.prod(SHAPE)))
    there = np.array([whole.TransformPoint(point) for point in here @ LPS]) @ LPS
    assert_allclose(in_world(path, "warp-ants", like), there - here, atol=1e-9)
    assert bool(open_image(path).doubts) == (parts == "FA")
    with pytest.raises(InputError, match="warp-ants"):
        in_world(path, "warp-spm")


def test_the_affine_of_an_h5_is_in_its_deformation_tensors(tmp_path, rng):
    affine = itk_affine(rng)
    still = sitk.DisplacementFieldTransform(itk_image(np.zeros((*SHAPE, 3)), oblique()))
    sitk.WriteTransform(sitk.CompositeTransform([affine, still]), tmp_path / "a.h5")
    found, _ = convert(tmp_path / "a.h5", tmp_path / "out.nii", "warp-ants", "cdt")
    expected = cdts(LPS @ np.reshape(affine.GetMatrix(), (3, 3)) @ LPS)
    assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-6)


def test_an_h5_of_affines_is_an_affine(tmp_path, rng):
    whole = sitk.CompositeTransform([itk_affine(rng), itk_affine(rng)])
    path = tmp_path / "a.h5"
    sitk.WriteTransform(whole, path)
    fixed = rng.normal(size=(5, 3))
    moving = np.array([whole.TransformPoint(point) for point in fixed @ LPS]) @ LPS
    assert_allclose(nib.affines.apply_affine(read_affine(path, "ants", None, None), moving), fixed)
    with pytest.raises(InputError, match="--affine-type ants"):
        open_image(path)
    with pytest.raises(InputError, match="--affine-type ants"):
        read_affine(path, "fsl", None, None)
    sitk.WriteTransform(itk_field(rng), path)
    with pytest.raises(InputError, match="holds a displacement field"):
        read_affine(path, "ants", None, None)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not an ITK transform"):
        open_image(path)


def test_fit_from_nrrd_with_an_mgz_mask_and_background(tmp_path):
    table = make_cohort(tmp_path / "data", subjects=10, voxel_size=24)

    def z_map(out, *more):
        run = run_cli(*fit_words(table, out, "--permutations", 20, "--jobs", 1, *more))
        assert run.exit_code == 0, run.output
        return load(out / "test-group_z.nii.gz")

    expected = z_map(tmp_path / "nifti")
    for path in table.parent.glob("images/*.nii.gz"):
        image = nib.load(path)
        stored = itk_image(image.get_fdata(dtype=np.float32), image.affine)
        sitk.WriteImage(stored, str(path).replace(".nii.gz", ".nhdr"))
    table.write_text(table.read_text().replace(".nii.gz", ".nhdr"))
    mask = nib.load(tmp_path / "nifti/mask.nii.gz")
    nib.save(nib.MGHImage(np.float32(mask.dataobj), mask.affine), tmp_path / "mask.mgz")
    found = z_map(tmp_path / "nrrd", "--background", tmp_path / "mask.mgz")
    assert_allclose(found, expected, atol=1e-4)
    # The values are checksummed too, or --resume would not notice a change.
    assert '.raw"' in (tmp_path / "nrrd/model/private.json").read_text()


@needs_mrconvert
@pytest.mark.parametrize("strides", ["-1,2,3,4", "2,3,4,1", "-3,4,-2,1"])
def test_one_head_as_mif(real_data, tmp_path, strides):
    for name, kind in (("axis_mrtrix", "tensor-mrtrix"), ("axis_fod-mrtrix", "odf-mrtrix")):
        source = real_data / f"one-head/{name}.nii.gz"
        stored = mrconvert(source, tmp_path / "a.mif", "-strides", strides)
        assert_allclose(in_world(stored, kind, source), in_world(source, kind), atol=1e-6)


def test_one_head_as_nrrd(real_data, tmp_path):
    source = real_data / "one-head/axis_fsl.nii.gz"
    image = nib.load(source)
    values = image.get_fdata(dtype=np.float32)
    expected = in_world(source, "tensor-fsl")
    sitk.WriteImage(itk_image(values, image.affine), tmp_path / "a.nrrd")
    assert_allclose(in_world(tmp_path / "a.nrrd", "tensor-fsl", source), expected, atol=1e-9)
    axes = image.affine[:3, :3] / image.header.get_zooms()[:3]  # FSL's, as it is left-handed
    kinds = [*SPACE, "3D-symmetric-matrix"]
    path = save_nrrd(tmp_path / "b.nrrd", values, kinds, image.affine, frame=axes, encoding="raw")
    assert_allclose(in_world(path, "tensor-nrrd", source), expected, atol=1e-9)
