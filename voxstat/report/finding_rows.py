"""The table of findings over all tests: where, what, how much, how large, and how sure."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from voxstat.arrays import norms
from voxstat.findings.noise_check import MAY_EXPLAIN, RATIO
from voxstat.findings.region_means import voxels_of_each
from voxstat.io.parts.tested_values import EIGENVALUES, ORIENTATION
from voxstat.report import places
from voxstat.report.reported_result import ReportedResult
from voxstat.report.statements import Place, Statement
from voxstat.report.vocabulary import what_is_tested
from voxstat.results.record import TestRecord

FIRST_ROWS = 5  # of the first screen
_COVERED = 0.5  # a cluster of whole images with this much in those of measures is not listed again


@dataclass(frozen=True, eq=False)
class FindingRow:
    place: Place
    cluster: int  # its number in the test's own table
    peak: int

    @cached_property
    def statement(self) -> Statement:
        return self.place.statement()

    @cached_property
    def where(self) -> str:
        return places.where(self.place.result, self.place.voxels, self.peak)

    @property
    def peak_mm(self) -> list[float]:
        return self.place.result.positions[self.peak].round(2).tolist()

    @property
    def is_part(self) -> bool:
        return self.place.is_part

    @property
    def caution(self) -> str:
        """Empty unless noise may explain the finding."""
        row = self.place.row
        if not row.get(MAY_EXPLAIN):
            return ""
        more = max(row[RATIO], 1 / row[RATIO]) - 1
        return f"Noise or poor alignment may explain this: the scans differ in noise by {more:.0%}"

    @property
    def tested(self) -> str:
        place = self.place
        tested = what_is_tested(place.result.record, place.test)
        has_several = len(place.test.columns) > 1 and not place.result.is_contrast(place.whole)
        return f"{tested}, for all of {place.whole.label}" if has_several else tested

    @cached_property
    def p(self) -> float:
        return self._smallest("")

    @property
    def joint_p(self) -> float | None:
        return self._smallest("-joint") if self.place.test.joint else None

    def _smallest(self, ending: str) -> float:
        test = self.place.test
        p = self.place.result.at_voxels(f"test-{test.name}_p-{test.correction}{ending}")
        return float(f"{p[self.place.voxels].min():.6g}")


def finding_rows(result: ReportedResult) -> list[FindingRow]:
    """The terms take turns, so that the first rows show each."""
    by_term = [_of_term(result, whole) for whole in result.record.tests]
    ranked = [(rank, row) for rows in by_term for rank, row in enumerate(rows)]
    return [row for _, row in sorted(ranked, key=lambda pair: pair[0])]


def _of_term(result: ReportedResult, whole: TestRecord) -> list[FindingRow]:
    """A measure's p is of the very change that is stated, so its rows stand for those of images."""
    tests = sorted(
        whole.measures.values(), key=lambda one: one.values.kind in (EIGENVALUES, ORIENTATION)
    )
    rows = [row for test in tests for row in _of_test(result, whole, test)]
    covered = np.zeros(len(result.index), dtype=bool)
    for row in rows:
        covered[row.place.voxels] = True
    own = _of_test(result, whole, whole)
    rows += [row for row in own if covered[row.place.voxels].mean() < _COVERED]
    # Of equally sure findings, the largest of each kind come before the second of any.
    seen: Counter[str] = Counter()
    turns = {}
    for row in sorted(rows, key=lambda row: -len(row.place.voxels)):
        kind = f"{row.statement.measure} {row.statement.bounds[0] > 0}"
        turns[row] = seen[kind]
        seen[kind] += 1
    return sorted(turns, key=lambda row: (row.p, row.place.has_parts, turns[row]))


def _of_test(result: ReportedResult, whole: TestRecord, test: TestRecord) -> Iterator[FindingRow]:
    if not test.clusters:
        return
    table = result.table(f"test-{test.name}_clusters").to_dict("records")
    numbers = result.cluster_of_voxel(test)
    split = set()
    if parts := (result.parts or {}).get(test.name):
        for number, voxels in enumerate(voxels_of_each(parts.part_of_voxel)):
            row = {key: values[number].item() for key, values in parts.columns.items()}
            cluster = int(numbers[row["peak"]])
            split.add(cluster)
            place = Place(result, whole, test, voxels, row, is_part=True)
            yield FindingRow(place, cluster + 1, row["peak"])
    for cluster, (voxels, row) in enumerate(zip(voxels_of_each(numbers), table, strict=True)):
        peak = voxels[norms(result.positions[voxels] - [row[axis] for axis in "xyz"]).argmin()]
        place = Place(result, whole, test, voxels, row, has_parts=cluster in split)
        yield FindingRow(place, cluster + 1, int(peak))


HEADER = (
    *("where", "what", "how_much", "extent", "p_corrected", "p_tests", "p_joint"),
    *("test", "cluster", "is_part", "measure", "change", "low", "high", "unit", "other_measures"),
    *("voxels", "volume_mm3", "x", "y", "z", "caution"),
)


def as_cells(row: FindingRow) -> list[Any]:
    """For findings.tsv, under HEADER."""
    result, statement, voxels = row.place.result, row.statement, len(row.place.voxels)
    how_much = statement.how_much.removeprefix("+")  # a spreadsheet would take it for a formula
    return [
        *(row.where, statement.what, how_much, places.extent(result, voxels)[0]),
        *(row.p, row.tested, row.joint_p, row.place.test.name, row.cluster, int(row.is_part)),
        *(
            statement.measure or None,
            *statement.bounds,
            statement.unit or None,
            statement.also or None,
        ),
        *(voxels, round(places.volume_mm3(result, voxels), 2), *row.peak_mm),
        row.caution or None,
    ]
