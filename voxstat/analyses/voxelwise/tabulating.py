"""From the tests' p maps to their tables of clusters, peaks and regions, with effects."""

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.execution.workers import Workers
from voxstat.findings import finding_tables
from voxstat.findings.effects import COMPARISONS_FILE, Comparison, save_comparisons
from voxstat.findings.finding_tables import (
    Columns,
    FindingTables,
    TestedMaps,
    describe_effects,
    effects_in,
)
from voxstat.findings.named_regions import NAMES_FILE, NAMES_MEANING
from voxstat.findings.region_means import (
    MEANS_FILE,
    MEANS_MEANING,
    OF_ATLAS,
    UNSMOOTHED,
    RegionMeans,
    region_means,
)
from voxstat.findings.turns import turn_columns
from voxstat.inference.findings import Findings
from voxstat.inference.multiplicity import Regions
from voxstat.inference.run import FAMILY_WISE, Inference
from voxstat.io.parts.measuring import EIGENVALUES, ORIENTATION
from voxstat.models.null_model import Hypothesis
from voxstat.results.outputs import Outputs
from voxstat.results.record import RegionCounts, TestRecord
from voxstat.study.measures import whole_name

_PEAKS_SHOWN = 3


def planned_files(fit: TiledFit) -> list[str]:
    names = [test.hypothesis.name for test in fit.tests]
    files = [file for name in names for file in finding_tables.planned_files(name)]
    return [*files, MEANS_FILE, COMPARISONS_FILE, NAMES_FILE]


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
    all_maps = [_maps(inference) for inference in inferences]
    found = {maps.name: tables.find(maps) for maps in all_maps}
    means = _add_means(outputs, fit, found, workers)
    comparisons = _add_comparisons(outputs, fit)
    if fit.named_regions:
        fit.named_regions.save(outputs.file(NAMES_FILE, NAMES_MEANING))

    shown = []
    for inference, maps, record in zip(inferences, all_maps, records, strict=True):
        findings = found[maps.name]
        hypothesis = inference.observed.test.hypothesis
        comparison = comparisons.get(whole_name(hypothesis))
        effects = effects_in(maps.name, means, comparison, fit.model)
        turns = _turns(fit, hypothesis, comparison, Regions(findings.cluster_of_voxel))
        tables.add_clusters(maps, findings, turns | effects)
        record.clusters = len(findings.clusters)
        record.effects = describe_effects(means, comparison)
        if fit.named_regions:
            effects = effects_in(_atlas_key(hypothesis), means, comparison, fit.model)
            turns = _turns(fit, hypothesis, comparison, fit.named_regions.regions)
            record.regions = _add_regions(tables, inference, turns | effects)
        shown.append(_voxels_to_show(tables, inference, findings))
    return shown


def _maps(inference: Inference) -> TestedMaps:
    observed = inference.observed
    corrected = {FAMILY_WISE[name]: inference.p[FAMILY_WISE[name]] for name in inference.evidence}
    return TestedMaps(observed.test.hypothesis.name, observed.z, observed.statistic, corrected)


def _atlas_key(hypothesis: Hypothesis) -> str:
    return OF_ATLAS + UNSMOOTHED if hypothesis.measure == EIGENVALUES else OF_ATLAS


def _turns(
    fit: TiledFit, hypothesis: Hypothesis, comparison: Comparison | None, regions: Regions
) -> Columns:
    if hypothesis.measure != ORIENTATION or comparison is None:
        return {}

    def read(ending: str) -> Array:
        key = f"map test-{hypothesis.name}_{ending}"
        return np.concatenate([np.array(tile.T) for tile in fit.by_tile(key)])

    return turn_columns(comparison, read, regions)


def _add_means(
    outputs: Outputs, fit: TiledFit, found: dict[str, Findings], workers: Workers
) -> RegionMeans | None:
    study = fit.study
    kind = study.response.kind
    measures = kind.measuring.in_tables(study.measures, kind.components)
    sets = {name: Regions(findings.cluster_of_voxel) for name, findings in found.items()}
    if fit.named_regions:
        keys = [OF_ATLAS, *(_atlas_key(test.hypothesis) for test in fit.tests)]
        sets |= dict.fromkeys(keys, fit.named_regions.regions)
    if not (measures and sets):
        return None
    read = fit.cohort.measure_reader(measures)
    unsmoothed = fit.cohort.unsmoothed
    read_unsmoothed = unsmoothed.measure_reader(measures) if unsmoothed else None
    means = region_means(read, read_unsmoothed, len(study.ids), measures, sets, workers)
    means.save(outputs.file(MEANS_FILE, MEANS_MEANING))
    return means


def _add_comparisons(outputs: Outputs, fit: TiledFit) -> dict[str, Comparison]:
    comparisons = {}
    for test in fit.tests:
        if test.hypothesis.measure:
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


def _voxels_to_show(tables: FindingTables, inference: Inference, findings: Findings) -> list[int]:
    """The peaks of the highest clusters; where there are few of those, their further peaks."""
    heights = np.abs(inference.observed.z)
    tops = {cluster.peak for cluster in findings.clusters}
    peaks = sorted(tables.peaks(findings), key=lambda voxel: (voxel not in tops, -heights[voxel]))
    chosen = sorted(peaks[:_PEAKS_SHOWN], key=lambda voxel: -heights[voxel])
    return chosen or [int(np.argmax(inference.evidence["z"]))]
