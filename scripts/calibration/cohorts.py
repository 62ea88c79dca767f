"""Tables and images in which the tested term has no effect and the other terms have large ones."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from voxstat.manifolds import SPD, Euclidean, Sphere
from voxstat.models.base import Sample

TENSORS, SCALARS, ODFS = SPD(3), Euclidean(1), Sphere(14)
SIDE = 5  # of the cube, in voxels
NOISE = 0.1  # the SD of the noisiest coordinate; the quietest has a third of it
SMOOTHING = 0.7  # the Gaussian's SD, in voxels
GROSS_SIZE = 5  # in units of NOISE, on every coordinate


def subjects(rng, rows, patients=0.5, confounding=0.6):
    """Age in SDs; a group and a skewed score, which both go with age; sex; and three sites."""
    age = rng.standard_normal(rows)

    def with_age():
        return confounding * age + np.sqrt(1 - confounding**2) * rng.standard_normal(rows)

    rank = with_age().argsort().argsort()
    return {
        "age": age,
        "group": (rank >= round(rows * (1 - patients))).astype(float),
        "score": np.exp(with_age()),
        "sex": rng.permutation(rows) % 2.0,
        "site": np.array(["A", "B", "C"])[with_age().argsort().argsort() * 3 // rows],
    }


def visits(rng, count, patients=0.5, dropout=False):
    """One to four visits at uneven times. With `dropout`, patients have 1 or 2, controls 3 or 4."""
    people = subjects(rng, count, patients)
    seen = rng.permutation(count) % 4 + 1
    if dropout:
        seen = seen % 2 + np.where(people["group"] > 0, 1, 3)
    subject = np.repeat(np.arange(count), seen)
    time = np.concatenate([np.arange(n) for n in seen]) + rng.uniform(-0.2, 0.2, len(subject))
    return {name: values[subject] for name, values in people.items()} | {
        "subject": subject,
        "time": time,
    }


@functools.cache
def _smoother(side):
    weights = ndimage.gaussian_filter1d(np.eye(side), SMOOTHING, mode="wrap")
    return weights / np.linalg.norm(weights[0])


@dataclass(frozen=True)
class Volume:
    """Random images on a cube. Steps are (voxels, rows, dim) tangent coordinates."""

    rng: np.random.Generator
    space: object = TENSORS
    side: int = SIDE

    def field(self, *shape):
        """(voxels, *shape) smooth normal noise of unit variance."""
        values = self.rng.standard_normal(self.side**3 * np.prod(shape))
        for axis in range(3):
            values = _smoother(self.side) @ values.reshape(self.side**axis, self.side, -1)
        return values.reshape(-1, *shape)

    def noise(self, rows, kind="normal"):
        """normal; heavy (Student's t, 3 degrees of freedom); skewed (log-normal); or gross."""
        dim = self.space.dim
        values = self.field(rows, dim)
        if kind == "heavy":
            values /= np.sqrt(np.mean(self.field(rows, 3) ** 2, axis=-1, keepdims=True))
        if kind == "skewed":
            values = (np.exp(values) - np.exp(0.5)) / 2
        values *= np.geomspace(1, 1 / 3, dim)
        if kind == "gross":
            damaged = self.field(rows, 1) > special.ndtri(0.9)
            values += GROSS_SIZE * damaged * self.field(rows, dim)
        return NOISE * values

    def effects(self, *columns, size=2.0):
        """Each column moves the mean by `size` noise SDs per unit, in a direction of its own."""
        return np.column_stack(columns) @ (size * self.noise(len(columns)))

    def images(self, mean, noise):
        """Exp(Exp(base, mean), noise), the model of the papers."""
        space, (voxels, rows, dim) = self.space, noise.shape
        if space is TENSORS:
            base = space.pack(np.diag([1.5, 0.5, 0.4]))
        else:
            base = np.eye(space.size)[0] * (not space.flat)
        frames = np.repeat(space.frames(base[None]), voxels * rows, axis=0)
        frames = space.move(frames, np.broadcast_to(mean, noise.shape).reshape(-1, dim).copy())
        points = space.points(space.move(frames, noise.reshape(-1, dim)))
        origin = base if space.flat else None
        return Sample(
            space, points.reshape(voxels, rows, -1), np.ones((voxels, rows)), None, origin
        )


def cross_section(
    rng, rows=30, patients=0.5, noise="normal", sd_ratio=1.0, space=TENSORS, side=SIDE, acting=None
):
    """Age and sex act, or else `acting(table)`. Patients' noise is `sd_ratio` times as large."""
    table, volume = subjects(rng, rows, patients), Volume(rng, space, side)
    mean = volume.effects(*(acting(table) if acting else (table["age"], table["sex"])))
    scale = np.where(table["group"] > 0, sd_ratio, 1.0)[:, None]
    return table, volume.images(mean, scale * volume.noise(rows, noise))


def many_covariates(rng, rows=30, count=10):
    table, volume = subjects(rng, rows), Volume(rng)
    extra = {f"z{k}": rng.standard_normal(rows) + 0.5 * table["group"] for k in range(count)}
    mean = volume.effects(*extra.values(), size=0.7)
    return table | extra, volume.images(mean, volume.noise(rows, "heavy"))


def with_gaps(draw, rng):
    """At each voxel about 5% of the controls' rows and 20% of the patients' are missing."""
    table, sample = draw(rng)
    limit = special.ndtri(np.where(table["group"] > 0, 0.2, 0.05))
    return table, replace(sample, present=(Volume(rng).field(len(limit)) > limit).astype(float))


def partly_affected(rng, rows=30):
    """The group does act on the first third of the voxels."""
    table, volume = subjects(rng, rows), Volume(rng)
    effect = volume.effects(table["group"], size=2.5)
    effect[len(effect) // 3 :] = 0
    mean = volume.effects(table["age"], table["sex"]) + effect
    return table, volume.images(mean, volume.noise(rows))


def pairs(rng, count=15):
    """Two scans of each subject, with large subject effects and a covariate that changes."""
    subject, volume = np.repeat(np.arange(count), 2), Volume(rng)
    after = np.tile([0.0, 1.0], count)
    motion = rng.standard_normal(count)[subject] + rng.standard_normal(2 * count) + 0.5 * after
    mean = 3 * volume.noise(count)[:, subject] + volume.effects(motion)
    table = {"subject": subject, "after": after, "motion": motion}
    return table, volume.images(mean, volume.noise(2 * count))


def longitudinal(rng, count=24, acting=("age",), slope_sd_ratio=1.0, side=SIDE, **sampling):
    """Random intercepts with twice the noise's SD, and random slopes with its SD per visit."""
    table, volume = visits(rng, count, **sampling), Volume(rng, side=side)
    subject, time = table["subject"], table["time"][:, None]
    scale = np.where(table["group"] > 0, slope_sd_ratio, 1.0)[:, None]
    own = 2 * volume.noise(count)[:, subject] + scale * time * volume.noise(count)[:, subject]
    mean = volume.effects(*(table[name] for name in acting)) + own
    return table, volume.images(mean, volume.noise(len(subject)))


def two_images(rng, rows=40, noise="normal", linked=False, side=4):
    """Age explains nine tenths of both images. If `linked`, the second also acts on the first."""
    table, volume = subjects(rng, rows), Volume(rng, side=side)
    mean, own = volume.effects(table["age"], size=3), volume.noise(rows, noise)
    if linked:
        own = own + volume.effects(table["group"])
    other = volume.images(volume.effects(table["age"], size=3), own)
    if linked:
        mean = mean + other.tangent()[1]
    return table, replace(volume.images(mean, volume.noise(rows, noise)), predictor=other)
