"""Which voxels touch, and the merge tree that this gives a map.

Voxels are added from the highest down. Each becomes a node that stands for its cluster until the
next voxel joins that cluster. TFCE and cluster sizes are read off that tree.
"""

import itertools
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.compiled import inlined, kernel
from voxstat.inference.largest_tfce import largest_tfce
from voxstat.inference.sorting import LOW_HALF, sorted_keys


@dataclass(frozen=True, eq=False)
class MergeTree:
    """Nodes in descending order of height."""

    places: Array  # where each node is in its lattice's box
    heights: Array
    extents: Array  # of the node's cluster, at the node's height
    following: Array  # the next node of the same cluster, or the number of nodes


class Lattice:
    """Voxels at (V, 3) coordinates, first axis fastest, that touch 6 or 26 neighbours.

    They are laid in a box with an empty border, so a neighbour is a fixed offset away.
    """

    def __init__(self, coordinates: Array, neighbours: int) -> None:
        self._arguments = coordinates, neighbours
        shifted = coordinates - coordinates.min(0) + 1
        shape = shifted.max(0) + 2
        strides = np.array([1, shape[0], shape[0] * shape[1]])
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
        if neighbours == 6:
            steps = steps[np.abs(steps).sum(1) == 1]
        self._offsets = steps @ strides
        self._places = (shifted @ strides).astype(np.uint32)
        self._box_size = int(shape.prod())
        self._scratch = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lattice, self._arguments

    def _sorted_keys(self, values: Array, floor: float) -> Array:
        scratch = self._scratch
        if not hasattr(scratch, "labels"):
            scratch.labels = np.zeros(self._box_size, dtype=np.uint32)
            scratch.keys = np.empty((2, len(self._places) + 1), dtype=np.uint64)
        return sorted_keys(values, np.float32(floor), self._places, scratch.keys)

    def merge_tree(self, values: Array, floor: float) -> MergeTree:
        """The tree of those float32 values that lie above `floor`, which is at least 0."""
        keys = self._sorted_keys(values, floor)
        places, bits, extents, following = np.empty((4, len(keys)), dtype=np.uint32)
        _grow(keys, self._offsets, self._scratch.labels, places, bits, extents, following)
        return MergeTree(places, bits.view(np.float32), extents, following)

    def largest_tfce(self, values: Array, weights: Array) -> float:
        """The maximum of the TFCE map, by a faster way than the tree."""
        keys = self._sorted_keys(values, 0.0)
        offsets = tuple(self._offsets.tolist())
        return largest_tfce(keys, offsets, weights, self._scratch.labels)

    def voxels(self, places: Array) -> Array:
        """The positions of these places among the values."""
        return np.searchsorted(self._places, places)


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
    count = len(keys)
    one = np.uint32(1)
    parents = np.zeros(count + 1, np.uint32)
    sizes = np.empty(count + 1, np.uint32)
    newest = np.empty(count + 1, np.uint32)  # each cluster's latest node
    peaks = np.uint32(0)
    for node in range(count):
        places[node] = keys[node] & LOW_HALF
        bits[node] = (keys[node] >> np.uint64(32)) ^ LOW_HALF
        following[node] = count
    for node in range(count):
        place = np.int64(places[node])
        # Most voxels touch one cluster or none. Finding that out without a branch for each
        # neighbour matters more than anything else here. Subtracting one wraps label 0 round,
        # which hides it from the minimum.
        highest = np.uint32(0)
        lowest = np.uint32(0xFFFFFFFF)
        for offset in offsets:
            parent = parents[labels[np.uint64(place + offset)]]
            highest = max(highest, parent)
            lowest = min(lowest, np.uint32(parent - one))
        root = highest
        if highest == 0:
            root = peaks = np.uint32(peaks + one)
            parents[root] = root
            sizes[root] = 0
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
        labels[np.uint64(place)] = root
        newest[root] = node
        extents[node] = sizes[root]
    for node in range(count):
        labels[places[node]] = 0
