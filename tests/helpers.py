"""Builders of test data."""

import json
from pathlib import Path

import numpy as np

from voxstat.manifolds import SPD, Hyperbolic, Product


def reference(name):
    """A file of tests/reference, with its lists as arrays."""
    return load_json(Path(__file__).parent / "reference" / f"{name}.json")


def load_json(path):
    def arrays(entries):
        return {k: np.array(v) if isinstance(v, list) else v for k, v in entries.items()}

    return json.loads(path.read_text(), object_hook=arrays)


def some_frame(space):
    if isinstance(space, Product):
        return np.tile(some_frame(space.factor), space.count)
    if isinstance(space, SPD):
        return space.frames(space.pack(np.diag(np.arange(1.0, space.n + 1)) + 0.3)[None])
    if isinstance(space, Hyperbolic):
        return space.frames(np.eye(space.size)[:1])
    return space.frames(np.full((1, space.size), space.size**-0.5))


def shoot(space, steps):
    """Points in their natural shape at (..., dim) coordinates from a fixed base point."""
    points = space.shoot(some_frame(space), steps.reshape(1, -1, space.dim))
    return space.unpack(points.reshape(*steps.shape[:-1], space.size))


def random_points(space, rng, *shape, spread=0.4):
    return shoot(space, rng.normal(0, spread / np.sqrt(space.dim), (*shape, space.dim)))
