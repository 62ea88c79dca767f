"""`voxstat prepare`, stage by stage."""

import contextlib
import re
import shlex
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from voxstat.commands.prepare import group as group_maps
from voxstat.commands.prepare.agreement import find_agreement, warn_of_disagreement
from voxstat.commands.prepare.folder import TABLE_FILE, PreparedFolder
from voxstat.commands.prepare.group import Group
from voxstat.commands.prepare.scans import NativeCohort, Sources, open_cohort
from voxstat.commands.prepare.table import prepared_table
from voxstat.commands.prepare.warping import WarpedScan, Warping
from voxstat.compiled import tell_of_compiling
from voxstat.errors import InputError, listing, raise_all
from voxstat.execution.dask_cluster import connected
from voxstat.execution.resources import Budget, check_disk
from voxstat.execution.workers import Workers
from voxstat.io.files import make_folder, removed_if_left_empty, write_text, write_tsv
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.messages import Log
from voxstat.report.checks_page import CheckedScan, checks_page
from voxstat.resampling.averaging import Averaging
from voxstat.resampling.moving import Destination, resampling_bytes
from voxstat.resampling.transforms import TransformFiles
from voxstat.results.folder import locked
from voxstat.results.stored import SCANS_FILE
from voxstat.study.sources import briefly
from voxstat.study.tilts import warn_of_tilted_images
from voxstat.tables.writing import write_table

PAGE_FILE = "checks.html"
_BRAIN_FRACTION = 0.3  # of a template's grid
_LEAST_COMMON = 0.7  # of the voxels that most scans cover
_MOST_LACKING = 0.15  # of those, in one scan
_MOST_FOLDED = 0.001  # of a scan's voxels; good warps fold a little too
_REMEDY_FOR_TILTS = (
    "Check that they have their own affines, and that their b-vectors followed any oblique slices "
    "and motion correction."
)


@dataclass(frozen=True, kw_only=True)
class Running:
    """The options that change no image."""

    table: Path
    out: Path
    drop_incomplete: bool = False
    jobs: int | None = None
    memory: str | None = None
    scheduler: str | None = None
    resume: bool = False
    overwrite: bool = False
    quiet: bool = False


def run_prepare(
    running: Running,
    sources: Sources,
    reading: Averaging,
    types: TransformFiles,
    destination: Destination,
) -> None:
    """`reading` and `types` hold the options that all rows share."""
    if not (sources.warp or destination.like):
        raise InputError("Say where the scans should go: give --warp, or the template as --like.")
    types.check(has_warp=bool(sources.warp), has_affine=bool(sources.affine))
    log = Log(running.quiet)
    tell_of_compiling(log.say)
    workers = Workers(Budget.of(running.memory, running.jobs), log)
    cohort = open_cohort(
        running.table, sources, reading, types, destination, running.drop_incomplete, log
    )
    with threadpool_limits(1), removed_if_left_empty(running.out):
        make_folder(running.out)
        with locked(running.out, log):
            folder = PreparedFolder(running.out, running.resume, running.overwrite)
            names = [TABLE_FILE, SCANS_FILE, PAGE_FILE, *group_maps.planned_files(cohort.kind)]
            inputs = [path for scan in cohort.scans for path in scan.inputs]
            inputs += filter(None, [running.table, destination.like])
            folder.begin(names + [scan.output for scan in cohort.scans], inputs)
            warping = Warping(cohort.grid, cohort.kind, destination, folder.work)
            scans = _warp_all(cohort, warping, folder, running.scheduler, workers)
            _check_all(cohort, scans, folder.staging, workers)
            table, column = prepared_table(cohort, sources, folder.path)
            write_table(folder.staging / TABLE_FILE, table)
            images = {
                scan.output: (warped.checkpoint.name, warped.path)
                for scan, warped in zip(cohort.scans, scans, strict=True)
            }
            folder.publish(images, _record(cohort, sources, destination, log))
    log.say(f"Wrote {len(scans)} images on {cohort.grid}, with {len(log.warnings)} warning(s).")
    log.say(
        f"Open {running.out / PAGE_FILE}, and go on with:\n  {_fit_command(cohort, column, folder)}"
    )


def _warp_all(
    cohort: NativeCohort,
    warping: Warping,
    folder: PreparedFolder,
    scheduler: str | None,
    workers: Workers,
) -> list[WarpedScan]:
    scans = cohort.scans
    jobs = workers.budget.allocate(resampling_bytes(cohort.grid, scans[0].file)).workers
    fingerprints = workers.map("Checksums", Warping.fingerprint, warping, scans, jobs)
    warped = []
    pending = []
    for scan, fingerprint in zip(scans, fingerprints, strict=True):
        path = warping.staged(fingerprint)
        checkpoint = warping.checkpoint(fingerprint)
        if checkpoint.exists() and not path.exists():
            path = folder.finished_image(scan.output, fingerprint) or path
        if not (checkpoint.exists() and path.exists()):
            pending.append((scan, fingerprint))
        warped.append(WarpedScan(scan.name, path, checkpoint))
    if len(pending) < len(scans):
        workers.log.say(f"{len(scans) - len(pending)} of {len(scans)} scans are already warped.")
    each = 4 * cohort.grid.size * (_BRAIN_FRACTION * cohort.kind.components)
    check_disk({folder.path: len(pending) * each})

    with contextlib.ExitStack() as stack:
        if scheduler and pending:
            inputs = [path for scan, _ in pending for path in scan.inputs]
            cluster = connected(scheduler, jobs, folder.work, inputs, workers.log)
            workers.cluster = stack.enter_context(cluster)
        problems = workers.map("Warping", Warping.warp, warping, pending, jobs)
    if refused := briefly(list(filter(None, problems)), len(scans)):
        raise_all([*refused[:-1], f"{refused[-1]} Then add --resume, which keeps the other scans."])
    return warped


def _check_all(
    cohort: NativeCohort, scans: list[WarpedScan], folder: Path, workers: Workers
) -> None:
    """Write the group's maps, the table of scans and the page, and warn of what they show."""
    log = workers.log
    names = [scan.name for scan in scans]
    counts = [scan.counts for scan in scans]
    columns: dict[str, Any] = {"id": names, "image": [scan.output for scan in cohort.scans]}
    columns |= {key: [own[key] for own in counts] for key in counts[0]}
    _repeat_messages(names, [scan.warnings for scan in scans], log.warn)
    _repeat_messages(names, [scan.notes for scan in scans], log.note)
    _report_folds(columns, log)
    agreement = find_agreement([scan.samples for scan in scans])
    warn_of_disagreement(agreement, names, bool(cohort.kind.measuring.anisotropy), log)
    columns |= {"correlation": agreement.warped, "correlation_unwarped": agreement.unwarped}

    group = Group(cohort.kind, cohort.grid, scans)
    _warn_of_little_in_common(group, scans, log)
    workers.map("Averaging", Group.add, group, scans, jobs=1, here=True)
    if tilts := group.tilts():
        warn_of_tilted_images(tilts, names, log, _REMEDY_FOR_TILTS)
        columns["rotation"] = tilts.degrees
    mean_picture, outline = group.write_maps(folder)
    columns["problem"] = agreement.verdicts()
    write_tsv(folder / SCANS_FILE, list(columns), zip(*columns.values(), strict=True))

    checked = [
        CheckedScan(
            row={key: values[row] for key, values in columns.items()},
            messages=scan.warnings + scan.notes,
            picture=picture,
        )
        for row, (scan, picture) in enumerate(zip(scans, group.pictures, strict=True))
    ]
    page = checks_page(checked, group.strip, mean_picture, outline, cohort.kind, log.warnings)
    write_text(folder / PAGE_FILE, page)


def _repeat_messages(
    names: list[str], messages: list[list[str]], tell: Callable[[str], None]
) -> None:
    """Once for all the scans whose messages differ only in numbers and paths."""
    alike = defaultdict(list)
    for name, own in zip(names, messages, strict=True):
        for message in own:
            alike[re.sub(r"\S*[\d/]\S*", "", message)].append((name, message))
    for (name, message), *others in alike.values():
        more = f" Likewise for {len(others):,} more; see {PAGE_FILE}." if others else ""
        tell(f"{name}: {message}{more}")


def _report_folds(columns: dict[str, Any], log: Log) -> None:
    folded = np.array(columns["folded"])
    if not folded.any():
        return
    rows = [row for row in np.argsort(-folded, kind="stable")[:3] if folded[row]]
    worst = listing(f"{columns['id'][row]} ({folded[row]:,})" for row in rows)
    tell = log.warn if np.any(folded > _MOST_FOLDED * np.array(columns["voxels"])) else log.note
    tell(f"The warps fold at {folded.sum():,} voxels, which are left empty. Most in {worst}.")


def _warn_of_little_in_common(group: Group, scans: list[WarpedScan], log: Log) -> None:
    common = len(group.common) / len(group.shown)
    lacking = [np.mean(~scan.covered(group.grid)[group.shown]) for scan in scans]
    if common >= _LEAST_COMMON and max(lacking) <= _MOST_LACKING:
        return
    rows = np.argsort(lacking)[::-1][:3]
    worst = listing(f"{scans[row].name} ({lacking[row]:.0%})" for row in rows)
    log.warn(
        f"Only {common:.0%} of the voxels that most scans cover are in all of them, and so in the "
        f"masks. Most is lacking in {worst}. Leave such scans out, or threshold "
        f"coverage{OUTPUT_SUFFIX} for a mask and fit with --max-missing."
    )


def _record(
    cohort: NativeCohort, sources: Sources, destination: Destination, log: Log
) -> dict[str, Any]:
    warp_types = {scan.transform.kind.name for scan in cohort.scans if scan.transform.kind}
    return {
        "table": cohort.table.source,
        "sources": sources.given,
        "type": cohort.kind.name,
        "warp_types": sorted(warp_types),
        "reorient": destination.rule(cohort.kind, has_warp=bool(sources.warp)),
        "warnings": log.warnings,
        "notes": log.notes,
    }


def _fit_command(cohort: NativeCohort, column: str, folder: PreparedFolder) -> str:
    mask = "mask_wm" if cohort.kind.measuring.anisotropy else "mask"
    name = column if column.isidentifier() else f"`{column}`"
    words = ["voxstat", "fit", folder.path / TABLE_FILE, "--formula", f"{name} ~ TERMS"]
    words += ["--type", cohort.kind.name, "--mask", folder.path / f"{mask}{OUTPUT_SUFFIX}"]
    if directions := cohort.scans[0].asked.directions:
        words += ["--directions", directions]
    if cohort.scans[0].asked.keep_zeros:
        words.append("--keep-zeros")
    return shlex.join(map(str, [*words, "-o", "results"]))
