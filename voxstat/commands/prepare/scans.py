"""Each row's files, found and checked by their headers."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from voxstat.errors import InputError, listing, raise_all
from voxstat.io.components import paths_of
from voxstat.io.conventions import TYPES, image_type
from voxstat.io.conventions.base import ImageType
from voxstat.io.files import numbered_slugs
from voxstat.io.grid import Grid
from voxstat.io.images import OUTPUT_SUFFIX, ImageFile, detached_values
from voxstat.io.masks import read_mask_on
from voxstat.messages import Log
from voxstat.resampling.averaging import Averaging, open_input
from voxstat.resampling.moving import Destination, plan_resampling
from voxstat.resampling.transforms import Transform, TransformFiles
from voxstat.study.rows import FEWEST_ROWS, complete_rows
from voxstat.study.sources import (
    briefly,
    is_stack,
    path_of_row,
    repeated_files,
    source_columns,
    usual_grid,
)
from voxstat.study.study import row_names
from voxstat.tables.reading import read_table
from voxstat.tables.table import Table

IMAGES_FOLDER = "images"


@dataclass(frozen=True, kw_only=True)
class Sources:
    """Where each row's files are: a column's name, or a pattern with {columns}."""

    images: str
    warp: str | None = None
    affine: str | None = None
    mask: str | None = None

    @property
    def given(self) -> dict[str, str]:
        return {role: source for role, source in vars(self).items() if source}


@dataclass(frozen=True, eq=False)
class Scan:
    name: str  # for messages
    output: str  # its file, within the folder
    asked: Averaging
    file: ImageFile
    kind: ImageType
    transform: Transform
    grid: Grid  # the template's, as its own transform gives it

    @property
    def inputs(self) -> list[Path]:
        """Every file that its output depends on."""
        files = self.transform.files
        images = [*paths_of(self.file), *filter(None, [files.warp, self.asked.mask])]
        others = [*map(detached_values, images), files.affine, self.asked.directions]
        if self.kind.sidecar:
            others.append(self.kind.sidecar.path)
        return [*images, *filter(None, others)]


@dataclass(frozen=True, eq=False)
class NativeCohort:
    table: Table  # the rows used
    paths: dict[str, list[Path]]  # by the role in `Sources`
    scans: list[Scan]
    grid: Grid

    @property
    def kind(self) -> ImageType:
        """What is written: the type in its own axes and basis, so that it needs no --axes."""
        read = self.scans[0].kind
        plain = replace(TYPES[read.name], components=read.components, options=read.options)
        return plain.stored_as


def open_cohort(
    table_path: Path,
    sources: Sources,
    reading: Averaging,
    types: TransformFiles,
    destination: Destination,
    drop_incomplete: bool,
    log: Log,
) -> NativeCohort:
    """`reading` and `types` hold the options that all rows share."""
    kind = image_type(reading.type)
    kind.space  # noqa: B018  (refuses a type that `fit` could not read)
    destination.check(kind)
    table = read_table(table_path, _columns(sources), log)
    _check_table(table, sources)
    table = table.select(complete_rows(table, _columns(sources), drop_incomplete, log))
    paths = {
        role: _paths(source, kind if role == "images" else TYPES["scalar"], table)
        for role, source in sources.given.items()
    }
    ids = row_names(table)
    counts = Counter(ids)
    scans = {}
    problems = []
    for row, stem in enumerate(numbered_slugs(ids)):
        own = {role: of_rows[row] for role, of_rows in paths.items()}
        name = f"{ids[row]} (line {table.lines[row]})" if counts[ids[row]] > 1 else ids[row]
        try:
            asked = replace(reading, image=own["images"], mask=own.get("mask"))
            file, matched = open_input(asked)
            if asked.mask:
                read_mask_on(asked.mask, file)
            files = replace(types, warp=own.get("warp"), affine=own.get("affine"))
            transform, grid = plan_resampling(file, files, destination, log)
        except InputError as error:
            problems.append(f"{table.source}, {table.where([row])}: {error}")
            continue
        output = f"{IMAGES_FOLDER}/{stem}{OUTPUT_SUFFIX}"
        scans[row] = Scan(name, output, asked, file, matched, transform, grid)
    repeated = repeated_files({row: scan.file for row, scan in scans.items()}, table)
    raise_all(briefly(problems, len(table)) + briefly(repeated, len(table)))
    opened = list(scans.values())
    _check_components(opened)
    _check_template(opened)
    return NativeCohort(table, paths, opened, usual_grid([scan.grid for scan in opened])[0])


def is_column(source: str) -> bool:
    return is_stack(source)  # it has no {field}


def _columns(sources: Sources) -> list[str]:
    return [
        column
        for source in sources.given.values()
        for column in source_columns(source, None if is_column(source) else source)
    ]


def _check_table(table: Table, sources: Sources) -> None:
    if len(table) < FEWEST_ROWS:
        raise InputError(
            f"{table.source} has fewer than {FEWEST_ROWS} rows, too few to check the scans against "
            "each other. To try one scan, use 'voxstat resample'."
        )
    for role, source in sources.given.items():
        if is_column(source) and not table.find(source) and os.path.lexists(source):
            raise InputError(
                f"--{role} {source} is one file, but each row needs its own. Give a column of "
                "paths, or a pattern with a column's name in braces."
            )


def _paths(source: str, kind: ImageType, table: Table) -> list[Path]:
    pattern = None if is_column(source) else source
    return [path_of_row(source, pattern, kind, table, row) for row in range(len(table))]


def _check_components(scans: list[Scan]) -> None:
    usual = Counter(scan.file.components for scan in scans).most_common(1)[0][0]
    if odd := [scan.name for scan in scans if scan.file.components != usual]:
        raise InputError(
            f"The images of {listing(odd)} do not have {usual} volumes, as most do. Process all "
            "subjects alike."
        )


def _check_template(scans: list[Scan]) -> None:
    """Warps to one template all lie on its grid. An inverse usually lies on its scan's."""
    warps = {scan: scan.transform.warp for scan in scans if scan.transform.warp}
    if not warps:
        return
    grid, _ = usual_grid([warp.grid for warp in warps.values()])
    odd = {scan: warp for scan, warp in warps.items() if grid.mismatch(warp.grid)}
    on_own_grid = [scan for scan, warp in warps.items() if not scan.file.grid.mismatch(warp.grid)]
    remedy = "Give the warp that takes the scan to the template."
    if len(odd) > len(warps) / 2 and len(on_own_grid) == len(warps):
        raise InputError(f"Each warp lies on its scan's grid, so it points the wrong way. {remedy}")
    problems = []
    for scan, warp in odd.items():
        cause = "Was it made for another template? Register all scans to one."
        if scan in on_own_grid:
            cause = f"It lies on the grid of its scan, so it points the wrong way. {remedy}"
        problems.append(
            f"The warp of {scan.name}, {warp.path}, is not on the others' grid ({grid}). {cause}"
        )
    raise_all(briefly(problems, len(scans)))
