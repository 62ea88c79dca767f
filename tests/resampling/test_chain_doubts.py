"""Chains that their own files contradict, and the way back from the template."""

import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import run_cli
from images import load, oblique, positions, save
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from simulations.known_warps import ants_affine, ants_warp

SCAN_SHAPE, TEMPLATE_SHAPE = (14, 13, 12), (20, 20, 20)
TEMPLATE = oblique(zooms=(2, 2, 2), tilt=np.eye(3), shape=TEMPLATE_SHAPE)
# The scan lies so far from the template that their grids do not overlap.
SCAN = nib.affines.from_matvec(np.eye(3), [50, 0, 0]) @ oblique(zooms=(1.5,) * 3, shape=SCAN_SHAPE)
INTO_SCAN = nib.affines.from_matvec(
    1.05 * Rotation.from_rotvec([0.1, 0.2, 0]).as_matrix(), [50, 1, 0]
)
SHIFT = np.array([1.0, -0.5, 0.5])
AFFINE, WARP, INVERSE = "s_0GenericAffine.mat", "s_1Warp.nii.gz", "s_1InverseWarp.nii.gz"


@pytest.fixture(autouse=True)
def registration(tmp_path, monkeypatch):
    """ANTs' files, and two images whose voxels hold their own positions."""
    monkeypatch.chdir(tmp_path)
    save("scan.nii", positions(SCAN, SCAN_SHAPE) + 100, SCAN)
    save("template.nii", positions(TEMPLATE, TEMPLATE_SHAPE) + 100, TEMPLATE)
    for name in (AFFINE, "copy.txt"):
        Path(name).write_text(ants_affine(INTO_SCAN))
    for name, shift in {WARP: SHIFT, INVERSE: -SHIFT}.items():
        nib.save(ants_warp(np.tile(shift, (*TEMPLATE_SHAPE, 1)), TEMPLATE), name)


def resample(line):
    image, *words = shlex.split(line)
    return run_cli("resample", image, "out.nii", "--type", "vector", "--overwrite", *words)


def refusal(line, name):
    run = resample(line)
    assert run.exit_code == 2 and re.findall(r"--accept ([\w-]+)", run.output) == [name], run.output
    assert not Path("out.nii").exists()
    return run.output


def advice(said):
    return re.search(r"Give (--.*?), beside any", said)[1]


def assert_moves_to_template(line):
    run = resample(line)
    assert run.exit_code == 0 and "Warning" not in run.output, run.output
    expected = nib.affines.apply_affine(INTO_SCAN, positions(TEMPLATE, TEMPLATE_SHAPE) + SHIFT)
    middle = np.s_[8:12, 8:12, 8:12]
    assert_allclose(load("out.nii")[middle] - 100, expected[middle], atol=1e-3)


def assert_moves_back(line):
    run = resample(f"template.nii --like scan.nii {line}")
    assert run.exit_code == 0, run.output
    expected = nib.affines.apply_affine(np.linalg.inv(INTO_SCAN), positions(SCAN, SCAN_SHAPE))
    assert_allclose(load("out.nii") - 100, expected - SHIFT, atol=1e-3)


@pytest.mark.parametrize(
    ("chain", "doubt"),
    [
        (f"--warp {WARP}", "forgotten-affine"),
        (f"--affine [{AFFINE},1] --warp {WARP}", "forgotten-affine"),
        (f"--transform {WARP} --transform {AFFINE} --like template.nii", "reversed-chain"),
    ],
)
def test_the_advice_on_ants_affine_leads_to_the_template(chain, doubt):
    assert_moves_to_template("scan.nii " + advice(refusal(f"scan.nii {chain}", doubt)))


@pytest.mark.parametrize(
    ("chain", "doubt"),
    [
        (f"--warp {INVERSE}", "forgotten-affine"),
        (f"--transform {INVERSE} --transform {AFFINE}", "forgotten-affine"),
        (f"--warp {INVERSE} --affine [{AFFINE},1]", "reversed-chain"),
    ],
)
def test_the_advice_on_ants_affine_leads_back(chain, doubt):
    assert_moves_back(advice(refusal(f"template.nii --like scan.nii {chain}", doubt)))


def test_an_affine_may_be_a_copy_or_do_nothing():
    assert_moves_to_template(f"scan.nii --affine '[copy.txt, 0]' --warp {WARP}")
    Path(AFFINE).write_text(ants_affine(np.eye(4)))
    assert resample(f"template.nii --warp {WARP}").exit_code == 0


def test_an_inverse_warp_in_place_of_the_forward_one_is_refused():
    refusal(f"scan.nii --affine {AFFINE} --warp {INVERSE}", "inverse-warp")
    refusal(f"scan.nii --warp {INVERSE}", "inverse-warp")


def test_an_inverse_on_the_scans_grid_leads_only_back():
    here = positions(SCAN, SCAN_SHAPE)
    there = nib.affines.apply_affine(np.linalg.inv(INTO_SCAN), here) - SHIFT
    nib.save(ants_warp(there - here, SCAN), "warp_inv.nii")
    refusal("scan.nii --warp warp_inv.nii --like template.nii", "inverse-warp")
    assert_moves_back("--warp warp_inv.nii")


def test_an_inverse_composite_leads_back_to_beyond_its_own_grid():
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(INVERSE, sitk.sitkVectorFloat64))
    inverse = sitk.CompositeTransform([field, sitk.ReadTransform("copy.txt").GetInverse()])
    sitk.WriteTransform(inverse, "composite.h5")
    refusal("scan.nii --warp composite.h5 --like template.nii", "inverse-warp")
    run = run_cli("convert", "composite.h5", "out.nii", "--from", "warp-ants", "--to", "logdet")
    assert "--accept inverse-warp" in run.output
    assert_moves_back("--warp composite.h5")


def test_a_config_file_inverts_an_affine_beside_itself():
    Path("configs").mkdir()
    Path("configs/back.toml").write_text(f'transform = ["../{INVERSE}", "[../{AFFINE},1]"]')
    assert_moves_back("--config configs/back.toml")


def test_an_inverted_flirt_matrix_leads_back_from_its_reference():
    matrix = nib.affines.from_matvec(Rotation.from_rotvec([0, 0.1, 0.2]).as_matrix(), [5, 2, 1])
    np.savetxt("to_template.mat", matrix)
    np.savetxt("to_scan.mat", np.linalg.inv(matrix))
    found = []
    for affine in ("[to_template.mat,1]", "to_scan.mat"):
        resample(f"template.nii --like scan.nii --affine-type fsl --affine {affine}")
        found.append(load("out.nii"))
    assert found[0].any()
    assert_allclose(*found, atol=1e-4)


def test_a_warp_cannot_be_inverted():
    assert "Only an affine" in resample(f"scan.nii --transform [{WARP},1]").output


def test_a_mirror_must_be_meant():
    np.savetxt("mirror.txt", np.diag([-1.0, 1, 1, 1]))
    line = "template.nii --affine mirror.txt --affine-type in-to-out"
    refusal(line, "mirroring-affine")
    assert resample(f"{line} --accept mirroring-affine").exit_code == 0
    middle = np.s_[8:12, 8:12, 8:12]
    mirrored = positions(TEMPLATE, TEMPLATE_SHAPE)[middle] * [-1, 1, 1]
    assert_allclose(load("out.nii")[middle] - 100, mirrored, atol=1e-3)


@pytest.mark.parametrize(("trailing", "kind"), [((3,), "warp-ants"), ((1, 3), "warp-fsl")])
def test_a_warp_of_another_tools_shape_is_refused_until_its_type_is_given(trailing, kind):
    save("field.nii", np.ones((*TEMPLATE_SHAPE, *trailing)), TEMPLATE)
    said = refusal(f"template.nii --warp field.nii --warp-type {kind}", "warp-of-another-tool")
    advised = re.search(r"its type is ([\w-]+)", said)[1]
    assert resample(f"template.nii --warp field.nii --warp-type {advised}").exit_code == 0


@pytest.mark.parametrize("command", ["fit", "check", "extract"])
def test_a_study_of_inverse_warps_is_refused(command, rng):
    for person in range(8):
        field = ants_warp(rng.normal(0, 0.05, (6, 6, 6, 3)), TEMPLATE)
        nib.save(field, f"s{person}_1InverseWarp.nii")
    Path("t.csv").write_text("id,age\n" + "".join(f"s{row},{30 + row}\n" for row in range(8)))
    save("mask.nii", np.ones((6, 6, 6)), TEMPLATE)
    words = ["--images", "{id}_1InverseWarp.nii", "--type", "warp-ants", "--mask", "mask.nii"]
    words += ["--atlas", "mask.nii"] if command == "extract" else ["--formula", "y ~ age"]
    run = run_cli(command, "t.csv", *words, *["-o", "out.tsv"] * (command != "check"))
    assert run.exit_code == 2 and "--accept inverse-warp" in run.output
    assert not Path("out.tsv").exists()
