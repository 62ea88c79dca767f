"""From the tests' p maps to their tables of clusters, peaks and regions, with effects."""

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.execution.workers import Workers
from voxstat.findings import finding_tables
from voxstat.findings.effects import COMPARISONS_FILE, Comparison, save_comparisons
from voxstat.findings.finding_tables import Columns, FindingTables, Outcome, TestedMaps
from voxstat.findings.named_regions import NAMES_FILE, NAMES_MEANING
from voxstat.findings.parts import PARTS_FILE
from voxstat.findings.region_means import (
    MEANS_FILE,
    MEANS_MEANING,
    OF_ATLAS,
    UNSMOOTHED,
    RegionMeans,
)
from voxstat.findings.sizes import Sizes
from voxstat.inference.findings import Findings, strongest
from voxstat.inference.run import FAMILY_WISE, Inference
from voxstat.io.parts.tested_values import EIGENVALUES
from voxstat.results.outputs import Outputs
from voxstat.results.record import RegionCounts, TestRecord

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
    cohort = fit.cohort
    alpha = fit.correction.alpha
    tables = FindingTables(outputs, cohort.grid, cohort.index, alpha, fit.named_regions)
    all_maps = [_maps(fit, inference) for inference in inferences]
    comparisons = _add_comparisons(outputs, fit)
    tests = [
        Outcome(record, maps, tables.find(maps), comparisons.get(question.term))
        for record, maps, question in zip(records, all_maps, fit.questions, strict=True)
    ]
    means = _add_means(tables, fit, tests, workers)
    if fit.named_regions:
        fit.named_regions.save(outputs.file(NAMES_FILE, NAMES_MEANING))

    shown = []
    for inference, test in zip(inferences, tests, strict=True):
        tables.add_clusters(test, means, fit.model)
        if fit.regions:
            key = _atlas_key(test.record)
            effects = test.effects(fit.regions, key, means, fit.model)
            test.record.regions = _add_regions(tables, inference, effects)
        shown.append(_voxels_to_show(tables, test.maps, test.findings))
    return shown


def _maps(fit: TiledFit, inference: Inference) -> TestedMaps:
    observed = inference.observed
    name = observed.test.hypothesis.name

    def read(ending: str) -> Array:
        tiles = fit.by_tile(f"map test-{name}_{ending}")
        return np.concatenate([np.array(tile.T) for tile in tiles])

    corrected = {FAMILY_WISE[key]: inference.p[FAMILY_WISE[key]] for key in inference.evidence}
    return TestedMaps(name, observed.z, observed.statistic, corrected, read)


def _atlas_key(test: TestRecord) -> str:
    return OF_ATLAS + UNSMOOTHED if test.measure == EIGENVALUES else OF_ATLAS


def _add_means(
    tables: FindingTables, fit: TiledFit, tests: list[Outcome], workers: Workers
) -> RegionMeans | None:
    study = fit.study
    kind = study.response.kind
    measures = kind.measuring.in_tables(study.measures, kind.components)
    of_atlas = {}
    if fit.named_regions:
        keys = [OF_ATLAS, *(_atlas_key(test.record) for test in tests)]
        of_atlas = dict.fromkeys(keys, fit.named_regions.regions)
    if not (measures and (tests or of_atlas)):
        return None
    read = fit.cohort.measure_reader(measures)
    unsmoothed = fit.cohort.unsmoothed
    read_unsmoothed = unsmoothed.measure_reader(measures) if unsmoothed else None
    sizes = Sizes((read, read_unsmoothed), len(study.ids), measures, fit.model, workers)
    means = sizes.measure(tables, tests, of_atlas)
    means.save(tables.outputs.file(MEANS_FILE, MEANS_MEANING))
    return means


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


def _add_regions(tables: FindingTables, inference: Inference, effects: Columns) -> RegionCounts:
    regions = tables.regions
    tests = inference.regions
    assert regions and tests and inference.observed.regions
    columns = {
        "label": regions.labels,
        "name": regions.names.tolist(),
        "voxels": inference.observed.regions.sizes,
        "statistic": tests.statistic,
        "p": tests.p,
        "p_fwe": tests.p_fwe,
    }
    tables.outputs.columns(
        f"test-{inference.observed.test.hypothesis.name}_regions",
        "Each atlas region's mean evidence, its p value, that corrected over regions, and effects",
        columns | effects,
    )
    return RegionCounts(len(regions.labels), int(np.sum(tests.p_fwe <= tables.alpha)))


def _voxels_to_show(tables: FindingTables, maps: TestedMaps, findings: Findings) -> list[int]:
    """The peaks of the highest clusters; where there are few of those, their further peaks."""
    heights = np.abs(maps.z)
    tops = {cluster.peak for cluster in findings.clusters}
    peaks = sorted(tables.peaks(findings), key=lambda voxel: (voxel not in tops, -heights[voxel]))
    chosen = sorted(peaks[:_PEAKS_SHOWN], key=lambda voxel: -heights[voxel])
    *_, deciding = maps.corrected.values()
    return chosen or [strongest(deciding.astype(np.float32), maps.z)]
