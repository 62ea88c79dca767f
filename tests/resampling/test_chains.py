"""Chains of transforms, label images and the headers that ITK reads its own way."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import run_cli
from images import load, oblique, positions, save
from scipy import ndimage

from voxstat.io.affines import read_affine
from voxstat.io.grid import LPS_FROM_RAS
from voxstat.io.images import open_image

SHAPE = (20, 22, 18)
AFFINE = oblique(zooms=(2, 2, 2.5), shape=SHAPE)
INNER = np.s_[5:-5, 5:-5, 5:-5]


def smooth_field(rng, *trailing):
    noise = rng.normal(size=(*SHAPE, *trailing))
    values = ndimage.gaussian_filter(noise, (3, 3, 3, *[0] * len(trailing)), mode="wrap")
    return values / values.std()


@pytest.fixture
def files(tmp_path, rng, monkeypatch):
    """A scan, a template, and SimpleITK's transforms by the names of their files."""
    monkeypatch.chdir(tmp_path)
    save("scan.nii", 10 + smooth_field(rng), AFFINE)
    save("like.nii", np.ones(SHAPE), AFFINE)
    matrix = np.eye(3) + rng.normal(0, 0.04, (3, 3))
    transforms = {
        "rigid.mat": sitk.Euler3DTransform((1, 2, -1), 0.1, -0.15, 0.2, (2, -1, 1)),
        "affine.txt": sitk.AffineTransform(matrix.ravel().tolist(), (-2, 1, 1.5), (0, 3, 1)),
    }
    for name, transform in transforms.items():
        sitk.WriteTransform(transform, name)
    for name in ("first.nii", "second.nii"):
        save(name, 0.8 * smooth_field(rng, 1, 3), AFFINE, intent=1007)
        field = sitk.ReadImage(name, sitk.sitkVectorFloat64)
        transforms[name] = sitk.DisplacementFieldTransform(field)
    return transforms


def by_itk(transforms, chain, image="scan.nii", interpolator=sitk.sitkLinear):
    composite = sitk.CompositeTransform([transforms[name] for name in chain])
    moved = sitk.Resample(
        sitk.ReadImage(image), sitk.ReadImage("like.nii"), composite, interpolator
    )
    return sitk.GetArrayFromImage(moved).T


def resample(image, *words, type="scalar", status=0):
    run = run_cli("resample", image, "out.nii", "--type", type, "--overwrite", *words)
    assert run.exit_code == status, run.output
    return run.output


def flags(chain, alternating=False):
    kinds = ["--warp" if name.endswith(".nii") else "--affine" for name in chain]
    pairs = zip(["--transform"] * len(chain) if alternating else kinds, chain, strict=True)
    return [word for pair in pairs for word in pair]


@pytest.mark.parametrize(
    ("chain", "alternating"),
    [
        (["rigid.mat", "affine.txt", "first.nii"], False),
        (["affine.txt", "first.nii", "second.nii"], False),
        (["rigid.mat", "affine.txt"], False),
        (["rigid.mat", "first.nii", "affine.txt", "second.nii"], True),
        (["first.nii", "rigid.mat"], True),
        (["rigid.mat", "rigid.mat", "first.nii", "first.nii", "first.nii"], False),
    ],
    ids=str,
)
def test_a_chain_moves_an_image_as_in_simpleitk(files, chain, alternating):
    resample("scan.nii", *flags(chain, alternating), "--like", "like.nii")
    np.testing.assert_allclose(load("out.nii")[INNER], by_itk(files, chain)[INNER], atol=1e-3)


def test_tensors_turn_with_the_whole_chain(files):
    save(
        "dti.nii",
        np.tile([1.5e-3, 4e-4, 4e-4, 0, 0, 0], (*SHAPE, 1)) * load("scan.nii")[..., None],
        AFFINE,
    )
    save("still.nii", np.zeros((*SHAPE, 1, 3)), AFFINE, intent=1007)
    found = []
    for chain in (["rigid.mat", "affine.txt"], ["rigid.mat", "still.nii", "affine.txt"]):
        resample("dti.nii", *flags(chain, True), "--like", "like.nii", type="tensor-mrtrix")
        found.append(load("out.nii")[INNER])
    assert np.abs(found[0][..., 3:]).max() > 1e-3
    np.testing.assert_allclose(*found, atol=1e-6)


def test_two_flirt_matrices_are_their_product(files, rng):
    matrices = [
        nib.affines.from_matvec(np.eye(3) + rng.normal(0, 0.03, (3, 3)), rng.normal(size=3))
        for _ in "ab"
    ]
    for name, matrix in zip("abc", [*matrices, matrices[1] @ matrices[0]], strict=True):
        np.savetxt(f"{name}.mat", matrix)
    found = []
    for chain in (["a.mat", "b.mat"], ["c.mat"]):
        resample("scan.nii", *flags(chain), "--affine-type", "fsl", "--like", "like.nii")
        found.append(load("out.nii"))
    np.testing.assert_allclose(*found, atol=1e-3)
    mixed = [*flags(["a.mat", "affine.txt"]), "--affine-type", "fsl", "--affine-type", "ants"]
    assert "cannot be composed" in resample("scan.nii", *mixed, "--like", "like.nii", status=2)


def test_the_order_of_antsapplytransforms_is_refused(files):
    shift = sitk.TranslationTransform(3, (9, -7, 0))
    files |= {"shift.txt": shift, "rigid.mat": sitk.Euler3DTransform((0, 0, 0), 0, 0, 1.2)}
    chain = ["rigid.mat", "shift.txt"]
    for name in chain:
        sitk.WriteTransform(files[name], name)
    save("template.nii", by_itk(files, chain), AFFINE)
    said = resample("scan.nii", *flags(chain[::-1]), "--like", "template.nii", status=2)
    assert "--accept reversed-chain" in said and not Path("out.nii").exists()
    resample("scan.nii", *flags(chain), "--like", "template.nii")
    assert "reverse of that" in resample(
        "scan.nii", *flags(["first.nii", "rigid.mat"], True), status=2
    )


def test_labels_keep_their_numbers(files, rng):
    labels = np.array([0, 3, 614454277], np.int32)[np.digitize(smooth_field(rng), [-0.5, 0.5])]
    nib.save(nib.Nifti1Image(labels, AFFINE), "labels.nii")
    chain = ["rigid.mat", "first.nii"]
    resample("labels.nii", *flags(chain), type="labels")
    expected = by_itk(files, chain, "labels.nii", sitk.sitkNearestNeighbor)
    assert np.mean(load("out.nii")[INNER] == expected[INNER]) > 0.999


@pytest.mark.parametrize("sform_code", [1, 2, 4])
@pytest.mark.parametrize("which", ["scan.nii", "like.nii"])
def test_ants_transforms_go_by_the_form_that_itk_reads(files, which, sform_code):
    image = nib.Nifti1Image(np.float32(load(which)), None)
    image.set_qform(AFFINE, 1)
    image.set_sform(nib.affines.from_matvec(np.eye(3), [2, -3, 1]) @ AFFINE, sform_code)
    nib.save(image, which)
    said = resample("scan.nii", "--affine", "rigid.mat", "--like", "like.nii")
    assert ("qform" in said) == (sform_code != 1)
    np.testing.assert_allclose(
        load("out.nii")[INNER], by_itk(files, ["rigid.mat"])[INNER], atol=1e-3
    )


@pytest.mark.parametrize("suffix", [".mat", ".txt", ".h5"])
def test_itks_linear_transforms_are_read_in_each_container(tmp_path, suffix):
    versor = sitk.VersorRigid3DTransform((0.1, 0.2, -0.1, 0.94**0.5), (1, 2, 3), (3, 1, 2))
    similarity = sitk.Similarity3DTransform(1.1, (0, 0.6, 0, 0.8), (1, 2, 3), (3, 1, 2))
    composites = [sitk.CompositeTransform([versor]), sitk.CompositeTransform([versor, similarity])]
    turn, shift, centre = (0.1, 0.2, -0.1, 0.94**0.5), (1, 2, 3), (3, 1, 2)
    scales, skews = (1.1, 0.9, 1.2), (0.1, -0.2, 0.05, 0.15, -0.1, 0.02)
    others = [
        sitk.Transform(),
        sitk.TranslationTransform(3, shift),
        sitk.VersorTransform(turn, centre),
        sitk.ScaleTransform(3, scales),
        sitk.ScaleVersor3DTransform(scales, turn, shift, centre),
        sitk.ScaleSkewVersor3DTransform(scales, skews, turn, shift, centre),
        sitk.ComposeScaleSkewVersor3DTransform(scales, skews[:3], turn, shift, centre),
    ]
    for transform in [versor, similarity, *others, *composites * (suffix != ".mat")]:
        path = tmp_path / f"transform{suffix}"
        sitk.WriteTransform(transform, path)
        assert_read_as_by_itk(path, transform)


def assert_read_as_by_itk(path, transform):
    back = LPS_FROM_RAS @ np.linalg.inv(read_affine(path, "ants", None, None)) @ LPS_FROM_RAS
    for point in np.vstack([10 * np.eye(3), np.zeros(3)]):
        found = nib.affines.apply_affine(back, point)
        np.testing.assert_allclose(found, transform.TransformPoint(point), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("CenteredAffineTransform", "1 0.1 0 0.2 0.9 0 0 0.1 1.1 3 1 2 1 2 3"),
        ("CenteredEuler3DTransform", "0.1 0.2 -0.3 3 1 2 1 2 3"),
        ("FixedCenterOfRotationAffineTransform", "1 0.1 0 0.2 0.9 0 0 0.1 1.1 1 2 3"),
        ("QuaternionRigidTransform", "0.1 0.5 -0.5 0.7 1 2 3"),
        ("ScaleLogarithmicTransform", "0.1 -0.2 0.3"),
    ],
)
def test_itks_rarer_transforms_are_read(tmp_path, name, parameters):
    """SimpleITK has no classes for these, but reads them as parts of a composite."""
    path = tmp_path / "transform.txt"
    path.write_text(
        "#Insight Transform File V1.0\nTransform: CompositeTransform_double_3_3\n"
        f"Transform: {name}_double_3_3\nParameters: {parameters}\nFixedParameters: 3 1 2\n"
    )
    assert_read_as_by_itk(path, sitk.ReadTransform(path))


def test_fields_that_cannot_resample_are_refused_with_a_way_out(files):
    import h5py

    sitk.WriteTransform(files["first.nii"], "inverse.h5")
    with h5py.File("inverse.h5", "r+") as file:
        file["TransformGroup/0/TransformType"][0] = "InverseDisplacementFieldTransform_double_3_3"
    field = sitk.ReadImage("first.nii")
    field.SetMetaData("displacement field type", "modeling")
    sitk.WriteImage(field, "inverse.nrrd")
    for name in ("inverse.h5", "inverse.nrrd"):
        assert "inverse field" in resample("scan.nii", "--warp", name, status=2)
    save("full.nii", np.tile(positions(AFFINE, SHAPE)[..., None], 4), AFFINE)
    assert "warpfull2deformation" in resample("scan.nii", "--warp", "full.nii", status=2)


@pytest.mark.parametrize(
    ("unit", "size", "mm"), [("micron", 150, 0.15), ("meter", 0.002, 2), ("meter", 2, 2)]
)
def test_a_header_is_read_in_its_unit_unless_that_is_absurd(tmp_path, unit, size, mm):
    image = nib.Nifti1Image(np.ones((2, 2, 2), "f4"), np.diag([size] * 3 + [1]))
    image.header.set_xyzt_units(unit)
    nib.save(image, tmp_path / "a.nii")
    file = open_image(tmp_path / "a.nii")
    np.testing.assert_allclose(file.grid.zooms, mm, rtol=1e-6)
    assert bool(file.notes) == (size == mm)


def test_odd_but_sound_files_are_read(tmp_path):
    values = np.arange(24, dtype="<f4").reshape(2, 3, 4, order="F")
    with_intent = (257).to_bytes(4, "big") + nib.MGHImage(values, np.eye(4)).to_bytes()[4:]
    (tmp_path / "a.mgz").write_bytes(gzip.compress(with_intent))
    content = nib.Nifti1Image(values, np.eye(4)).to_bytes()
    (tmp_path / "a.nii").write_bytes(content[:108] + bytes(4) + content[112:])  # vox_offset
    (tmp_path / "a.gz").write_bytes(gzip.compress(content))
    (tmp_path / "a.nhdr").write_text(
        "NRRD0004\ntype: float\ndimension: 3\nspace: RAS\nsizes: 2 3 4\nendian: little\n"
        "space directions: (1,0,0) (0,1,0) (0,0,1)\nspace origin: (0,0,0)\nencoding: gzip\n"
        "byte skip: -1\ndata file: a.gz\n"
    )
    for name in ("a.mgz", "a.nii", "a.nhdr"):
        assert open_image(tmp_path / name).read().values.ravel().tolist() == list(range(24)), name
