"""`resample --warp`, against warps with a formula, and against fslpy, ITK and MRtrix3."""

import itertools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image
from fsl.transform import fnirt, nonlinear
from helpers import run_cli
from images import convert, entries, load, matrices, oblique, positions, random_tensors, save
from numpy.testing import assert_allclose
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from simulations.known_warps import (
    LPS,
    KnownWarp,
    ants_affine,
    ants_warp,
    degrees_between,
    distorted,
    fa_and_directions,
    world_tensors,
)
from voxstat.io.conventions import image_type
from voxstat.manifolds.harmonics import amplitudes
from voxstat.resampling.transforms import WARP_TYPES

SOURCE_SHAPE, TEMPLATE_SHAPE = (22, 20, 18), (10, 9, 8)
SOURCE = oblique(zooms=(2, 2.2, 2.5), shape=SOURCE_SHAPE)
TEMPLATE = oblique(flip=1, zooms=(1.5, 1.5, 2), tilt=np.eye(3), shape=TEMPLATE_SHAPE)
HERE = positions(TEMPLATE, TEMPLATE_SHAPE)
TURN = Rotation.from_euler("xyz", [10, 25, -15], degrees=True).as_matrix()
SHEAR = np.array([[1, 0.4, 0], [0, 1.1, 0], [0.1, 0, 0.9]])
AFFINE = nib.affines.from_matvec(TURN * 1.05, [1, -2, 0.5])  # from the template into the source
FIBRE = np.diag([1.7, 0.5, 0.2]) * 1e-3


def ripple(points):
    return 0.8 * np.sin(points[..., [1, 2, 0]] / 5)


def resample(image, kind, *more, status=0):
    out = image.with_name("out.nii")
    run = run_cli("resample", image, out, "--type", kind, "--overwrite", "--quiet", *more)
    assert run.exit_code == status, run.output
    return (None if status else load(out)), run.output


def warp_file(folder, displacement, affine=TEMPLATE, name="warp.nii"):
    nib.save(ants_warp(displacement, affine), folder / name)
    return folder / name


def affine_file(folder, matrix=AFFINE):
    (folder / "affine.txt").write_text(ants_affine(matrix))
    return folder / "affine.txt"


def coordinates_image(folder, affine=SOURCE):
    """Trilinear means of this tell where each value came from."""
    return save(folder / "where.nii", positions(affine, SOURCE_SHAPE) + 100, affine)


def uniform(folder, values):
    return save(folder / "in.nii", np.tile(values, (*SOURCE_SHAPE, 1)), SOURCE)


def linear_warp(folder, matrix):
    return warp_file(folder, HERE @ matrix.T - HERE)


@pytest.mark.parametrize("name", WARP_TYPES)
def test_every_warp_type_points_to_the_same_places(tmp_path, name):
    image = coordinates_image(tmp_path)
    target = nib.affines.apply_affine(AFFINE, HERE + ripple(HERE))
    stored = tmp_path / "stored.nii"
    convert(warp_file(tmp_path, target - HERE), stored, "warp-ants", name, "--moving", image)
    found, said = resample(image, "vector", "--warp", stored, "--warp-type", name)
    assert_allclose(found - 100, target, atol=1e-3)
    assert "fold" not in said


@pytest.mark.parametrize("container", ["pair", "composite"])
@pytest.mark.parametrize("grid", [[], ["--voxel-size", "1.2"]])
def test_a_warp_and_its_affine_are_composed_as_in_itk(tmp_path, rng, container, grid):
    warp, affine = warp_file(tmp_path, ripple(HERE)), affine_file(tmp_path)
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(warp, sitk.sitkVectorFloat64))
    composed = sitk.CompositeTransform([sitk.ReadTransform(affine), field])
    words = ["--warp", warp, "--affine", affine]
    if container == "composite":
        sitk.WriteTransform(composed, tmp_path / "both.h5")
        words = ["--warp", tmp_path / "both.h5"]
    found, _ = resample(coordinates_image(tmp_path), "vector", *words, *grid)
    inner = (slice(1, -1),) * 3
    here = positions(nib.load(tmp_path / "out.nii").affine, found.shape[:3])[inner]
    expected = [composed.TransformPoint(point) for point in (here * LPS).reshape(-1, 3).tolist()]
    assert_allclose(found[inner].reshape(-1, 3) - 100, expected * LPS, atol=1e-3)


@pytest.mark.parametrize("flips", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize("with_premat", [False, True])
def test_fnirt_fields_agree_with_fslpy(tmp_path, rng, flips, with_premat):
    source_affine = oblique(flips[0], zooms=(2, 2.2, 2.5), shape=SOURCE_SHAPE)
    template_affine = oblique(flips[1], zooms=(1.5, 1.5, 2), tilt=TURN, shape=TEMPLATE_SHAPE)
    image = save(tmp_path / "in.nii", rng.uniform(1, 2, SOURCE_SHAPE), source_affine)
    source = Image(str(image))
    template = Image(np.zeros(TEMPLATE_SHAPE), xform=template_affine)
    # With a premat, the warp points into an image of another grid, which voxstat never sees.
    between = source
    if with_premat:
        between = Image(np.zeros((30, 31, 32)), xform=oblique(1, (2, 2, 2), shape=(30, 31, 32)))
    here = positions(template_affine, TEMPLATE_SHAPE)
    in_world = nonlinear.DeformationField(
        here + ripple(here),
        xform=template_affine,
        src=between,
        ref=template,
        srcSpace="world",
        refSpace="world",
        defType="absolute",
    )
    field = fnirt.toFnirt(in_world)
    relative = field.data if field.relative else nonlinear.convertDeformationType(field, "relative")
    words = ["--warp", save(tmp_path / "field.nii", relative, template_affine, intent=2006)]
    premat = None
    if with_premat:
        moved = nib.affines.from_matvec(Rotation.from_rotvec([0.1, 0, 0.2]).as_matrix(), [1, 0, 2])
        premat = between.getAffine("world", "fsl") @ moved @ source.getAffine("fsl", "world")
        np.savetxt(tmp_path / "pre.mat", premat)
        words += ["--affine", tmp_path / "pre.mat"]
    read = fnirt.readFnirt(str(words[1]), between, template, defType="relative")
    if with_premat:
        # As FSL's guide to applywarp has it: through the field, then back through the premat.
        to_source = source.getAffine("fsl", "voxel") @ np.linalg.inv(premat)
        absolute = nonlinear.convertDeformationType(read, "absolute")
        at = np.moveaxis(nib.affines.apply_affine(to_source, absolute), -1, 0)
        expected = ndimage.map_coordinates(source.data, at, order=1)
    else:
        expected = nonlinear.applyDeformation(source, read, order=1)
    assert_allclose(resample(image, "scalar", *words)[0], expected, atol=2e-4)


@pytest.mark.skipif(not shutil.which("mrtransform"), reason="needs MRtrix3")
def test_a_linear_transform_and_a_warp_are_composed_as_in_mrtrix(tmp_path):
    image = coordinates_image(tmp_path)
    warp = save(tmp_path / "warp.nii", HERE + ripple(HERE), TEMPLATE)
    np.savetxt(tmp_path / "linear.txt", AFFINE)
    theirs = tmp_path / "theirs.nii"
    words = ["-warp", warp, "-linear", tmp_path / "linear.txt", "-interp", "linear"]
    subprocess.run(["mrtransform", image, theirs, *words, "-strides", warp, "-quiet"], check=True)
    words = ["--warp", warp, "--warp-type", "warp-mrtrix", "--affine", tmp_path / "linear.txt"]
    assert_allclose(resample(image, "vector", *words)[0], load(theirs), atol=1e-3)


def test_finite_strain_turns_by_the_polar_factor_at_each_voxel(tmp_path):
    bend = np.stack(
        [0.02 * HERE[..., 1] ** 2, 0.03 * HERE[..., 0] * HERE[..., 2], 0 * HERE[..., 0]], -1
    )
    words = ["--warp", warp_file(tmp_path, bend), "--affine", affine_file(tmp_path)]
    found, _ = resample(uniform(tmp_path, entries(FIBRE)), "tensor-mrtrix", *words)
    for voxel in [(2, 3, 4), (7, 6, 1), (5, 1, 6)]:
        x, y, z = HERE[voxel]
        jacobian = AFFINE[:3, :3] @ [[1, 0.04 * y, 0], [0.03 * z, 1, 0.03 * x], [0, 0, 1]]
        rotation = linalg.polar(np.linalg.inv(jacobian))[0]
        assert_allclose(matrices(found[voxel]), rotation @ FIBRE @ rotation.T, atol=1e-8)


def test_the_principal_direction_follows_a_shear(tmp_path):
    fibre = TURN @ FIBRE @ TURN.T
    words = ["--warp", linear_warp(tmp_path, SHEAR), "--reorient", "principal-direction"]
    found, _ = resample(uniform(tmp_path, entries(fibre)), "tensor-mrtrix", *words)
    values, vectors = np.linalg.eigh(matrices(found[4, 4, 4]))
    first, second = np.linalg.solve(SHEAR, TURN[:, :2]).T
    assert_allclose(values, np.diag(FIBRE)[::-1], rtol=1e-4)
    assert degrees_between(vectors[:, 2], first) < 0.01
    assert degrees_between(vectors[:, 0], np.cross(first, second)) < 0.01

    axis, _ = resample(uniform(tmp_path, TURN[:, 0]), "direction", *words)
    assert degrees_between(axis[4, 4, 4], first) < 0.05


@pytest.mark.parametrize("rule", ["finite-strain", "principal-direction"])
def test_a_rigid_warp_turns_odfs_directions_and_mixtures(tmp_path, rng, rule):
    words = ["--warp", linear_warp(tmp_path, TURN), "--reorient", rule]
    odf = np.concatenate([[1], rng.normal(0, 0.03, 14)])
    directions = Rotation.random(20, rng=rng).apply([1, 0, 0])
    found, _ = resample(uniform(tmp_path, odf), "odf-mrtrix", *words)
    expected = amplitudes(odf, directions @ TURN.T)
    assert_allclose(amplitudes(found[4, 4, 4], directions), expected, atol=1e-4)

    found, _ = resample(uniform(tmp_path, directions[0]), "direction", *words)
    assert degrees_between(found[4, 4, 4], directions[0] @ TURN) < 0.05

    crossing = [FIBRE, FIBRE[::-1, ::-1]]
    values = np.concatenate([[0.6], entries(crossing[0]), [0.4], entries(crossing[1])])
    found, _ = resample(uniform(tmp_path, values), "mixture", *words)
    turned = matrices(found[4, 4, 4].reshape(2, 7)[:, 1:])
    assert_allclose(turned, TURN.T @ crossing @ TURN, atol=1e-8)


def test_each_odf_takes_its_own_rotation(rng):
    rotations = Rotation.random(30, rng=rng).as_matrix()
    rotations[:3] = [np.eye(3), np.diag([-1, 1, 1]), Rotation.from_rotvec([0, 0, 1]).as_matrix()]
    odfs = rng.standard_normal((30, 45))
    turned = image_type("odf-mrtrix").turning.rotated(odfs, rotations)
    directions = Rotation.random(50, rng=rng).apply([1, 0, 0])
    for before, after, rotation in zip(odfs, turned, rotations, strict=True):
        expected = amplitudes(before, directions)
        assert_allclose(amplitudes(after, directions @ rotation.T), expected, atol=1e-8)


def test_background_never_leaks_in(tmp_path, rng):
    tensors = entries(random_tensors(rng, SOURCE_SHAPE, spread=0.01))
    tensors[rng.random(SOURCE_SHAPE) < 0.4] = 0
    image = save(tmp_path / "in.nii", tensors, SOURCE)
    found, _ = resample(image, "tensor-mrtrix", "--warp", warp_file(tmp_path, ripple(HERE)))
    present = found.any(-1)
    assert 0.5 < present.mean() < 0.7
    assert_allclose(found[present][:, :3].sum(1), 2.4e-3, rtol=0.02)


def test_folded_voxels_are_empty_and_counted(tmp_path):
    displacement = ripple(HERE)
    displacement[5, 2:5, 2:4, 0] -= 5  # the voxels before these now point backwards
    warp = warp_file(tmp_path, displacement)
    found, said = resample(coordinates_image(tmp_path), "vector", "--warp", warp)
    gradients = np.stack(np.gradient(displacement, 1.5, 1.5, 2, axis=(0, 1, 2)), axis=-1)
    folded = np.linalg.det(np.eye(3) + gradients) <= 0
    assert folded.sum() >= 6 and f"folds at {folded.sum()} voxels" in said
    assert np.array_equal(~found.any(-1), folded)


def test_voxels_lost_beside_a_gap_in_the_warp_are_counted(tmp_path):
    displacement = ripple(HERE)
    displacement[5, 4, 4] = np.nan
    words = ["--type", "vector", "--warp", warp_file(tmp_path, displacement)]
    run = run_cli("resample", coordinates_image(tmp_path), tmp_path / "out.nii", *words)
    assert "undefined beside 6 voxels" in run.output
    assert np.count_nonzero(~load(tmp_path / "out.nii").any(-1)) == 7


def test_kept_zeros_off_the_grid_are_no_loss(tmp_path):
    distances = np.linalg.norm(positions(SOURCE, SOURCE_SHAPE), axis=-1)
    words = ["--keep-zeros", "--warp", warp_file(tmp_path, ripple(HERE))]
    for radius, is_cut in [(5, False), (15, True)]:
        ball = save(tmp_path / "ball.nii", 1.0 * (distances < radius), SOURCE)
        assert ("Only about" in resample(ball, "scalar", *words)[1]) == is_cut


def test_an_affine_that_the_warp_includes_is_refused(tmp_path):
    image = coordinates_image(tmp_path)
    shifted = nib.affines.from_matvec(TURN, [3, 2, -2])
    target = nib.affines.apply_affine(shifted, HERE + ripple(HERE))
    affine = affine_file(tmp_path, shifted)
    whole = warp_file(tmp_path, target - HERE, name="whole.nii")
    said = resample(image, "vector", "--warp", whole, "--affine", affine, status=2)[1]
    assert "--accept affine-twice" in said
    assert_allclose(resample(image, "vector", "--warp", whole)[0] - 100, target, atol=1e-3)
    rest = warp_file(tmp_path, ripple(HERE))
    resample(image, "vector", "--warp", rest, "--affine", affine)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--warp", "plain.nii"], "Give --warp-type"),
        (["--warp", "plain.nii", "--warp-type", "warp-mrtrix-displacement"], "warp-mrtrix"),
        (["--warp", "warp.nii", "--warp-type", "ants"], "Did you mean 'warp-ants'"),
        (["--warp", "warp.nii", "--warp-type", "warp-fsl"], "header of a warp from ANTs"),
        (["--warp", "warp.nii", "--affine", "a.mat", "--affine-type", "fsl"], "flirt_import"),
        (["--warp-type", "warp-ants", "--voxel-size", "2"], "Give the file too"),
        (["--warp", "warp.nii", "--reorient", "principal-direction"], "no principal direction"),
        (["--warp", "far.nii"], "None of the image"),
    ],
)
def test_bad_transforms_are_refused(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.mat", np.eye(4))
    save("plain.nii", HERE + ripple(HERE), TEMPLATE)
    warp_file(tmp_path, ripple(HERE))
    warp_file(tmp_path, ripple(HERE) + 500, name="far.nii")
    assert message in resample(coordinates_image(tmp_path), "vector", *words, status=2)[1]
    assert not (tmp_path / "out.nii").exists()


def test_five_distorted_scans_come_back_together(real_data, tmp_path, rng):
    folder = real_data / "one-head"
    template = nib.load(folder / "ortho_fsl.nii.gz")
    here = positions(template.affine, template.shape[:3])
    found = {"tensor-fsl": [], "vector": []}  # vectors are not reoriented
    for name in ("ortho", "axis", "pitch", "roll", "yaw"):
        warp = KnownWarp.random(rng)
        scan = distorted(nib.load(folder / f"{name}_fsl.nii.gz"), warp)
        nib.save(scan, tmp_path / "scan.nii")
        field = warp_file(tmp_path, warp.nonlinear_displacement(here), template.affine)
        words = ["--warp", field, "--affine", affine_file(tmp_path, np.linalg.inv(warp.matrix))]
        for kind, results in found.items():
            resample(tmp_path / "scan.nii", kind, *words)
            results.append(fa_and_directions(world_tensors(nib.load(tmp_path / "out.nii"))))
    white = np.all([fa > 0.4 for fa, _ in found["tensor-fsl"]], axis=0)
    medians = {
        kind: [
            np.median(degrees_between(one[white], other[white]))
            for (_, one), (_, other) in itertools.combinations(results, 2)
        ]
        for kind, results in found.items()
    }
    print({kind: (min(angles), max(angles)) for kind, angles in medians.items()}, white.sum())
    assert white.sum() > 1000
    assert max(medians["tensor-fsl"]) < 7
    assert min(medians["vector"]) > 2 * max(medians["tensor-fsl"])
