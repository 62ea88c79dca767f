"""report.html, drawn from a result folder alone."""

import html
from pathlib import Path

from voxstat.io.files import write_json, write_text
from voxstat.io.log import Log
from voxstat.io.results import RUN_FILE, Result
from voxstat.report.summary import summary_lines

REPORT_FILE = "report.html"


def write_report(folder: Path, log: Log, background: Path | None = None) -> None:
    result = Result(folder)
    page = "<pre>" + html.escape("\n".join(summary_lines(result.run))) + "</pre>"
    result.run["outputs"][REPORT_FILE] = "The findings, diagnostics and methods, in one page"
    write_json(folder / RUN_FILE, result.run)
    write_text(folder / REPORT_FILE, page)
