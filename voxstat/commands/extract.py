"""`voxstat extract`: each image's measures in the clusters or regions, as one table."""

from pathlib import Path

from voxstat.errors import InputError
from voxstat.findings.extraction import extracted
from voxstat.io.files import identity, make_folder, write_columns
from voxstat.messages import Log
from voxstat.results.stored import StoredResult


def write_extracted(
    results: Path,
    out: Path,
    test: str | None,
    atlas: Path | None,
    atlas_names: Path | None,
    measures: str | None,
    overwrite: bool,
) -> None:
    log = Log()
    result = StoredResult(results)
    _check_out(out, overwrite, result, [atlas, atlas_names])
    asked = tuple(dict.fromkeys((measures or "").lower().replace(",", " ").split()))
    columns = extracted(result, test, atlas, atlas_names, asked, log)
    make_folder(out.parent)
    write_columns(out, columns)
    log.say(f"Wrote {out}: {len(columns['id']):,} rows and {len(columns):,} columns.")


def _check_out(out: Path, overwrite: bool, result: StoredResult, given: list[Path | None]) -> None:
    if out.suffix.lower() not in (".tsv", ".txt") or out.is_dir():
        raise InputError(f"The table is separated by tabs. Give a file FILE.tsv, not {out}.")
    if not out.exists():
        return
    run = result.record
    needed = [*filter(None, given), *(result.folder / name for name in run.outputs)]
    needed += [Path(entry.path) for entry in run.inputs.values()]
    if identity(out) in map(identity, needed):
        raise InputError(f"{out} is an input or part of the result. Choose another name.")
    if not overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
