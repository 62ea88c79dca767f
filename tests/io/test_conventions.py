"""Each convention against files laid out by hand, real files, and MRtrix3."""

import functools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.data import default_sphere, small_sphere
from dipy.reconst.shm import sh_to_sf
from images import (
    SHAPE,
    TILT,
    cdts,
    convert,
    entries,
    load,
    matrices,
    oblique,
    positions,
    random_tensors,
    save,
)
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.transform import Rotation

import voxstat
from voxstat.io.conventions import TYPES

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
both_hands = pytest.mark.parametrize("flip", [-1, 1])
needs_mrtrix = pytest.mark.skipif(not shutil.which("warp2metric"), reason="needs MRtrix3")

UPPER, LOWER, DIAGONAL = "xx xy xz yy yz zz", "xx xy yy xz yz zz", "xx yy zz xy xz yz"
STRAIN = np.array([[1.1, 0.15, -0.05], [-0.02, 0.9, 0.2], [0.1, 0.03, 1.05]])


def axes(frame, flip):
    return {"world": np.eye(3), "voxel": TILT * [flip, 1, 1], "fsl": TILT * [-1, 1, 1]}[frame]


@both_hands
@pytest.mark.parametrize(
    ("name", "order", "frame", "five_d", "scale"),
    [
        ("tensor-fsl", UPPER, "fsl", False, 1),
        ("tensor-mrtrix", DIAGONAL, "world", False, 1),
        ("tensor-ants", LOWER, "voxel", True, 1),
        ("tensor-dtitk", LOWER, "voxel", True, 1e3),
        ("tensor-dipy", UPPER, "fsl", False, 1),
        ("tensor-dipy", LOWER, "fsl", True, 1),
        ("tensor-dipy-lower", LOWER, "fsl", False, 1),
        ("tensor-tortoise", DIAGONAL, "voxel", False, 1e6),
    ],
)
def test_tensors_reach_world_axes(tmp_path, rng, flip, name, order, frame, five_d, scale):
    truth, local = random_tensors(rng), axes(frame, flip)
    stored = scale * entries(local.T @ truth @ local, order)
    file = save(tmp_path / "in.nii", stored[:, :, :, None] if five_d else stored, oblique(flip))
    world, _ = convert(file, tmp_path / "out.nii", name, "tensor-mrtrix")
    assert_allclose(world, entries(truth), atol=1e-9)


@both_hands
@pytest.mark.parametrize(
    ("name", "basis", "legacy", "frame"),
    [
        ("odf-mrtrix-legacy", "tournier07", True, "world"),
        ("odf-dipy", "descoteaux07", True, "fsl"),
        ("odf-dipy-descoteaux", "descoteaux07", False, "fsl"),
        ("odf-dipy-tournier", "tournier07", False, "fsl"),
        ("odf-dipy-tournier-legacy", "tournier07", True, "fsl"),
    ],
)
def test_harmonics_keep_their_amplitudes(tmp_path, rng, flip, name, basis, legacy, frame):
    stored = rng.normal(size=(*SHAPE, 28))
    expected = sh_to_sf(stored, small_sphere, sh_order_max=6, basis_type=basis, legacy=legacy)
    np.savetxt(tmp_path / "dirs.txt", small_sphere.vertices @ axes(frame, flip).T)
    file = save(tmp_path / "in.nii", stored, oblique(flip))
    options = ("--directions", tmp_path / "dirs.txt")
    found, _ = convert(file, tmp_path / "out.nii", name, "odf-amplitudes", *options)
    assert_allclose(found, expected, atol=1e-5)


def fsl_millimetres(world, affine, shape):
    voxels = nib.affines.apply_affine(np.linalg.inv(affine), world)
    if np.linalg.det(affine) > 0:
        voxels[..., 0] = shape[0] - 1 - voxels[..., 0]
    return voxels * nib.affines.voxel_sizes(affine)


@both_hands
@pytest.mark.parametrize("name", [name for name in TYPES if name.startswith("warp")] + ["itk"])
def test_warps_give_their_positions_and_strain(tmp_path, flip, name):
    affine, other = oblique(flip), oblique(-flip, (1, 1, 2), TILT.T, (20, 21, 22))
    here = positions(affine)
    there = here @ STRAIN.T + [3, 4, -5]
    in_fsl = fsl_millimetres(there, other, (20, 21, 22))
    stored, intent = {
        "warp-ants": (((there - here) * [-1, -1, 1])[:, :, :, None], 1007),
        "itk": ((there - here)[:, :, :, None], 1006),
        "warp-fsl": (in_fsl - fsl_millimetres(here, affine, SHAPE), 2006),
        "warp-fsl-absolute": (in_fsl, 0),
        "warp-mrtrix": (there, 0),
        "warp-mrtrix-displacement": (there - here, 0),
        "warp-niftyreg": (there[:, :, :, None], 1007),
        "warp-spm": (there[:, :, :, None], 1007),
    }[name]
    file, name = save(tmp_path / "in.nii", stored, affine, intent), name.replace("itk", "warp-ants")
    moving = save(tmp_path / "moving.nii", np.ones((20, 21, 22)), other)
    found, _ = convert(file, tmp_path / "out.nii", name, "warp-mrtrix", "--moving", moving)
    assert_allclose(found, there, atol=1e-4)
    found, _ = convert(file, tmp_path / "out.nii", name, "cdt")
    assert_allclose(found, np.broadcast_to(cdts(STRAIN), found.shape), atol=1e-5)


@both_hands
def test_fsl_jacobians_are_stored_by_columns_in_fsl_axes(tmp_path, flip):
    local = axes("fsl", flip)
    stored = np.broadcast_to((local.T @ STRAIN @ local).ravel("F"), (*SHAPE, 9))
    file = save(tmp_path / "in.nii", stored, oblique(flip))
    found, _ = convert(file, tmp_path / "out.nii", "jacobian-fsl", "cdt")
    assert_allclose(found[2, 3, 4], cdts(STRAIN), atol=1e-6)


@both_hands
@pytest.mark.parametrize("name", [name for name in TYPES if name != "tensor-eigen"])
def test_every_convention_round_trips(tmp_path, rng, flip, name):
    family, affine, options = TYPES[name].category, oblique(flip), []
    tensors, noise = entries(random_tensors(rng)), rng.normal(0, 0.05, (*SHAPE, 15))
    odfs = np.eye(15)[0] + noise
    home, values = {
        "tensor": ("tensor-mrtrix", tensors),
        "cdt": ("cdt", 1e3 * tensors),
        "odf": ("odf-mrtrix", odfs),
        "warp": ("warp-mrtrix-displacement", noise[..., :3]),
        "jacobian": ("jacobian-mrtrix", STRAIN.ravel() + noise[..., :9]),
        "scalar": ("scalar", noise[..., 0]),
        "vector": ("vector", noise),
        "direction": ("direction", noise[..., :3]),
        "mixture": ("mixture", np.concatenate([odfs[..., :1], tensors], axis=-1)),
    }[family]
    if name == "odf-sqrt":
        home, values = name, odfs / np.linalg.norm(odfs, axis=-1, keepdims=True)
    if "amplitudes" in name:
        np.savetxt(tmp_path / "dirs.txt", small_sphere.vertices)
        options = ["--directions", tmp_path / "dirs.txt", "--odf-order", 4]
    if family in ("warp", "jacobian"):
        moving = save(tmp_path / "moving.nii", noise[2:, :, :, 0], oblique(-flip, tilt=TILT.T))
        options = ["--moving", moving]
    convert(save(tmp_path / "a.nii", values, affine), tmp_path / "b.nii.gz", home, name, *options)
    back, _ = convert(tmp_path / "b.nii.gz", tmp_path / "c.nii", name, home, *options)
    assert_allclose(back, values, atol=5e-5 * np.abs(values).max())
    assert_allclose(nib.load(tmp_path / "c.nii").affine, affine, atol=1e-5)


def mrtrix(*words):
    subprocess.run([*map(str, words), "-quiet", "-nthreads", "0"], check=True)


@needs_mrtrix
@both_hands
def test_warps_agree_with_warp2metric(tmp_path, flip):
    here = positions(oblique(flip))
    there = here @ STRAIN.T + np.sin(here[..., [1, 2, 0]] / 5)
    warp = save(tmp_path / "warp.nii", there, oblique(flip))
    jmat, jdet, out = tmp_path / "jmat.nii", tmp_path / "jdet.nii", tmp_path / "out.nii"
    mrtrix("warp2metric", warp, "-jmat", jmat, "-jdet", jdet)
    assert_allclose(nib.load(jmat).affine, oblique(flip), atol=1e-4)
    assert_allclose(convert(warp, out, "warp-mrtrix", "jacobian-mrtrix")[0], load(jmat), atol=1e-4)
    assert_allclose(convert(warp, out, "warp-mrtrix", "logdet")[0], np.log(load(jdet)), atol=1e-4)
    from_warp, _ = convert(warp, out, "warp-mrtrix", "cdt")
    assert_allclose(convert(jmat, out, "jacobian-mrtrix", "cdt")[0], from_warp, atol=1e-4)


@needs_mrtrix
def test_amplitudes_agree_with_sh2amp(tmp_path, rng):
    file, directions = save(tmp_path / "sh.nii", rng.normal(size=(*SHAPE, 45))), tmp_path / "d.txt"
    angles = np.column_stack([small_sphere.phi, small_sphere.theta])
    np.savetxt(directions, angles, header="azimuth inclination")
    mrtrix("sh2amp", file, directions, tmp_path / "amp.nii")
    options = ("odf-amplitudes", "odf-mrtrix", "--directions", directions)
    assert_allclose(
        convert(tmp_path / "amp.nii", tmp_path / "o.nii", *options)[0], load(file), atol=1e-4
    )


def test_nifti2_scaled_integers_singletons_and_slices(tmp_path, rng):
    values = entries(random_tensors(rng, (6, 5, 1)))
    for kind, layout in [(nib.Nifti2Image, (6, 5, 1, 6, 1)), (nib.Nifti1Image, (6, 5, 1, 1, 6))]:
        nib.save(kind(values.reshape(layout), oblique(), dtype=np.int16), tmp_path / "in.nii.gz")
        assert nib.load(tmp_path / "in.nii.gz").dataobj.slope < 1e-6
        found, _ = convert(tmp_path / "in.nii.gz", tmp_path / "md.nii", "tensor-mrtrix", "md")
        assert_allclose(found, values[:, :, 0, :3].mean(-1), atol=1e-7)
    flat = save(tmp_path / "flat.nii", values[:, :, 0, 0])
    assert_allclose(convert(flat, tmp_path / "out.nii", "scalar", "scalar")[0], load(flat))


# One head, as scanned in five orientations and fitted by four packages.


@pytest.fixture(scope="module")
def head(real_data, tmp_path_factory):
    folder, out = real_data / "one-head", tmp_path_factory.mktemp("head") / "out.nii"

    @functools.cache
    def white_matter(scan):
        """Positions in mm. The rim of the mask is left out, where noise gives a high FA too."""
        fa, _ = convert(folder / f"{scan}_fsl.nii.gz", out, "tensor-fsl", "fa")
        core = ndimage.binary_erosion(load(folder / f"{scan}_mask.nii.gz"), iterations=2)
        return nib.affines.apply_affine(
            nib.load(out).affine, np.argwhere(core & (fa > 0.4) & (fa < 1))
        )

    @functools.cache
    def in_world(name, kind, reference):
        """The file in MRtrix3's convention, interpolated in a reference scan's white matter."""
        where, target = white_matter(reference), "odf-mrtrix" if "odf" in kind else "tensor-mrtrix"
        values, _ = convert(folder / f"{name}.nii.gz", out, kind, target)
        at = nib.affines.apply_affine(np.linalg.inv(nib.load(out).affine), where).T
        return np.column_stack([ndimage.map_coordinates(v.T, at, order=1) for v in values.T])

    return in_world


def fibres(values):
    if values.shape[1] == 6:
        return np.linalg.eigh(matrices(values))[1][..., -1]
    sphere = default_sphere.subdivide(n=1)
    amplitudes = sh_to_sf(values, sphere, sh_order_max=4, basis_type="tournier07", legacy=False)
    return sphere.vertices[amplitudes.argmax(1)]


@pytest.mark.parametrize(
    ("name", "kind", "reference", "degrees"),
    [
        *[(f"{scan}_fsl", "tensor-fsl", "ortho", 6.5) for scan in ("axis", "pitch", "roll", "yaw")],
        ("axis_ants", "tensor-ants", "axis", 2),
        ("axis_mrtrix", "tensor-mrtrix", "axis", 2),
        ("axis-ras_dipy", "tensor-dipy", "axis", 2),
        ("axis-ras_dipy-nifti", "tensor-dipy", "axis", 2),
        ("axis_fod-mrtrix", "odf-mrtrix", "axis", 6),
        ("axis-ras_odf-dipy", "odf-dipy", "axis", 6),
    ],
)
def test_one_head_agrees_in_world_axes(head, name, kind, reference, degrees):
    ours, theirs = head(name, kind, reference), head(f"{reference}_fsl", "tensor-fsl", reference)
    both = ours.any(1)
    ours, theirs = fibres(ours[both]), fibres(theirs[both])
    cosines = np.sum(ours * theirs, axis=1)
    angle = np.degrees(np.arccos(np.median(np.abs(cosines)).clip(max=1)))
    # Noise scatters directions; only a wrong frame turns them all one way.
    turn = Rotation.align_vectors(ours * np.sign(cosines)[:, None], theirs)[0].magnitude()
    print(f"{name}: median {angle:.2f}°, common turn {np.degrees(turn):.2f}°")
    assert both.mean() > 0.8 and angle < degrees and np.degrees(turn) < 1


def test_fa_is_that_of_fsl(real_data, tmp_path):
    folder = real_data / "one-head"
    fa, said = convert(folder / "axis_fsl.nii.gz", tmp_path / "fa.nii", "tensor-fsl", "fa")
    gap = np.abs(fa - load(folder / "axis_fsl_FA.nii.gz")).max()
    print(f"largest difference in FA: {gap:.2g}")
    assert gap < 1e-5 and "not positive definite" in said


def test_log_determinant_is_that_of_ants(real_data, tmp_path):
    folder = real_data / "ixi"
    ours, _ = convert(folder / "warps/IXI012.nii.gz", tmp_path / "out.nii", "warp-ants", "logdet")
    inside = load(folder / "mask.nii.gz") > 0
    ours, theirs = ours[inside], load(folder / "IXI012_logdet-ants.nii.gz")[inside]
    correlation, gap = np.corrcoef(ours, theirs)[0, 1], np.median(np.abs(ours - theirs))
    print(f"correlation {correlation:.5f}, median difference {gap:.2g}")
    assert correlation > 0.9995 and gap < 0.01


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("axis_fsl", "tensor-fsl"),
        ("axis_fod-mrtrix", "odf-mrtrix"),
        ("axis-ras_odf-dipy", "odf-dipy"),
    ],
)
def test_fit_finds_an_effect_planted_in_the_real_head(real_data, tmp_path, rng, name, kind):
    image = nib.load(real_data / "one-head" / f"{name}.nii.gz").slicer[:, :, 16:19]
    values, planted = image.get_fdata(), np.zeros(image.shape[:3], dtype=bool)
    planted[24:32, 30:40] = True
    # Noise in proportion to each voxel, so that the tensors that are not positive stay so.
    sizes = np.linalg.norm(values, axis=-1, keepdims=True)
    lines = ["image,group"]
    for row in range(24):
        scan = values + 0.02 * sizes * rng.normal(size=values.shape)
        scan[planted, 1] += 0.1 * sizes[planted, 0] * (row % 2)
        lines.append(f"{save(tmp_path / f'{row}.nii', scan, image.affine).name},{'ab'[row % 2]}")
    (tmp_path / "table.csv").write_text("\n".join(lines))
    options = {"type": kind, "permutations": 100, "report": False, "quiet": True, "jobs": 1}
    result = voxstat.fit(tmp_path / "table.csv", formula="image ~ group", **options)
    found, inside = result.array("test-group_p-tfce") <= 0.05, result.array("mask") > 0
    assert found[planted & inside].mean() > 0.9 and found[inside & ~planted].mean() < 0.02
    assert result.array("repaired").any() and "Repaired" in " ".join(result.run["notes"])
    assert all(np.isfinite(load(path)).all() for path in result.folder.glob("*.nii.gz"))
