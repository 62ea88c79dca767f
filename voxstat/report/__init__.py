"""report.html and its figures, drawn from a result folder alone."""

import contextlib
import os
from pathlib import Path

from voxstat.errors import InputError
from voxstat.io.files import atomic, write_text, write_tsv
from voxstat.messages import Log
from voxstat.report.figure_files import figure_files, is_figure
from voxstat.report.finding_rows import HEADER, as_cells, finding_rows
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import summary_lines
from voxstat.report.terminal import finding_lines
from voxstat.results.stored import FINDINGS_FILE, StoredResult, amend_record, read_record

REPORT_FILE = "report.html"


def is_drawn(name: str) -> bool:
    """Whether an output is one that can be made again from the others."""
    return name in (REPORT_FILE, FINDINGS_FILE) or is_figure(name)


def is_report_whole(folder: Path) -> bool:
    drawn = filter(is_drawn, read_record(folder).outputs)
    return all((folder / name).exists() for name in (REPORT_FILE, *drawn))


def write_findings(folder: Path, log: Log) -> None:
    """The table of the first screen, for a run with voxelwise tests."""
    result = ReportedResult(folder)
    run = result.record
    path = folder / FINDINGS_FILE
    if not run.tests:
        return
    if os.path.lexists(path) and FINDINGS_FILE not in run.outputs:
        log.warn(f"{path} was not written by voxstat, and is kept. Move it away to get voxstat's.")
        return
    try:
        rows = [as_cells(row) for row in finding_rows(result)]
    except Exception as error:  # the maps are complete, and the report says what it lacks
        cause = str(error) if isinstance(error, InputError) else repr(error)
        log.warn(f"{FINDINGS_FILE} could not be written: {cause}")
        path.unlink(missing_ok=True)
        return
    run.outputs[FINDINGS_FILE] = "The findings of all tests: where, what, how much and how sure"
    amend_record(folder, run)
    write_tsv(path, HEADER, rows)


def write_report(folder: Path, log: Log, background: Path | None = None) -> None:
    """Write or replace the report. Without `background`, that of the run is used."""
    run = StoredResult(folder).record
    outputs = run.outputs
    path = folder / REPORT_FILE
    if os.path.lexists(path) and REPORT_FILE not in outputs:
        raise InputError(f"{path} was not written by voxstat and would be replaced. Move it away.")
    from voxstat.report.page import render  # slow to import, and not every run draws

    page, pictures = render(folder, log, background)
    figures, stale = figure_files(folder, pictures, outputs, log)
    for name in stale:
        (folder / name).unlink(missing_ok=True)
        del outputs[name]
    # Listed first, so that an interruption never leaves a file that looks like the user's.
    outputs[REPORT_FILE] = "The findings, diagnostics and methods, in one page"
    outputs |= {figure.name: figure.caption for figure in figures}
    amend_record(folder, run)
    write_text(path, page)
    for figure in figures:
        (folder / figure.name).parent.mkdir(exist_ok=True)
        with atomic(folder / figure.name) as partial:
            partial.write_bytes(figure.content)


def summary_text(folder: Path, to_open: str) -> str:
    """The end of a command in the terminal."""
    result = ReportedResult(folder)
    lines = [*summary_lines(result.record), "", f"Open {folder / to_open}"]
    with contextlib.suppress(Exception):  # `write_findings` has warned of the same failure
        if findings := finding_lines(result):
            lines += ["", *findings]
    return "\n".join(lines)
