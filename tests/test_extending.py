"""A new model or statistic is one file, here in toys/, and one line in a registry."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import make_cohort, run_cli

import voxstat
from voxstat.inference.statistics import STATISTICS
from voxstat.models.registry import MODELS

ROWS = 30
SHAPE = (4, 3, 3)
SHRINKAGE = 7.0


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(MODELS, "ridge", "toys.ridge:Ridge")
    monkeypatch.setitem(STATISTICS, "mean-r2", "toys.mean_r2:MeanR2")


def by_command_line(table, out, **options):
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    outcome = run_cli("fit", table, "-o", out, *words)
    assert outcome.exit_code == 0, outcome.output
    return voxstat.Result(out)


def by_python(table, out, **options):
    return voxstat.fit(table, out=out, **options)


def write_study(folder, rng, components=()):
    """A table, its two columns, and the images as (rows, *SHAPE, *components) values."""
    x = rng.standard_normal((ROWS, 2))
    values = rng.normal(5, 1, (ROWS, *SHAPE, *components))
    values = (values.T + 2 * x[:, 1]).T.astype(np.float32)
    names = [f"scan-{row}.nii" for row in range(ROWS)]
    for name, image in zip(names, values, strict=True):
        nibabel.save(nibabel.Nifti1Image(image, np.diag([2.0, 2, 2, 1])), folder / name)
    table = folder / "table.csv"
    pd.DataFrame({"image": names, "age": x[:, 0], "dose": x[:, 1]}).to_csv(table, index=False)
    return table, x, values.astype(float)


def report_of(result):
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page
    return page


@pytest.mark.parametrize("fit", [by_command_line, by_python])
def test_a_new_model_fits_reports_and_predicts(fit, tmp_path, rng):
    table, x, values = write_study(tmp_path, rng)
    result = fit(
        table,
        tmp_path / "out",
        formula="image ~ age + dose",
        type="scalar",
        test="dose",
        permutations=100,
        model="ridge",
        shrinkage=SHRINKAGE,
    )
    # statsmodels divides the squares by the number of rows. The intercept is not penalised.
    penalties = np.array([0, SHRINKAGE, SHRINKAGE]) / ROWS
    expected = [
        sm.OLS(y, sm.add_constant(x)).fit_regularized(alpha=penalties, L1_wt=0).params
        for y in values.reshape(ROWS, -1).T
    ]
    expected = np.reshape(expected, (*SHAPE, 3))
    np.testing.assert_allclose(result.array("coef-dose"), expected[..., 2], rtol=1e-5)
    assert result.array("test-dose_p-tfce").max() <= 0.05
    assert result.run["settings"]["shrinkage"] == SHRINKAGE
    assert "ridge regression in the tangent space, with a penalty of 7" in report_of(result)

    (tmp_path / "new.csv").write_text("age,dose\n0.5,-1\n")
    outcome = run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "predicted")
    assert outcome.exit_code == 0, outcome.output
    (image,) = (tmp_path / "predicted").glob("*.nii.gz")
    np.testing.assert_allclose(nibabel.load(image).get_fdata(), expected @ [1, 0.5, -1], rtol=1e-5)


def test_a_new_model_serves_tensors_too(tmp_path):
    table = make_cohort(tmp_path / "cohort")
    options = {"formula": "image ~ age + group", "type": "tensor-fsl", "test": "group"}
    options |= {"permutations": 50, "report": False}
    ridge = voxstat.fit(table, model="ridge", shrinkage=0, **options)
    # A model that does not declare `takes_parts` tests the whole image.
    least_squares = voxstat.fit(table, solver="tangent", statistic="pillai", **options)
    for name in ("coef-age_norm", "r2", "test-group_stat"):
        np.testing.assert_allclose(ridge.array(name), least_squares.array(name), rtol=1e-4)


def test_the_option_of_a_new_model_is_listed_and_checked(tmp_path, rng):
    assert "ridge: The penalty on squared slopes." in " ".join(
        run_cli("fit", "--help").output.split()
    )
    table = write_study(tmp_path, rng)[0]
    options = {"formula": "image ~ dose", "type": "scalar"}
    with pytest.raises(voxstat.InputError, match="must be a number from 0 up"):
        voxstat.fit(table, model="ridge", shrinkage=-1, **options)
    with pytest.raises(voxstat.InputError, match="It belongs to ridge"):
        voxstat.fit(table, model="mmglm", shrinkage=1, **options)


@pytest.mark.parametrize(("fit", "shuffle"), [(by_command_line, "auto"), (by_python, "permute")])
def test_a_new_statistic_is_mapped_tested_and_reported(fit, shuffle, tmp_path, rng):
    table, x, values = write_study(tmp_path, rng, components=(4,))
    result = fit(
        table,
        tmp_path / "out",
        formula="image ~ age + dose",
        type="vector",
        test="dose",
        permutations=100,
        statistic="mean-r2",
        shuffle=shuffle,
    )
    partial_r2 = [
        1 - sm.OLS(y, sm.add_constant(x)).fit().ssr / sm.OLS(y, sm.add_constant(x[:, 0])).fit().ssr
        for y in values.reshape(ROWS, -1).T
    ]
    expected = np.reshape(partial_r2, (*SHAPE, 4)).mean(-1)
    np.testing.assert_allclose(result.array("test-dose_stat"), expected, rtol=1e-4)
    assert result.array("test-dose_p-tfce").max() <= 0.05
    assert "the mean R² statistic" in report_of(result)
