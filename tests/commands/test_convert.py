"""What `convert` derives, and what it refuses."""

import re

import nibabel as nib
import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.dti import fractional_anisotropy
from dipy.reconst.odf import gfa
from dipy.reconst.shm import sh_to_sf
from dipy.sims.voxel import single_tensor_odf
from helpers import run_cli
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
from scipy.linalg import polar

from voxstat.io.conventions import TYPES


def amplitudes(coefficients, order):
    return sh_to_sf(
        coefficients, default_sphere, sh_order_max=order, basis_type="tournier07", legacy=False
    )


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nii"


def test_help_lists_every_type():
    assert set(TYPES) <= set(run_cli("convert", "--help").output.split())


def test_fa_and_md_are_those_of_the_eigenvalues(tmp_path, rng, out):
    tensors = random_tensors(rng)
    file = save(tmp_path / "in.nii", 1e6 * entries(tensors))
    values = np.linalg.eigvalsh(tensors)
    fa, _ = convert(file, out, "tensor-tortoise", "fa")
    assert_allclose(fa, fractional_anisotropy(values), atol=1e-6)
    md, said = convert(file, out, "tensor-tortoise", "md")
    assert_allclose(md, values.mean(-1), rtol=1e-6)
    assert "multiplied by 1e-06" in said and "unlike tissue" not in said
    words = ["convert", file, out, "--from", "tensor-mrtrix", "--to", "tensor-dtitk"]
    assert "--accept tensor-units" in run_cli(*words, "--overwrite").output


def test_tensors_are_repaired_only_on_request(tmp_path, out):
    values = np.tile([1e-3, 1e-3, 1e-3, 0, 0, 0], (*SHAPE, 1))
    values[0, 0, :3, 2], values[1, 1, 1], values[2, 2, 2] = -1e-4, 0, np.nan
    file = save(tmp_path / "in.nii", values)
    kept, said = convert(file, out, "tensor-mrtrix", "tensor-mrtrix")
    assert_allclose(kept, np.nan_to_num(values))
    assert "3 tensors are not positive" in said
    mask = save(tmp_path / "mask.nii", np.ones(SHAPE))
    options = ("--eig-floor", 0.1, "--mask", mask)
    repaired, said = convert(file, out, "tensor-mrtrix", "tensor-mrtrix", *options)
    assert_allclose(repaired[0, 0, 0], [1e-3, 1e-3, 1e-4, 0, 0, 0], atol=1e-10)
    assert "Repaired 3 of" in said and "2 voxels have no data" in said


def test_folded_voxels_are_counted_and_left_empty(tmp_path, out):
    field = np.zeros((*SHAPE, 3))
    field[4, 4, 4, 0], field[..., 1] = 3, 0.1 * np.arange(8)[:, None]
    file = save(tmp_path / "in.nii", field, np.eye(4))
    found, said = convert(file, out, "warp-mrtrix-displacement", "cdt")
    assert np.argwhere(~found.any(-1)).tolist() == [[5, 4, 4]] and "1 folded" in said


def test_undefined_voxels_of_a_warp_do_not_become_displacements_of_zero(tmp_path, out):
    field = np.full((*SHAPE, 3), 2.0)
    field[:2] = np.nan
    file = save(tmp_path / "in.nii", field, np.eye(4))
    source = "warp-mrtrix-displacement"
    said = run_cli("convert", file, out, "--from", source, "--to", "warp-ants").output
    assert "--accept undefined-warp" in said and not out.exists()
    convert(file, tmp_path / "positions.nii", source, "warp-mrtrix")  # as advised
    found, _ = convert(tmp_path / "positions.nii", out, "warp-mrtrix", "cdt")
    assert not found[:3].any()
    assert_allclose(matrices(found[3:]) - np.eye(3), 0, atol=1e-5)


def test_gfa_is_that_of_dipy(tmp_path, rng, out):
    values = np.eye(15)[0] + rng.normal(0, 0.1, (*SHAPE, 15))
    found, _ = convert(save(tmp_path / "in.nii", values), out, "odf-mrtrix", "gfa")
    assert_allclose(found, gfa(amplitudes(values, 4)), atol=2e-3)


def test_the_root_of_a_square_is_found_and_lobes_are_counted(tmp_path, rng, out):
    roots = np.eye(15)[0] + rng.normal(0, 0.04, (*SHAPE, 15))
    roots /= np.linalg.norm(roots, axis=-1, keepdims=True)
    squares, _ = convert(save(tmp_path / "in.nii", roots), out, "odf-sqrt", "odf-mrtrix")
    assert_allclose(amplitudes(squares, 8), amplitudes(roots, 4) ** 2, atol=1e-6)
    squares[0, 0, :2, 3] = 1
    found, said = convert(save(tmp_path / "in.nii", 7 * squares), out, "odf-mrtrix", "odf-sqrt")
    assert_allclose(found[1:], roots[1:], atol=1e-5)
    assert "Repaired 2 ODFs" in said


def mixture_file(path, weights, tensors):
    parts = np.column_stack([weights, entries(np.array(tensors))])
    return save(path, np.tile(parts.ravel(), (2, 2, 2, 1)))


def test_a_mixture_gives_the_odf_of_dipy(tmp_path, out):
    sizes, turns = np.array([1.4e-3, 6e-4, 5e-4]), (np.eye(3), TILT)
    tensors = [turn @ np.diag(sizes) @ turn.T for turn in turns] + [np.zeros((3, 3))]
    file = mixture_file(tmp_path / "in.nii", [0.7, 0.3, 0], tensors)
    found, said = convert(file, out, "mixture", "odf-mrtrix", "--odf-order", 16)
    first, second = (
        single_tensor_odf(default_sphere.vertices, evals=sizes, evecs=t) for t in turns
    )
    assert_allclose(amplitudes(found[0, 0, 0], 16), 0.7 * first + 0.3 * second, rtol=1e-3)
    assert "Repaired" not in said


def test_reducing_a_mixture_merges_like_components(tmp_path, out):
    along_x, along_y = np.diag([17e-4, 3e-4, 3e-4]), np.diag([3e-4, 17e-4, 3e-4])
    file = mixture_file(tmp_path / "in.nii", [0.25, 0.3, 0.35], [along_x, along_y, along_x])
    found = convert(file, out, "mixture", "mixture", "--components", 2)[0][1, 1, 1].reshape(2, 7)
    assert_allclose(found[:, 0], [0.6, 0.3], atol=1e-4)
    assert_allclose(matrices(found[:, 1:]), [along_x, along_y], atol=1e-7)


# Carrying: ψ has a closed-form inverse, so a change χ in the template gives φ = ψ ∘ χ ∘ ψ⁻¹.

POSE = TILT * [1.15, 0.9, 1.05]


def bent(points, sign):
    return points + sign * 2 * np.sin(points[..., 1:2] / 9) * [1, 0, 0.5]


def to_subject(points):
    return bent(points, 1) @ POSE.T + [4, -3, 2]


def change(points):
    swelling = 0.15 * np.exp(-np.sum(points**2, axis=-1, keepdims=True) / 200)
    return points + swelling * points * [1, 0.3, -0.6] + [0.5, -0.4, 0.3]


def to_later_visit(points):
    return to_subject(change(bent((points - [4, -3, 2]) @ np.linalg.inv(POSE).T, -1)))


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """The within-subject and template warps, and the template's voxel positions."""
    folder = tmp_path_factory.mktemp("visit")
    template = oblique(1, (1.5, 1.2, 1.4), TILT.T, (22, 24, 20))
    subject = oblique(-1, (1.8, 2, 1.9), np.eye(3), (42, 40, 40))
    here, there = positions(template, (22, 24, 20)), positions(subject, (42, 40, 40))
    within = save(folder / "within.nii", to_later_visit(there), subject)
    return within, save(folder / "template.nii", to_subject(here), template), here


@pytest.mark.parametrize("kind", ["warp-mrtrix", "warp-ants", "warp-fsl"])
def test_a_carried_warp_is_the_change_in_template_space(visit, tmp_path, out, kind):
    within, template, here = tmp_path / "within.nii", tmp_path / "template.nii", visit[2]
    later_scan = save(tmp_path / "later.nii", np.ones(SHAPE))
    convert(visit[0], within, "warp-mrtrix", kind, "--moving", later_scan)
    convert(visit[1], template, "warp-mrtrix", kind, "--moving", within)
    options, core = ("--template-warp", template, "--moving", later_scan), np.s_[3:-3, 3:-3, 3:-3]
    found, _ = convert(within, out, kind, "warp-mrtrix", *options)
    gap = np.abs(found - change(here))[core].max()
    print(f"largest error: {gap:.2g} mm")
    assert gap < 0.005


def derivative(function, points):
    steps = 1e-4 * np.eye(3)
    return np.stack([(function(points + h) - function(points - h)) / 2e-4 for h in steps], axis=-1)


@pytest.mark.parametrize("kind", ["warp-ants", "warp-fsl"])
def test_a_carried_cdt_is_the_subjects_own_in_the_templates_axes(visit, tmp_path, out, kind):
    within, template, here = tmp_path / "within.nii", tmp_path / "template.nii", visit[2]
    convert(visit[0], within, "warp-mrtrix", kind, "--moving", save(out, np.ones(SHAPE)))
    convert(visit[1], template, "warp-mrtrix", kind, "--moving", within)
    found, _ = convert(within, out, kind, "cdt", "--template-warp", template)
    own = derivative(to_later_visit, to_subject(here)).reshape(-1, 3, 3)
    turns = np.array([polar(one)[0] for one in derivative(to_subject, here).reshape(-1, 3, 3)])
    gaps = np.abs(found - cdts(turns.mT @ own @ turns).reshape(found.shape))
    print(f"largest error: {gaps.max():.2g}")
    # Differences and interpolation on 2 mm voxels blunt the peak strain of 0.15.
    assert gaps.max() < 0.05 * 0.15


def test_moving_the_head_between_visits_is_no_change(visit, tmp_path, out):
    affine = nib.load(visit[0]).affine
    moved = save(tmp_path / "moved.nii", positions(affine, (42, 40, 40)) @ TILT.T + 2, affine)
    found, _ = convert(moved, out, "warp-mrtrix", "cdt", "--template-warp", visit[1])
    assert_allclose(found, np.broadcast_to([1, 1, 1, 0, 0, 0], found.shape), atol=1e-5)


def test_carrying_leaves_out_what_no_warp_covers(visit, tmp_path, out):
    whole, _ = convert(visit[0], out, "warp-mrtrix", "logdet", "--template-warp", visit[1])
    image = nib.load(visit[0])
    values = image.get_fdata()
    values[:16] = np.nan
    holed = save(tmp_path / "holed.nii", values, image.affine)
    inside = np.zeros(whole.shape)
    inside[3:-3, 3:-3, 3:-3] = 1
    mask = save(tmp_path / "mask.nii", inside, nib.load(visit[1]).affine)
    options = ("--template-warp", visit[1], "--mask", mask)
    found, said = convert(holed, out, "warp-mrtrix", "logdet", *options)
    lost = np.sum((found == 0) & (inside > 0))
    assert 0 < lost < inside.sum() / 2 and f"{lost:,} voxels lie outside" in said
    assert_allclose(found[found != 0], whole[found != 0], atol=1e-6)
    assert not found[inside == 0].any()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tensor-mrtrix --to gfa", "gives no gfa.*tensor-fsl.*fa, md"),
        ("tensor-mrtrix --to logdte", "Did you mean 'logdet'"),
        ("tensor --to fa", "Unknown image type"),
        ("tensor-fsl --to fa", "not positive definite.*tensor-mrtrix"),
        ("tensor-mrtrix --to fa --components 2", "--components does not apply"),
        ("odf-mrtrix --to odf-amplitudes", "need --directions"),
        ("odf-mrtrix --to odf-dipy --odf-order 3", "must be even"),
        ("odf-sqrt --to gfa", "not square-root ODFs"),
        ("warp-ants --to cdt", "has 6 volume"),
        ("warp-fsl --to warp-ants", "--moving"),
    ],
)
def test_mistakes_are_explained(tmp_path, rng, out, words, message):
    file = save(tmp_path / "in.nii", entries(random_tensors(rng)))
    run = run_cli("convert", file, out, "--from", *words.split())
    assert run.exit_code == 2 and re.search(message, run.output), run.output
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("content", "intent", "kind", "message"),
    [
        ("positions", 0, "warp-mrtrix-displacement", "plausible as warp-mrtrix"),
        ("positions", 0, "warp-fsl", "plausible as warp-mrtrix"),
        ("positions", 1007, "warp-ants", "plausible as.*warp-spm"),
        ("offsets", 1007, "warp-spm", "plausible as warp-ants"),
        ("offsets", 1007, "warp-fsl", "header of a warp from ANTs"),
        ("offsets", 2006, "warp-ants", "Use warp-fsl"),
        ("offsets", 2007, "warp-fsl", "fnirtfileutils --in="),
    ],
)
def test_a_warp_of_another_type_is_refused(tmp_path, out, content, intent, kind, message):
    affine = oblique(tilt=np.eye(3), shape=(30, 30, 30))
    field = positions(affine, (30, 30, 30)) * (0.9 if content == "positions" else 0.1)
    field[:18] = 0  # a background that fills most of the image
    run = run_cli(
        "convert",
        save(tmp_path / "in.nii", field, affine, intent),
        out,
        "--from",
        kind,
        "--to",
        "cdt",
    )
    assert run.exit_code == 2 and re.search(message, run.output), run.output


def test_a_4d_file_read_as_an_ants_warp_is_refused(tmp_path, out):
    file = save(tmp_path / "in.nii", 0.1 * positions(oblique()))
    run = run_cli("convert", file, out, "--from", "warp-ants", "--to", "cdt")
    assert "--accept warp-of-another-tool" in run.output


def test_nothing_is_replaced_without_overwrite(tmp_path, rng):
    file = save(tmp_path / "in.nii", entries(random_tensors(rng)))
    before = load(file)
    run = run_cli("convert", file, file, "--from", "tensor-mrtrix", "--to", "fa")
    assert run.exit_code == 2 and "another name" in run.output
    assert_allclose(load(file), before)
    assert convert(file, file, "tensor-mrtrix", "fa")[0].shape == SHAPE
