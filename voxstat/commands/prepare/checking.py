"""The checks of a warped cohort: its maps, its table of scans, its page and its warnings."""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.commands.prepare.agreement import (
    FOREIGN,
    POOR,
    REVERSED,
    find_agreement,
    warn_of_disagreement,
    warn_of_reversed_chains,
)
from voxstat.commands.prepare.group import Group
from voxstat.commands.prepare.scans import NativeCohort
from voxstat.commands.prepare.warping import WarpedScan
from voxstat.errors import counted, listing
from voxstat.execution.workers import Workers
from voxstat.io.files import write_text, write_tsv
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.io.parts.repair import ROUTINE_FOLDS
from voxstat.messages import Log
from voxstat.report.checks_page import CheckedScan, checks_page
from voxstat.results.stored import SCANS_FILE
from voxstat.study.tilts import warn_of_tilted_images

PAGE_FILE = "checks.html"

_LEAST_COMMON = 0.7  # of the voxels that most scans cover

_MOST_LACKING = 0.15  # of those, in one scan


_REMEDY_FOR_TILTS = (
    "Check that they have their own affines, and that their b-vectors followed any oblique slices "
    "and motion correction."
)


def check_all(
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
    folding = _report_folds(columns, log)
    agreement = find_agreement([scan.samples for scan in scans])
    warn_of_disagreement(agreement, names, bool(cohort.kind.measuring.anisotropy), log)
    if all(len(scan.in_reverse) for scan in scans):
        warn_of_reversed_chains(agreement, [scan.in_reverse for scan in scans], log)
    columns |= {"correlation": agreement.warped, "correlation_unwarped": agreement.unwarped}

    group = Group(cohort.kind, cohort.grid, scans)
    lacking = _warn_of_little_in_common(cohort, group, scans, log)
    workers.map("Averaging", Group.add, group, scans, jobs=1, here=True)
    turned = []
    if tilts := group.tilts():
        turned = warn_of_tilted_images(tilts, names, log, _REMEDY_FOR_TILTS)
        columns["rotation"] = tilts.degrees
    mean_picture, outline = group.write_maps(folder)
    verdicts = np.array(agreement.verdicts())
    # The gravest first.
    problems = {
        "wrong axes": np.array([scan.has_wrong_axes for scan in scans]),
        REVERSED: verdicts == REVERSED,
        FOREIGN: verdicts == FOREIGN,
        POOR: verdicts == POOR,
        "fibres turned": np.isin(range(len(scans)), turned),
        "little coverage": lacking,
        "warp folds": folding,
    }
    gravity = np.argmax([*problems.values(), np.ones(len(scans), dtype=bool)], axis=0)
    columns["problem"] = [[*problems, ""][place] for place in gravity]
    write_tsv(folder / SCANS_FILE, list(columns), zip(*columns.values(), strict=True))

    checked = [
        CheckedScan(
            row={key: values[row] for key, values in columns.items()},
            messages=scan.warnings + scan.notes,
            picture=picture,
        )
        for row, (scan, picture) in enumerate(zip(scans, group.pictures, strict=True))
    ]
    without_warnings = np.array([not scan.warnings for scan in scans])
    checked = [checked[row] for row in np.lexsort((agreement.warped, without_warnings, gravity))]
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


def _report_folds(columns: dict[str, Any], log: Log) -> Array:
    """Returns flags of the scans whose warps fold more than good ones do."""
    folded = np.array(columns["folded"])
    too_many = folded > ROUTINE_FOLDS * np.array(columns["voxels"])
    if folded.any():
        rows = [row for row in np.argsort(-folded, kind="stable")[:3] if folded[row]]
        worst = listing(f"{columns['id'][row]} ({folded[row]:,})" for row in rows)
        tell = log.warn if too_many.any() else log.note
        tell(f"The warps fold at {counted(folded.sum(), 'voxel')}, left empty. Most in {worst}.")
    return too_many


def _warn_of_little_in_common(
    cohort: NativeCohort, group: Group, scans: list[WarpedScan], log: Log
) -> Array:
    """Returns flags of the scans that lack much."""
    common = len(group.common) / len(group.shown)
    lacking = np.array([np.mean(~scan.accounted_for(group.grid)[group.shown]) for scan in scans])
    if common >= _LEAST_COMMON and max(lacking) <= _MOST_LACKING:
        return lacking > _MOST_LACKING
    if not common:
        cause = "Check that each scan has all its transforms, such as the affine before a warp."
        if cohort.scans[0].asked.mask:
            cause = f"--mask names the voxels to keep; give lesions to --exclude. {cause}"
        log.warn(f"No voxel has data in all scans, so the masks are empty. {cause}")
        return lacking > _MOST_LACKING
    rows = np.argsort(lacking)[::-1][:3]
    worst = listing(f"{scans[row].name} ({lacking[row]:.0%})" for row in rows)
    log.warn(
        f"Only {common:.0%} of the voxels that most scans cover are in all of them, and so in the "
        f"masks. Most is lacking in {worst}. Leave such scans out, or threshold "
        f"coverage{OUTPUT_SUFFIX} for a mask and fit with --max-missing."
    )
    return lacking > _MOST_LACKING
