"""Run a block of shuffles over the mask, and keep what the p values need."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.compiled import kernel
from voxstat.inference import enhancement
from voxstat.inference.enhancement import CLUSTER_NEIGHBOURS, TFCE_PRESETS, Lattice
from voxstat.inference.test import Summary, Test

# Shuffles that tie with the observed data in exact arithmetic must still count as ties.
TIE_TOLERANCE = 2e-5
_MOST_BLOCK_BYTES = 2**28


@dataclass(frozen=True)
class Corrections:
    tfce_preset: str | None = "volume"
    cluster_z: float | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The measures whose maxima give family-wise p values."""
        return (
            "z",
            *(["tfce"] if self.tfce_preset else []),
            *(["extent", "mass"] if self.cluster_z else []),
        )


def block_width(test: Test, voxels: int) -> int:
    """Shuffles in one product. It depends on the data alone, so results never vary with it."""
    return int(
        np.clip(_MOST_BLOCK_BYTES // (4 * voxels) // 16 * 16, 16, None).clip(max=test.most_at_once)
    )


def z_maps(
    test: Test, summaries: Iterable[Summary], voxels: int, spans: list[tuple[int, int]]
) -> list[Array]:
    """(B, voxels) z scores for each span of shuffles, in one pass over the tiles."""
    width = block_width(test, voxels)
    shuffled = [test.shuffled(start, stop, width) for start, stop in spans]
    maps = [np.empty((stop - start, voxels), dtype=np.float32) for start, stop in spans]
    first = 0
    for summary in summaries:
        for block, out in zip(shuffled, maps, strict=True):
            test.write_z(summary, test.shares(summary, block), out, first)
        first += len(summary["law"])
    return maps


def observe(test: Test, summaries: Iterable[Summary], voxels: int) -> tuple[Array, Array]:
    """The reported statistic and the z score of the unshuffled data."""
    identity = test.shuffled(0, 1, block_width(test, voxels))
    z, reported, first = np.empty((1, voxels), dtype=np.float32), [], 0
    for summary in summaries:
        shares = test.shares(summary, identity)
        test.write_z(summary, shares, z, first)
        reported.append(test.reported(summary, shares[0]))
        first += shares.shape[1]
    return np.concatenate(reported), z[0]


def evidence(z: Array, alternative: str) -> Array:
    """Larger values speak more strongly against the null."""
    if alternative == "two-sided":
        return np.abs(z)
    return -z if alternative == "less" else z


def _node_measures(
    z: Array, alternative: str, lattice: Lattice, corrections: Corrections
) -> Iterator[tuple[str, enhancement.Tree, Array]]:
    """A two-sided test enhances each sign apart, so clusters of opposite sign never merge."""
    for side in (z, -z) if alternative == "two-sided" else (evidence(z, alternative),):
        if corrections.tfce_preset:
            power, neighbours = TFCE_PRESETS[corrections.tfce_preset]
            tree = lattice.tree(side, 0.0, neighbours)
            yield "tfce", tree, enhancement.tfce(tree, power)
        if corrections.cluster_z:
            tree = lattice.tree(side, corrections.cluster_z, CLUSTER_NEIGHBOURS)
            _, extent, mass = enhancement.clusters(tree)
            yield "extent", tree, extent
            yield "mass", tree, mass


def measures(
    z: Array, alternative: str, lattice: Lattice, corrections: Corrections
) -> dict[str, Array]:
    """A map of each measure."""
    maps = {name: np.zeros(len(z)) for name in corrections.names}
    maps["z"] += evidence(z, alternative)
    for name, tree, values in _node_measures(z, alternative, lattice, corrections):
        maps[name] += lattice.to_voxels(tree, values)
    return maps


def tally(
    shuffled_z: Array,
    observed_z: Array,
    alternative: str,
    lattice: Lattice,
    corrections: Corrections,
) -> tuple[Array, Array]:
    """How many shuffles reach the observed value at each voxel, and the (B, measures) maxima."""
    names, threshold = corrections.names, tie_threshold(evidence(observed_z, alternative))
    counts, maxima = (
        np.zeros(len(observed_z), dtype=np.int32),
        np.zeros((len(shuffled_z), len(names))),
    )
    for z, largest in zip(shuffled_z, maxima, strict=True):
        strength = evidence(z, alternative)
        _count_reaching(strength, threshold, counts)
        largest[0] = strength.max()
        for name, _, values in _node_measures(z, alternative, lattice, corrections):
            largest[names.index(name)] = values.max(
                initial=largest[names.index(name)].astype(values.dtype)
            )
    return counts, maxima


def tie_threshold(observed: Array) -> Array:
    return observed - TIE_TOLERANCE * (1 + np.abs(observed))


@kernel
def _count_reaching(values: Array, threshold: Array, counts: Array) -> None:
    for v in range(len(values)):
        counts[v] += values[v] >= threshold[v]
