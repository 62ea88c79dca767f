"""Each image's measures, averaged over clusters or atlas regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.execution.workers import Workers
from voxstat.inference.multiplicity import Regions
from voxstat.io.parts.tested_values import EIGENVALUES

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
    rows: int,
    measures: tuple[str, ...],
    sets: Mapping[str, Regions],
    workers: Workers,
) -> dict[str, Array]:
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
