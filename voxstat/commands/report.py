"""`voxstat report`: the report of a finished fit, drawn again."""

from pathlib import Path

from voxstat.errors import InputError
from voxstat.findings.retabulating import retabulate
from voxstat.io.files import make_folder
from voxstat.messages import Log
from voxstat.report import REPORT_FILE, summary_text, write_findings, write_report
from voxstat.results.folder import locked
from voxstat.results.integrity import REMEDY, fault
from voxstat.results.stored import PEAKS_FILE, StoredResult


def rewrite_report(
    results: Path,
    background: Path | None,
    alpha: float | None = None,
    atlas: Path | None = None,
    atlas_names: Path | None = None,
    images_root: Path | None = None,
) -> None:
    if atlas_names and not atlas:
        raise InputError("--atlas-names needs --atlas.")
    if images_root and not (alpha or atlas):
        raise InputError("Only --alpha and --atlas need the run's images. Drop --images-root.")
    log = Log()
    result = StoredResult(results)
    _check_files(result, log)
    make_folder(results)  # refuses a folder that cannot be written
    with locked(results, log):
        if alpha or atlas:
            retabulate(result, alpha, atlas, atlas_names, images_root, log)
        write_findings(results, log)
        write_report(results, log, background)
    log.say(summary_text(results, REPORT_FILE))


def _check_files(result: StoredResult, log: Log) -> None:
    """A file may have been removed on purpose, and the report says so if it needs that one."""
    for name in result.record.outputs:
        problem = (result.folder / name).exists() and fault(result.folder, result.record, name)
        if problem and name == PEAKS_FILE:
            raise InputError(f"{problem}. {REMEDY}")
        if problem:
            log.warn(f"{problem}, though the report can do without it. {REMEDY}")
