"""report.html and its figures, drawn from a result folder alone."""

import contextlib
import os
from pathlib import Path

from voxstat.errors import InputError
from voxstat.io.files import atomic, write_text
from voxstat.messages import Log
from voxstat.report.effects import joint_changes
from voxstat.report.figure_files import figure_files, is_figure
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import summary_lines
from voxstat.results.stored import StoredResult, amend_record, read_record

REPORT_FILE = "report.html"


def is_drawn(name: str) -> bool:
    """Whether an output is one that `write_report` can make again."""
    return name == REPORT_FILE or is_figure(name)


def is_report_whole(folder: Path) -> bool:
    figures = filter(is_figure, read_record(folder).outputs)
    return all((folder / name).exists() for name in (REPORT_FILE, *figures))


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
    changes: dict[str, str] = {}
    with contextlib.suppress(InputError):  # a lost table has had its message
        for test in result.record.tests:
            changes |= joint_changes(result, test)
    return "\n".join([*summary_lines(result.record, changes), "", f"Open {folder / to_open}"])
