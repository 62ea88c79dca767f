"""The sections of the report, and the page that holds them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.report import diagnostics, effects, findings, headline, panels, scan_checks, summary
from voxstat.report.anatomy import choose_background
from voxstat.report.change import kind_of_change
from voxstat.report.elements import Element, Paragraph, Picture
from voxstat.report.figures import drawing
from voxstat.report.methods import Methods
from voxstat.report.noise import noise_by_group
from voxstat.report.reported_result import ReportedResult
from voxstat.report.templates import template
from voxstat.report.viewer import viewer_data


@dataclass(frozen=True)
class Section:
    title: str
    elements: list[Element]


def render(folder: Path, log: Log, background: Path | None) -> tuple[str, list[Picture]]:
    """The page, and the pictures in it."""
    result = ReportedResult(folder)
    run = result.record
    tests = run.tests
    with drawing():
        result.background = choose_background(result, background, log)
        sentences = _section("Findings", log, *(headline.findings(result, one) for one in tests))
        maps = [headline.maps(result, test) for test in tests]
        overview = _section("Findings", log, *maps, headline.untested_maps(result))
        try:
            viewer = viewer_data(result)
        except Exception as error:
            viewer = None
            overview.elements.append(_failure("Viewer", error, log))
        sections = [section for section in _sections(result, log) if section.elements]
    page = template("page.html").render(
        run=run,
        study=summary.study_line(run),
        findings=sentences,
        multiplicity=summary.multiplicity_lines(run),
        other_findings=summary.other_findings(run) + summary.further_tests(run),
        cautions=summary.cautions(run),
        overview=overview,
        viewer=viewer,
        sections=sections,
        methods=Methods(run),
    )
    elements = [element for section in (overview, *sections) for element in section.elements]
    return page, [element for element in elements if isinstance(element, Picture)]


def _sections(result: ReportedResult, log: Log) -> Iterator[Section]:
    parts = (
        findings.clusters,
        effects.cluster_effects,
        findings.local_peaks,
        effects.region_effects,
        headline.measure_tests,
        kind_of_change,
        findings.peaks,
    )
    for test in result.record.tests:
        yield _section(f"Test: {test.label}", log, *(part(result, test) for part in parts))
    yield _section("The fit", log, findings.peaks(result, test=None))
    if panel := panels.load(result.record.model.panel):
        yield _section(panel.TITLE, log, panel.elements(result))
    checks = (
        diagnostics.messages,
        diagnostics.design,
        diagnostics.null_distributions,
        diagnostics.voxels,
        scan_checks.images,
        scan_checks.worst_scan,
        noise_by_group,
    )
    yield _section("Diagnostics", log, *(check(result) for check in checks))


def _section(title: str, log: Log, *parts: Iterable[Element]) -> Section:
    """A part that fails leaves a notice in its place, and the rest is still drawn."""
    elements: list[Element] = []
    for part in parts:
        try:
            elements.extend(part)
        except Exception as error:
            elements.append(_failure(title, error, log))
    return Section(title, elements)


def _failure(title: str, error: Exception, log: Log) -> Paragraph:
    cause = str(error) if isinstance(error, InputError) else repr(error)
    message = f"Part of '{title}' in the report could not be drawn: {cause}"
    log.warn(message)
    return Paragraph(message, warning=True)
