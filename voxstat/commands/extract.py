"""`voxstat extract`: each image's measures in the clusters or regions, as one table."""

from pathlib import Path
from typing import Any

from voxstat.declarations import flag
from voxstat.errors import InputError, counted
from voxstat.findings.extraction import extracted
from voxstat.findings.from_table import extracted_from_table, open_table_images
from voxstat.io.files import identity, make_folder, write_columns
from voxstat.options.results import Extraction, TableImages
from voxstat.results.stored import StoredResult


def write_extracted(asked: Extraction, images: TableImages) -> None:
    is_table = asked.source.is_file() or (images.images and not asked.source.is_dir())
    columns = (_of_table if is_table else _of_result)(asked, images)
    make_folder(asked.out.parent)
    write_columns(asked.out, columns)
    rows = counted(len(columns["id"]), "row")
    asked.log().say(f"Wrote {asked.out}: {rows} and {len(columns):,} columns.")


def _of_result(asked: Extraction, images: TableImages) -> dict[str, Any]:
    result = StoredResult(asked.source)
    if given := [name for name, value in vars(images).items() if value]:
        raise InputError(
            f"The images of a result are read as its run read them. Drop {flag(given[0])}, or give "
            "the table in place of the result."
        )
    run = result.record
    needed = [result.folder / name for name in run.outputs]
    _check_out(asked, needed + [Path(entry.path) for entry in run.inputs.values()])
    atlas = asked.atlas, asked.atlas_names
    log = result.log(asked.quiet, asked.accept)
    return extracted(result, asked.test, *atlas, asked.measures, asked.images_root, log)


def _of_table(asked: Extraction, reading: TableImages) -> dict[str, Any]:
    log = asked.log()
    if asked.test or asked.images_root:
        raise InputError(
            "--test and --images-root apply to a result folder. Drop them for a table."
        )
    table, images, index = open_table_images(asked.source, reading, log)
    if not asked.atlas:
        raise InputError("Give the regions to average in as --atlas: a label image, or a mask.")
    _check_out(asked, [asked.source])
    atlas = asked.atlas, asked.atlas_names
    return extracted_from_table(table, images, index, *atlas, asked.measures, log)


def _check_out(asked: Extraction, needed: list[Path]) -> None:
    out = asked.out
    if out.suffix.lower() not in (".tsv", ".txt") or out.is_dir():
        raise InputError(f"The table is separated by tabs. Give a file FILE.tsv, not {out}.")
    if not out.exists():
        return
    if identity(out) in map(identity, [*needed, *filter(None, [asked.atlas, asked.atlas_names])]):
        raise InputError(f"{out} is an input or part of the result. Choose another name.")
    if not asked.overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
