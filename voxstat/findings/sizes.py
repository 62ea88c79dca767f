"""Reads the images for how large the effects are, in all clusters, parts and regions at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from voxstat.execution.workers import Workers
from voxstat.findings.effects import Comparison
from voxstat.findings.finding_tables import FindingTables, effects_in
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, find_parts, save_parts
from voxstat.findings.region_means import MeasureReader, RegionMeans, reader_for, region_means
from voxstat.inference.findings import Findings
from voxstat.inference.multiplicity import Regions
from voxstat.io.parts.measuring import ORIENTATION
from voxstat.models.base import Model
from voxstat.results.record import TestRecord

_OF_PARTS = "parts of "  # before the name of a test


class Outcome(NamedTuple):
    """Of one test."""

    record: TestRecord
    findings: Findings
    comparison: Comparison | None

    @property
    def may_change_both_ways(self) -> bool:
        return self.record.alternative == "unsigned" and self.record.measure != ORIENTATION


@dataclass(frozen=True, eq=False)
class Sizes:
    readers: tuple[MeasureReader, MeasureReader | None]  # as they were tested, and unsmoothed
    rows: int
    measures: tuple[str, ...]
    model: Model
    workers: Workers

    def means(self, sets: Mapping[str, Regions]) -> RegionMeans:
        return region_means(*self.readers, self.rows, self.measures, sets, self.workers)

    def measure(
        self, tables: FindingTables, tests: list[Outcome], of_atlas: Mapping[str, Regions]
    ) -> RegionMeans:
        """Returns the means of the clusters and regions. It stores the parts and their effects."""
        sets = {test.record.name: Regions(test.findings.cluster_of_voxel) for test in tests}
        split = {}
        for test in tests:
            name = test.record.name
            if test.comparison and test.may_change_both_ways:
                read = reader_for(name, *self.readers)
                found = test.comparison, test.findings, tables.lattice
                if parts := find_parts(read, *found, self.workers):
                    split[name] = parts, test.comparison
                    sets[_OF_PARTS + name] = Regions(parts.part_of_voxel)
        means = self.means({**sets, **of_atlas})
        by_test = {}
        for name, (parts, comparison) in split.items():
            effects = effects_in(_OF_PARTS + name, means, comparison, self.model)
            by_test[name] = replace(parts, columns=parts.columns | effects)
            del means.by_name[_OF_PARTS + name]
        save_parts(tables.outputs.file(PARTS_FILE, PARTS_MEANING), by_test)
        return means
