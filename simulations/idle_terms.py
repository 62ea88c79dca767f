"""Held-out R² of `local` and `kernel` when the formula has more terms than act."""

import numpy as np

from voxstat import models

AGE, SCORE, HEAD, SEX, HAND, *SITE = range(7)
IDLE = [HEAD, SEX, HAND, *SITE]  # four terms
NEW_ROWS = 200
# The columns that act, and their effect.
CASES = {
    "curve": ([AGE], lambda x: np.sin(2 * x[:, AGE])),
    "curve + sex + head": (
        [AGE, SEX, HEAD],
        lambda x: np.sin(2 * x[:, AGE]) + x[:, SEX] + 0.4 * x[:, HEAD],
    ),
    "curve × sex": ([AGE, SEX], lambda x: np.sin(2 * x[:, AGE]) * (2 * x[:, SEX] - 1)),
    "age × score": ([AGE, SCORE], lambda x: x[:, AGE] * x[:, SCORE]),
}


def design(rng, rows):
    site = rng.integers(3, size=(rows, 1)) == [1, 2]
    numbers = [rng.uniform(-1.7, 1.7, (rows, 2)), rng.standard_normal((rows, 1))]
    return np.hstack([*numbers, rng.integers(2, size=(rows, 2)), site])


def study(rng, space, effect, rows, voxels, explained):
    """Columns and points, of which the last NEW_ROWS are for testing."""
    x = design(rng, rows + NEW_ROWS)
    signal = effect(x) - effect(x).mean()
    steps = rng.normal(0, np.sqrt((1 - explained) / space.dim), (voxels, len(x), space.dim))
    steps[..., 0] += np.sqrt(explained) * signal / signal.std()
    origin = np.zeros(1) if space.flat else space.pack(np.eye(3))
    frames = space.frames(np.tile(origin, (voxels, 1)))
    return x, space.unpack(space.points_at(frames, 0.3 * steps))


def held_out_r2(space, x, y, model, **options):
    fit = models.fit(space, x[:-NEW_ROWS], y[:, :-NEW_ROWS], model, **options)
    new = y[:, -NEW_ROWS:]
    errors = space.distance(fit.predict(x[-NEW_ROWS:]), new)
    spread = space.distance(space.mean(new)[:, None], new)
    return 1 - np.sum(errors**2) / np.sum(spread**2)


def compare(rng, space, case, model, rows=100, voxels=8, explained=0.4, **options):
    """R² with the acting columns in one kernel; then with all terms, by default and in one."""
    acting, effect = CASES[case]
    x, y = study(rng, space, effect, rows, voxels, explained)
    every = sorted({*acting, *IDLE})
    settings = [(acting, "shared"), (every, "auto"), (every, "shared")]
    return [
        held_out_r2(space, x[:, columns], y, model, bandwidth=bandwidth, **options)
        for columns, bandwidth in settings
    ]
