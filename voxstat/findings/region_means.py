"""Each image's measures, averaged over clusters or atlas regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.execution.workers import Workers
from voxstat.inference.multiplicity import Regions
from voxstat.io.parts.measuring import EIGENVALUES

MEANS_FILE = "model/means.npz"
MEANS_MEANING = "Each image's measures in the clusters and regions, for extract"
OF_ATLAS = ""  # stands where the name of a test would
# Ends the names whose means are of unsmoothed images. The eigenvalues are taken from those, and
# the FA of a smoothed tensor also falls where the fibres only scatter.
UNSMOOTHED = f"_measure-{EIGENVALUES}"

# For a row and some of the analysed voxels: their (measures, v) values, NaN where missing.
MeasureReader = Callable[[int, Array], Array]


@dataclass(frozen=True, eq=False)
class RegionMeans:
    measures: tuple[str, ...]
    by_name: dict[str, Array]  # (measures, rows, regions), NaN where an image lacks a region

    def save(self, path: Path) -> None:
        arrays = {f"of {name}": np.float32(means) for name, means in self.by_name.items()}
        with path.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, measures=self.measures, **arrays)

    @classmethod
    def load(cls, path: Path) -> "RegionMeans":
        with np.load(path) as stored:
            names = [key.removeprefix("of ") for key in stored if key.startswith("of ")]
            by_name = {name: stored[f"of {name}"].astype(float) for name in names}
            return cls(tuple(stored["measures"].tolist()), by_name)


def region_means(
    read: MeasureReader,
    read_unsmoothed: MeasureReader | None,
    rows: int,
    measures: tuple[str, ...],
    region_of_voxel: Mapping[str, Array],
    workers: Workers,
) -> RegionMeans:
    """For several numberings of the voxels, in which −1 is no region."""
    by_reader: dict[MeasureReader, dict[str, Array]] = {}
    for name, numbers in region_of_voxel.items():
        reader = read_unsmoothed if read_unsmoothed and name.endswith(UNSMOOTHED) else read
        by_reader.setdefault(reader, {})[name] = numbers
    by_name: dict[str, Array] = {}
    for reader, numberings in by_reader.items():
        by_name |= _in_one_pass(reader, rows, measures, numberings, workers)
    return RegionMeans(measures, by_name)


def _in_one_pass(
    read: MeasureReader,
    rows: int,
    measures: tuple[str, ...],
    region_of_voxel: Mapping[str, Array],
    workers: Workers,
) -> dict[str, Array]:
    """Where an image lacks part of a region, it gets its mean difference from the cohort in the
    rest. A plain mean of the rest would show the anatomy that is missing as an effect."""
    voxels = np.flatnonzero(np.any([numbers >= 0 for numbers in region_of_voxel.values()], axis=0))
    regions = {name: Regions(numbers[voxels]) for name, numbers in region_of_voxel.items()}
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
    for row, packed in gaps.items():
        present = 1.0 - np.unpackbits(packed, count=len(voxels))[:, None]
        for name, one in regions.items():
            fraction = one.means(present)
            differences = means[name][row] - one.means(usual * present)
            means[name][row] = one.means(usual) + differences / np.where(fraction, fraction, np.nan)
    return {name: one.transpose(2, 0, 1) for name, one in means.items()}
