"""The first findings as plain lines, for the terminal and for notebooks."""

from voxstat.report import places
from voxstat.report.finding_rows import FIRST_ROWS, FindingRow, finding_rows
from voxstat.report.formatting import p_text
from voxstat.report.reported_result import ReportedResult
from voxstat.results.stored import FINDINGS_FILE


def finding_lines(result: ReportedResult) -> list[str]:
    if not (rows := finding_rows(result)):
        return []
    which = f"The first {FIRST_ROWS} of {len(rows):,} findings" if rows[FIRST_ROWS:] else "Findings"
    lines = [f"{which} ({FINDINGS_FILE}), with 95% intervals that are optimistic:"]
    for number, row in enumerate(rows[:FIRST_ROWS], 1):
        lines += _lines(result, row, number)
    return lines


def _lines(result: ReportedResult, row: FindingRow, number: int) -> list[str]:
    said = row.statement
    also = f"; {said.also}" if said.also else ""
    extent, _ = places.extent(result, len(row.place.voxels))
    evidence = f"corrected p = {p_text(row.p)} in the test of {row.tested}"
    if row.joint_p is not None:
        evidence += f"; joint p = {p_text(row.joint_p)}"
    return [
        f"{number}. {said.what}: {said.how_much}{also}.",
        f"   {row.where}; {extent}; {evidence}.",
        *([f"   {row.caution}."] if row.caution else []),
    ]
