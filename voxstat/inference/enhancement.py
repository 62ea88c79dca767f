"""Exact TFCE and cluster sizes, from the merge tree of a map.

Voxels are added from the highest down. Each becomes a node that stands for its cluster until
the next voxel joins that cluster, so between those two heights the extent is constant and
∫ extent^E · h² dh has a closed form. There is no step size.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.compiled import inlined, kernel

TFCE_PRESETS = {"volume": (0.5, 6), "skeleton": (1.0, 26)}  # E and neighbours; H is 2
CLUSTER_NEIGHBOURS = 26  # as in FSL's randomise
_LOW_HALF = np.uint64(0xFFFFFFFF)


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes in descending order of height."""

    places: Array  # in the lattice
    heights: Array
    extents: Array
    following: Array  # the next node of the same cluster, or the number of nodes


class Lattice:
    """The mask's voxels, first axis fastest, in a box with an empty border.

    It holds scratch arrays, so each thread needs its own.
    """

    def __init__(self, coordinates: Array) -> None:
        shifted = coordinates - coordinates.min(0) + 1
        shape = shifted.max(0) + 2
        self._strides = np.array([1, shape[0], shape[0] * shape[1]])
        self.places = (shifted @ self._strides).astype(np.uint32)
        self._labels = np.zeros(shape.prod(), dtype=np.uint32)
        self._keys = np.empty(len(coordinates) + 1, dtype=np.uint64)
        self._offsets = {count: self._neighbour_offsets(count) for count in (6, 26)}

    def _neighbour_offsets(self, count: int) -> Array:
        steps = np.array([s for s in itertools.product((-1, 0, 1), repeat=3) if any(s)])
        return steps[(np.abs(steps).sum(1) == 1) | (count == 26)] @ self._strides

    def tree(self, z: Array, floor: float, neighbours: int) -> Tree:
        """The merge tree of the float32 values above `floor`, which is at least 0."""
        keys = self._keys[: _sort_keys(z, np.float32(floor), self.places, self._keys)]
        keys.sort()
        places, bits, extents, following = np.empty((4, len(keys)), dtype=np.uint32)
        _grow(keys, self._offsets[neighbours], self._labels, places, bits, extents, following)
        return Tree(places, bits.view(np.float32), extents, following)

    def to_voxels(self, tree: Tree, values: Array) -> Array:
        """Values of the nodes as a map over the mask, 0 elsewhere."""
        box = np.zeros(len(self._labels), dtype=values.dtype)
        box[tree.places] = values
        return box[self.places]


def tfce(tree: Tree, extent_power: float) -> Array:
    values = np.empty(len(tree.heights) + 1)
    _integrate(tree.heights, tree.extents, tree.following, extent_power == 1, values)
    return values[:-1]


def clusters(tree: Tree) -> tuple[Array, Array, Array]:
    """For each node: its cluster's number, that cluster's extent, and its mass (the sum of z)."""
    roots = np.empty(len(tree.heights), dtype=np.int64)
    _find_roots(tree.following, roots)
    return roots, tree.extents[roots], np.bincount(roots, tree.heights)[roots]


@kernel
def _sort_keys(z: Array, floor: np.float32, places: Array, keys: Array) -> int:
    """Keys that sort by descending height; positive floats order as their bits do."""
    bits, count = z.view(np.uint32), 0
    for v in range(len(z)):
        keys[np.uint64(count)] = (np.uint64(bits[v]) ^ _LOW_HALF) << np.uint64(32) | places[v]
        count += z[v] > floor
    return count


@inlined
def _root(parents: Array, label: np.uint32) -> np.uint32:
    root = parents[label]
    while parents[root] != root:
        parents[root] = parents[parents[root]]
        root = parents[root]
    parents[label] = root
    return root


@kernel
def _grow(
    keys: Array,
    offsets: Array,
    labels: Array,
    places: Array,
    bits: Array,
    extents: Array,
    following: Array,
) -> None:
    """Union–find over the peaks, whose arrays are small enough to stay in cache. Label 0 is
    an empty place."""
    count, one = len(keys), np.uint32(1)
    parents = np.zeros(count + 1, np.uint32)
    sizes, newest = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    peaks = np.uint32(0)
    for node in range(count):
        places[node] = keys[node] & _LOW_HALF
        bits[node] = (keys[node] >> np.uint64(32)) ^ _LOW_HALF
        following[node] = count
    for node in range(count):
        place = np.int64(places[node])
        # Most voxels touch one cluster or none. Finding that out without a branch for each
        # neighbour matters more than anything else here.
        highest, lowest = np.uint32(0), np.uint32(0xFFFFFFFF)
        for offset in offsets:
            parent = parents[labels[np.uint64(place + offset)]]
            highest, lowest = max(highest, parent), min(lowest, np.uint32(parent - one))
        root = highest
        if highest == 0:
            root = peaks = np.uint32(peaks + one)
            parents[root], sizes[root] = root, 0
        elif np.uint32(lowest + one) == highest and parents[highest] == highest:
            following[newest[root]] = node
        else:
            root = _root(parents, highest)
            following[newest[root]] = node
            for offset in offsets:
                other = _root(parents, labels[np.uint64(place + offset)])
                if (other != root) & (other != 0):
                    following[newest[other]] = node
                    if sizes[other] > sizes[root]:
                        root, other = other, root
                    parents[other] = root
                    sizes[root] += sizes[other]
        sizes[root] += one
        labels[np.uint64(place)], newest[root], extents[node] = root, node, sizes[root]
    for node in range(count):
        labels[places[node]] = 0


@kernel
def _integrate(heights: Array, extents: Array, following: Array, linear: bool, out: Array) -> None:
    count = len(heights)
    out[count] = 0.0
    for node in range(count - 1, -1, -1):
        below = following[node]
        top, bottom = (
            np.float64(heights[node]),
            np.float64(heights[below]) if below < count else 0.0,
        )
        weight = np.float64(extents[node]) if linear else np.sqrt(np.float64(extents[node]))
        out[node] = out[below] + weight * (top**3 - bottom**3) * (1 / 3)


@kernel
def _find_roots(following: Array, roots: Array) -> None:
    for node in range(len(roots) - 1, -1, -1):
        roots[node] = roots[following[node]] if following[node] < len(roots) else node
