"""A finished run's tables again, at another level or with an atlas' names. No p map changes."""

import contextlib
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from voxstat.errors import InputError
from voxstat.execution.resources import Budget
from voxstat.execution.workers import Workers
from voxstat.findings.effects import COMPARISONS_FILE, load_comparisons
from voxstat.findings.extraction import load_voxelwise, sizes_of_inputs, stored_maps, stored_means
from voxstat.findings.finding_tables import FindingTables, Outcome, planned_files
from voxstat.findings.named_regions import SHOWN_NAMES_FILE, NamedRegions, shown_regions
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, save_parts
from voxstat.findings.region_means import MEANS_FILE, MEANS_MEANING, OF_ATLAS, RegionMeans
from voxstat.messages import Log
from voxstat.options.results import Rewriting
from voxstat.results.outputs import Outputs
from voxstat.results.record import Run, Shown, TestRecord
from voxstat.results.saved_model import SavedModel
from voxstat.results.stored import StoredResult
from voxstat.study.atlas import read_named_atlas

# What only the images can give. While another level is shown, the fit's own wait under these names.
_SET_ASIDE = {MEANS_FILE: "model/means-of-fit.npz", PARTS_FILE: "model/parts-of-fit.npz"}
_MEANINGS = {MEANS_FILE: MEANS_MEANING, PARTS_FILE: PARTS_MEANING}


def tables_of(run: Run) -> list[str]:
    """The tables of a run's findings, and the maps of its clusters."""
    return [
        name for test in run.all_tests for name in planned_files(test.name) if name in run.outputs
    ]


def retabulate(result: StoredResult, asked: Rewriting, outputs: Outputs, log: Log) -> None:
    """Stage the new tables, and update the result's record. What is not asked for stays as is."""
    if not result.tests:
        raise InputError(f"{result.folder} holds no voxelwise test. Drop --alpha and --atlas.")
    saved = load_voxelwise(result)
    run = result.record
    shown = run.shown or Shown(run.alpha, run.settings.input.atlas)
    shown = Shown(asked.alpha or shown.alpha, shown.atlas)
    regions = shown_regions(result)
    if asked.atlas:
        shown.atlas = str(asked.atlas.absolute())
        atlas = read_named_atlas(asked.atlas, asked.atlas_names, log)
        regions = NamedRegions.of(atlas, saved.grid, saved.index, log)
        regions.save(outputs.file(SHOWN_NAMES_FILE, "The names that the report was given"))
    tables = FindingTables(outputs, saved.grid, saved.index, shown.alpha, regions)
    _add_tables(result, saved, tables, asked.images_root, log)
    outputs.flush(Workers(Budget.of(None, None), result.log(quiet=True)), bytes_each=0)
    run.shown = shown
    run.accepted |= log.accepted
    run.outputs |= outputs.meanings


def _add_tables(
    result: StoredResult,
    saved: SavedModel,
    tables: FindingTables,
    images_root: Path | None,
    log: Log,
) -> None:
    """Stage the tables of each test, and bring its record up to date."""
    has_comparisons = COMPARISONS_FILE in result.record.outputs
    comparisons = load_comparisons(result.path(COMPARISONS_FILE)) if has_comparisons else {}
    tests = []
    for whole in result.record.tests:
        for record in (whole, *whole.measures.values()):
            maps = stored_maps(result, record, saved.index)
            tests.append(Outcome(record, maps, tables.find(maps), comparisons.get(whole.name)))
    means = _add_means(result, saved, tables, tests, images_root, log)
    for test in tests:
        tables.add_clusters(test, means, saved.model)
        _recount(result, test.record, tables.alpha)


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
    run, outputs = result.record, tables.outputs
    of_fit = run.settings.correction.alpha
    level = run.alpha  # of the stored means
    if level == of_fit != tables.alpha:
        _set_aside(result, outputs)
    elif tables.alpha == of_fit and _SET_ASIDE[MEANS_FILE] in run.outputs:
        _bring_back(result, outputs)
        stored, level = RegionMeans.load(outputs.folder / MEANS_FILE), of_fit
    names = {test.record.name for test in tests}
    still_hold = tables.alpha == level and names <= set(stored.by_name)
    if still_hold and PARTS_FILE in run.outputs | outputs.meanings:
        return stored
    means = None
    try:
        with sizes_of_inputs(result, saved, stored.measures, images_root, log) as sizes:
            means = sizes.measure(tables, tests, {})
    except InputError as error:
        if images_root:
            raise
        if still_hold:  # only the parts are lacking
            return stored
        log.warn(f"The tables of clusters will have no effects. {error}")
        save_parts(outputs.file(PARTS_FILE, PARTS_MEANING), {})
    kept = {name: values for name, values in stored.by_name.items() if name == OF_ATLAS}
    both = RegionMeans(stored.measures, kept | (means.by_name if means else {}))
    both.save(outputs.file(MEANS_FILE, MEANS_MEANING))
    return means


def _set_aside(result: StoredResult, outputs: Outputs) -> None:
    for name, aside in _SET_ASIDE.items():
        with contextlib.suppress(InputError):  # what is lacking is not kept
            shutil.copyfile(
                result.path(name), outputs.file(aside, f"{name} at the fit's own level")
            )


def _bring_back(result: StoredResult, outputs: Outputs) -> None:
    listed = result.record.outputs
    for name, aside in _SET_ASIDE.items():
        del listed[name]
        if aside in listed:
            shutil.copyfile(result.path(aside), outputs.file(name, _MEANINGS[name]))
            del listed[aside]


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
