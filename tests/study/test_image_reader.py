"""Every command reads an image as `fit` does, also where values repeat."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from numpy.testing import assert_allclose

import voxstat

ROWS = 16
SHAPE = 10, 10, 10
PATIENT = np.arange(ROWS) % 2
FLAT = np.s_[:4]


def save(path, values):
    nib.save(nib.Nifti1Image(np.float32(values), np.diag([2.0, 2, 2, 1])), path)


def write_study(folder, **variables):
    """A table of (…, rows) images, and an atlas whose first region is `FLAT`."""
    table = pd.DataFrame({"id": [f"s{row}" for row in range(ROWS)], "patient": PATIENT})
    for name, values in variables.items():
        table[name] = [f"{name}{row}.nii" for row in range(ROWS)]
        for row, path in enumerate(table[name]):
            save(folder / path, values[..., row])
    table.to_csv(folder / "table.csv", index=False)
    atlas = np.full(SHAPE, 2)
    atlas[FLAT] = 1
    save(folder / "atlas.nii", atlas)


def fit(folder, out="out", **options):
    defaults = {"formula": "y ~ patient", "type": "scalar", "permutations": 200, "report": False}
    return voxstat.fit(folder / "table.csv", out=folder / out, quiet=True, **defaults | options)


def succeed(*words):
    run = run_cli(*words)
    assert run.exit_code == 0, run.output
    return run.output


def means_without_a_fit(folder):
    images = ["--images", "y", "--type", "scalar", "--atlas", folder / "atlas.nii"]
    succeed("extract", folder / "table.csv", *images, "-o", folder / "means.tsv")
    return pd.read_csv(folder / "means.tsv", sep="\t")["region1_value"]


@pytest.fixture
def values(rng):
    return rng.normal(5, 0.1, (*SHAPE, ROWS))


@pytest.fixture
def phantom(values):
    """A region has one value in each image, which is 2 higher in patients."""
    values[FLAT] = values[0, 0, 0] + 2 * PATIENT
    return values


@pytest.mark.parametrize("smooth", [0, 3])
def test_a_region_that_is_flat_in_every_image_keeps_its_change_at_another_level(
    tmp_path, phantom, smooth
):
    write_study(tmp_path, y=phantom)
    direct = fit(tmp_path, "direct", alpha=0.02, smooth=smooth).table("test-patient_clusters")
    assert direct["value_change"][0] > 1.4
    succeed("report", fit(tmp_path, smooth=smooth).folder, "--alpha", 0.02)
    again = voxstat.Result(tmp_path / "out").table("test-patient_clusters")
    pd.testing.assert_frame_equal(again, direct, rtol=1e-4)


def test_such_a_region_is_extracted_with_and_without_a_fit(tmp_path, phantom):
    write_study(tmp_path, y=phantom)
    of_fit = fit(tmp_path, permutations=0).extract(atlas=tmp_path / "atlas.nii")
    assert_allclose(of_fit["region1_value"], phantom[0, 0, 0], rtol=1e-5)
    assert_allclose(means_without_a_fit(tmp_path), phantom[0, 0, 0], rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_fill_value_is_missing_for_every_command(tmp_path, values):
    values[:4, :, :, :2] = 9
    write_study(tmp_path, y=values)
    result = fit(tmp_path, permutations=0, max_missing=0.2, atlas=tmp_path / "atlas.nii")
    stored = result.extract()["region1_value"]
    assert stored.isna().tolist() == [True] * 2 + [False] * (ROWS - 2)
    read_again = result.extract(atlas=tmp_path / "atlas.nii")["region1_value"]
    assert_allclose(read_again, stored, rtol=1e-6)
    assert_allclose(means_without_a_fit(tmp_path), stored, rtol=1e-5)


def test_a_fill_that_all_images_share_is_not_averaged(tmp_path, values):
    values[:2] = 9
    write_study(tmp_path, y=values)
    assert_allclose(means_without_a_fit(tmp_path), values[2:4].mean((0, 1, 2)), rtol=1e-5)


@pytest.mark.parametrize("smooth", [0, 3])
def test_one_new_predictor_is_read_as_the_fitted_ones_were(tmp_path, phantom, rng, smooth):
    write_study(tmp_path, x=phantom, y=3 * phantom + rng.normal(0, 0.01, phantom.shape))
    result = fit(
        tmp_path,
        formula="y ~ x",
        type={"x": "scalar", "y": "scalar"},
        permutations=0,
        smooth=smooth,
    )
    filled = rng.normal(5, 0.1, SHAPE)
    filled[-3:] = 9
    save(tmp_path / "filled.nii", filled)
    (tmp_path / "new.csv").write_text("id,x\nflat,x0.nii\nfilled,filled.nii\n")
    succeed("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "new")
    files = pd.read_csv(tmp_path / "new/predictions.tsv", sep="\t")["image"]
    of_flat, of_filled = (nib.load(tmp_path / "new" / name).get_fdata() for name in files)
    assert_allclose(of_flat[:2], 3 * phantom[0, 0, 0, 0], rtol=0.01)
    assert of_filled[:-3].all() and not np.nan_to_num(of_filled[-3:]).any()
