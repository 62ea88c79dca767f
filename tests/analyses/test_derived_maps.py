"""A factor's maps of change are differences between its fitted levels."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from images import entries, load, matrices
from numpy.testing import assert_allclose

import voxstat
from simulations.known_warps import fa_and_directions

ALONG_X, ALONG_Y, ALONG_Z = (np.eye(3) + np.diag(axis) for axis in np.eye(3))


def fit(tmp_path, rng, tensors, rows, formula):
    """Each row's tensor, with a little noise, at eight voxels."""
    factors = np.eye(3) + rng.normal(0, 0.002, (2, 2, 2, len(rows), 3, 3))
    images = nib.Nifti1Image(entries(factors @ np.array(tensors) @ factors.mT), np.eye(4))
    options = {"type": "tensor-mrtrix", "permutations": 0, "report": False, "quiet": True}
    return voxstat.fit(rows, formula=formula, images=images, out=tmp_path / "out", **options)


def shares(result, column):
    return [
        result.array(f"coef-{column}_{kind}").mean() for kind in ("size", "shape", "orientation")
    ]


@pytest.mark.parametrize("levels", [("a", "b"), (1, 3)])
def test_crossed_fibres_differ_in_orientation_and_not_in_fa(tmp_path, rng, levels):
    rows = pd.DataFrame({"group": np.repeat(levels, [14, 6])})
    result = fit(tmp_path, rng, [ALONG_X] * 14 + [ALONG_Y] * 6, rows, "dti ~ group")
    column = "group.b" if levels[0] == "a" else "group"
    assert_allclose(result.array(f"coef-{column}_dfa"), 0, atol=0.005)
    assert_allclose(shares(result, column), [0, 0, 1], atol=0.01)


def test_a_round_tensor_that_becomes_long_changes_in_shape(tmp_path, rng):
    rows = pd.DataFrame({"group": np.repeat(["a", "b"], 10)})
    longer = ALONG_X / np.cbrt(2)
    result = fit(tmp_path, rng, [np.eye(3)] * 10 + [longer] * 10, rows, "dti ~ group")
    assert_allclose(shares(result, "group.b"), [0, 1, 0], atol=0.02)


def test_each_level_agrees_with_predict(tmp_path, rng):
    rows = pd.DataFrame(
        {"site": np.repeat(["a", "b", "c"], [10, 6, 8]), "age": rng.normal(size=24)}
    )
    by_site = {"a": ALONG_X, "b": ALONG_Y @ ALONG_Y, "c": ALONG_Z + 0.2}
    tensors = [by_site[row.site] * np.exp(0.1 * row.age) for row in rows.itertuples()]
    result = fit(tmp_path, rng, tensors, rows, "dti ~ age + site")
    new = pd.DataFrame({"id": list(by_site), "site": list(by_site), "age": rows["age"].mean()})
    new.to_csv(tmp_path / "new.csv", index=False)
    assert (
        run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "p").exit_code == 0
    )
    predicted = {site: matrices(load(tmp_path / f"p/{site}.nii.gz")) for site in by_site}
    for site in "bc":
        fa = fa_and_directions(predicted[site])[0] - fa_and_directions(predicted["a"])[0]
        md = np.trace(predicted[site] - predicted["a"], axis1=-2, axis2=-1) / 3
        assert_allclose(result.array(f"coef-site.{site}_dfa"), fa, atol=1e-4)
        assert_allclose(result.array(f"coef-site.{site}_dmd"), md, atol=1e-4)
