"""Kim's thesis, Table 5.1: a Dirichlet mixture of MMGLMs against one MMGLM.

The thesis gives 8 data sets, 2 to 5 geodesics in each, 300 rows and 1,000 iterations, but not
the geodesics or the noise. Here each geodesic covers an equal part of the covariate's range, and
its ends have standard normal coordinates. Neighbours either share an end, or jump. The noise is a
fifth of the variance, which was set from the thesis' own R² of 0.8. So an R² near the thesis' is no
match: what is tested is how near the mixture comes to the true curves.
"""

import itertools

import numpy as np
import pandas as pd

from simulations.papers.experiment import (
    TENSORS,
    normal_symmetric,
    perturbed,
    r_squared,
    scaled,
    squared_error,
)
from voxstat import models

ROWS = 300
PUBLISHED = pd.DataFrame(
    {"paper_train": [0.80, 0.39], "paper_test": [0.79, 0.38]}, index=["dirichlet", "mmglm"]
)


def table_5_1(rng, size):
    """Table 5.1: R², as its mean over the data sets and the SD of the test value.

    The noise is set from the paper_ columns, so compare with the true curves, not with those.
    blended: the true curves, averaged with the weights that the mixture's normal densities of the
    covariate would give them. It shows what the model itself loses at a jump.
    """
    rows = []
    for design, index in itertools.product(("joined", "jumping"), range(scaled(8, size))):
        ends = perturbed(np.eye(3), normal_symmetric(rng, 2, 2 + index % 4))
        if design == "joined":
            ends[0, 1:] = ends[1, :-1]
        rows += [(design, *row) for row in _data_set(rng, *ends, scaled(1000, size, 90))]
    table = pd.DataFrame(rows, columns=["design", "model", "train", "test"])
    grouped = table.groupby(["design", "model"], sort=False)
    return grouped.mean().assign(sd=grouped.test.std()).reset_index().join(PUBLISHED, on="model")


def _data_set(rng, starts, stops, iterations):
    x = rng.uniform(0, len(starts), (2, ROWS))
    along = x[..., None] - np.arange(len(starts))
    curves = TENSORS.exp(starts, along[..., None, None] * TENSORS.log(starts, stops))
    truth = curves[(along >= 0) & (along < 1)].reshape(2, ROWS, 3, 3)
    signal = squared_error(TENSORS, TENSORS.mean(truth[0]), truth[0])
    y = perturbed(truth, np.sqrt(signal / 4 / TENSORS.dim) * normal_symmetric(rng, 2, ROWS))
    # A covariate that is uniform on a unit interval has variance 1/12.
    blended = TENSORS.mean(curves, np.exp(-6 * (along - 0.5) ** 2))
    predictions = {"true curves": truth, "blended": blended}
    for model, options in [("dirichlet", {"iterations": iterations}), ("mmglm", {})]:
        fit = models.fit(TENSORS, x[0], y[0], model, **options)
        predictions[model] = fit.predict(x[0]), fit.predict(x[1])
    for name, (fitted, predicted) in predictions.items():
        yield name, r_squared(TENSORS, y[0], fitted), r_squared(TENSORS, y[1], predicted)


TABLES = [table_5_1]
