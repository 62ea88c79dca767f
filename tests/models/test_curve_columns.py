"""`local` and `kernel` with several columns, of which only some belong in the kernel."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import random_points, run_cli
from runs import QUICK, stack
from statsmodels.nonparametric.kernel_regression import KernelReg

import voxstat
from simulations import idle_terms
from simulations.idle_terms import AGE, CASES, HEAD, NEW_ROWS, SCORE, SEX
from voxstat import models
from voxstat.manifolds import SPD, Euclidean, Sphere

each_model = pytest.mark.parametrize("model", ["local", "kernel"])


@each_model
@pytest.mark.parametrize("space", [Euclidean(1), SPD(3)], ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_further_terms_keep_most_of_the_held_out_r2(space, case, model, rng):
    alone, with_all, shared = idle_terms.compare(rng, space, case, model)
    assert alone > 0.15
    assert with_all > 0.8 * alone
    assert shared < 0.8 * with_all


@each_model
def test_medians_keep_it_among_gross_errors(model, rng):
    space = SPD(3)
    acting, effect = CASES["curve + sex + head"]
    x, y = idle_terms.study(rng, space, effect, rows=100, voxels=4, explained=0.6)
    clean = idle_terms.held_out_r2(space, x[:, acting], y, model, estimator="median")
    y[:, :12] *= 10
    assert idle_terms.held_out_r2(space, x, y, model, estimator="median") > 0.8 * clean > 0.4
    assert idle_terms.held_out_r2(space, x, y, model) < 0.5 * clean


@pytest.mark.parametrize("space", [Euclidean(1), SPD(3)], ids=repr)
def test_a_predictor_image_is_not_diluted_either(space, rng):
    x, y = idle_terms.study(rng, space, CASES["curve"][1], rows=100, voxels=4, explained=0.5)
    image = np.broadcast_to(x[:, AGE, None], (4, len(x), 1))

    def error(columns):
        old, new = (None, None) if columns is None else np.split(columns, [-NEW_ROWS])
        given = (Euclidean(1), image[:, :-NEW_ROWS])
        fit = models.fit(space, old, y[:, :-NEW_ROWS], "kernel", predictor=given)
        predicted = fit.predict(new, predictor=(Euclidean(1), image[:, -NEW_ROWS:]))
        return np.mean(space.distance(predicted, y[:, -NEW_ROWS:]) ** 2)

    assert error(x[:, idle_terms.IDLE]) < 1.1 * error(None)


@each_model
def test_one_column_is_fitted_as_before(model, rng):
    x, y = rng.random(40), random_points(Sphere(2), rng, 3, 40)
    auto, shared = (models.fit(Sphere(2), x, y, model, bandwidth=b) for b in ("auto", "shared"))
    np.testing.assert_array_equal(auto.predict(x), shared.predict(x))


def test_a_given_bandwidth_spans_all_columns(rng):
    x, y = rng.random((40, 3)), rng.random(40)
    expected = KernelReg(y, x, "ccc", reg_type="lc", bw=0.7 * x.std(0)).fit(x)[0]
    fit = models.fit(Euclidean(1), x, y[:, None], "local", bandwidth=0.7)
    np.testing.assert_allclose(fit.predict(x)[:, 0], expected)


@each_model
def test_a_stored_fit_has_each_voxels_own_columns_despite_missing_rows(model, rng, tmp_path):
    x = idle_terms.design(rng, 150)
    table = pd.DataFrame(x[:, [AGE, SCORE, HEAD, SEX]], columns=["age", "score", "head", "sex"])
    truth = 10 + np.array([CASES[case][1](x) for case in ("curve + sex + head", "age × score")])
    values = truth + rng.normal(0, 0.1, truth.shape)
    values[0, :10] = np.nan
    result = voxstat.fit(
        table,
        formula="y ~ age + score + head + sex",
        images=stack(values[:, None, None]),
        model=model,
        max_missing=0.1,
        **QUICK | {"permutations": 0},
    )
    curved = [result.array(f"curved-{name}").ravel().tolist() for name in table]
    assert curved == [[1, 1], [0, 1], [0, 0], [0, 0]]

    table[:20].to_csv(tmp_path / "new.csv", index=False)
    run_cli("predict", result.folder, tmp_path / "new.csv", "-o", tmp_path / "new")
    files = pd.read_csv(tmp_path / "new/predictions.tsv", sep="\t")["image"]
    predicted = np.array([nib.load(tmp_path / "new" / file).get_fdata().ravel() for file in files])
    assert np.all(np.mean((predicted.T - truth[:, :20]) ** 2, axis=1) < 0.1 * truth.var(1))
