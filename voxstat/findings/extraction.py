"""A row for each image: its covariates, and its measures in each cluster or atlas region."""

import functools
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from voxstat.arrays import Array
from voxstat.errors import InputError, listing, suggest
from voxstat.execution.resources import Budget
from voxstat.execution.workers import Workers
from voxstat.findings.finding_tables import NAMES_FILE, FindingTables, NamedRegions, TestedMaps
from voxstat.findings.input_images import input_readers
from voxstat.findings.region_means import MEANS_FILE, OF_ATLAS, RegionMeans, region_means
from voxstat.io.atlas import read_atlas
from voxstat.io.files import distinct_slugs
from voxstat.io.parts.measuring import ORIENTATION
from voxstat.messages import Log
from voxstat.results.outputs import Outputs
from voxstat.results.record import TestRecord
from voxstat.results.saved_model import SavedModel, load_model
from voxstat.results.stored import StoredResult
from voxstat.study.measures import check_measure


def extracted(
    result: StoredResult,
    test: str | None,
    atlas: str | Path | None,
    atlas_names: str | Path | None,
    measures: tuple[str, ...],
    log: Log,
) -> dict[str, Any]:
    """The table's columns. What the run stored is used, and else its images are read again."""
    if test and atlas:
        raise InputError("Give --test for its clusters or --atlas for its regions, not both.")
    if atlas_names and not atlas:
        raise InputError("--atlas-names needs --atlas.")
    saved = load_voxelwise(result)
    measures = _measures(result, saved, measures)
    key = None
    if atlas:
        regions = NamedRegions.of(read_atlas(atlas, atlas_names), saved.grid, saved.index, log)
        numbers, titles = regions.region_of_voxel, _titles(regions)
    elif not test and result.record.settings.input.atlas:
        key = OF_ATLAS
        regions = NamedRegions.load(result.path(NAMES_FILE))
        numbers, titles = regions.region_of_voxel, _titles(regions)
    else:
        key, numbers = _clusters(result, saved, test)
        titles = [f"cluster{number + 1}" for number in range(numbers.max() + 1)]

    stored = stored_means(result)
    if stored and key in stored.by_name and set(measures) <= set(stored.measures):
        means = stored.by_name[key][[stored.measures.index(name) for name in measures]]
    else:
        key = key or OF_ATLAS
        means = means_of_inputs(result, saved, measures, {key: numbers}, log).by_name[key]
    columns = _covariates(result, saved)
    for region, title in enumerate(titles):
        for measure, values in zip(measures, means, strict=True):
            columns[_unused(f"{title}_{measure}", columns)] = values[:, region]
    return columns


def load_voxelwise(result: StoredResult) -> SavedModel:
    if result.record.prediction:
        raise InputError(
            f"{result.folder} predicts from a whole region, and has no clusters or voxelwise "
            "tests. Each row's result is in held-out.tsv."
        )
    if result.record.region:
        raise InputError(
            f"{result.folder} relates two regions, and has no clusters or voxelwise tests. Each "
            "image's scores are in scores.tsv."
        )
    return load_model(result)


def stored_means(result: StoredResult) -> RegionMeans | None:
    if MEANS_FILE not in result.record.outputs:
        return None
    return RegionMeans.load(result.path(MEANS_FILE))


def means_of_inputs(
    result: StoredResult,
    saved: SavedModel,
    measures: tuple[str, ...],
    numberings: Mapping[str, Array],
    log: Log,
) -> RegionMeans:
    workers = Workers(Budget.of(None, None), log)
    with threadpool_limits(1), tempfile.TemporaryDirectory(prefix="voxstat-") as scratch:
        readers = input_readers(result, saved, measures, Path(scratch), workers)
        return region_means(*readers, len(saved.training.matrix), measures, numberings, workers)


def stored_values(result: StoredResult, test: TestRecord, index: Array, ending: str) -> Array:
    """(V, …) values of one of a test's maps."""
    values = result.array(f"test-{test.name}_{ending}")
    return values.reshape(-1, *values.shape[3:], order="F")[index]


def stored_maps(result: StoredResult, test: TestRecord, index: Array) -> TestedMaps:
    at_voxels = functools.partial(stored_values, result, test, index)
    kinds = [f"p-{kind}" for kind in test.significant if kind != "fdr"]
    corrected = {kind: at_voxels(kind) for kind in kinds}
    return TestedMaps(test.name, at_voxels("z"), at_voxels("stat"), corrected)


def _measures(result: StoredResult, saved: SavedModel, asked: tuple[str, ...]) -> tuple[str, ...]:
    kind = next(iter(saved.kinds.values()))
    for measure in kind.measuring.without_auto(asked):
        check_measure(measure, kind)
    if ORIENTATION in asked:
        raise InputError("--measures: an orientation has no mean over a region. Drop it.")
    measures = kind.measuring.as_scalars(asked) or kind.measuring.in_tables(
        tuple(result.record.settings.tests.measures), kind.components
    )
    if not measures:
        raise InputError(f"There is no scalar to average for {kind.noun}.")
    return measures


def _clusters(result: StoredResult, saved: SavedModel, name: str | None) -> tuple[str, Array]:
    """The test's name, and the cluster of each voxel."""
    tests = {test.name: test for test in result.record.all_tests}
    names = {test.label: key for key, test in tests.items()} | {key: key for key in tests}
    if not tests:
        raise InputError(f"{result.folder} holds no test, and so no clusters. Give --atlas.")
    if name is None and len(result.tests) > 1:
        raise InputError(f"Give --atlas, or --test with one of {listing(tests, 20)}.")
    name = name or result.tests[0]
    if name not in names:
        raise InputError(f"{result.folder} has no test '{name}'. {suggest(name, tests)}")
    test = tests[names[name]]
    alpha = result.record.alpha
    tables = FindingTables(Outputs(result.folder), saved.grid, saved.index, alpha, None)
    findings = tables.find(stored_maps(result, test, saved.index))
    if not findings.clusters:
        raise InputError(
            f"No cluster of '{test.label}' survives at {alpha:g}. Give --atlas for regions."
        )
    return test.name, findings.cluster_of_voxel


def _titles(regions: NamedRegions) -> list[str]:
    """An atlas may give several labels one name, or none but their number."""
    names = regions.names.tolist()
    if len(set(names)) < len(names):
        names = [f"{name} {label}" for name, label in zip(names, regions.labels, strict=True)]
    return [f"region{slug}" if slug.isdigit() else slug for slug in distinct_slugs(names)]


def _covariates(result: StoredResult, saved: SavedModel) -> dict[str, Any]:
    design = result.table("design")
    columns: dict[str, Any] = {"id": list(design["id"]), "image": list(design["image"])}
    for name, values in (saved.row_labels | dict(saved.design.training)).items():
        cells = list(values) if isinstance(values, list) else values.tolist()
        if columns.get(name) != cells:
            columns[_unused(name, columns)] = cells
    return columns


def _unused(name: str, columns: Mapping[str, Any]) -> str:
    while name in columns:
        name += "_"
    return name
