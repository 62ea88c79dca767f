"""Zhang et al., Multivariate regression with gross errors (PALMR): section 4.1.

The paper does not say how the base point and slopes are drawn. Here the base lies at distance 1
from the identity and each slope has length 1. Test and validation sets have 50 rows, with
ordinary noise and no gross errors.
"""

import itertools

import numpy as np
import pandas as pd

from simulations.papers.experiment import (
    TENSORS,
    normal_symmetric,
    perturbed,
    scaled,
    squared_error,
    with_length,
)
from voxstat import models

ROWS, COVARIATES, NOISE = 50, 2, 0.1
RHO_GRID = np.arange(1, 21) * 0.05


def synthetic(rng, size):
    """Mean squared geodesic test error (noise alone gives 0.01), over 10 repetitions.

    found: fraction of gross errors that are flagged. rate: fraction of all rows classed rightly,
    the paper's Rate_G. The paper has only box plots: PALMR far below MMGLM, most errors found.
    validated: the paper's method, with flags from the best ρ on the validation set.
    """
    rows = []
    for fraction, length in itertools.product((0.2, 0.4), (1, 5)):
        for _ in range(scaled(10, size)):
            rows += [(fraction, length, *row) for row in _repetition(rng, fraction, length)]
    names = ["corrupted", "sigma_g", "model"]
    table = pd.DataFrame(rows, columns=[*names, "rho", "test_error", "found", "rate"])
    return table.groupby(names, sort=False, as_index=False).mean()


def _repetition(rng, fraction, length):
    base = perturbed(np.eye(3), with_length(normal_symmetric(rng), 1))
    slopes = with_length(normal_symmetric(rng, COVARIATES), 1)

    def draw():
        x = rng.standard_normal((ROWS, COVARIATES))
        truth = perturbed(base, np.tensordot(x, slopes, 1))
        return x, perturbed(truth, with_length(normal_symmetric(rng, ROWS), NOISE))

    def error(fit, x, y):
        return squared_error(TENSORS, fit.predict(x), y)

    (x, y), validation, test = draw(), draw(), draw()
    corrupted = rng.permutation(ROWS) < fraction * ROWS
    y[corrupted] = perturbed(y, with_length(normal_symmetric(rng, ROWS), length))[corrupted]
    yield "mmglm", np.nan, error(models.fit(TENSORS, x, y), *test), np.nan, np.nan
    on_grid = (models.fit(TENSORS, x, y, "palmr", rho=rho, lambda_=0.1) for rho in RHO_GRID)
    fits = {
        "palmr, validated": min(on_grid, key=lambda fit: error(fit, *validation)),
        "palmr, auto": models.fit(TENSORS, x, y, "palmr"),
    }
    for name, fit in fits.items():
        flagged = fit.maps["gross-error"] > 0
        found, rate = flagged[corrupted].mean(), np.mean(flagged == corrupted)
        yield name, float(fit.maps["rho"]), error(fit, *test), found, rate


TABLES = [synthetic]
