"""Clusters, peaks and regions as tables. `fit` and `report --alpha` both write them from here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from voxstat.arrays import Array
from voxstat.findings.effects import Comparison
from voxstat.findings.named_regions import NamedRegions
from voxstat.findings.region_means import RegionMeans
from voxstat.inference.adjacency import Lattice
from voxstat.inference.enhancement import CLUSTER_NEIGHBOURS
from voxstat.inference.findings import Findings, find_regions
from voxstat.inference.multiplicity import Regions
from voxstat.io.grid import Grid
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.io.parts.tested_values import ORIENTATION
from voxstat.models.base import Model
from voxstat.results.outputs import Outputs
from voxstat.results.record import Effects, TestRecord

LEAST_PEAK_DISTANCE_MM = 8

Columns = dict[str, Any]


def planned_files(name: str) -> list[str]:
    tables = [f"test-{name}_{table}.tsv" for table in ("clusters", "peaks", "regions")]
    return [f"test-{name}_clusters{OUTPUT_SUFFIX}", *tables]


@dataclass(frozen=True, eq=False)
class TestedMaps:
    """A test's values at the analysed voxels."""

    __test__ = False  # not one for pytest

    name: str
    z: Array
    statistic: Array
    corrected: Mapping[str, Array]  # family-wise p by its kind; the last decides what survives
    read: Callable[[str], Array]  # any other of its maps, by the ending of the name


class Outcome(NamedTuple):
    """Of one test."""

    record: TestRecord
    maps: TestedMaps
    findings: Findings
    comparison: Comparison | None

    @property
    def may_change_both_ways(self) -> bool:
        return self.record.alternative == "unsigned" and self.record.measure != ORIENTATION

    def effects(
        self, regions: Regions, key: str, means: RegionMeans | None, model: Model
    ) -> Columns:
        """The columns of effects for these clusters or regions, which `means` holds under `key`."""
        columns: Columns = {}
        if self.comparison and self.record.measure == ORIENTATION:
            columns |= self.comparison.turn_columns(self.maps.read, regions)
        if self.comparison and means:
            columns |= self.comparison.table_columns(model, means.measures, means.by_name[key])
        return columns


@dataclass(frozen=True, eq=False)
class FindingTables:
    outputs: Outputs
    grid: Grid
    index: Array
    alpha: float
    regions: NamedRegions | None

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.grid.coordinates(self.index), CLUSTER_NEIGHBOURS)

    def find(self, maps: TestedMaps) -> Findings:
        *_, deciding = maps.corrected.values()
        return find_regions(maps.z, deciding.astype(float) <= self.alpha, self.lattice)

    def peaks(self, findings: Findings) -> list[int]:
        positions = self.grid.positions(self.index[findings.maxima])
        return findings.peaks(positions, LEAST_PEAK_DISTANCE_MM)

    def add_clusters(self, test: Outcome, means: RegionMeans | None, model: Model) -> None:
        """The image of the clusters, their table, that of their peaks, and the test's record."""
        record, maps, findings, comparison = test
        clusters = findings.clusters
        effects = test.effects(Regions(findings.cluster_of_voxel), maps.name, means, model)
        record.clusters = len(clusters)
        record.effects = None
        if means and comparison:
            record.effects = Effects(comparison.names.tolist(), list(means.measures))

        name = f"test-{maps.name}_clusters"
        meaning = f"The number of each cluster in {name}.tsv"
        self.outputs.scalars(name, meaning, self.grid, self.index, findings.cluster_of_voxel + 1)

        voxel_mm3 = abs(np.linalg.det(self.grid.affine))
        tops = [cluster.peak for cluster in clusters]
        columns: Columns = {
            "cluster": range(1, len(clusters) + 1),
            "voxels": [cluster.voxels for cluster in clusters],
            "volume_mm3": [round(cluster.voxels * voxel_mm3, 2) for cluster in clusters],
            "mass": [round(cluster.mass, 2) for cluster in clusters],
            **self._at(maps, tops),
        }
        if self.regions:
            columns["peak_region"] = self.regions.at(tops)
            columns["regions"] = self.regions.within(findings)
        meaning = "Connected regions that survive correction, with their peaks in world mm"
        self.outputs.columns(name, meaning, columns | effects)

        peaks = self.peaks(findings)
        columns = {"cluster": findings.cluster_of_voxel[peaks] + 1, **self._at(maps, peaks)}
        if self.regions:
            columns["region"] = self.regions.at(peaks)
        meaning = f"Each cluster's local maxima, at least {LEAST_PEAK_DISTANCE_MM} mm apart"
        self.outputs.columns(f"test-{maps.name}_peaks", meaning, columns)

    def _at(self, maps: TestedMaps, voxels: list[int]) -> Columns:
        positions = self.grid.positions(self.index[voxels]).round(2)
        return {
            "peak_z": maps.z[voxels],
            "peak_stat": maps.statistic[voxels],
            **dict(zip("xyz", positions.T, strict=True)),
            **{kind.replace("-", "_"): p[voxels] for kind, p in maps.corrected.items()},
        }
