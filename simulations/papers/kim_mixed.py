"""Kim's thesis, chapter 6: the case of Figure 6.3, and recovery of each subject's α and τ.

The thesis gives a picture and no settings, so all numbers are chosen here. Nothing is compared
with a published figure.
"""

import itertools

import numpy as np
import pandas as pd

from simulations.papers.experiment import TENSORS, normal_symmetric, perturbed, scaled, with_length
from voxstat import models

SPEED = 0.05  # distance per year


def figure_6_3(rng, size):
    """Figure 6.3: the fitted slope along the true one, which is 1.

    20 subjects enter over 20 years and are seen 4 times, a year apart. Between subjects the trend
    is −1. In the thesis MMGLM and rate 0.1 miss the subjects' trend, and rate 1 finds it.
    """
    voxels, subject = scaled(200, size, 5), np.repeat(np.arange(20), 4)
    entry, elapsed = rng.uniform(-10, 10, 20), np.tile(np.arange(4) - 1.5, 20)
    velocity = with_length(normal_symmetric(rng, voxels, 1), SPEED)
    offsets = 0.05 * normal_symmetric(rng, voxels, 20) - entry[:, None, None] * velocity
    truth = perturbed(perturbed(np.eye(3), offsets)[:, subject], elapsed[:, None, None] * velocity)
    y = perturbed(truth, 0.01 * normal_symmetric(rng, voxels, len(subject)))
    age = entry[subject] + elapsed
    fits = {"mmglm": models.fit(TENSORS, age, y)} | {
        f"mixed, rate {rate}": models.fit(
            TENSORS, age, y, "mixed", subject=subject, mixing_rate=rate
        )
        for rate in (0.1, 0.7, 0.9, 1, "auto")
    }
    rows = []
    for name, fit in fits.items():
        at_identity = TENSORS.transport(fit.base[:, None], np.eye(3), fit.coef)
        slopes = np.sum(at_identity * velocity, axis=(1, 2, 3)) / SPEED**2
        rows.append((name, slopes.mean(), slopes.std(), fit.maps["r2"].mean()))
    return pd.DataFrame(rows, columns=["model", "slope", "sd", "r2"])


def random_effects(rng, size):
    """Eq. 6.11: the correlation of estimated with true α and τ, as median and worst data set.

    60 subjects with 3 to 5 visits in 6 years; α ~ N(1, 0.3²), τ ~ N(0, 2²), and U has SD 0.1
    across the direction of change. Noise is per coordinate; a year's change is 0.05.
    """
    voxels, subject = scaled(100, size, 3), np.repeat(np.arange(60), rng.integers(3, 6, 60))
    time = rng.uniform(-4, 4, 60)[subject] + rng.uniform(-3, 3, len(subject))
    alpha, tau = rng.normal(1, 0.3, (voxels, 60)), rng.normal(0, 2, (voxels, 60))
    direction = with_length(normal_symmetric(rng, voxels, 1), 1)
    offsets = 0.1 * normal_symmetric(rng, voxels, 60)
    offsets -= np.sum(offsets * direction, axis=(2, 3), keepdims=True) * direction
    progress = SPEED * alpha[:, subject] * (time - time.mean() - tau[:, subject])
    bases = perturbed(np.eye(3), offsets)[:, subject]
    truth = perturbed(bases, progress[..., None, None] * direction)
    rows = []
    for noise, priors in itertools.product((0.003, 0.01, 0.03), (True, False)):
        y = perturbed(truth, noise * normal_symmetric(rng, voxels, len(subject)))
        options = {"subject": subject, "time": time, "priors": priors}
        maps = models.fit(TENSORS, None, y, "mixed-nonlinear", **options).maps
        row = [noise, priors]
        for name, true in [("random-acceleration", alpha), ("random-shift", tau)]:
            found = [np.corrcoef(a, b)[0, 1] for a, b in zip(maps[name], true, strict=True)]
            row += [np.median(found), np.min(found)]
        rows.append(row)
    columns = ["noise", "priors", "alpha", "alpha_worst", "tau", "tau_worst"]
    return pd.DataFrame(rows, columns=columns)


TABLES = [figure_6_3, random_effects]
