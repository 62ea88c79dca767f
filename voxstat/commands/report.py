"""`voxstat report`: the report of a finished fit, drawn again."""

from voxstat.errors import InputError
from voxstat.findings.retabulating import retabulate
from voxstat.io.files import make_folder
from voxstat.messages import Log
from voxstat.options.results import Rewriting
from voxstat.report import REPORT_FILE, summary_text, write_findings, write_report
from voxstat.results.folder import locked
from voxstat.results.integrity import REMEDY, fault
from voxstat.results.stored import PEAKS_FILE, StoredResult


def rewrite_report(asked: Rewriting) -> None:
    results, alpha, atlas = asked.results, asked.alpha, asked.atlas
    if asked.atlas_names and not atlas:
        raise InputError("--atlas-names needs --atlas.")
    if asked.images_root and not (alpha or atlas):
        raise InputError("Only --alpha and --atlas need the run's images. Drop --images-root.")
    result = StoredResult(results)
    log = result.log(asked.quiet, asked.accept)
    _check_files(result, log)
    make_folder(results)  # refuses a folder that cannot be written
    with locked(results, log):
        if alpha or atlas:
            retabulate(result, alpha, atlas, asked.atlas_names, asked.images_root, log)
        write_findings(results, log)
        write_report(results, log, asked.background)
    log.say(summary_text(results, REPORT_FILE))


def _check_files(result: StoredResult, log: Log) -> None:
    """A file may have been removed on purpose, and the report says so if it needs that one."""
    for name in result.record.outputs:
        problem = (result.folder / name).exists() and fault(result.folder, result.record, name)
        if problem and name == PEAKS_FILE:
            raise InputError(f"{problem}. {REMEDY}")
        if problem:
            log.warn(f"{problem}, though the report can do without it. {REMEDY}")
