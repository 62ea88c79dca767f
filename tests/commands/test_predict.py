"""Predictions from a result folder."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import make_cohort, run_cli
from runs import QUICK, fit, read

import voxstat


@pytest.fixture(scope="module")
def tensors(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("tensors"), subjects=40)


@pytest.mark.parametrize("model", ["mmglm", "huber", "kernel", "local", "dirichlet"])
def test_prediction_at_the_means_is_the_base(tensors, model, tmp_path):
    small = {
        "mask": tensors.with_name("truth_effect.nii.gz"),
        "iterations": 30 if model == "dirichlet" else None,
    }
    result = fit(tensors, formula="image ~ age", model=model, test=None, permutations=0, **small)
    (tmp_path / "new.csv").write_text(f"id,age\nmean,{pd.read_csv(tensors).age.mean()}\nold,120\n")
    run = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "out")
    assert "Extrapolating" in run.stderr
    np.testing.assert_allclose(read(tmp_path / "out/mean.nii.gz"), result.array("base"), atol=1e-8)


def test_scalar_predictions_agree_with_statsmodels(tmp_path):
    table, right = make_cohort(tmp_path / "data", "scalar"), "log(age) * group + sex"
    result = fit(table, formula=f"image ~ {right}", type="scalar", permutations=0)
    new = pd.DataFrame({"id": ["new"], "age": 33, "group": "patient", "sex": "M"})
    new.to_csv(tmp_path / "new.csv", index=False)
    run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "out")
    rows, voxel = pd.read_csv(table), tuple(np.argwhere(result.array("mask"))[100])
    rows["y"] = [float(read(table.parent / path)[voxel]) for path in rows["image"]]
    expected = smf.ols(f"y ~ np.{right}", rows).fit().predict(new)[0]
    assert read(tmp_path / "out/new.nii.gz")[voxel] == pytest.approx(expected, rel=1e-5)


def test_prediction_refuses_an_unseen_level(tensors, tmp_path):
    (tmp_path / "new.csv").write_text("age,sex,group\n50,F,sibling\n")
    result = fit(tensors, permutations=0)
    run = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "out")
    assert run.exit_code == 2 and "never saw" in run.stderr


def test_predict_refuses_a_predictor_in_other_units(tmp_path):
    table = make_cohort(tmp_path / "data", paired_type="tensor-fsl")
    options = QUICK | {"type": dict.fromkeys(["image", "paired"], "tensor-fsl"), "permutations": 0}
    result = voxstat.fit(table, formula="image ~ paired", solver="tangent", **options)
    image = nib.load(table.parent / pd.read_csv(table)["paired"][0])
    (tmp_path / "new.csv").write_text("id,paired\nnew,new.nii\n")
    for factor, status in [(1000, 2), (1, 0)]:
        nib.save(nib.Nifti1Image(factor * image.get_fdata(), image.affine), tmp_path / "new.nii")
        run = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "out")
        assert run.exit_code == status and ("units differ" in run.output) == bool(status)


def test_what_the_fit_accepted_stays_accepted(tmp_path):
    table = make_cohort(tmp_path / "data", paired_type="tensor-fsl")
    options = QUICK | {"type": dict.fromkeys(["image", "paired"], "tensor-fsl"), "permutations": 0}
    predictor = table.parent / pd.read_csv(table)["paired"][0]
    (tmp_path / "new.csv").write_text(f"id,paired\nnew,{predictor}\n")
    options |= {"formula": "image ~ paired", "solver": "tangent"}
    plain = voxstat.fit(table, **options)
    predictor.with_name(predictor.name.replace(".nii.gz", ".json")).write_text("{")
    accepting = voxstat.fit(table, accept=["unstated-axes"], **options)
    words = [tmp_path / "new.csv", "-o", tmp_path / "out"]
    assert "--accept unstated-axes" in run_cli("predict", plain.folder, *words).output
    assert run_cli("predict", accepting.folder, *words).exit_code == 0
