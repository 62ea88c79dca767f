"""Kim's thesis, Table 5.1: a Dirichlet mixture of MMGLMs against one MMGLM.

The thesis gives 8 data sets, 2 to 5 geodesics in each, 300 rows and 1,000 iterations, but not
the geodesics or the noise. Here each geodesic covers an equal part of the covariate's range, with
standard normal coordinates for its middle and for its change from end to end. The noise is set to
the thesis' mean squared error, so what is tested is how near the mixture comes to the true curves.
"""

import numpy as np
import pandas as pd
from experiment import TENSORS, main, normal_symmetric, perturbed, r_squared, scaled, squared_error

from voxstat import models

ROWS, NOISE = 300, np.sqrt(1.18 / TENSORS.dim)
PUBLISHED = {"dirichlet": (1.19, 0.80, 0.79), "mmglm": (3.28, 0.39, 0.38)}
MEASURES = ["test_error", "train_r2", "test_r2"]


def table_5_1(rng, size):
    """Table 5.1: means over the data sets, and the SD of the test R²."""
    rows = []
    for index in range(scaled(8, size)):
        pieces = 2 + index % 4
        x = rng.uniform(0, pieces, (2, ROWS))
        middles, slopes = normal_symmetric(rng, 2, pieces)[:, x.astype(int)]
        truth = perturbed(perturbed(np.eye(3), middles), (x % 1 - 0.5)[..., None, None] * slopes)
        train, test = perturbed(truth, NOISE * normal_symmetric(rng, 2, ROWS))
        predictions = {"true curves": truth}
        for model, options in [
            ("dirichlet", {"iterations": scaled(1000, size, 90)}),
            ("mmglm", {}),
        ]:
            fit = models.fit(TENSORS, x[0], train, model, **options)
            predictions[model] = fit.predict(x[0]), fit.predict(x[1])
        for name, (fitted, predicted) in predictions.items():
            fits = r_squared(TENSORS, train, fitted), r_squared(TENSORS, test, predicted)
            rows.append((name, squared_error(TENSORS, test, predicted), *fits))
    by_model = pd.DataFrame(rows, columns=["model", *MEASURES]).groupby("model", sort=False)
    paper = pd.DataFrame(PUBLISHED, index=[f"paper_{name}" for name in MEASURES]).T
    return by_model.mean().assign(sd=by_model.test_r2.std()).join(paper).reset_index()


if __name__ == "__main__":
    main(__doc__, table_5_1)
