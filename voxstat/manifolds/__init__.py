"""The spaces that voxels live in. Every method works on one point or on arrays of them."""

from voxstat.manifolds.base import Manifold
from voxstat.manifolds.euclidean import Euclidean
from voxstat.manifolds.product import Product
from voxstat.manifolds.rank_one import Axes, Hyperbolic, KendallShapes, Sphere
from voxstat.manifolds.spd import SPD

__all__ = [
    "SPD",
    "Axes",
    "Euclidean",
    "Hyperbolic",
    "KendallShapes",
    "Manifold",
    "Product",
    "Sphere",
]
