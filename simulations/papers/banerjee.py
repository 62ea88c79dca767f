"""Banerjee et al., A nonlinear regression technique for manifold valued data: Tables 8 and 9.

The paper's kernel parameter b is 1/bandwidth².
"""

import itertools

import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group

from simulations.papers.experiment import TENSORS, normal_symmetric, perturbed, r_squared, scaled
from voxstat import models
from voxstat.manifolds import Sphere

# Share of outliers: R² of the Fréchet median, and of the Fréchet mean.
ROBUSTNESS = {
    0.0: (0.280, 0.349),
    0.1: (0.265, 0.222),
    0.15: (0.251, 0.092),
    0.2: (0.262, -0.043),
    0.25: (0.350, -0.170),
    0.3: (0.377, -0.527),
    0.5: (0.354, -7.151),
}


def table_8(rng, size):
    """Table 8: R² at the paper's number of centres and its b, and canonical correlation.

    Left open, and chosen here: tensors have SD 0.1 and share one rotation; points of S⁹ are
    normalised from the unit cube, then doubled and shifted by a point of that cube. R² depends on
    these choices, so its nearness to the paper's is no match.
    """
    count = scaled(1000, size, 250)
    tensors = perturbed(np.eye(3), 0.1 * normal_symmetric(rng, 2, count))
    rotation = special_ortho_group.rvs(3, random_state=rng)
    directions = unit(rng.random((2, count, 10)))
    cases = [
        (TENSORS, tensors, rotation @ tensors @ rotation.T, 20, 4, 0.895, 0.771),
        (Sphere(9), directions, unit(2 * directions + rng.random(10)), 100, 5, 0.998, 0.996),
    ]
    rows = []
    for space, x, y, centres, b, paper_r2, paper_cca in cases:
        given = {"predictor": (space, x[0])}
        fixed, tuned = (
            models.fit(space, None, y[0], "kernel", centres=centres, bandwidth=bandwidth, **given)
            for bandwidth in (b**-0.5, "auto")
        )
        held_out = [
            r_squared(space, y[1], f.predict(predictor=(space, x[1]))) for f in (fixed, tuned)
        ]
        cca = models.fit(space, None, y[0], "rcca", **given).maps["correlation"][0]
        rows.append((repr(space), paper_r2, float(fixed.maps["r2"]), *held_out, paper_cca, cca))
    columns = ["space", "paper_r2", "r2", "held_out", "held_out_auto", "paper_cca", "cca"]
    return pd.DataFrame(rows, columns=columns)


def table_9(rng, size):
    """Table 9: R² for the principal direction of a tensor, with a centre on every row.

    Left open, and chosen here: directions point upwards; R² is taken on clean new rows, in place
    of leaving one out; outliers are either scattered over the sphere or clumped near one point
    of its lower half. The bandwidth is validated, not the paper's. The median leads without
    outliers too, so only the growth of its lead shows robustness.
    """
    count, sphere = scaled(1000, size, 150), Sphere(2)
    x = perturbed(np.eye(3), 0.5 * normal_symmetric(rng, 2, count))
    principal = np.linalg.eigh(x)[1][..., -1]
    clean, test = principal * np.sign(principal[..., 2:])
    noise = rng.standard_normal((count, 3))
    kinds = {"scattered": unit(noise), "clumped": unit([1, 0, -1] + 0.2 * noise)}
    rows = []
    for (kind, outliers), (fraction, paper) in itertools.product(kinds.items(), ROBUSTNESS.items()):
        y = np.where(np.arange(count)[:, None] < fraction * count, outliers, clean)
        row = [kind, fraction]
        for estimator, published in zip(("median", "mean"), paper, strict=True):
            options = {"predictor": (TENSORS, x[0]), "centres": count, "estimator": estimator}
            fit = models.fit(sphere, None, y, "kernel", **options)
            row += [published, r_squared(sphere, test, fit.predict(predictor=(TENSORS, x[1])))]
        rows.append(row)
    columns = ["outliers", "fraction", "paper_median", "median", "paper_mean", "mean"]
    return pd.DataFrame(rows, columns=columns)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


TABLES = [table_8, table_9]
