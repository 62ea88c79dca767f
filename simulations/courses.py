"""Longitudinal and family cohorts whose random effects may vary mostly in one direction."""

import numpy as np

from simulations.cohorts import NOISE, TENSORS, Volume, subjects
from voxstat.arrays import unit
from voxstat.manifolds import Euclidean
from voxstat.models.data import Sample

RUIN_SD = 8  # in noise SDs, on every coordinate of every voxel


def courses(
    rng,
    count=40,
    *,
    patients=0.5,
    uneven=False,
    entry_sd=0.0,
    origin=0.0,
    intercept_sd=2.0,
    slope_sd=0.5,
    main_intercept_sd=0.0,
    main_slope_sd=0.0,
    slope_sd_ratio=1.0,
    family_sd=0.0,
    ruined=0.0,
    affected=0,
    slope_effect=0.0,
    mean_effect=0.0,
    space=TENSORS,
    side=4,
):
    """Three yearly visits; or, if `uneven`, two to five at gaps of 0.2 to 2 years.

    SDs are in those of the noise, and the `main` ones add variation along one direction. With a
    `family_sd`, people come in pairs of one group. Effects lie in a random direction.
    """
    people = subjects(rng, count, patients, confounding=0.3)
    people["family"] = np.argsort(np.argsort(people["group"], kind="stable")) // 2
    seen = rng.integers(2, 6, count) if uneven else np.full(count, 3)
    subject = np.repeat(np.arange(count), seen)
    gaps = np.exp(rng.uniform(np.log(0.2), np.log(2), count)) if uneven else np.ones(count)
    since_entry = np.concatenate([np.arange(n) for n in seen]) * gaps[subject]
    time = since_entry + rng.normal(0, entry_sd, count)[subject]
    table = {name: values[subject] for name, values in people.items()}
    table |= {"subject": subject, "time": time + origin}

    volume = Volume(rng, space, side)

    def direction():
        return unit(rng.standard_normal((side**3, 1, space.dim)))

    def own(sd, main_sd):
        return sd * volume.field(count, space.dim) + main_sd * volume.field(count, 1) * direction()

    scale = np.where(people["group"] > 0, slope_sd_ratio, 1)[:, None]
    intercepts = own(intercept_sd, main_intercept_sd) + own(family_sd, 0)[:, people["family"]]
    slopes = scale * own(slope_sd, main_slope_sd) + direction()
    effect = (np.arange(side**3) < affected)[:, None, None] * people["group"][:, None] * direction()
    intercepts += mean_effect * effect
    slopes += slope_effect * effect
    mean = intercepts[:, subject] + time[:, None] * slopes[:, subject]
    noise = volume.field(len(subject), space.dim)
    is_ruined = rng.permutation(len(subject)) < round(ruined * len(subject))
    noise += RUIN_SD * is_ruined[:, None] * volume.field(len(subject), space.dim)
    return table | {"ruined": is_ruined * 1.0}, volume.images(NOISE / 3 * mean, NOISE / 3 * noise)


def two_stages(table, sample, of_slopes):
    """A table of the subjects, and each one's own slope or mean in the tangent space."""
    values = sample.coordinates()
    own = []
    for subject in np.unique(table["subject"]):
        rows = table["subject"] == subject
        elapsed = table["time"][rows] - table["time"][rows].mean()
        weights = elapsed / (elapsed @ elapsed) if of_slopes else np.ones(rows.sum()) / rows.sum()
        own.append(weights @ values[:, rows])
    first = np.unique(table["subject"], return_index=True)[1]
    points = np.stack(own, axis=1)
    flat = Sample(Euclidean(points.shape[-1]), points, np.ones(points.shape[:2]))
    return {"group": table["group"][first]}, flat
