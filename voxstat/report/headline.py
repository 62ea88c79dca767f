"""The first screen: the table of findings, one picture, and which test found what."""

from collections.abc import Iterator

from voxstat.errors import counted
from voxstat.io.parts.tested_values import DEGREES, ORIENTATION
from voxstat.report import maps, places
from voxstat.report.elements import CaptionedTable, Cell, Element, Paragraph
from voxstat.report.finding_rows import FIRST_ROWS, FindingRow
from voxstat.report.formatting import p_text, place
from voxstat.report.measures import main_change
from voxstat.report.profiles import group_profiles
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import all_of, nothing_found, regions_found, surviving
from voxstat.report.vocabulary import correction_name, what_is_tested
from voxstat.results.record import TestRecord


def table(result: ReportedResult, rows: list[FindingRow]) -> Iterator[Element]:
    tests = result.record.tests
    if shown := rows[:FIRST_ROWS]:
        header = ["Where", "What", "How much", "Extent", "Corrected p"]
        yield CaptionedTable(
            "Findings",
            _caption(result, rows),
            header,
            [_cells(result, row) for row in shown],
            is_prose=True,
        )
    found = {row.place.whole.name for row in rows}
    for test in (test for test in tests if test.name not in found):
        yield Paragraph(nothing_found(result, test), style="" if found else "finding")
    if tests and not found:
        yield Paragraph("That is no proof that there is no effect.", style="hint")


def _cells(result: ReportedResult, row: FindingRow) -> list[Cell]:
    statement = row.statement
    size, voxels = places.extent(result, len(row.place.voxels))
    peak = f"peak at {place(row.peak_mm)}" if result.regions else ""
    joint = "" if row.joint_p is None else f"; joint p {p_text(row.joint_p)}"
    return [
        Cell(row.where, peak, row.place.test.name, row.peak_mm),
        Cell(statement.what, caution=row.caution),
        Cell(statement.how_much, statement.also),
        Cell(size, f"part of cluster {row.cluster}" if row.is_part else voxels),
        Cell(p_text(row.p), f"test of {row.tested}{joint}"),
    ]


def _all_tests(result: ReportedResult) -> str:
    return all_of(len(result.record.all_tests), "test")


def _caption(result: ReportedResult, rows: list[FindingRow]) -> str:
    sentences = []
    if len(rows) > FIRST_ROWS:
        sentences.append(f"These are the first {FIRST_ROWS} of {len(rows):,} in findings.tsv.")
    if any(row.is_part for row in rows[:FIRST_ROWS]):
        sentences.append("A cluster that changes both ways is also listed by its strongest parts.")
    correction = correction_name(rows[0].place.test.correction)
    joint = f", and the joint p over {_all_tests(result)}" if rows[0].place.test.joint else ""
    sentences += [
        f"Each p is corrected over the voxels of its test, by {correction}{joint}.",
        "In brackets are 95% intervals. The amounts are optimistic, because these voxels were "
        "chosen for showing them.",
    ]
    return " ".join(sentences)


def first_picture(result: ReportedResult, rows: list[FindingRow]) -> Iterator[Element]:
    """Of the first finding: the groups along a profile, or else a map with a sign and a unit."""
    if not result.record.tests:
        yield from maps.untested_maps(result)
        return
    whole = rows[0].place.whole if rows else result.record.tests[0]
    test = rows[0].place.test if rows else whole
    statement = rows[0].statement if rows else None
    if profiles := group_profiles(result, whole, test, statement.measure if statement else ""):
        yield profiles
    elif statement is None:
        yield maps.z_picture(result, test)
    elif statement.measure == ORIENTATION:
        has_angle = result.has(f"test-{test.name}_{DEGREES}") and len(test.columns) == 1
        yield (maps.turn_picture if has_angle else maps.z_picture)(result, test, rows[0].peak_mm)
    elif change := main_change(result, whole, statement.measure, statement.column):
        yield maps.change_picture(result, test, change, rows[0].peak_mm)
    else:
        yield maps.z_picture(result, test, rows[0].peak_mm)


def beside_the_picture(result: ReportedResult) -> Iterator[Element]:
    run = result.record
    if len(run.all_tests) > 1:
        yield _grid(result)
    yield from (Paragraph(regions_found(result, test)) for test in run.tests if test.regions)


def _grid(result: ReportedResult) -> CaptionedTable:
    run = result.record
    by_row: dict[str, dict[str, TestRecord]] = {}
    for whole in run.tests:
        for test in (whole, *whole.measures.values()):
            by_row.setdefault(what_is_tested(run, test), {})[whole.name] = test
    rows: list[list[str | Cell]] = [
        [tested, *(_found(own.get(whole.name)) for whole in run.tests)]
        for tested, own in by_row.items()
    ]
    caption = "Significant voxels."
    if run.tests[0].joint:
        caption += (
            f" The joint count is also corrected over {_all_tests(result)}. Report that, "
            "unless you chose one test beforehand."
        )
    header = ["Test of", *(test.label for test in run.tests)]
    return CaptionedTable("Which test found what", caption, header, rows)


def _found(test: TestRecord | None) -> Cell:
    if test is None:
        return Cell("")
    if not surviving(test):
        return Cell("none")
    jointly = f"{test.joint.significant[test.correction]:,} jointly" if test.joint else ""
    return Cell(counted(surviving(test), "voxel"), jointly)
