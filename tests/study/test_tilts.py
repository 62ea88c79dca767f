"""Images whose fibres are all turned, as when they were resampled without reorientation."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from native import phantom
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from simulations.known_warps import fsl_image, world_tensors
from voxstat import Result
from voxstat.io.conventions import image_type
from voxstat.manifolds import SPD
from voxstat.messages import KeptLog
from voxstat.study.tilts import check_tilt_of_term, check_tilted_images, find_tilts

ROWS = 24
PATIENTS = np.arange(ROWS) % 2
PITCH = np.array([1.0, 0, 0])


def turned(tensors, degrees):
    matrix = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return matrix @ tensors @ matrix.mT


def cohort(folder, rng, tilts, where=..., head=None):
    head = head or phantom(side=16)
    for row, degrees in enumerate(tilts):
        tensors = world_tensors(head)
        factors = np.eye(3) + rng.normal(0, 0.04, tensors.shape)
        tensors = factors @ tensors @ factors.mT
        tensors[where] = turned(tensors[where], degrees)
        nib.save(fsl_image(tensors, head.affine), folder / f"{row}.nii")
    rows = {"id": [f"p{row}" for row in range(ROWS)], "dti": [f"{row}.nii" for row in range(ROWS)]}
    rows |= {"group": np.where(PATIENTS, "patient", "control"), "age": rng.uniform(20, 80, ROWS)}
    pd.DataFrame(rows).to_csv(folder / "table.csv", index=False)
    return [folder / "table.csv", "--formula", "dti ~ age + group", "--type", "tensor-fsl"]


@pytest.mark.parametrize("degrees", [0, 5])
def test_a_tilt_of_one_group_is_refused(tmp_path, rng, degrees):
    said = run_cli("check", *cohort(tmp_path, rng, degrees * np.outer(PATIENTS, PITCH))).output
    assert ("° with 'group'" in said) == bool(degrees)
    assert ("--accept tilted-heads" in said) == bool(degrees)
    assert "with 'age'" not in said
    assert degrees or "0 warnings" in said


@pytest.mark.parametrize("degrees", [0, 5])
def test_so_it_is_in_a_real_head(real_data, tmp_path, rng, degrees):
    head = nib.load(real_data / "one-head/ortho_fsl.nii.gz").slicer[::2, ::2, ::2]
    # People's tracts differ a little as a whole, too.
    tilts = degrees * np.outer(PATIENTS, PITCH) + rng.normal(0, 0.7, (ROWS, 3))
    said = run_cli("check", *cohort(tmp_path, rng, tilts, head=head)).output
    assert ("° with 'group'" in said) == bool(degrees)
    assert degrees or "turn" not in said


def test_a_tract_that_turns_is_a_finding_and_no_tilt(tmp_path, rng):
    words = cohort(tmp_path, rng, 20 * np.outer(PATIENTS, PITCH), where=np.s_[:, :, 6:8])
    assert "turn" not in run_cli("check", *words).output


def test_unreoriented_images_are_refused_by_name_and_listed(tmp_path, rng):
    tilts = np.zeros((ROWS, 3))
    tilts[[3, 8]] = [[0, 9, 0], [-12, 0, 9]]
    table, *words = cohort(tmp_path, rng, tilts)
    fit = ["fit", table, *words, "-o", tmp_path / "out", "--permutations", 0, "--no-report"]
    run = run_cli(*fit)
    assert "The fibres of p8 (15°), p3 (9°) are turned" in run.output
    assert run.exit_code == 2 and not (tmp_path / "out").exists()
    pd.read_csv(table).drop([3, 8]).to_csv(rest := tmp_path / "rest.csv", index=False)
    assert "0 warnings" in run_cli("check", rest, *words).output
    assert run_cli(*fit, "--accept", "tilted-heads").exit_code == 0
    expected = np.linalg.norm(tilts - tilts.mean(0), axis=1)
    assert_allclose(Result(tmp_path / "out").table("scans")["rotation"], expected, atol=0.7)


def noisy_points(rng, voxels, tilts, spread):
    axes = Rotation.from_rotvec(rng.normal(0, spread, (voxels, 3))).as_matrix()[:, None]
    factors = np.eye(3) + rng.normal(0, 0.12, (voxels, len(tilts), 3, 3))
    tensors = factors @ axes @ np.diag([0.4, 0.4, 1.5]) @ axes.mT @ factors.mT
    return SPD(3).pack(turned(tensors, tilts))


@pytest.mark.parametrize("spread", [0, 2], ids=["parallel", "every way"])
def test_noise_in_a_small_mask_raises_no_alarm(rng, spread):
    log = KeptLog()
    for _ in range(40):
        points = noisy_points(rng, 32, np.zeros((ROWS, 3)), spread)
        tilts = find_tilts(image_type("tensor-fsl"), points, np.ones(points.shape[:2]))
        check_tilted_images(tilts, list(map(str, range(ROWS))), 100, log)
        check_tilt_of_term(tilts, "group", PATIENTS[:, None], np.ones((ROWS, 1)), log)
    assert log.warnings == []


def test_a_site_that_turns_each_voxel_its_own_way_is_no_tilt(rng):
    log = KeptLog()
    for _ in range(150):
        tensors = SPD(3).unpack(noisy_points(rng, 32, np.zeros((ROWS, 3)), spread=2))
        own = Rotation.from_rotvec(rng.normal(0, 0.4, (32, 3))).as_matrix()[:, None]
        tensors[:, PATIENTS == 1] = own @ tensors[:, PATIENTS == 1] @ own.mT
        tilts = find_tilts(image_type("tensor-fsl"), SPD(3).pack(tensors), np.ones((32, ROWS)))
        check_tilt_of_term(tilts, "site", PATIENTS[:, None], np.ones((ROWS, 1)), log)
    assert log.warnings == []


def test_the_turn_of_a_single_tract_may_be_anatomy(rng):
    points = noisy_points(rng, 200, 8 * np.outer(PATIENTS, PITCH), spread=0.1)
    tilts = find_tilts(image_type("tensor-fsl"), points, np.ones(points.shape[:2]))
    log = KeptLog()
    check_tilt_of_term(tilts, "group", PATIENTS[:, None], np.ones((ROWS, 1)), log)
    assert "They all run one way" in log.warnings[0]


@pytest.mark.parametrize(
    ("degrees", "mask_ml", "spread"), [(8, 300, 2), (20, 15, 2), (20, 300, 0.1)]
)
def test_a_slight_or_local_turn_of_one_image_may_be_anatomy(rng, degrees, mask_ml, spread):
    points = noisy_points(rng, 500, degrees * np.outer(np.arange(ROWS) == 0, PITCH), spread)
    tilts = find_tilts(image_type("tensor-fsl"), points, np.ones(points.shape[:2]))
    check_tilted_images(tilts, list(map(str, range(ROWS))), mask_ml, log := KeptLog())
    assert "may be their anatomy" in log.warnings[0]


def test_missing_voxels_do_not_bias_a_tilt(rng):
    truth = np.zeros((ROWS, 3))
    truth[0] = [20, -10, 5]
    points = noisy_points(rng, 3000, truth, spread=2)
    present = rng.random(points.shape[:2]) < 0.6
    present[:, 1] = True
    tilts = find_tilts(image_type("tensor-fsl"), points, present.astype(float))
    assert_allclose(np.degrees(tilts.vectors[0] - tilts.vectors[1:].mean(0)), truth[0], atol=1.5)
