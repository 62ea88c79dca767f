"""The parts of clusters in which a measure both rises and falls, so that its mean says nothing.

A test without a sign finds both kinds of change alike, and joins them in one cluster.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxstat.arrays import Array, indicators, orthonormal_basis, project_out, ratio
from voxstat.execution.workers import Workers
from voxstat.findings.effects import Comparison
from voxstat.findings.region_means import MeasureReader
from voxstat.inference.adjacency import Lattice
from voxstat.inference.findings import Findings, find_regions

PARTS_FILE = "model/parts.npz"
PARTS_MEANING = "The parts of clusters that change both ways, for the table of findings"

_MOST_MEASURES = 2
_FLIPS = 32
_ROWS_AT_ONCE = 16
# Noise alone has both signs, so only voxels count whose change is this many standard errors.
_CLEAR = 3
_FEWEST_VOXELS = 10  # of each sign
_LEAST_FRACTION = 0.05  # of the cluster, for each sign
_PEAK_PERCENTILE = 99
_MOST_PARTS = 3  # of each sign
_LEAST_MASS = 0.2  # of that of the heaviest part with the same sign


class _Part(NamedTuple):
    voxels: Array
    measure: str
    peak: int


@dataclass(frozen=True, eq=False)
class Parts:
    """Those of one test."""

    part_of_voxel: Array  # its number from 0, or −1
    columns: dict[str, Array]  # each part's measure and peak voxel, and then its effects


def find_parts(
    read: MeasureReader,
    measures: tuple[str, ...],
    comparison: Comparison,
    findings: Findings,
    lattice: Lattice,
    workers: Workers,
) -> Parts | None:
    """For a test without a sign. None if each cluster changes one way."""
    large = sum(cluster.voxels >= 2 * _FEWEST_VOXELS for cluster in findings.clusters)
    if not large or len(comparison.names) > 1:
        return None
    numbers = findings.cluster_of_voxel
    voxels = np.flatnonzero((numbers >= 0) & (numbers < large))
    changes = np.zeros((len(measures[:_MOST_MEASURES]), len(numbers)), dtype=np.float32)
    changes[:, voxels] = _clear_changes(read, voxels, comparison, workers)
    found = [
        part
        for number in range(large)
        for part in _split(changes, numbers == number, measures, lattice)
    ]
    if not found:
        return None
    part_of_voxel = np.full(len(numbers), -1, dtype=np.int32)
    for number, part in enumerate(found):
        part_of_voxel[part.voxels] = number
    _, names, peaks = zip(*found, strict=True)
    return Parts(part_of_voxel, {"measure": np.array(names), "peak": np.array(peaks)})


def _clear_changes(
    read: MeasureReader, voxels: Array, comparison: Comparison, workers: Workers
) -> Array:
    """(measures, v) least-squares changes, or 0 where they are not clear. It takes one pass."""
    weights = _weights(comparison)
    rows = workers.stream("Effects", lambda row: read(row, voxels), range(len(weights)))
    sums: Any = 0
    held = []
    for done, values in enumerate(_filled(rows), 1):
        held.append(values)
        if len(held) == _ROWS_AT_ONCE or done == len(weights):
            sums += np.tensordot(weights[done - len(held) : done].T, held, axes=1)
            held = []
    change, errors = sums[0], np.sqrt(np.mean(sums[1:] ** 2, axis=0))
    return np.where(ratio(np.abs(change), errors) >= _CLEAR, change, 0)


def _weights(comparison: Comparison) -> Array:
    """(rows, 1 + flips): those of the estimate, and then of estimates that hold only noise."""
    blocks = [indicators(comparison.blocks)] if len(comparison.blocks) else []
    others = orthonormal_basis(np.hstack([comparison.null_columns, *blocks]))
    tested = project_out(comparison.tested, others)
    own = tested / np.sum(tested**2)
    signs = np.random.default_rng(0).choice([-1, 1], (comparison.units.max() + 1, _FLIPS))
    everything = np.hstack([others, orthonormal_basis(tested)])
    flipped = project_out(own * signs[comparison.units], everything)
    return np.hstack([own, flipped], dtype=np.float32)


def _filled(rows: Iterator[Array]) -> Iterator[Array]:
    """A missing value is taken from the row before, which only weakens a change."""
    before: Any = 0
    for values in rows:
        own = values[:_MOST_MEASURES]
        before = np.where(np.isnan(own), before, own).astype(np.float32)
        yield before


def _split(
    changes: Array, cluster: Array, measures: tuple[str, ...], lattice: Lattice
) -> Iterator[_Part]:
    """By the measure that changes clearly in most of it. A part ends at half of its sign's peak."""
    changes = changes * cluster
    lead = int(np.count_nonzero(changes, axis=1).argmax())
    sides = [changes[lead], -changes[lead]]
    least = max(_FEWEST_VOXELS, _LEAST_FRACTION * cluster.sum())
    if min(np.sum(side > 0) for side in sides) < least:
        return
    for side in sides:
        is_strong = side >= np.percentile(side[side > 0], _PEAK_PERCENTILE) / 2
        found = find_regions(side, is_strong, lattice)
        heaviest = max(part.mass for part in found.clusters)
        for number, part in enumerate(found.clusters[:_MOST_PARTS]):
            if part.mass >= _LEAST_MASS * heaviest:
                yield _Part(found.cluster_of_voxel == number, measures[lead], part.peak)


def save_parts(path: Path, by_test: dict[str, Parts]) -> None:
    arrays: dict[str, Any] = {}
    for name, parts in by_test.items():
        own = {"": parts.part_of_voxel, **parts.columns}
        arrays |= {f"{name} {key}": values for key, values in own.items()}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def load_parts(path: Path) -> dict[str, Parts]:
    by_test: dict[str, dict[str, Array]] = {}
    with np.load(path) as stored:
        for entry in stored:
            name, _, key = entry.partition(" ")
            by_test.setdefault(name, {})[key] = stored[entry]
    return {name: Parts(arrays.pop(""), arrays) for name, arrays in by_test.items()}
