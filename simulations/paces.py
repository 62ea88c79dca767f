"""Cohorts that follow the thesis' eq. 6.11, made with matrix exponentials and none of the model."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from voxstat.manifolds import SPD, Euclidean
from voxstat.models.data import Sample

BASELINE = 2011.0  # the visits are about a year apart from here
SPEED = 0.05  # a year
BASE_ROOT = np.diag(np.sqrt([1.5, 0.5, 0.4]))
ANISOTROPY = np.geomspace(1, 1 / 3, 6)  # of noise and offsets, by coordinate


@dataclass(frozen=True)
class Cohort:
    """Pairs are the values of controls and of patients."""

    onset: float = BASELINE
    onset_range: float = 0.0  # over the voxels
    pace: tuple[float, float] = (0.75, 1.5)
    pace_sd: tuple[float, float] = (0.15, 0.25)
    shift: tuple[float, float] = (0.0, 0.0)
    shift_sd: tuple[float, float] = (0.4, 0.6)
    noise: tuple[float, float] = (0.003, 0.005)
    sizes: tuple[int, int] = (24, 16)
    visits: tuple[tuple[int, ...], tuple[int, ...]] = ((3, 4), (3, 4))
    entry_range: float = 0.0  # of the first visits
    speed: float = SPEED
    voxels: int = 27
    scalars: bool = False

    def draw(self, rng):
        """The table, (voxels, rows, 3, 3) tensors or (voxels, rows, 1) scalars, and the true τ."""
        group = np.repeat([0, 1], self.sizes)
        counts = [rng.choice(self.visits[level]) for level in group]
        subject = np.repeat(np.arange(len(group)), counts)
        time = BASELINE + np.concatenate([np.arange(count) for count in counts])
        time += rng.uniform(-0.2, 0.2, len(time))
        time += rng.uniform(0, self.entry_range, len(group))[subject]
        age = rng.standard_normal(len(group)) + 0.6 * group
        table = {"subject": subject, "time": time, "group": 1.0 * group[subject]}
        table["age"] = age[subject]

        def by_subject(means, sds):
            """Half of the variance is common to a subject's voxels."""
            values = rng.standard_normal((self.voxels, len(group))) + rng.standard_normal(
                len(group)
            )
            return np.take(means, group) + np.take(sds, group) * values / np.sqrt(2)

        alpha = by_subject(self.pace, self.pace_sd)
        tau = by_subject(self.shift, self.shift_sd)
        onset = self.onset + self.onset_range * np.linspace(-0.5, 0.5, self.voxels)[:, None]
        progress = self.speed * alpha[:, subject] * (time - onset - tau[:, subject])
        noise = rng.standard_normal((*progress.shape, 6)) * ANISOTROPY
        noise *= np.take(self.noise, group[subject])[:, None]
        if self.scalars:
            return table, progress[..., None] + noise[..., :1], tau

        direction = rng.standard_normal((self.voxels, 1, 6))
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        offsets = 0.05 * rng.standard_normal((*tau.shape, 6)) * ANISOTROPY
        offsets -= np.sum(offsets * direction, axis=-1, keepdims=True) * direction
        root = BASE_ROOT @ _half_exp(offsets)[:, subject]
        root = root @ _half_exp(progress[..., None] * direction) @ _half_exp(noise)
        return table, root @ root.mT, tau


def _half_exp(coordinates):
    """exp(S/2) for the symmetric matrices S with these orthonormal coordinates."""
    halves = coordinates * np.repeat([0.5, 0.5 / np.sqrt(2)], 3)
    matrices = halves[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    # A Taylor series is exact enough for steps this small, and quicker than eigenvalues.
    result = np.eye(3) + matrices / 6
    for order in range(5, 0, -1):
        result = np.eye(3) + matrices @ result / order
    return result


def sampled(cohort, rng):
    table, values, _ = cohort.draw(rng)
    space = Euclidean(1) if cohort.scalars else SPD(3)
    return table, Sample(space, space.pack(values), np.ones(values.shape[:2]))


def _design(tested, options=None, **cohort):
    """Only the test of `tested` has a true null hypothesis."""
    return partial(sampled, Cohort(**cohort)), {"effect": tested} | (options or {})


_shift = partial(_design, "time shift")
_acceleration = partial(_design, "acceleration", pace=(1.0, 1.0))
BEFORE = BASELINE - 3
NOISY = (0.02, 0.04)
DROPOUT = ((3, 4), (1, 2, 3))

DESIGNS = {
    "mixed-nonlinear-baseline": _shift(),
    "mixed-nonlinear-middle": _shift(onset=BASELINE + 1.3, scalars=True),
    "mixed-nonlinear-before": _shift(onset=BEFORE),
    "mixed-nonlinear-varying": _shift(onset_range=6, entry_range=4, scalars=True),
    "mixed-nonlinear-noisy": _shift(onset=BEFORE, noise=(0.01, 0.02), visits=DROPOUT),
    "mixed-nonlinear-two-visits": _shift(visits=((2,), (2,)), noise=(0.006, 0.01)),
    "mixed-nonlinear-even-paces": _shift(onset=BEFORE, pace_sd=(0, 0), scalars=True),
    "mixed-nonlinear-given": _shift({"onset": BEFORE}, onset=BEFORE, noise=NOISY, visits=DROPOUT),
    "mixed-nonlinear-later": _acceleration(shift=(0.0, 2.0), noise=NOISY, visits=DROPOUT),
    "mixed-nonlinear-still": _acceleration(speed=0.0, noise=NOISY),
}
