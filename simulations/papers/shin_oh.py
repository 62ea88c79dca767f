"""Shin and Oh, Robust geodesic regression: Tables 1 and 2."""

import numpy as np
import pandas as pd

from simulations.papers.experiment import scaled
from voxstat import models
from voxstat.manifolds import Hyperbolic, Sphere

CONSTANTS = {
    "xi": (0.67449, 1.17741, 1.53817, 1.83213, 2.08601, 2.31260),
    "huber": (1.34500, 1.50114, 1.62799, 1.73107, 1.81202, 1.86934),
    "tukey": (4.68506, 5.12299, 5.49025, 5.81032, 6.09627, 6.35622),
    "l1_efficiency": (0.63662, 0.78540, 0.84883, 0.88357, 0.90541, 0.92039),
}
DIVISORS = (32, 16, 8, 4, 2)  # σ = π / divisor
EFFICIENCIES = {
    Sphere(3): {
        "l1": (0.8409, 0.8346, 0.8503, 0.8491, 0.9502),
        "huber": (0.9432, 0.9496, 0.9471, 0.9613, 0.9840),
        "tukey": (0.9455, 0.9487, 0.9457, 0.9637, 1.0052),
    },
    Hyperbolic(3): {
        "l1": (0.8408, 0.8347, 0.8488, 0.8509, 0.9126),
        "huber": (0.9431, 0.9495, 0.9459, 0.9644, 0.9757),
        "tukey": (0.9454, 0.9488, 0.9449, 0.9654, 0.9833),
    },
}
POINTS, SAMPLES = 256, 1024


def table_1(rng, size):
    """Table 1, and section 4.2: the tuning constants."""
    cases = [(name, dim, row[dim - 1]) for name, row in CONSTANTS.items() for dim in range(1, 7)]
    cases += [("xi", 96, 9.763), ("tukey", 96, 14.723)]
    table = pd.DataFrame(cases, columns=["constant", "dimension", "paper"])
    table["ours"] = [getattr(models.robust_constants(dim), name) for name, dim, _ in cases]
    return table.assign(difference=table.ours - table.paper)


def table_2(rng, size):
    """Table 2: efficiency beside least squares on normal noise.

    z is the difference over its Monte Carlo standard error, the paper's own included.
    limit is L1's efficiency in large samples, by quadrature.
    """
    samples, rows = scaled(SAMPLES, size, 20), []
    for space, published in EFFICIENCIES.items():
        for column, divisor in enumerate(DIVISORS):
            y = space.sample_normal(np.eye(4)[0], np.pi / divisor, samples * POINTS, rng)
            y = y.reshape(samples, POINTS, 4)
            least_squares = _squared_deviations(space, y, "mmglm")
            for model, figures in published.items():
                robust = _squared_deviations(space, y, model)
                ours, paper = least_squares.mean() / robust.mean(), figures[column]
                spread = np.std(least_squares - ours * robust) / robust.mean()
                z = (ours - paper) / (spread * np.sqrt(1 / samples + 1 / SAMPLES))
                limit = _l1_limit(space, np.pi / divisor) if model == "l1" else np.nan
                rows.append((repr(space), f"π/{divisor}", model, paper, ours, z, limit))
    return pd.DataFrame(rows, columns=["space", "sigma", "model", "paper", "ours", "z", "limit"])


def _l1_limit(space, sigma):
    """An M-estimator's variance is proportional to E[ψ²] / E[ψ′ + 2ψ·cot r]² in dimension 3."""
    sphere = isinstance(space, Sphere)
    sine, tangent = (np.sin, np.tan) if sphere else (np.sinh, np.tanh)
    r = np.linspace(0, np.pi if sphere else 25, 100_001)[1:-1]
    density = sine(r) ** 2 * np.exp(-(r**2) / (2 * sigma**2))
    squares, l2_slope, l1_slope = np.average(
        [r**2, 1 + 2 * r / tangent(r), 2 / tangent(r)], axis=1, weights=density
    )
    return squares * (l1_slope / l2_slope) ** 2


def _squared_deviations(space, y, model):
    estimates = models.fit(space, None, y, model).base
    return space.distance(space.mean(estimates), estimates) ** 2


TABLES = [table_1, table_2]
