"""Lee, Robust extrinsic regression analysis for manifold valued data: Tables 1 and 2."""

import itertools

import numpy as np
import pandas as pd
from scipy.stats import levy_stable

from simulations.papers.experiment import scaled
from voxstat import models
from voxstat.manifolds import KendallShapes, Sphere

# Rows of the paper's tables. Each pair is the mean, then the median.
KINDS_OF_CHANGE = (0, 0.1, 0.2, 0.4)
CONTAMINATED = {
    10: [(0.0100, 0.0090), (0.0550, 0.0129), (0.1376, 0.0132), (0.2778, 0.0169)],
    50: [(0.0064, 0.0066), (0.0663, 0.0106), (0.1311, 0.0115), (0.2702, 0.0122)],
    100: [(0.0032, 0.0033), (0.0624, 0.0101), (0.1315, 0.0087), (0.2732, 0.0118)],
    200: [(0.0025, 0.0028), (0.0655, 0.0099), (0.1331, 0.0101), (0.2730, 0.0136)],
}
ALPHAS = (0.1, 0.5, 1, 2)
HEAVY_TAILED = {
    (0.2, 10): [(0.3411, 0.1658), (0.1971, 0.0540), (0.1044, 0.0505), (0.0376, 0.0393)],
    (0.2, 50): [(0.1053, 0.0011), (0.0709, 0.0135), (0.0454, 0.0199), (0.0188, 0.0197)],
    (0.2, 100): [(0.0653, 0.0003), (0.0432, 0.0095), (0.0364, 0.0141), (0.0123, 0.0194)],
    (0.2, 200): [(0.0582, 0.0003), (0.0211, 0.0062), (0.0198, 0.0091), (0.0086, 0.0095)],
    (2, 10): [(0.3105, 0.1294), (0.4291, 0.4054), (0.4446, 0.3963), (0.3876, 0.4501)],
    (2, 50): [(0.1471, 0.0014), (0.2221, 0.1112), (0.1619, 0.1550), (0.1824, 0.2097)],
    (2, 100): [(0.1312, 0.0023), (0.1434, 0.0858), (0.1415, 0.1339), (0.2075, 0.2641)],
    (2, 200): [(0.0867, 0.0005), (0.0894, 0.0567), (0.0967, 0.0845), (0.1161, 0.1421)],
}
SHAPE_FRACTIONS = (0, 0.05, 0.1, 0.2, 0.3)
TO_OBSERVED = {
    50: [(0.0323, 0.0320), (0.0716, 0.0662), (0.1389, 0.1192), (0.2481, 0.2052), (0.3505, 0.2806)],
    100: [(0.0333, 0.0338), (0.0810, 0.0758), (0.1306, 0.1200), (0.2441, 0.2098), (0.3524, 0.2884)],
    200: [(0.0336, 0.0341), (0.0802, 0.0768), (0.1351, 0.1235), (0.2486, 0.2126), (0.3516, 0.2880)],
}
TO_TRUTH = {
    50: [(0.0233, 0.0242), (0.0348, 0.0257), (0.0692, 0.0400), (0.1446, 0.0669), (0.2326, 0.0781)],
    100: [(0.0242, 0.0255), (0.0358, 0.0274), (0.0550, 0.0414), (0.1279, 0.0617), (0.2219, 0.0698)],
    200: [(0.0237, 0.0248), (0.0327, 0.0277), (0.0566, 0.0386), (0.1226, 0.0586), (0.2093, 0.0720)],
}
PAIRS = ["paper_mean", "paper_median", "mean", "median"]

LANDMARKS = np.arange(1, 11)
SHAPES = KendallShapes(len(LANDMARKS))
SHAPE_NOISE, OUTLIER_SHIFT = 0.0065, 2.5


def contaminated(rng, size):
    """Table 1, scenario 1: error of the extrinsic mean and median on the circle, with outliers.

    Left open, and set from the paper's own results for the mean: κ = 500, and outliers centred at
    0.7 radians. So the means agree by construction. The outliers' SD is taken as 0.1.
    """
    rows = []
    for count, published in CONTAMINATED.items():
        for fraction, paper in zip(KINDS_OF_CHANGE, published, strict=True):
            angles = rng.vonmises(0, 500, (scaled(400, size, 20), count))
            outliers = angles[:, : round(fraction * count)]
            outliers[:] = rng.normal(0.7, 0.1, outliers.shape)
            rows.append((count, fraction, *paper, *_location_errors(angles)))
    return pd.DataFrame(rows, columns=["N", "outliers", *PAIRS])


def heavy_tailed(rng, size):
    """Table 1, scenario 2: the same errors for wrapped α-stable angles.

    tau is the dispersion used, in the paper's eq. 7. Its stated paper_tau does not give its
    figures. Half of it was chosen because it comes nearer, so those rows are no reproduction.
    """
    rows = []
    for (tau, count), published in HEAVY_TAILED.items():
        for alpha, paper in zip(ALPHAS, published, strict=True):
            shape = (scaled(400, size, 20), count)
            angles = tau * levy_stable.rvs(alpha, 0, size=shape, random_state=rng)
            for factor in (1, 0.5):
                errors = _location_errors(factor * angles)
                rows.append((tau, factor * tau, count, alpha, *paper, *errors))
    return pd.DataFrame(rows, columns=["paper_tau", "tau", "N", "alpha", *PAIRS])


def _location_errors(angles):
    points = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return [
        np.linalg.norm(estimator(Sphere(1), points) - [1, 0], axis=1).mean()
        for estimator in (models.extrinsic_mean, models.extrinsic_median)
    ]


def planar_shapes(rng, size):
    """Table 2: ELR (mean) and RELR (median) on shapes, in full Procrustes distance.

    Left open, and chosen here: 10 landmarks; three covariates uniform on (0, 1); outliers move
    the first landmark, as in the paper's Figure 4. The noise and the size of that move are set so
    that clean rows lie about 0.033 from the fit and outliers 0.87, as the paper's MD_obs implies.
    So MD_obs agrees by construction, and ELR's error, which follows the outliers, nearly so.

    ratio is RELR over ELR.
    """
    rows = []
    for count, (index, fraction) in itertools.product(TO_TRUTH, enumerate(SHAPE_FRACTIONS)):
        found = [_shape_errors(rng, count, fraction) for _ in range(scaled(20, size))]
        to_observed, to_truth = np.mean(found, axis=0).T
        rows.append(("MD_obs", count, fraction, *TO_OBSERVED[count][index], *to_observed))
        rows.append(("RMSE_true", count, fraction, *TO_TRUTH[count][index], *to_truth))
    table = pd.DataFrame(rows, columns=["measure", "N", "outliers", *PAIRS])
    table["paper_ratio"] = table["paper_median"] / table["paper_mean"]
    table["ratio"] = table["median"] / table["mean"]
    return table.sort_values("measure", kind="stable")


def _shape_errors(rng, count, fraction):
    x = rng.random((count, 3))
    drift = x.sum(1, keepdims=True) * LANDMARKS / len(LANDMARKS) ** 2

    def landmarks(noise):
        angle, radius = rng.normal([LANDMARKS / 2 + drift, 0.1 + drift], noise)
        return radius[..., None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)

    truth, y = landmarks(0), landmarks(SHAPE_NOISE)
    moved = y[: round(fraction * count), 0]
    moved += OUTLIER_SHIFT * rng.normal([1, 0], 0.1, moved.shape)
    errors = []
    for estimator in ("mean", "median"):
        # The paper has one bandwidth for all three columns.
        fitted = models.fit(SHAPES, x, y, "local", estimator=estimator, bandwidth="shared").predict(
            x
        )
        to_observed, to_truth = np.sin(SHAPES.distance(fitted, np.stack([y, truth])))
        errors.append((to_observed.mean(), np.sqrt(np.mean(to_truth**2))))
    return errors


TABLES = [contaminated, heavy_tailed, planar_shapes]
