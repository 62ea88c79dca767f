"""What docs/reference/api.md promises: docstrings, signatures, errors and messages."""

import inspect
import logging
import re
import warnings
from importlib import resources
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import voxstat
from voxstat import InputError, Result, VoxstatWarning, manifolds, mixtures, models
from voxstat.manifolds import (
    SPD,
    Axes,
    Euclidean,
    Hyperbolic,
    KendallShapes,
    Manifold,
    Product,
    Sphere,
)
from voxstat.mixtures import Mixture

PAGE = (Path(__file__).parents[1] / "docs/reference/api.md").read_text()

METHODS = [
    *(getattr(Manifold, name) for name in ("exp", "log", "distance", "transport", "mean")),
    Sphere.sample_normal,
    models.ModelFit.predict,
    Result.image,
    Result.array,
    Result.table,
    Result.extract,
    Result.plot,
]
CALLS = [
    voxstat.fit,
    Result,
    *(getattr(module, name) for module in (manifolds, models, mixtures) for name in module.__all__),
    *METHODS,
]


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[^\n]+\n-{{3,}}\n|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


# Docstrings and signatures


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_every_public_call_is_documented(call):
    assert re.search(rf"`[\w.]*\b{call.__name__}\b", PAGE)
    text = inspect.cleandoc(call.__doc__)
    entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : |$)", text, re.M)
    described = {name for entry in entries for name in entry.split(", ")}
    parameters = {name for name in inspect.signature(call).parameters if name[0] != "_"}
    assert parameters - {"self"} <= described
    assert inspect.isclass(call) or section(text, "Returns")
    if "Result." in call.__qualname__:  # one fit serves all their examples
        assert f"result.{call.__name__}(" in section(inspect.getdoc(Result), "Examples")
    else:
        assert ">>> " in section(text, "Examples")


def test_signatures_on_the_page_are_real():
    checked = set()
    for name, arguments in re.findall(r"`(?:voxstat)?\.?(\w+)\(([^`]*)\)`", PAGE):
        keywords = {word.split("=")[0].strip("* \n") for word in arguments.split(",")} - {
            "options",
            "",
        }
        if name != "help":
            signatures = [inspect.signature(call) for call in CALLS if call.__name__ == name]
            assert any(keywords <= set(found.parameters) for found in signatures), name
            checked.add(name)
    assert {"Sphere", "Product", "fit", "predict", "table"} <= checked


@pytest.mark.parametrize(
    ("kind", "keywords", "text"),
    [
        (SPD, {"n": 2}, "SPD(2)"),
        (Sphere, {"d": 2}, "Sphere(2)"),
        (Axes, {"d": 2}, "Axes(2)"),
        (Hyperbolic, {"d": 2}, "Hyperbolic(2)"),
        (Euclidean, {"d": np.int64(2)}, "Euclidean(2)"),
        (KendallShapes, {"k": 5}, "KendallShapes(5)"),
        (Product, {"space": SPD(), "count": 2}, "Product(SPD(3), 2)"),
    ],
)
def test_spaces_take_their_arguments_by_name_or_position(kind, keywords, text):
    assert repr(kind(**keywords)) == repr(kind(*keywords.values())) == text


def test_names_that_load_on_first_use_are_listed():
    assert {*voxstat.__all__, "manifolds", "mixtures", "models"} <= set(dir(voxstat))
    assert set(models.__all__) <= set(dir(models))


def test_the_package_is_marked_as_typed():
    assert (resources.files("voxstat") / "py.typed").is_file()


# Errors

LINE = Euclidean(1)
X = np.arange(8.0)
Y = np.sin(X)[:, None]
PAIRS = np.arange(8) // 2
NORTH = [0, 0, 1]
ONE = Mixture([1], [[0]], [[[1]]])
THREE = ONE[np.zeros((3, 1), dtype=int)]

BAD_CALLS = [
    ("Sphere(d=2.5)", "d must be a whole number"),
    ("Euclidean(-1)", "d must be"),
    ("SPD(0)", "n must be"),
    ("KendallShapes(k=2)", "k must be a whole number from 3"),
    ("Product(space=SPD, count=2)", "space must be a manifold"),
    ("Product(LINE, 0)", "count must be"),
    ("LINE.exp([0], 'up')", "vector must be"),
    ("LINE.log([[0], [1, 2]], [0])", "point must be"),
    ("LINE.distance([0], np.array([1j]))", "other must be .* real"),
    ("LINE.distance(Y, Y[:3])", r"point \(8,\) and other \(3,\)"),
    ("LINE.transport(Y, Y, Y[:3])", r"vector \(3,\)"),
    ("Product(Sphere(2), 1).log([NORTH], [[1, 1, 1]])", "other must have length 1"),
    ("Product(Sphere(2), 2).log([NORTH], [NORTH])", "point needs a shape"),
    ("LINE.mean(Y[:0])", "points must hold several"),
    ("LINE.mean(Y, [1, 2])", "weights must have the shape"),
    ("LINE.mean(Y, np.full(8, np.inf))", "weights holds NaN or infinity"),
    ("LINE.mean(Y, -X)", "weights must be non-negative"),
    ("Sphere(2).sample_normal([1, 1, 1], 1, 5)", "mean must have"),
    ("Sphere(2).sample_normal(NORTH, 0, 5)", "sigma must be"),
    ("Sphere(2).sample_normal(NORTH, 1, -5)", "size must be"),
    ("Sphere(2).sample_normal(NORTH, 1, 5, seed=-1)", "seed must be"),
    ("models.median(SPD, Y)", "space, the first argument"),
    ("models.extrinsic_mean(LINE, Y, 'equal')", "weights must be"),
    ("models.extrinsic_median(LINE, X)", "points needs a shape"),
    ("models.robust_constants(0)", "dim must be"),
    ("models.robust_constants(3, 2)", "^efficiency must be"),
    ("models.fit(X, Y, LINE)", "space, the first argument"),
    ("models.fit(LINE, X, Y, ['mmglm'])", "Unknown model"),
    ("models.fit(LINE, X, Y, rho=1)", "^rho does not apply to model mmglm"),
    ("models.fit(LINE, X, Y, 'palmr', lambda_=-1)", "^lambda_ must be"),
    ("models.fit(LINE, X, Y, seed=-1)", "seed must be"),
    ("models.fit(LINE, X, Y * np.nan)", "y holds NaN"),
    ("models.fit(LINE, X[1:], Y)", "x needs one row for each"),
    ("models.fit(LINE, list('abababab'), Y)", "x must be .* 0/1 columns"),
    ("models.fit(LINE, X, Y, 'mixed')", "needs subject=,"),
    ("models.fit(LINE, X, Y, 'mixed', subject=X)", "model='mmglm'"),
    ("models.fit(LINE, X, Y, 'mixed', subject=[*PAIRS[2:], np.nan, np.nan])", "none missing"),
    ("models.fit(LINE, X, Y, 'mixed', subject=[*'aabbcc', None, None])", "none missing"),
    (
        "models.fit(LINE, PAIRS, Y, 'mixed', subject=PAIRS, mixing_rate=1)",
        "mixing_rate=1 .* mixing_rate='auto'",
    ),
    ("models.fit(LINE, None, Y, 'mixed-nonlinear', subject=PAIRS, time=PAIRS)", "time="),
    ("models.fit(LINE, None, Y, 'dirichlet')", "model='dirichlet' .* in x"),
    ("models.fit(LINE, None, Y, 'rcca')", "predictor="),
    ("models.fit(LINE, X, Y, 'huber', predictor=(LINE, Y))", "predictor=.* model='rcca'"),
    ("models.fit(LINE, X, Y, 'kernel', predictor=(LINE,))", "predictor is a pair"),
    ("models.fit(LINE, X, Y, 'kernel', predictor=(LINE, Y[1:]))", "predictor needs one point"),
    (
        "models.fit(LINE, X, [[Y] * 2] * 3, 'rcca', predictor=(LINE, [[Y] * 3] * 2))",
        "predictor needs the leading axes",
    ),
    ("models.fit(LINE, X, Y).predict()", "x needs 1 columns"),
    ("models.fit(LINE, X, Y).predict([])", "x needs one row"),
    ("models.fit(LINE, X, Y).predict(time=X)", "without time="),
    ("Mixture('a', [[0]], [[[1]]])", "weights must be"),
    ("mixtures.distance(ONE, Y)", "second must be a Mixture"),
    ("mixtures.distance(THREE, THREE[:2])", r"first \(3,\) and second \(2,\)"),
    ("mixtures.normalized_distance(ONE, ONE, 'no')", "geodesic"),
    ("mixtures.reduce(ONE, 0.5)", "components must be"),
    ("mixtures.reduce(ONE, 1, method=2)", "Unknown method"),
    ("mixtures.mean([ONE, ONE])", "mixtures must be a Mixture"),
    ("mixtures.mean(THREE, list('abc'))", "weights must be"),
    ("mixtures.path(ONE, ONE, 1.5)", "steps must be"),
    ("mixtures.path(THREE, THREE)", "start and end"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS, ids=[call for call, _ in BAD_CALLS])
def test_errors_name_arguments_and_no_flags(call, message):
    with pytest.raises(InputError, match=message) as caught:
        eval(call)
    assert "--" not in str(caught.value)


# Messages


def doubtful_fit():
    """Too few permutations to find anything, which is worth a warning."""
    image = nib.Nifti1Image(np.random.default_rng(0).normal(5, 1, (3, 3, 3, 20)), np.eye(4))
    return voxstat.fit(
        pd.DataFrame({"age": np.arange(20.0)}),
        formula="fa ~ age",
        type="scalar",
        images=image,
        permutations=10,
        report=False,
    )


@pytest.mark.parametrize(("level", "shown"), [(logging.INFO, True), (logging.WARNING, False)])
def test_progress_goes_through_the_logger(level, shown, caplog, capsys):
    caplog.set_level(level, logger="voxstat")
    caplog.handler.setLevel(logging.NOTSET)
    doubtful_fit()
    assert any(record.name == "voxstat" for record in caplog.records) == shown
    assert capsys.readouterr() == ("", "")


def test_doubts_can_be_filtered_and_are_still_kept():
    with pytest.warns(VoxstatWarning) as caught:
        doubtful_fit()
    with warnings.catch_warnings(record=True, action="ignore", category=VoxstatWarning) as hidden:
        result = doubtful_fit()
    assert hidden == []
    assert result.run["warnings"] == [str(warning.message) for warning in caught]
    with (
        warnings.catch_warnings(action="error", category=VoxstatWarning),
        pytest.raises(VoxstatWarning),
    ):
        doubtful_fit()
