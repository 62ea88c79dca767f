"""Run chunks of shuffles over the mask, and keep what the p values need."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, Span, spans
from voxstat.compiled import kernel
from voxstat.inference.enhancement import Enhancement
from voxstat.inference.multiplicity import Regions
from voxstat.inference.p_values import tie_threshold
from voxstat.inference.schemes.base import Summary, Test
from voxstat.inference.z_values import write_z

_MOST_CHUNK_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Tally:
    """All that is kept of some shuffles."""

    counts: Array  # (V,) how many reach each voxel's observed value
    maxima: Array  # (shuffles, maps of evidence) over the mask
    region_means: Array  # (shuffles, regions) of the evidence

    @classmethod
    def joined(cls, parts: Iterable["Tally"]) -> "Tally":
        counts: Array | int = 0
        maxima = []
        region_means = []
        for part in parts:
            counts = counts + part.counts.astype(int)
            maxima.append(np.array(part.maxima))
            region_means.append(np.array(part.region_means))
        return cls(np.asarray(counts), np.concatenate(maxima), np.concatenate(region_means))


@dataclass(frozen=True, eq=False)
class Observed:
    """A test on the unshuffled data, with all that its shuffles need."""

    test: Test
    tiles: Iterable[Summary]  # in the order of the voxels; it is read many times
    enhancements: Sequence[Enhancement]
    statistic: Array  # on the scale that users know
    effect: Array
    z: Array
    skewed: Array  # flags of the voxels at which skew may mislead the shuffles
    regions: Regions | None

    def chunks(self, start: int = 0, width: int | None = None) -> list[Span]:
        """The spans of shuffles that are computed together; `width` must divide the usual one."""
        return spans(self.test.shuffles.count, width or chunk_width(self.test, len(self.z)), start)

    def tallies(self, chunks: list[Span], room: Array | None = None) -> list[Tally]:
        """The tally of each chunk, from one pass over the tiles."""
        return [self._tally(z) for z in self._z_maps(chunks, room)]

    def _z_maps(self, chunks: list[Span], room: Array | None) -> list[Array]:
        """(B, voxels) z scores for each chunk of shuffles, in the first rows of `room` if given."""
        test = self.test
        width = chunk_width(test, len(self.z))
        shuffled = [test.shuffled(start, stop, width) for start, stop in chunks]
        ends = np.cumsum([stop - start for start, stop in chunks])
        if room is None:
            room = np.empty((ends[-1], len(self.z)), dtype=np.float32)
        maps = np.split(room, ends)[:-1]
        first = 0
        for summary in self.tiles:
            for chunk, out in zip(shuffled, maps, strict=True):
                write_z(test.explained(summary, chunk), summary, test.signed, out, first)
            first += len(summary["beta of voxel"])
        return maps

    def _tally(self, shuffled_z: Array) -> Tally:
        alternative = self.test.alternative
        threshold = tie_threshold(evidence(self.z, alternative))
        counts = np.zeros(len(self.z), dtype=np.int32)
        maxima = []
        region_means: list[Array] = []
        for z in shuffled_z:
            strength = evidence(z, alternative)
            _count_reaching(strength, threshold, counts)
            region_means.append(self.regions.means(strength) if self.regions else np.empty(0))
            largest = [float(strength.max())]
            for enhancement in self.enhancements:
                by_side = [enhancement.maxima(side) for side in _sides(z, alternative)]
                largest += map(max, zip(*by_side, strict=True))
            maxima.append(largest)
        return Tally(counts, np.array(maxima), np.array(region_means))


def observe(
    test: Test,
    tiles: Iterable[Summary],
    enhancements: Sequence[Enhancement],
    regions: Regions | None = None,
) -> Observed:
    voxels = sum(len(summary["beta of voxel"]) for summary in tiles)
    unshuffled = test.shuffled(0, 1, chunk_width(test, voxels))
    z = np.empty((1, voxels), dtype=np.float32)
    reported = []
    effects = []
    skewed = []
    first = 0
    for summary in tiles:
        explained = test.explained(summary, unshuffled)
        write_z(explained, summary, test.signed, z, first)
        # Copies, since a view would keep its tile's file open and in memory.
        reported.append(np.array(test.reported(summary, explained[0])))
        effects.append(np.array(test.effect(summary, explained[0])))
        skewed.append(np.array(summary.get("skewed", np.zeros(explained.shape[1], dtype=bool))))
        first += explained.shape[1]
    statistic = np.concatenate(reported)
    if not (np.isfinite(statistic).all() and np.isfinite(z).all()):
        raise FloatingPointError(f"The statistic of '{test.hypothesis.label}' is not finite.")
    return Observed(
        test=test,
        tiles=tiles,
        enhancements=enhancements,
        statistic=statistic,
        effect=np.concatenate(effects),
        z=z[0],
        skewed=np.concatenate(skewed),
        regions=regions,
    )


def chunk_width(test: Test, voxels: int) -> int:
    """Shuffles in one product. It depends on the data alone, so results never vary with it."""
    if test.has_free_width:
        return test.most_at_once
    fitting = _MOST_CHUNK_BYTES // (4 * voxels) // 16 * 16
    return min(max(fitting, 16), test.most_at_once)


def evidence(z: Array, alternative: str) -> Array:
    """Larger values speak more strongly against the null."""
    if alternative == "two-sided":
        return np.abs(z)
    return -z if alternative == "less" else z


def _sides(z: Array, alternative: str) -> Iterator[Array]:
    """A two-sided test enhances each sign apart, so clusters of opposite sign never merge."""
    if alternative == "two-sided":
        yield z
        yield -z
    else:
        yield evidence(z, alternative)


def enhanced_maps(
    z: Array, alternative: str, enhancements: Sequence[Enhancement]
) -> dict[str, Array]:
    """The evidence in z, and in each of its enhancements."""
    maps = {"z": evidence(z, alternative).astype(float)}
    for enhancement in enhancements:
        maps |= {name: np.zeros(len(z)) for name in enhancement.names}
        for side in _sides(z, alternative):
            tree, enhanced = enhancement.enhance(side)
            voxels = enhancement.lattice.voxels(tree.places)
            for name, values in zip(enhancement.names, enhanced, strict=True):
                maps[name][voxels] = values
    return maps


@kernel
def _count_reaching(values: Array, threshold: Array, counts: Array) -> None:
    for v in range(len(values)):
        counts[v] += values[v] >= threshold[v]
