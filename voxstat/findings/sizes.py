"""Reads the images for how large the effects are, in all clusters, parts and regions at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from voxstat.arrays import Array
from voxstat.execution.workers import Workers
from voxstat.findings.finding_tables import FindingTables, Outcome
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, find_parts, save_parts
from voxstat.findings.region_means import UNSMOOTHED, MeasureReader, RegionMeans, region_means
from voxstat.inference.multiplicity import Regions
from voxstat.models.base import Model

_OF_PARTS = "parts of "  # before the name of a test


@dataclass(frozen=True, eq=False)
class Sizes:
    readers: tuple[MeasureReader, MeasureReader | None]  # as they were tested, and unsmoothed
    rows: int
    measures: tuple[str, ...]
    model: Model
    workers: Workers

    def _reader_for(self, name: str) -> MeasureReader:
        as_tested, unsmoothed = self.readers
        return unsmoothed if unsmoothed and name.endswith(UNSMOOTHED) else as_tested

    def means(self, sets: Mapping[str, Regions]) -> RegionMeans:
        by_name: dict[str, Array] = {}
        for read in dict.fromkeys(map(self._reader_for, sets)):
            own = {name: one for name, one in sets.items() if self._reader_for(name) is read}
            by_name |= region_means(read, self.rows, self.measures, own, self.workers)
        return RegionMeans(self.measures, by_name)

    def measure(
        self, tables: FindingTables, tests: list[Outcome], of_atlas: Mapping[str, Regions]
    ) -> RegionMeans:
        """Returns the means of the clusters and regions. It stores the parts and their effects."""
        sets = {test.record.name: Regions(test.findings.cluster_of_voxel) for test in tests}
        split = {}
        for test in tests:
            name = test.record.name
            if test.comparison and test.may_change_both_ways:
                read = self._reader_for(name)
                found = test.comparison, test.findings, tables.lattice
                if parts := find_parts(read, *found, self.workers):
                    split[name] = parts, test.comparison
                    sets[_OF_PARTS + name] = Regions(parts.part_of_voxel)
        means = self.means({**sets, **of_atlas})
        by_test = {}
        for name, (parts, comparison) in split.items():
            of_parts = means.by_name.pop(_OF_PARTS + name)
            effects = comparison.table_columns(self.model, self.measures, of_parts)
            by_test[name] = replace(parts, columns=parts.columns | effects)
        save_parts(tables.outputs.file(PARTS_FILE, PARTS_MEANING), by_test)
        return means
