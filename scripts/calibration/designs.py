"""The null designs: how each cohort is drawn, and the options of `fit` that test it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from calibration import cohorts
from calibration.analysis import analyse
from calibration.cohorts import ODFS, SCALARS, cross_section, longitudinal, two_images
from voxstat.models.base import Sample
from voxstat.models.region_cca import fit_regions

SHUFFLES = 100


@dataclass(frozen=True)
class Design:
    draw: Callable
    options: dict
    analyse: Callable = analyse
    affected: int = 0  # the first voxels, where the null is false


def design(draw, right="age + sex + group", test="group", **options):
    return Design(draw, {"right": right, "test": test, "permutations": SHUFFLES} | options)


def between_regions(table, sample, seed, **options):
    """As `fit` with two masks: weights from two thirds of the rows, tests on the rest."""
    rows, nuisance = len(table["age"]), (table["age"] - table["age"].mean())[:, None]
    training = np.random.default_rng(seed).permutation(rows) >= round(rows / 3)
    fields = [
        side.space.coordinates(side.rows(training).tangent()[0], side.points).swapaxes(0, 1)
        for side in (sample, sample.predictor)
    ]
    y, x = fit_regions(*fields, nuisance, training, seed).scores[~training].T
    held = {name: table[name][~training] for name in ("age", "sex")} | {"x": x}
    scores = Sample(SCALARS, y[None, :, None], np.ones((1, len(y))))
    tests = {
        "correlation": {"right": "age + x", "test": "x", "alternative": "greater"},
        "interaction": {"right": "age + sex * x", "test": "sex:x"},
    }
    return {
        name: {"p": analyse(held, scores, tfce=False, seed=seed, **test, **options)[""]["p"]}
        for name, test in tests.items()
    }


def section(**how):
    return partial(cross_section, **how)


def visits(*acting, **how):
    return partial(longitudinal, acting=("age", *acting), **how)


def nothing(table):
    return (0 * table["age"],)


def curved_age(table):
    return np.sin(1.5 * table["age"]), table["sex"]


def sites_b_and_c_alike(table):
    return table["age"], table["site"] != "A"


def age_and_site(table):
    return table["age"], table["site"] == "B", table["site"] == "C"


HEAVY, GROSS = section(noise="heavy"), section(noise="gross")
UNEQUAL_VARIANCES = section(rows=40, patients=0.25, sd_ratio=2)
MIXED = {"model": "mixed", "subject": "subject"}
SLOPES = MIXED | {"right": "age + time * group", "test": "time:group"}
PACES = {"right": "age + time + group", "model": "mixed-nonlinear", "subject": "subject"}
PACES |= {"time": "time"}
IMAGES = {"right": "other + age", "test": "other"}

DESIGNS = {
    "confounded-20": design(section(rows=20), cluster_z=2.3),
    "confounded-60": design(section(rows=60)),
    "unequal-groups": design(section(patients=0.2, noise="heavy")),
    "heavy-tails-20": design(section(rows=20, noise="heavy")),
    "gross-errors": design(GROSS),
    "skewed-score": design(HEAVY, "age + sex + score", "score"),
    "skewed-score-huber": design(HEAVY, "age + sex + score", "score", model="huber"),
    "ten-covariates": design(
        cohorts.many_covariates, " + ".join(["group", *(f"z{k}" for k in range(10))])
    ),
    "pseudo-f": design(HEAVY, statistic="pseudo-f"),
    "factor": design(HEAVY, "age + sex + site", "site"),
    "contrast": design(
        section(acting=sites_b_and_c_alike), "age + site", contrast="BC: site.B - site.C"
    ),
    "missing": design(partial(cohorts.with_gaps, HEAVY)),
    "odf-20": design(section(rows=20, space=ODFS, side=4)),
    "scalar": design(section(rows=20, space=SCALARS, noise="heavy"), cluster_z=2.3),
    "one-sided": design(section(space=SCALARS, noise="skewed"), alternative="greater"),
    "partly-affected": Design(
        cohorts.partly_affected,
        design(None, permutations=500, tfce=False).options,
        affected=cohorts.SIDE**3 // 3,
    ),
    "one-sample": design(
        section(
            rows=20, space=SCALARS, noise="heavy", acting=lambda t: [t["age"] - t["age"].mean()]
        ),
        "age",
        "1",
    ),
    "one-sample-skewed": design(
        section(rows=20, space=SCALARS, noise="skewed", acting=nothing), "1", "1"
    ),
    "site-blocks": design(section(acting=age_and_site), "age + group", blocks="site"),
    "paired-blocks": design(cohorts.pairs, "motion + after", "after", blocks="subject"),
    "unequal-variances": design(UNEQUAL_VARIANCES),
    "unequal-variances-flip": design(UNEQUAL_VARIANCES, shuffle="flip"),
    "refit": design(section(rows=20, noise="heavy", side=3), null="refit", solver="tangent"),
    "dirichlet": design(
        section(rows=20, side=2, acting=nothing),
        "age",
        "age",
        model="dirichlet",
        null="refit",
        iterations=30,
        permutations=20,
    ),
    "cramer": design(
        section(rows=20, patients=0.3, noise="heavy", acting=nothing), "group", statistic="cramer"
    ),
    **{
        model + suffix: design(section(noise=noise, side=4), model=model)
        for model in ("palmr", "l1", "huber", "tukey")
        for suffix, noise in (("", "normal"), ("-gross", "gross"))
    },
    "mixed-time": design(visits("group"), "age + time + group", "time", **MIXED),
    "mixed-group": design(visits("time"), "age + time + group", **MIXED),
    "mixed-interaction": design(visits("time", "group"), **SLOPES),
    "mixed-interaction-60": design(visits("time", "group", count=60, side=4), **SLOPES),
    "mixed-missing": design(partial(cohorts.with_gaps, visits("time", "group")), **SLOPES),
    "mixed-unequal-variances": design(visits("time", "group", slope_sd_ratio=2), **SLOPES),
    "mixed-unequal-both": design(
        visits("time", "group", slope_sd_ratio=2, patients=0.33), **SLOPES
    ),
    "mixed-dropout": design(visits("time", "group", dropout=True), **SLOPES),
    "mixed-nonlinear": design(visits("time", side=4), **PACES),
    "mixed-nonlinear-dropout": design(visits("time", dropout=True, side=4), **PACES),
    "rcca": design(two_images, **IMAGES, model="rcca"),
    "rcca-heavy": design(partial(two_images, noise="heavy"), **IMAGES, model="rcca"),
    "image-covariate": design(
        partial(two_images, linked=True), "other + age + group", solver="tangent"
    ),
    "kernel": design(
        section(rows=40, acting=curved_age), "age + sex + score", "score", model="kernel"
    ),
    "kernel-image": design(two_images, **IMAGES, model="kernel"),
    "local-median": design(
        section(rows=40, acting=curved_age, noise="gross", side=4),
        model="local",
        estimator="median",
    ),
    "regions": Design(
        partial(two_images, rows=48, side=2), {"permutations": SHUFFLES}, between_regions
    ),
}
