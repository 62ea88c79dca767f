"""A finished run's tables again, at another level or with an atlas' names. No p map changes."""

import functools
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from voxstat.errors import InputError
from voxstat.execution.resources import Budget
from voxstat.execution.workers import Workers
from voxstat.findings.effects import COMPARISONS_FILE, load_comparisons
from voxstat.findings.extraction import (
    load_voxelwise,
    sizes_of_inputs,
    stored_maps,
    stored_means,
    stored_values,
)
from voxstat.findings.finding_tables import FindingTables, describe_effects, effects_in
from voxstat.findings.named_regions import SHOWN_NAMES_FILE, NamedRegions, shown_regions
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, save_parts
from voxstat.findings.region_means import MEANS_FILE, MEANS_MEANING, OF_ATLAS, RegionMeans
from voxstat.findings.sizes import Outcome
from voxstat.findings.turns import turn_columns
from voxstat.inference.multiplicity import Regions
from voxstat.io.parts.measuring import ORIENTATION
from voxstat.messages import Log
from voxstat.results.folder import STAGING
from voxstat.results.integrity import model_checksums
from voxstat.results.outputs import Outputs
from voxstat.results.record import Shown, TestRecord
from voxstat.results.saved_model import SavedModel
from voxstat.results.stored import StoredResult, amend_record
from voxstat.study.atlas import read_named_atlas


def retabulate(
    result: StoredResult,
    alpha: float | None,
    atlas: Path | None,
    atlas_names: Path | None,
    images_root: Path | None,
    log: Log,
) -> None:
    """What is not given stays as the last report had it."""
    if not result.tests:
        raise InputError(f"{result.folder} holds no voxelwise test. Drop --alpha and --atlas.")
    saved = load_voxelwise(result)
    run = result.record
    shown = Shown(alpha or run.alpha, run.shown.atlas if run.shown else run.settings.input.atlas)
    staging = result.folder / STAGING
    shutil.rmtree(staging, ignore_errors=True)
    (staging / "model").mkdir(parents=True)
    try:
        outputs = Outputs(staging)
        regions = shown_regions(result)
        if atlas:
            shown.atlas = str(atlas.absolute())
            regions = NamedRegions.of(
                read_named_atlas(atlas, atlas_names, log), saved.grid, saved.index, log
            )
            regions.save(outputs.file(SHOWN_NAMES_FILE, "The names that the report was given"))
        tables = FindingTables(outputs, saved.grid, saved.index, shown.alpha, regions)
        _add_tables(result, saved, tables, images_root, log)
        outputs.flush(Workers(Budget.of(None, None), result.log(quiet=True)), bytes_each=0)
        run.shown = shown
        run.accepted |= log.accepted
        _publish(result, outputs)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _add_tables(
    result: StoredResult,
    saved: SavedModel,
    tables: FindingTables,
    images_root: Path | None,
    log: Log,
) -> None:
    """And bring the record of each test up to date."""
    all_maps = {
        test.name: stored_maps(result, test, saved.index) for test in result.record.all_tests
    }
    has_comparisons = COMPARISONS_FILE in result.record.outputs
    comparisons = load_comparisons(result.path(COMPARISONS_FILE)) if has_comparisons else {}
    tests = [
        Outcome(record, tables.find(all_maps[record.name]), comparisons.get(whole.name))
        for whole in result.record.tests
        for record in (whole, *whole.measures.values())
    ]
    means = _add_means(result, saved, tables, tests, images_root, log)
    for test, findings, comparison in tests:
        effects = effects_in(test.name, means, comparison, saved.model)
        if comparison and test.measure == ORIENTATION:
            read = functools.partial(stored_values, result, test, saved.index)
            effects = turn_columns(comparison, read, Regions(findings.cluster_of_voxel)) | effects
        tables.add_clusters(all_maps[test.name], findings, effects)
        test.clusters = len(findings.clusters)
        test.effects = describe_effects(means, comparison)
        _recount(result, test, tables.alpha)


def _add_means(
    result: StoredResult,
    saved: SavedModel,
    tables: FindingTables,
    tests: list[Outcome],
    images_root: Path | None,
    log: Log,
) -> RegionMeans | None:
    """The clusters' means, if they can be had. Those of the run's atlas are always kept."""
    stored = stored_means(result)
    if stored is None:
        return None
    names = {test.record.name for test in tests}
    still_hold = tables.alpha == result.record.alpha and names <= set(stored.by_name)
    if still_hold and PARTS_FILE in result.record.outputs:
        return stored
    means = None
    try:
        with sizes_of_inputs(result, saved, stored.measures, images_root, log) as sizes:
            means = sizes.measure(tables, tests, {})
    except InputError as error:
        if images_root:
            raise
        if still_hold:  # only the parts are lacking, as in an older folder
            return stored
        log.warn(f"The tables of clusters will have no effects. {error}")
        save_parts(tables.outputs.file(PARTS_FILE, PARTS_MEANING), {})
    kept = {name: values for name, values in stored.by_name.items() if name == OF_ATLAS}
    both = RegionMeans(stored.measures, kept | (means.by_name if means else {}))
    both.save(tables.outputs.file(MEANS_FILE, MEANS_MEANING))
    return means


def _recount(result: StoredResult, test: TestRecord, alpha: float) -> None:
    """How much survives each correction."""

    def surviving(kinds: Iterable[str], ending: str = "") -> dict[str, int]:
        maps = {kind: result.array(f"test-{test.name}_p-{kind}{ending}") for kind in kinds}
        return {kind: int(np.sum(p.astype(float) <= alpha)) for kind, p in maps.items()}

    test.significant = surviving(test.significant)
    if test.joint:
        test.joint.significant = surviving(test.joint.significant, "-joint")
    if test.regions:
        p = result.table(f"test-{test.name}_regions")["p_fwe"]
        test.regions.significant = int(np.sum(p <= alpha))


def _publish(result: StoredResult, outputs: Outputs) -> None:
    folder = result.folder
    run = result.record
    new = [name for name in outputs.meanings if name not in run.outputs]
    if foreign := [name for name in new if (folder / name).exists()]:
        raise InputError(
            f"{folder / foreign[0]} was not written by voxstat and would be replaced. Move it away."
        )
    run.outputs |= outputs.meanings
    run.checksums = (run.checksums or {}) | model_checksums(outputs.folder, outputs.meanings)
    for name in outputs.meanings:
        (outputs.folder / name).replace(folder / name)
    amend_record(folder, run)
