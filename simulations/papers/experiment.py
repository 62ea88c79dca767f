"""What the experiments share: sizes, and random tensors."""

import numpy as np

from voxstat.manifolds import SPD

TENSORS = SPD(3)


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
