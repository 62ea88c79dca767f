"""Permutations and sign flips. Shuffle k depends on the seed and on k alone; 0 changes nothing."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxstat.arrays import Array


@dataclass(frozen=True, eq=False)
class Shuffles:
    """Units (rows, subjects or blocks) are flipped, or exchanged within blocks."""

    flip: bool
    unit_of_row: Array
    block_of_unit: Array
    class_of_unit: Array  # exchanging two units of one class changes nothing
    requested: int
    seed: int

    @cached_property
    def distinct(self) -> int:
        if self.flip:
            return int(2 ** len(self.block_of_unit))
        return math.prod(_arrangements(np.bincount(self.class_of_unit[b])) for b in self._blocks())

    @property
    def exhaustive(self) -> bool:
        return self.distinct <= self.requested

    @property
    def count(self) -> int:
        return min(self.distinct, self.requested)

    def _blocks(self) -> list[Array]:
        """The units of each block, sorted by class."""
        order = np.lexsort((self.class_of_unit, self.block_of_unit))
        return np.split(order, np.flatnonzero(np.diff(self.block_of_unit[order])) + 1)

    def signs(self, start: int, stop: int) -> Array:
        """(B, rows) signs."""
        units, exhaustive = len(self.block_of_unit), self.exhaustive
        bits = [
            (index >> np.arange(units)) & 1
            if exhaustive or index == 0
            else np.random.default_rng([self.seed, index]).integers(2, size=units)
            for index in range(start, stop)
        ]
        return (1.0 - 2.0 * np.array(bits))[:, self.unit_of_row]

    def orders(self, start: int, stop: int) -> Array:
        """(B, units): the unit whose design each unit takes."""
        blocks, exhaustive = self._blocks(), self.exhaustive
        by_block = np.argsort(self.block_of_unit, kind="stable")
        orders = np.tile(np.arange(len(by_block)), (stop - start, 1))
        for order, index in zip(orders, range(start, stop), strict=True):
            if exhaustive:
                for block in blocks:
                    sizes = np.unique(self.class_of_unit[block], return_counts=True)[1]
                    index, rank = divmod(index, _arrangements(sizes))
                    order[block] = block[_arrangement(sizes, rank)]
            elif index:
                keys = np.random.default_rng([self.seed, index]).random(len(order))
                order[by_block] = np.lexsort((keys, self.block_of_unit))
        return orders

    def apply(self, columns: Array, start: int, stop: int) -> Array:
        """(B, rows, q) shuffled copies of (rows, q) columns."""
        if self.flip:
            return self.signs(start, stop)[..., None] * columns
        first_rows = np.unique(self.unit_of_row, return_index=True)[1]
        return columns[first_rows][self.orders(start, stop)[:, self.unit_of_row]]


def classes_of(columns: Array) -> Array:
    """Codes that are equal for equal rows."""
    scaled = np.round(columns / (np.abs(columns).max(0) + 1e-300), 9) + 0.0
    return np.unique(scaled, axis=0, return_inverse=True)[1].ravel()


def _arrangements(sizes: Array) -> int:
    total = math.factorial(int(sizes.sum()))
    return total // math.prod(math.factorial(size) for size in sizes[sizes > 1].tolist())


def _arrangement(sizes: Array, rank: int) -> list[int]:
    """The rank-th distinct ordering of items sorted by class; rank 0 keeps them sorted."""
    left, ends, order = sizes.copy(), np.cumsum(sizes), []
    remaining = _arrangements(sizes)
    for total in range(int(sizes.sum()), 0, -1):
        for kind in np.flatnonzero(left):
            with_this = remaining * int(left[kind]) // total
            if rank < with_this:
                order.append(int(ends[kind] - left[kind]))
                left[kind] -= 1
                remaining = with_this
                break
            rank -= with_this
    return order
