"""What the experiments share: their command line, and random tensors."""

import argparse
import inspect

import numpy as np

from voxstat.manifolds import SPD

TENSORS = SPD(3)


def main(description, *tables):
    """Print each table. A table is a function of a random generator and a size."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=float, default=1.0, help="scale the work (default: 1)")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    if not asked.size > 0:
        parser.error("--size must be above 0")
    for table in tables:
        found = table(np.random.default_rng(asked.seed), asked.size)
        text = found.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        print(f"{inspect.getdoc(table)}\n\n{text}\n", flush=True)


def scaled(count, size, least=1):
    return max(least, round(count * size))


def normal_symmetric(rng, *shape):
    """Symmetric matrices whose six orthonormal coordinates are standard normal."""
    entries = rng.standard_normal((*shape, 3, 3))
    return (entries + entries.mT) / 2


def with_length(matrices, length):
    return matrices * (length / np.linalg.norm(matrices, axis=(-2, -1), keepdims=True))


def perturbed(points, vectors):
    """`points` moved along tangent vectors that are given at the identity."""
    return TENSORS.exp(points, TENSORS.transport(np.eye(3), points, vectors))


def squared_error(space, points, others):
    return np.mean(space.distance(points, others) ** 2)


def r_squared(space, points, predicted):
    spread = squared_error(space, space.mean(points), points)
    return 1 - squared_error(space, predicted, points) / spread
