"""Hands a fit's p maps and images to `findings/tabulating.py`."""

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.execution.workers import Workers
from voxstat.findings import finding_tables
from voxstat.findings.effects import COMPARISONS_FILE, Comparison, save_comparisons
from voxstat.findings.finding_tables import Clustered, FindingTables, Tested
from voxstat.findings.named_regions import NAMES_FILE, NAMES_MEANING
from voxstat.findings.parts import PARTS_FILE
from voxstat.findings.region_means import MEANS_FILE, MeasuredImages
from voxstat.findings.tabulating import tabulate
from voxstat.inference.findings import strongest
from voxstat.inference.run import Inference
from voxstat.results.outputs import Outputs
from voxstat.results.record import TestRecord

_PEAKS_SHOWN = 3


def planned_files(fit: TiledFit) -> list[str]:
    names = [test.hypothesis.name for test in fit.tests]
    files = [file for name in names for file in finding_tables.planned_files(name)]
    return [*files, MEANS_FILE, COMPARISONS_FILE, NAMES_FILE, PARTS_FILE]


def add_tables(
    outputs: Outputs,
    fit: TiledFit,
    inferences: list[Inference],
    records: list[TestRecord],
    workers: Workers,
) -> list[list[int]]:
    """Completes each test's record, and returns the voxels for the report to show."""
    cohort, named = fit.cohort, fit.named_regions
    alpha = fit.correction.alpha
    tables = FindingTables(outputs, cohort.grid, cohort.index, alpha, named, fit.model)
    comparisons = _add_comparisons(outputs, fit)
    tests = [
        _tested(fit, inference, record, comparisons.get(question.term))
        for inference, record, question in zip(inferences, records, fit.questions, strict=True)
    ]
    images = _images(fit, workers) if tests or named else None
    measuring = fit.study.response.kind.measuring
    found, caution = tabulate(tables, tests, images, measuring, fit.regions)
    if caution:
        workers.log.caution(caution)
    if named:
        named.save(outputs.file(NAMES_FILE, NAMES_MEANING))
    return [_voxels_to_show(tables, one) for one in found]


def _tested(
    fit: TiledFit, inference: Inference, record: TestRecord, comparison: Comparison | None
) -> Tested:
    held = {"z": inference.observed.z, "stat": inference.observed.statistic, **inference.p}

    def read(ending: str) -> Array:
        if ending in held:
            return held[ending]
        tiles = fit.by_tile(f"map test-{record.name}_{ending}")
        return np.concatenate([np.array(tile.T) for tile in tiles])

    return Tested(record, read, comparison, inference.regions)


def _images(fit: TiledFit, workers: Workers) -> MeasuredImages | None:
    """None for a kind of image that has no scalar to average."""
    study, cohort = fit.study, fit.cohort
    kind = study.response.kind
    measures = kind.measuring.in_tables(study.measures, kind.components)
    if not measures:
        return None
    read = cohort.measure_reader(measures)
    unsmoothed = cohort.unsmoothed.measure_reader(measures) if cohort.unsmoothed else None
    return MeasuredImages(read, unsmoothed, len(study.ids), measures, workers)


def _add_comparisons(outputs: Outputs, fit: TiledFit) -> dict[str, Comparison]:
    comparisons = {}
    for question, test in zip(fit.questions, fit.tests, strict=True):
        if question.values.measure:
            continue  # it compares what the test of whole images does
        if comparison := Comparison.of(test, has_image_term=fit.study.predictor is not None):
            comparisons[test.hypothesis.name] = comparison
    if comparisons:
        meaning = "What each test compares, for effects at another level"
        save_comparisons(outputs.file(COMPARISONS_FILE, meaning), comparisons)
    return comparisons


def _voxels_to_show(tables: FindingTables, found: Clustered) -> list[int]:
    """The peaks of the highest clusters; where there are few of those, their further peaks."""
    test, findings = found
    heights = np.abs(test.z)
    tops = {cluster.peak for cluster in findings.clusters}
    peaks = sorted(tables.peaks(findings), key=lambda voxel: (voxel not in tops, -heights[voxel]))
    chosen = sorted(peaks[:_PEAKS_SHOWN], key=lambda voxel: -heights[voxel])
    return chosen or [strongest(test.deciding.astype(np.float32), test.z)]
