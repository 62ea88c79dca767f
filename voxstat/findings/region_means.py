"""Each image's measures, averaged over clusters or atlas regions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.execution.workers import Workers
from voxstat.inference.multiplicity import Regions
from voxstat.results.record import TestRecord
from voxstat.study.image_reader import MeasureReader

MEANS_FILE = "model/means.npz"
MEANS_MEANING = "Each image's measures in the clusters and regions, for extract"
OF_ATLAS = ""  # stands where the name of a test would


@dataclass(frozen=True, eq=False)
class RegionMeans:
    measures: tuple[str, ...]
    by_name: dict[str, Array]  # (measures, rows, regions), NaN where an image lacks a region
    # The atlas' means as each test's table of regions has them. These are not stored.
    in_regions: dict[str, Array] = field(default_factory=dict)
    # By test, the columns that the check of noise adds to its table of clusters.
    noise: dict[str, dict[str, Array]] = field(default_factory=dict)
    # The run's warning, if noise may explain any of these clusters or parts. It is None in the
    # means of a release that did not check them.
    caution: str | None = None

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {
            f"of {name}": np.float32(means) for name, means in self.by_name.items()
        }
        if self.caution is not None:
            arrays["caution"] = self.caution
        for name, columns in self.noise.items():
            arrays |= {f"noise {key} {name}": values for key, values in columns.items()}
        with path.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, measures=self.measures, **arrays)

    @classmethod
    def load(cls, path: Path) -> "RegionMeans":
        with np.load(path) as stored:
            names = [key.removeprefix("of ") for key in stored if key.startswith("of ")]
            by_name = {name: stored[f"of {name}"].astype(float) for name in names}
            noise: dict[str, dict[str, Array]] = {}
            for entry in (key for key in stored if key.startswith("noise ")):
                _, column, name = entry.split(" ", 2)
                noise.setdefault(name, {})[column] = stored[entry]
            caution = str(stored["caution"]) if "caution" in stored else None
            return cls(tuple(stored["measures"].tolist()), by_name, noise=noise, caution=caution)


def voxels_of_each(place_of_voxel: Array) -> list[Array]:
    """The voxels of each cluster or part. Those are numbered from 0, and −1 is outside all."""
    inside = np.flatnonzero(place_of_voxel >= 0)
    in_order = inside[np.argsort(place_of_voxel[inside], kind="stable")]
    return np.split(in_order, np.cumsum(np.bincount(place_of_voxel[inside])))[:-1]


class Averaged(NamedTuple):
    """Regions to average, and in which images.

    Values that were taken before smoothing get their amounts from the unsmoothed images, since
    the FA of a smoothed tensor also falls where the fibres only scatter.
    """

    regions: Regions
    unsmoothed: bool

    @classmethod
    def for_extract(cls, atlas: Regions, tests: Sequence[TestRecord]) -> "Averaged":
        """An atlas is extracted as the run's first test shows it, which is a term's own."""
        return cls(atlas, bool(tests) and tests[0].values.unsmoothed)


@dataclass(frozen=True, eq=False)
class MeasuredImages:
    """The measures of a run's images, from which the amounts of change come."""

    as_fitted: MeasureReader
    unsmoothed: MeasureReader | None  # None if the run did not smooth
    rows: int
    measures: tuple[str, ...]
    workers: Workers

    def reader(self, unsmoothed: bool) -> MeasureReader:
        return self.unsmoothed if unsmoothed and self.unsmoothed else self.as_fitted

    def means(self, asked: Iterable[Averaged]) -> dict[Averaged, Array]:
        """The (measures, rows, regions) means of each, from one pass for each reader."""
        by_reader: dict[MeasureReader, dict[Averaged, Regions]] = {}
        for one in asked:
            by_reader.setdefault(self.reader(one.unsmoothed), {})[one] = one.regions
        means: dict[Averaged, Array] = {}
        for read, sets in by_reader.items():
            means |= _region_means(read, self.rows, self.measures, sets, self.workers)
        return means


def _region_means(
    read: MeasureReader,
    rows: int,
    measures: tuple[str, ...],
    sets: dict[Averaged, Regions],
    workers: Workers,
) -> dict[Averaged, Array]:
    """The (measures, rows, regions) means of several sets of regions, from one pass.

    Where an image lacks part of a region, it gets its mean difference from the cohort in the
    rest. A plain mean of the rest would show the anatomy that is missing as an effect.
    """
    voxels = np.flatnonzero(np.any([one.covered for one in sets.values()], axis=0))
    regions = {name: Regions(one.members[voxels]) for name, one in sets.items()}
    means = {name: np.empty((rows, len(one.sizes), len(measures))) for name, one in regions.items()}
    sums = np.zeros((len(voxels), len(measures)))
    counts = np.zeros(len(voxels))
    gaps = {}
    chosen = range(rows if len(voxels) else 0)
    for row, values in enumerate(workers.stream("Effects", lambda row: read(row, voxels), chosen)):
        missing = np.isnan(values).any(0)
        filled = np.where(missing, 0, values).T
        sums += filled
        counts += ~missing
        if missing.any():
            gaps[row] = np.packbits(missing)
        for name, one in regions.items():
            means[name][row] = one.means(filled)

    usual = sums / np.maximum(counts, 1)[:, None]
    # A voxel that no image has is no part of its region.
    seen = 1.0 * (counts > 0)[:, None]
    typical = {name: ratio(one.means(usual), one.means(seen)) for name, one in regions.items()}
    for row, packed in gaps.items():
        present = 1.0 - np.unpackbits(packed, count=len(voxels))[:, None]
        for name, one in regions.items():
            fraction = one.means(present)
            differences = means[name][row] - one.means(usual * present)
            means[name][row] = typical[name] + differences / np.where(fraction, fraction, np.nan)
    return {name: one.transpose(2, 0, 1) for name, one in means.items()}
