"""--axes, sidecars, each writer's rule, and the check of axes from the image itself."""

import itertools
import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dipy.core.sphere import Sphere
from dipy.data import small_sphere
from dipy.reconst.shm import sf_to_sh, sh_to_sf
from helpers import make_cohort, run_cli
from images import TILT, convert, entries, load, oblique, random_tensors, save
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from numpy.testing import assert_allclose
from scipy import ndimage

from voxstat.commands import simulate
from voxstat.commands.phantom import _ARCH_CENTRE_Z
from voxstat.io.conventions import TYPES
from voxstat.io.conventions.alignment import find_mismatch
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.images import Volume, open_image
from voxstat.study import axes_check

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

UPPER = "xx xy xz yy yz zz"
LOWER = "xx xy yy xz yz zz"
DIAGONAL = "xx yy zz xy xz yz"
FROM_UPPER = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
ALARM = "follow its tracts"
WRONG_AXES = [
    np.diag(signs) @ np.eye(3)[list(order)]
    for order in itertools.permutations(range(3))
    for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])
][1:]


def writers_axes(rule, affine):
    """As columns in world coordinates."""
    voxel = affine[:3, :3] / nib.affines.voxel_sizes(affine)
    if rule == "world":
        return np.eye(3)
    if rule == "fsl" and np.linalg.det(voxel) > 0:
        return voxel * [-1, 1, 1]
    if rule == "lps":
        towards = np.diag([-1, -1, 1]) @ voxel
        nearest = np.abs(towards).argmax(1)
        return voxel[:, nearest] * np.sign(towards[range(3), nearest])
    return voxel


def head(real_data, codes, scan="axis"):
    """A scan's tensors in world axes, stored in the order of `codes`, and their affine."""
    image = nib.load(real_data / f"one-head/{scan}_fsl.nii.gz")
    axes = writers_axes("fsl", image.affine)
    image = image.as_reoriented(ornt_transform(io_orientation(image.affine), axcodes2ornt(codes)))
    return axes @ image.get_fdata()[..., FROM_UPPER] @ axes.T, image.affine


def store(path, world, affine, rule, order=UPPER):
    axes = writers_axes(rule, affine)
    return save(path, entries(axes.T @ world @ axes, order), affine)


def state(image, **encoding):
    image.with_name(image.name.split(".")[0] + ".json").write_text(
        json.dumps({"OrientationEncoding": encoding})
    )


def opened(path, name):
    file = open_image(path)
    return TYPES[name].matched(file, ReadOptions()), file.read()


def refusal(image, out, source, target):
    run = run_cli("convert", image, out, "--from", source, "--to", target)
    assert run.exit_code == 2 and not out.exists()
    return run.output


def advice(said):
    return re.search(r"They do with '([^']+)'", " ".join(said.split()))[1].split()


@pytest.mark.parametrize("codes", ["LAS", "RAS", "LPS", "PSR", "ILA"])
def test_one_head_reads_the_same_by_each_writers_rule(tmp_path, real_data, codes):
    world, affine = head(real_data, codes)
    world = world[12:24, 12:24, 12:24]
    for number, (name, rule, order, scale, extra) in enumerate(
        [
            ("tensor-fsl", "fsl", UPPER, 1, None),
            ("tensor-mrtrix", "world", DIAGONAL, 1, None),
            ("tensor-ants", "voxel", LOWER, 1, None),
            ("tensor-dtitk", "voxel", LOWER, 1e3, None),
            ("tensor-tortoise", "voxel", DIAGONAL, 1e6, None),
            ("tensor-afni", "lps", LOWER, 1, None),
            ("tensor-afni", "voxel", LOWER, 1, "--axes"),
            ("tensor-dipy", "voxel", UPPER, 1, "--axes"),
            ("tensor-fsl", "world", UPPER, 1, "xyz"),
            ("tensor-fsl", "voxel", UPPER, 1, "ijk"),
            ("tensor-fsl", "fsl", UPPER, 1, "bvec"),
        ]
    ):
        file = store(tmp_path / f"{number}.nii", scale * world, affine, rule, order)
        options = ["--axes", rule] if extra == "--axes" else []
        if extra and not options:
            state(file, Reference=extra)
        found, said = convert(file, tmp_path / "out.nii", name, "tensor-mrtrix", *options)
        assert_allclose(found, entries(world), atol=1e-8, err_msg=f"{name} {rule}")
        assert "confirmed" not in said


def test_afni_follows_the_anatomy_and_not_the_storage(tmp_path):
    along = np.array([1.0, 2, 3])  # left, posterior, superior
    stored = entries(1e-4 * (np.outer(along, along) + np.eye(3)), LOWER)
    expected = entries(1e-4 * (np.outer(along * [-1, -1, 1], along * [-1, -1, 1]) + np.eye(3)))
    for matrix in [np.eye(3), *WRONG_AXES[::3], -np.eye(3)]:
        affine = nib.affines.from_matvec(2 * matrix)
        file = save(tmp_path / "in.nii", np.tile(stored, (2, 2, 2, 1, 1)), affine)
        found, _ = convert(file, tmp_path / "out.nii", "tensor-afni", "tensor-mrtrix")
        assert_allclose(found[0, 0, 0], expected, atol=1e-9)


def turned_odfs(coefficients, turn, **basis):
    """MRtrix3's coefficients, as those of another basis in the axes that are `turn`'s columns."""
    mrtrix = {"basis_type": "tournier07", "legacy": False}
    values = sh_to_sf(np.eye(15), small_sphere, sh_order_max=4, **mrtrix)
    local = Sphere(xyz=small_sphere.vertices @ turn)
    return coefficients @ sf_to_sh(values, local, sh_order_max=4, **(basis or mrtrix))


@pytest.mark.parametrize("family", ["tensor", "odf", "direction"])
def test_every_flip_and_swap_is_caught(real_data, family):
    if family == "odf":
        kind, volume = opened(real_data / "one-head/axis_fod-mrtrix.nii.gz", "odf-mrtrix")
    else:
        kind, volume = opened(real_data / "one-head/ortho_fsl.nii.gz", "tensor-fsl")
    brain = volume.values.any(1)
    values = volume.values[brain]
    if family == "direction":
        kind = TYPES["direction-fsl"]
        values = np.linalg.eigh(values[:, FROM_UPPER])[1][..., -1]

    def judged(turn):
        if family == "tensor":
            turned = entries(turn.T @ values[:, FROM_UPPER] @ turn, UPPER)
        else:
            turned = turned_odfs(values, turn) if family == "odf" else values @ turn
        whole = np.zeros((len(brain), turned.shape[1]), order="F")
        whole[brain] = turned
        return find_mismatch(kind, Volume(whole, volume.grid))

    assert judged(np.eye(3)) is None
    found = [judged(turn) for turn in WRONG_AXES]
    assert all(found)
    assert len({mismatch.change for mismatch in found}) == 23
    assert [mismatch.change for mismatch in found[:3]] == [f"{a} looks flipped" for a in "xyz"]


def test_right_axes_raise_no_alarm(real_data):
    scans = {f"{scan}_fsl": "tensor-fsl" for scan in ("axis", "pitch", "roll", "yaw")}
    scans |= {"axis_ants": "tensor-ants", "axis_mrtrix": "tensor-mrtrix"}
    scans |= {"axis-ras_dipy": "tensor-dipy", "axis-ras_odf-dipy": "odf-dipy"}
    files = {real_data / f"one-head/{scan}.nii.gz": name for scan, name in scans.items()}
    files |= dict.fromkeys(real_data.glob("spine-sites/**/*_tensor.nii.gz"), "tensor-fsl")
    assert len(files) == 21
    assert [path for path, name in files.items() if find_mismatch(*opened(path, name))] == []


def test_thin_slabs_raise_no_alarm(tmp_path, real_data):
    world, affine = head(real_data, "LAS")
    for axis, thickness in itertools.product(range(3), (1, 4)):
        slab = world.take(world.shape[axis] // 2 + np.arange(thickness), axis)
        file = store(tmp_path / "slab.nii", slab, affine, "fsl")
        assert find_mismatch(*opened(file, "tensor-fsl")) is None


def test_a_smoothed_image_is_still_judged(tmp_path, real_data):
    world, affine = head(real_data, "RAS", "ortho")
    smooth = ndimage.gaussian_filter(world, 0.7, axes=(0, 1, 2)) * (world != 0)
    file = store(tmp_path / "smooth.nii", smooth, affine, "fsl")
    assert find_mismatch(*opened(file, "tensor-fsl")) is None
    file = store(tmp_path / "smooth.nii", smooth, affine, "voxel")
    assert "'--axes voxel'" in find_mismatch(*opened(file, "tensor-fsl")).remedy()


@pytest.mark.parametrize(("name", "size"), [("tensor-fsl", 4), ("direction", 4), ("tensor-fsl", 8)])
def test_simulated_images_raise_no_alarm(tmp_path, name, size):
    table = make_cohort(tmp_path / "cohort", name, subjects=4, voxel_size=size)
    assert find_mismatch(*opened(min((table.parent / "images").iterdir()), name)) is None


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A cohort whose white matter lies in arches along its fibres, so that it has tracts."""
    phantom = simulate.brain(4)
    x, _, z = phantom.grid.positions(phantom.index).T
    arches = np.hypot(x, z - _ARCH_CENTRE_Z) % 24 < 12  # mm
    monkeypatch.setattr(simulate, "brain", lambda _: replace(phantom, white_matter=1.0 * arches))
    return make_cohort(tmp_path, subjects=12, voxel_size=4)


def test_one_mirrored_image_among_many_is_the_only_one_named(table, tmp_path):
    path = tmp_path / "images/sub-004_image.nii.gz"  # not among the first to be judged
    image = nib.load(path)
    save(path, image.get_fdata() * [1, -1, -1, 1, 1, 1], image.affine)
    said = run_cli("check", table, "--formula", "image ~ age", "--type", "tensor-fsl").output
    assert "Wrong axes show in 1 of the 12 images" in said and path.name in said


def test_a_fault_that_all_share_and_only_some_show_is_reported(table, tmp_path, monkeypatch):
    mirrored = nib.load(tmp_path / "images/sub-004_image.nii.gz")
    save(tmp_path / "mirrored.nii", mirrored.get_fdata() * [1, -1, -1, 1, 1, 1], mirrored.affine)
    found = find_mismatch(*opened(tmp_path / "mirrored.nii", "tensor-fsl"))
    monkeypatch.setattr(axes_check, "_mismatch", lambda _, row: found if row % 2 else None)
    said = run_cli("check", table, "--formula", "image ~ age", "--type", "tensor-fsl").output
    assert "Wrong axes show in 6 of the 12 images" in said


@pytest.mark.parametrize(("codes", "rule"), [("LPS", "voxel"), ("LAS", "world")])
def test_following_the_advice_gives_the_right_tensors(tmp_path, real_data, codes, rule):
    world, affine = head(real_data, codes)
    file = store(tmp_path / "in.nii", world, affine, rule)
    words = (file, tmp_path / "out.nii", "tensor-dipy", "tensor-mrtrix")
    found, said = convert(*words, *advice(refusal(*words)))
    assert ALARM not in said
    assert_allclose(found, entries(world), atol=1e-8)


def test_the_advice_names_the_basis(tmp_path, real_data):
    file = real_data / "one-head/axis_fod-mrtrix.nii.gz"
    words = (file, tmp_path / "out.nii", "odf-dipy", "odf-mrtrix")
    found, said = convert(*words, *advice(refusal(*words)))
    assert ALARM not in said
    assert_allclose(found, load(file), atol=1e-5)


def test_check_and_resample_look_beyond_a_small_mask(tmp_path, real_data, rng):
    world, affine = head(real_data, "LPS")
    names = [f"{row}.nii" for row in range(4)]
    for name in names:
        store(tmp_path / name, world * rng.uniform(0.9, 1.1), affine, "voxel")
    pd.DataFrame({"dti": names, "age": [20, 31, 45, 52]}).to_csv(tmp_path / "t.csv", index=False)
    inside = np.zeros(world.shape[:3])
    inside[30:33, 30:33, 18] = 1
    shared = ["--type", "tensor-dipy", "--mask", save(tmp_path / "mask.nii", inside, affine)]
    check = ["check", tmp_path / "t.csv", "--formula", "dti ~ age", "--permutations", 0]
    resample = ["resample", tmp_path / "0.nii", tmp_path / "o.nii", "--voxel-size", 3]
    for words in ([*check, *shared], [*resample, "--overwrite", *shared]):
        said = run_cli(*words).output
        assert said.count(ALARM) == 1 and "--accept wrong-axes" in said
        again = run_cli(*words, *advice(said))
        assert again.exit_code == 0
        assert ALARM not in again.output


def test_axes_overrule_a_sidecar_and_say_so(tmp_path, rng):
    world = random_tensors(rng)
    file = store(tmp_path / "in.nii.gz", world, oblique(1), "voxel")
    state(file, Reference="xyz")
    options = ("--axes", "voxel", "--axes", "OUT=world")
    found, said = convert(file, tmp_path / "out.nii", "tensor-fsl", "tensor-fsl", *options)
    assert_allclose(found, entries(world, UPPER), atol=1e-9)
    assert "--axes voxel is used, although" in said


def test_a_sidecar_gives_the_basis(tmp_path, rng):
    world = rng.normal(size=(3, 3, 3, 15))
    stored = turned_odfs(world, TILT, basis_type="descoteaux07", legacy=True)
    file = save(tmp_path / "in.nii", stored, oblique(1))
    state(file, Reference="ijk", SphericalHarmonicBasis="Descoteaux")
    found, said = convert(file, tmp_path / "out.nii", "odf-mrtrix", "odf-mrtrix")
    assert_allclose(found, world, atol=1e-5)
    assert "descoteaux basis" in said


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("{", "cannot be read as JSON"),
        ('{"OrientationEncoding": {"Reference": [1]}}', "none of bvec"),
        ('{"EchoTime": 0.08, "Reference": "a paper"}', None),
        ("[]", None),
    ],
)
def test_an_unusable_sidecar_needs_axes(tmp_path, rng, text, fault):
    world = random_tensors(rng)
    file = store(tmp_path / "in.nii", world, oblique(), "fsl")
    (tmp_path / "in.json").write_text(text)
    words = (file, tmp_path / "out.nii", "tensor-fsl", "tensor-mrtrix")
    if fault:
        assert fault in refusal(*words)
    found, said = convert(*words, *(["--axes", "fsl"] if fault else []))
    assert_allclose(found, entries(world), atol=1e-9)
    assert "in.json" not in said


@pytest.mark.parametrize("by_sidecar", [False, True])
def test_predict_writes_in_the_axes_of_the_fit(tmp_path, rng, by_sidecar):
    world = random_tensors(rng, (3, 3, 3))
    ages = np.linspace(-1, 1, 6)
    for row, age in enumerate(ages):
        # With sidecars, each file has axes of its own.
        rule, word = ("voxel", "ijk") if by_sidecar and row % 2 else ("world", "xyz")
        file = store(tmp_path / f"{row}.nii", world * np.exp(0.1 * age), oblique(1), rule)
        if by_sidecar:
            state(file, Reference=word)
    table = tmp_path / "t.csv"
    pd.DataFrame({"dti": [f"{row}.nii" for row in range(6)], "age": ages}).to_csv(
        table, index=False
    )
    words = ["fit", table, "--formula", "dti ~ age", "--type", "tensor-fsl", "-o", tmp_path / "r"]
    words += ["--permutations", 0, "--no-report", *([] if by_sidecar else ["--axes", "dti=world"])]
    assert "read them with --axes world" in run_cli(*words).output
    (tmp_path / "new.csv").write_text("participant_id,age\nnew,0\n")
    run = run_cli("predict", tmp_path / "r", tmp_path / "new.csv", "-o", tmp_path / "p")
    assert "--axes world" in run.output
    assert_allclose(load(tmp_path / "p/new.nii.gz"), entries(world, UPPER), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [("tensor-fsl", "wrld", "Unknown --axes"), ("vector", "world", "not to vector")],
)
def test_unfit_axes_are_refused(tmp_path, rng, name, axes, message):
    file = store(tmp_path / "in.nii", random_tensors(rng), oblique(), "fsl")
    run = run_cli("convert", file, tmp_path / "o.nii", "--from", name, "--to", name, "--axes", axes)
    assert run.exit_code == 2
    assert message in run.output


@pytest.mark.parametrize(("scale", "warned"), [(1e3, True), (1, False), (1e-3, True)])
def test_convert_notices_another_unit(tmp_path, rng, scale, warned):
    file = store(tmp_path / "in.nii", scale * random_tensors(rng), oblique(), "fsl")
    _, said = convert(file, tmp_path / "md.nii", "tensor-fsl", "md")
    assert ("unlike tissue" in said) == warned
