"""Kim's thesis, section 4.4.1: Riemannian against Euclidean CCA on two clusters of tensors.

The thesis gives the sample sizes, and Algorithm 6 for the noise, but no means or noise level.
Here each cluster's mean lies at distance 2 from the identity, the two sides share only the
cluster, and noise is cut at 4 SDs.
"""

import itertools

import numpy as np
import pandas as pd

from simulations.papers.experiment import TENSORS, normal_symmetric, perturbed, scaled, with_length
from voxstat import models
from voxstat.manifolds import Euclidean


def two_clusters(rng, size):
    """The first canonical correlation, averaged over 40 data sets.

    ahead: fraction of data sets in which the geodesic solver is above Euclidean CCA. The thesis has
    only scatter plots, with Riemannian CCA ahead in all three.
    """
    sets, rows, flat, upper = scaled(40, size, 2), [], Euclidean(6), np.triu_indices(3)
    for count, noise in itertools.product((100, 1000), (0.1, 0.5, 1.0)):
        means = perturbed(np.eye(3), with_length(normal_symmetric(rng, 2, sets, 2), 2))
        errors = normal_symmetric(rng, 2, sets, count)
        lengths = np.linalg.norm(errors, axis=(-2, -1), keepdims=True)
        errors = with_length(errors, noise * np.minimum(lengths, 4))
        x, y = perturbed(means[:, :, np.arange(count) % 2], errors)
        euclidean = _first_correlation(flat, x[..., *upper], y[..., *upper], "tangent")
        tangent, exact = (_first_correlation(TENSORS, x, y, s) for s in ("tangent", "geodesic"))
        found = (euclidean, tangent, exact, exact > euclidean)
        rows.append((count, noise, *map(np.mean, found)))
    return pd.DataFrame(rows, columns=["N", "noise", "euclidean", "tangent", "geodesic", "ahead"])


def _first_correlation(space, x, y, solver):
    fit = models.fit(space, None, y, "rcca", predictor=(space, x), solver=solver)
    return fit.maps["correlation"][:, 0]


TABLES = [two_clusters]
