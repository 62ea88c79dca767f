"""`smooth`, `resample` and `fit --smooth`, on files as a user has them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dipy.data import default_sphere
from dipy.reconst.dti import fractional_anisotropy
from dipy.reconst.shm import real_sh_tournier
from helpers import make_cohort, overriding, random_points, run_cli
from pyriemann.geometry.mean import mean_logeuclid, mean_riemann
from scipy import ndimage
from scipy.io import savemat
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

import voxstat
from voxstat.manifolds import SPD, Axes, Sphere
from voxstat.manifolds.filtering import smooth_points
from voxstat.manifolds.gaussian import Gaussian

SHAPE, AFFINE = (7, 6, 5), nib.affines.from_matvec(np.diag([2.0, 2.5, 3]), [-6, -6, -6])
SIGMA = 4 / 2.3548200450309493  # of an FWHM of 4 mm
ORDERS = {  # the rows and the columns of each stored entry
    "mrtrix": ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]),
    "fsl": ([0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]),
}
ALONG_X, ALONG_Y = np.diag([1.7, 0.3, 0.3]) * 1e-3, np.diag([0.3, 1.7, 0.3]) * 1e-3
TURN = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
SKEW = np.array([[0.95, -0.3, 0.05], [0.28, 0.9, 0.1], [-0.04, -0.12, 1.05]])
FILTERS = [(), ("--edge-preserving",), ("--intrinsic",), ("--intrinsic", "--edge-preserving")]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(values, name="in.nii", affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(values, dtype=np.float32), affine), name)


def everywhere(value):
    return np.tile(value, (*SHAPE, 1))


def run(command, kind, *options, image="in.nii"):
    """The values written, and what was said."""
    result = run_cli(command, image, "out.nii", "--type", kind, "--overwrite", *options)
    assert result.exit_code == 0, result.output
    return nib.load("out.nii", mmap=False).get_fdata(), result.stderr


def smooth(kind, *options):
    return run("smooth", kind, "--fwhm", 4, *options)[0]


def entries(matrices, order="mrtrix"):
    return matrices[..., *ORDERS[order]]


def matrices(values, order="mrtrix"):
    (rows, columns), out = ORDERS[order], np.empty((*values.shape[:-1], 3, 3))
    out[..., rows, columns] = out[..., columns, rows] = values
    return out


def noisy_tensors(rng):
    roots = np.sqrt(ALONG_X) @ (np.eye(3) + rng.normal(0, 0.1, (*SHAPE, 3, 3)))
    return roots @ roots.mT


def odf(axis):
    """MRtrix3's coefficients of 0.1 + (u·axis)⁴."""
    basis = real_sh_tournier(4, default_sphere.theta, default_sphere.phi, legacy=False)[0]
    return np.linalg.lstsq(basis, 0.1 + (default_sphere.vertices @ axis) ** 4)[0]


def one_voxel(kind, turn=None):
    """The stored values of a structure along x, turned in world axes, on the grid of AFFINE."""
    turn = np.eye(3) if turn is None else turn
    first, second = turn @ ALONG_X @ turn.T, turn @ ALONG_Y @ turn.T
    flip = np.diag([-1.0, 1, 1])
    return {
        "tensor-mrtrix": entries(first),
        "tensor-fsl": entries(flip @ first @ flip, "fsl"),
        "cdt": entries(first * 1e3),
        "odf-mrtrix": odf(turn[:, 0]),
        "odf-sqrt": odf(turn[:, 0]) / np.linalg.norm(odf(turn[:, 0])),
        "direction": turn[:, 0],
        "mixture": np.r_[0.5, entries(first), 0.3, entries(second)],
        "vector": np.array([1.0, 2, 3]),
    }[kind]


KINDS = "tensor-mrtrix tensor-fsl cdt odf-mrtrix odf-sqrt direction mixture vector".split()  # noqa: SIM905


def assert_all_equal(kind, found, expected):
    assert len(found)
    if kind == "direction":
        found = found * np.sign(found @ expected)[:, None]
    # An ODF passes through a square root of finite order.
    tolerance = 2e-3 * expected[0] if kind == "odf-mrtrix" else 1e-6 * np.abs(expected).max()
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=tolerance)


def masked_gaussian(values, mask, reach=np.inf):
    """SciPy's kernel, cut off at `reach` σ."""
    sigmas, steps = SIGMA / np.diag(AFFINE)[:3], np.moveaxis(np.indices((11, 11, 9)), 0, -1)
    radii = np.linalg.norm((steps - [5, 5, 4]) / sigmas, axis=-1)
    kernel = ndimage.gaussian_filter(1.0 * (radii == 0), sigmas, mode="constant", truncate=8)
    blurred, share = (
        ndimage.correlate(one, kernel * (radii <= reach), mode="constant")
        for one in (values * mask, 1.0 * mask)
    )
    return (blurred / share)[mask]


# Smoothing


@pytest.mark.parametrize(("options", "reach"), [((), np.inf), (("--intrinsic",), 3.5)])
def test_scalars_match_scipy(rng, options, reach):
    values, mask = rng.normal(size=SHAPE), rng.random(SHAPE) < 0.7
    save(values)
    save(mask[::-1], "mask.nii", AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [6, 0, 0]))
    found = smooth("scalar", "--mask", "mask.nii", *options)
    np.testing.assert_allclose(found[mask], masked_gaussian(values, mask, reach), atol=1e-5)
    assert not found[~mask].any()


@pytest.mark.parametrize(
    ("options", "oracle", "reach"), [((), mean_logeuclid, 9), (("--intrinsic",), mean_riemann, 3.5)]
)
def test_tensors_match_pyriemann_and_keep_their_determinants(rng, options, oracle, reach):
    tensors = noisy_tensors(rng)
    save(entries(tensors))
    found = matrices(smooth("tensor-mrtrix", *options))
    for voxel in [(0, 0, 0), (3, 3, 2), (6, 2, 1)]:
        gaps = (np.indices(SHAPE).reshape(3, -1).T - voxel) @ AFFINE[:3, :3] / SIGMA
        squared = np.sum(gaps**2, axis=1)
        weights, every = np.exp(-squared / 2) * (squared <= reach**2), tensors.reshape(-1, 3, 3)
        np.testing.assert_allclose(found[voxel], oracle(every, sample_weight=weights), atol=2e-9)
        geometric = np.exp(np.average(np.log(np.linalg.det(every)), weights=weights))
        assert np.linalg.det(found[voxel]) / geometric == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("options", FILTERS)
def test_crossing_tensors_do_not_swell(rng, options):
    turns = Rotation.random(np.prod(SHAPE), rng).as_matrix().reshape(*SHAPE, 3, 3)
    save(entries(turns @ ALONG_X @ turns.mT))
    found = np.linalg.det(matrices(smooth("tensor-mrtrix", *options)))
    np.testing.assert_allclose(found, np.linalg.det(ALONG_X), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_background_and_missing_voxels_never_leak(rng, kind):
    value, fate = one_voxel(kind, TURN), rng.choice(4, SHAPE, p=[0.7, 0.1, 0.1, 0.1])
    values = everywhere(value)
    values[fate == 1], values[fate == 2, -1], values[fate == 3] = 0, np.nan, 50 * one_voxel(kind)
    save(values)
    save(fate != 3, "mask.nii")
    for options in FILTERS[: 2 if kind == "mixture" else None]:
        found, said = run("smooth", kind, "--fwhm", 4, "--mask", "mask.nii", *options)
        assert_all_equal(kind, found[fate == 0], value)
        assert not found[fate != 0].any()
        assert f"no usable data in {np.isin(fate, (1, 2)).sum()} voxels" in said
    found, _ = run("resample", kind, "--voxel-size", "1,1.25,1.5", "--mask", "mask.nii")
    expected = np.kron(fate == 0, np.ones((2, 2, 2))) > 0
    assert_all_equal(kind, found[expected], value)
    assert not found[~expected].any()


@pytest.mark.parametrize("kind", ["tensor-mrtrix", "odf-mrtrix", "mixture"])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_edge_preserving_removes_noise_and_keeps_the_edge(rng, kind, noise):
    sides = [Rotation.from_rotvec([0, 0, angle]) for angle in (0, 0.8)]
    sides = np.array([one_voxel(kind, side.as_matrix()) for side in sides])
    truth = sides[1 * (np.indices(SHAPE)[0] > 3)]
    values = truth * rng.normal(1, noise, truth.shape)
    save(values)
    shape = np.arange(truth.shape[-1]) % 7 > 0 if kind == "mixture" else slice(None)

    def error(found):
        return np.linalg.norm((found - truth)[..., shape]) / np.linalg.norm(truth[..., shape])

    kept = error(smooth(kind, "--edge-preserving"))
    assert kept < max(0.7 * error(values), 2e-3) < error(smooth(kind))
    assert error(smooth(kind, "--edge-scale", 100)) == pytest.approx(error(smooth(kind)), rel=0.05)


@pytest.mark.parametrize(("kind", "reach"), [("odf-mrtrix", np.inf), ("mixture", 3.5)])
def test_totals_are_smoothed_as_scalars(rng, kind, reach):
    totals, values = rng.uniform(0.5, 2, SHAPE), everywhere(one_voxel(kind))
    values[..., :: 7 if kind == "mixture" else 1] *= totals[..., None]
    save(values)
    found = smooth(kind)[..., 0].ravel() / one_voxel(kind)[0]
    np.testing.assert_allclose(found, masked_gaussian(totals, totals > 0, reach), atol=1e-5)


def test_signs_of_directions_do_not_matter(rng):
    save(everywhere(TURN[:, 0]) * rng.choice([-1, 1], (*SHAPE, 1)))
    for options in FILTERS:
        assert_all_equal("direction", smooth("direction", *options).reshape(-1, 3), TURN[:, 0])


def test_order_of_components_and_unused_ones_do_not_matter(rng):
    weights = np.array([0.5, 0.5, 0])[:, None] * np.ones((*SHAPE, 3, 1))
    tensors = np.stack([noisy_tensors(rng), TURN @ noisy_tensors(rng) @ TURN.T], axis=3)
    parts = np.concatenate([weights, entries(tensors[..., [0, 1, 1], :, :]) * (weights > 0)], -1)
    order = rng.permuted(everywhere(np.arange(3)), axis=-1)[..., None]
    found = []
    for version in (parts, np.take_along_axis(parts, order, axis=3)):
        save(version.reshape(*SHAPE, 21))
        found.append(smooth("mixture", "--components", 2))
    assert found[0].shape == (*SHAPE, 14)
    np.testing.assert_array_equal(*found)


def test_repairs_are_counted():
    values = everywhere(entries(ALONG_X))
    values[1, 1, :3, 2] = -1e-4
    save(values)
    found, said = run("smooth", "tensor-mrtrix", "--fwhm", 4)
    assert "Repaired 3 of 210 tensors" in said and "Warning" not in said
    assert np.linalg.eigvalsh(matrices(found)).min() > 0
    values[1, :, :3, 2] = -1e-4
    save(values)
    _, said = run("smooth", "tensor-mrtrix", "--fwhm", 4, "--quiet")
    assert said.startswith("Warning: Repaired 18 of 210 tensors") and said.count("\n") == 1


def test_zeros_are_data_on_request():
    values = np.zeros(SHAPE)
    values[3, 3, 2] = 1
    save(values)
    np.testing.assert_array_equal(smooth("scalar"), values)
    found = smooth("scalar", "--keep-zeros")
    np.testing.assert_allclose(found.ravel(), masked_gaussian(values, values >= 0), atol=1e-6)


def test_a_warp_is_smoothed_as_its_deformation_tensors():
    positions = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
    save(positions @ SKEW.T + 0.1)
    found, said = run("smooth", "warp-mrtrix", "--fwhm", 4)
    assert "as cdt" in said
    assert_all_equal("cdt", found.reshape(-1, 6), entries(polar(SKEW)[1]))


@pytest.mark.parametrize("space", [SPD(3), Sphere(5), Axes(2)], ids=repr)
def test_smooth_points_skips_missing_rows(rng, space):
    points = space.pack(random_points(space, rng, 27))
    coordinates, zooms = np.indices((3, 3, 3)).reshape(3, -1).T, np.ones(3)
    points[4], kept = np.nan, np.arange(27) != 4
    found = smooth_points(space, points, Gaussian.of(coordinates, 2 / zooms))
    assert np.isnan(found[4]).all()
    without = smooth_points(space, points[kept], Gaussian.of(coordinates[kept], 2 / zooms))
    np.testing.assert_array_equal(found[kept], without)
    assert np.isfinite(without).all()


@pytest.mark.parametrize("kind", ["tensor-fsl", "scalar"])
def test_fit_smooth_equals_smoothing_first(kind):
    table = make_cohort("study", kind, 10)
    mask, frame = table.with_name("mask.nii.gz"), pd.read_csv(table)
    for name in frame["image"]:
        files = (table.parent / name, Path("smoothed") / name)
        assert (
            run_cli("smooth", *files, "--type", kind, "--fwhm", 30, "--mask", mask).exit_code == 0
        )
    frame.to_csv("smoothed/participants.csv", index=False)
    options = {"formula": "image ~ age", "type": kind, "mask": mask, "permutations": 0, "jobs": 1}
    options |= {"report": False, "quiet": True}
    inside, before, never = (
        voxstat.fit(path, smooth=fwhm, **options)
        for path, fwhm in [(table, 30), ("smoothed/participants.csv", 0), (table, 0)]
    )
    for name in ("base", "coef-age", "rss"):
        expected = before.array(name)
        np.testing.assert_allclose(inside.array(name), expected, atol=1e-4 * np.abs(expected).max())
    assert inside.array("rss").sum() < 0.5 * never.array("rss").sum()


def test_sampled_odfs_stay_on_their_directions():
    directions = default_sphere.vertices[::4]
    np.savetxt("directions.txt", directions)
    amplitudes = 0.1 + (directions @ TURN[:, 0]) ** 4
    save(everywhere(amplitudes))
    found = smooth("odf-amplitudes", "--directions", "directions.txt")
    np.testing.assert_allclose(found, everywhere(amplitudes), atol=0.01)


def test_smoothed_mixtures_can_be_fitted_as_odfs():
    table = make_cohort("study", "mixture", 12, effect=1.0)
    for name in pd.read_csv(table)["image"]:
        run("smooth", "mixture", "--fwhm", 16, image=table.parent / name)
        to_odf = ("--from", "mixture", "--to", "odf-mrtrix", "--overwrite")
        assert run_cli("convert", "out.nii", table.parent / name, *to_odf).exit_code == 0
    options = {"permutations": 0, "report": False, "quiet": True, "jobs": 1}
    result = voxstat.fit(table, formula="image ~ group", type="odf-mrtrix", **options)
    effect = nib.load(table.with_name("truth_effect.nii.gz")).get_fdata() > 0
    assert effect.flat[result.array("r2").argmax()]


# Resampling


def test_scalars_are_interpolated_as_by_scipy(rng):
    values = rng.normal(size=SHAPE)
    save(values)
    target = nib.affines.from_matvec(1.5 * TURN, [-3, -8, -7])
    save(np.ones((9, 9, 9)), "like.nii", target)
    found, _ = run("resample", "scalar", "--like", "like.nii")
    to_input = np.linalg.solve(AFFINE, target)
    expected = ndimage.affine_transform(values, to_input, 0, (9, 9, 9), order=1, mode="nearest")
    inside = ndimage.affine_transform(
        np.ones(SHAPE), to_input, 0, (9, 9, 9), order=0, mode="grid-constant"
    )
    np.testing.assert_allclose(found, expected * inside, atol=1e-3)
    np.testing.assert_allclose(nib.load("out.nii").affine, target, atol=1e-6)


def test_another_storage_order_loses_nothing(rng):
    tensors = noisy_tensors(rng)
    save(entries(tensors, "fsl"))
    nib.save(nib.load("in.nii").slicer[::-1], "like.nii")
    found, _ = run("resample", "tensor-fsl", "--like", "like.nii")
    # FSL's axes are left-handed in both files, so the numbers are the same.
    np.testing.assert_allclose(found[::-1], entries(tensors, "fsl"), atol=1e-9)


def test_voxel_size_keeps_the_field_of_view_and_follows_geodesics():
    save(np.stack([entries(ALONG_X), entries(TURN @ ALONG_Y @ TURN.T)]).reshape(2, 1, 1, 6))
    found, _ = run("resample", "tensor-mrtrix", "--voxel-size", "1,2.5,3", "--intrinsic")
    assert found.shape == (4, 1, 1, 6)
    np.testing.assert_allclose(nib.load("out.nii").affine[:3, 3], [-6.5, -6, -6])
    ends = np.array([ALONG_X, TURN @ ALONG_Y @ TURN.T])
    expected = mean_riemann(ends, sample_weight=np.array([0.75, 0.25]))
    np.testing.assert_allclose(matrices(found[1, 0, 0]), expected, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mirror", [1, -1])
def test_finite_strain_turns_and_does_not_stretch(kind, mirror):
    turn = TURN * [1, 1, mirror]
    save(everywhere(one_voxel(kind)))
    np.savetxt("affine.txt", nib.affines.from_matvec(turn @ (SKEW @ SKEW.T), [1, 0, 0]))
    words = ["--affine", "affine.txt", "--affine-type", "in-to-out", "--accept", "mirroring-affine"]
    found, said = run("resample", kind, *words)
    assert_all_equal(kind, found[found.any(-1)], one_voxel(kind, turn))
    assert ("left and right" in said) == (mirror < 0)


ITK_TEXT = """#Insight Transform File V1.0
#Transform 0
Transform: AffineTransform_double_3_3
Parameters: 0.95 -0.3 0.05 0.28 0.9 0.1 -0.04 -0.12 1.05 3 -4 2
FixedParameters: 10 -20 5
"""


@pytest.mark.parametrize(
    ("file", "convention", "start", "end"),
    [
        # From SimpleITK's TransformPoint, with x and y negated, and from fslpy's fromFlirt.
        ("itk.txt", "ants", (2.25, 6.92, 2.62), (-1, -2, 3)),
        ("itk.mat", "ants", (2.25, 6.92, 2.62), (-1, -2, 3)),
        ("itk-float.mat", "ants", (2.25, 6.92, 2.62), (-1, -2, 3)),
        ("plain.txt", "fsl", (1, 2, 3), (-11.35, -12.76, 7.77)),
        ("plain.txt", "in-to-out", (1, 2, 3), (20.5, -12.62, 11.87)),
        ("plain.txt", "out-to-in", (20.5, -12.62, 11.87), (1, 2, 3)),
        ("plain.txt", "mrtrix", (20.5, -12.62, 11.87), (1, 2, 3)),
    ],
)
def test_each_kind_of_affine_carries_a_point_where_its_package_does(file, convention, start, end):
    Path("itk.txt").write_text(ITK_TEXT)
    for name, precision in [("itk.mat", "double"), ("itk-float.mat", "float")]:
        parts = {
            f"AffineTransform_{precision}_3_3": [*SKEW.ravel(), 3, -4, 2],
            "fixed": [10, -20, 5],
        }
        dtype = float if precision == "double" else np.float32
        savemat(name, {k: np.array(v, dtype)[:, None] for k, v in parts.items()}, format="4")
    np.savetxt("plain.txt", nib.affines.from_matvec(SKEW, [20, -15, 9]), header="a comment")
    # Each voxel holds its own position, which trilinear interpolation keeps exactly.
    shape = (10, 12, 8) if convention == "fsl" else (20, 20, 10)
    source = nib.affines.from_matvec(np.diag([2.0, 2, 3]), [-9, -11 - 4 * (shape[0] > 10), -10])
    save(nib.affines.apply_affine(source, np.moveaxis(np.indices(shape), 0, -1)), affine=source)
    corner = [13, -13, -13] if convention == "fsl" else np.add(end, [5, -5, -5])
    target = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), corner)
    save(np.ones((14, 14, 14)), "like.nii", target)
    options = ("--like", "like.nii", "--affine", file, "--affine-type", convention)
    found, _ = run("resample", "vector", *options)
    voxel = nib.affines.apply_affine(np.linalg.inv(target), [end]).T
    came_from = [ndimage.map_coordinates(found[..., axis], voxel, order=1)[0] for axis in range(3)]
    np.testing.assert_allclose(came_from, start, atol=1e-3)


def test_five_scans_of_one_head_agree_on_one_grid(real_data):
    folder, names = real_data / "one-head", ("ortho", "axis", "pitch", "roll", "yaw")
    like = ("--like", folder / "ortho_fsl.nii.gz")
    scans = [
        run("resample", "tensor-fsl", *like, image=folder / f"{name}_fsl.nii.gz")[0]
        for name in names
    ]
    brain = nib.load(folder / "ortho_mask.nii.gz").get_fdata() > 0
    brain &= np.all([scan.any(-1) for scan in scans], axis=0)
    values, vectors = np.linalg.eigh(matrices(np.array(scans)[:, brain], "fsl"))
    axes = vectors[..., -1][:, fractional_anisotropy(values[0]) > 0.4]
    cosines = np.abs(np.einsum("avi,bvi->abv", axes, axes))
    medians = np.median(np.degrees(np.arccos(np.minimum(cosines, 1))), axis=-1)
    print(f"Median angles in {axes.shape[1]} voxels between {names}:\n{medians.round(1)}")
    assert medians.max() < 7


def test_smoothing_a_brain_keeps_its_geometric_mean_of_determinants(real_data):
    image = real_data / "one-head/ortho_fsl.nii.gz"
    tensors = matrices(nib.load(image).get_fdata(), "fsl")
    brain = tensors.any((-2, -1))
    values = np.linalg.eigvalsh(tensors[brain])
    before = np.log(np.maximum(values, 0.05 * np.median(np.abs(values.mean(1))))).sum(1)
    found = matrices(run("smooth", "tensor-fsl", "--fwhm", 6, image=image)[0], "fsl")[brain]

    def blurred(inside):
        volume = np.zeros((*brain.shape, *inside.shape[1:]))
        volume[brain] = inside
        # 6 mm over voxels of 3 mm is 4 mm over voxels of 2 mm.
        return ndimage.gaussian_filter(
            volume, SIGMA / 2, mode="constant", radius=4, axes=(0, 1, 2)
        )[brain]

    share, after = blurred(np.ones(len(before))), np.linalg.slogdet(found)[1]
    np.testing.assert_allclose(after, blurred(before) / share, atol=1e-4)
    by_entry = np.linalg.slogdet(blurred(tensors[brain]) / share[:, None, None])[1]
    ours, theirs = (np.expm1(np.mean(one - before)) for one in (after, by_entry))
    print(f"Geometric mean of determinants: {ours:+.1%}; entry by entry {theirs:+.0%}")


# Bad input


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("smooth --fwhm 0", "--fwhm must be a number from"),
        ("smooth --fwhm nan", "--fwhm must be a number from"),
        ("smooth --fwhm 4 --edge-scale -1", "--edge-scale"),
        ("smooth --fwhm 4 --type tensor-fls", "Did you mean 'tensor-fsl'"),
        ("smooth --fwhm 4 --type tensor-fsl", "not positive definite"),
        ("smooth --fwhm 4 --type mixture", "7 for each"),
        ("smooth --fwhm 4 --components 1", "--components does not apply"),
        ("smooth --fwhm 4 --eig-floor 0", "--eig-floor"),
        ("smooth --fwhm 4 --type odf-mrtrix --odf-order 5", "even"),
        ("smooth --fwhm 4 --mask far.nii", "grid"),
        ("smooth --fwhm 4 --mask corner.nii", "no usable data inside"),
        ("resample", "--like"),
        ("resample --like far.nii", "None of the image"),
        ("resample --like nowhere.nii", "neither a qform nor an sform"),
        ("resample --voxel-size 1,2", "--voxel-size"),
        ("resample --voxel-size 0.0001", "memory"),
        ("resample --voxel-size 1 --affine-type fsl", "Give the file"),
        ("resample --affine eye.txt", "needs --affine-type"),
        ("resample --affine eye.txt --affine-type flirt", "Unknown --affine-type"),
        ("resample --affine eye.txt --affine-type fsl", "-ref"),
        ("resample --affine eye.txt --affine-type ants", "exactly one"),
        ("resample --affine two.txt --affine-type ants", "exactly one"),
        ("resample --affine in.nii --affine-type ants", "exactly one"),
        ("resample --affine two.txt --affine-type mrtrix", "--affine-type ants"),
        ("resample --affine in.nii --affine-type mrtrix", "not an affine"),
        ("resample --affine transposed.txt --affine-type mrtrix", "not an affine"),
        ("resample --affine flat.txt --affine-type mrtrix", "cannot be inverted"),
        ("resample --affine absent.txt --affine-type mrtrix", "Cannot read"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(words, message):
    values = everywhere(entries(ALONG_X))
    values[0] = 0
    save(values)
    save(values[..., 0] == 0, "corner.nii")
    save(np.ones(SHAPE), "far.nii", AFFINE + 100 * np.eye(4, k=3))
    save(np.ones(SHAPE), "nowhere.nii", None)
    Path("two.txt").write_text(ITK_TEXT + ITK_TEXT)
    for name, matrix in {"eye": np.eye(4), "transposed": AFFINE.T, "flat": np.ones((3, 4))}.items():
        np.savetxt(f"{name}.txt", matrix)
    command, *options = words.split()
    result = run_cli(
        *overriding([command, "in.nii", "out.nii", "--type", "tensor-mrtrix"], *options)
    )
    assert result.exit_code == 2 and message in result.stderr
    assert not Path("out.nii").exists()


@pytest.mark.parametrize("words", ["smooth --fwhm 4", "resample --voxel-size 3"])
def test_nothing_is_overwritten_unasked(words):
    save(np.ones(SHAPE))
    Path("out.nii").write_text("mine")
    result = run_cli(*words.split(), "in.nii", "out.nii", "--type", "scalar")
    assert result.exit_code == 2 and "--overwrite" in result.stderr
    assert Path("out.nii").read_text() == "mine"
