"""The pages, figures and table of findings, drawn from a result folder alone."""

import contextlib
import os
from pathlib import Path

from msgspec import structs

from voxstat.errors import InputError
from voxstat.io.files import write_tsv
from voxstat.messages import Log
from voxstat.report.elements import Picture
from voxstat.report.figure_files import figure_files, is_figure
from voxstat.report.finding_rows import HEADER, as_cells, finding_rows
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import summary_lines
from voxstat.report.terminal import finding_lines
from voxstat.results.outputs import Outputs
from voxstat.results.publishing import Publication
from voxstat.results.record import Run
from voxstat.results.stored import CHECKS_FILE, FINDINGS_FILE, write_record

REPORT_FILE = "report.html"
PAGES = {
    REPORT_FILE: "The findings, diagnostics and methods, in one page",
    CHECKS_FILE: "The diagnostics that name or show single scans, all messages, and the command",
}

Drawn = tuple[dict[str, str], list[Picture]]  # the pages by name, and the figures


def is_drawn(name: str) -> bool:
    """Whether an output is one that can be made again from the others."""
    return name in (*PAGES, FINDINGS_FILE) or is_figure(name)


def is_report_whole(folder: Path, run: Run) -> bool:
    return all((folder / name).exists() for name in (*PAGES, *filter(is_drawn, run.outputs)))


def staged_result(publication: Publication, run: Run) -> ReportedResult:
    """The result as it will be once published, less all that is drawn from it."""
    outputs = {name: meaning for name, meaning in run.outputs.items() if not is_drawn(name)}
    write_record(publication.staging, structs.replace(run, outputs=outputs))
    return ReportedResult(publication.folder, publication.staging)


def stage_findings(result: ReportedResult, publication: Publication, log: Log) -> None:
    """Add the table of the first screen to a staged result, if it has voxelwise tests."""
    path = result.folder / FINDINGS_FILE
    if not result.tests:
        return
    if os.path.lexists(path) and FINDINGS_FILE not in publication.own:
        log.warn(f"{path} was not written by voxstat, and is kept. Move it away to get voxstat's.")
        return
    try:
        rows = [as_cells(row) for row in finding_rows(result)]
    except Exception as error:  # the maps are complete, and the report says what it lacks
        cause = str(error) if isinstance(error, InputError) else repr(error)
        log.warn(f"{FINDINGS_FILE} could not be written: {cause}")
        return
    outputs = Outputs(publication.staging, result.record.outputs)
    meaning = "The findings of all tests: where, what, how much and how sure"
    write_tsv(outputs.file(FINDINGS_FILE, meaning), HEADER, rows)


def draw_report(result: ReportedResult, log: Log, background: Path | None = None) -> Drawn:
    """Without `background`, that of the run is used."""
    from voxstat.report.page import render_pages  # slow to import, and not every run draws

    return render_pages(result, log, background)


def stage_report(drawn: Drawn, result: ReportedResult, publication: Publication, log: Log) -> None:
    """Add the pages and figures to a staged result."""
    pages, pictures = drawn
    outputs = Outputs(publication.staging, result.record.outputs)
    for name, page in pages.items():
        outputs.file(name, PAGES[name]).write_text(page, encoding="utf-8")
    for figure in figure_files(result.folder, pictures, publication.own, log):
        outputs.file(figure.name, figure.caption).write_bytes(figure.content)


def summary_text(folder: Path, to_open: str) -> str:
    """The end of a command in the terminal."""
    result = ReportedResult(folder)
    lines = [*summary_lines(result.record), "", f"Open {folder / to_open}"]
    with contextlib.suppress(Exception):  # `stage_findings` has warned of the same failure
        if findings := finding_lines(result):
            lines += ["", *findings]
    return "\n".join(lines)
