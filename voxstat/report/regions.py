"""The atlas' regions: a forest plot of their changes, and their table."""

import math
from collections.abc import Iterator

import numpy as np

from voxstat.errors import counted
from voxstat.report.effects import Effect, clearest, effects_of
from voxstat.report.elements import CaptionedTable, Element, Picture
from voxstat.report.figures import GREY, SMALL, colour, legend_above, marker, new_figure, picture
from voxstat.report.formatting import p_text, shortened, wrapped
from voxstat.report.reported_result import ReportedResult
from voxstat.report.vocabulary import what_is_tested
from voxstat.results.record import Json, TestRecord

MOST_ROWS = 15
_MOST_PLOTTED = 24
_MOST_COLUMNS = 4
_ROW_INCHES = 0.22
_NOT_SELECTED = (
    "The regions were fixed beforehand, so their intervals are not optimistic. Rises and falls "
    "within a region cancel in its mean."
)


def regions(result: ReportedResult, whole: TestRecord) -> Iterator[Element]:
    if not (rows := _ranked(result, whole)):
        return
    if effects := effects_of(result, whole):
        yield _forest(result, whole, clearest(result, effects, rows))
    yield _table(result, whole, rows, effects)


def _ranked(result: ReportedResult, test: TestRecord) -> list[Json]:
    """The strongest evidence first."""
    name = f"test-{test.name}_regions"
    if not result.has(name, ".tsv"):
        return []
    table = result.table(name).sort_values(["p_fwe", "statistic"], ascending=[True, False])
    return table.to_dict("records")


def _forest(result: ReportedResult, whole: TestRecord, lead: Effect) -> Picture:
    """With the p values of the measure's own test, if it has one."""
    test = whole.measures.get(lead.quantity.key, whole)
    every_row = _ranked(result, test)
    rows = sorted(every_row[:_MOST_PLOTTED], key=lambda row: -np.nan_to_num(lead.bounds(row)[0]))
    series = [one for one in effects_of(result, test) if one.quantity == lead.quantity]
    series = series if len(series) <= _MOST_COLUMNS else [lead]
    figure = new_figure(1.5 + _ROW_INCHES * (len(rows) + 1) * (1 + len(series) / 3))
    axes = figure.subplots()
    axes.axvline(0, color=GREY, lw=1)
    for index, effect in enumerate(series):
        heights = np.arange(len(rows)) + 0.6 * ((index + 0.5) / len(series) - 0.5)
        change, low, high = np.transpose([effect.bounds(row) for row in rows])
        axes.hlines(heights, low, high, color=colour(index))
        style = {"color": colour(index), "marker": marker(index), "s": 22}
        axes.scatter(change, heights, label=shortened(effect.compared.label, 40), **style)
    axes.set_yticks(range(len(rows)), [shortened(row["name"], 24) for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.locator_params(axis="x", nbins=4)
    axes.tick_params(axis="y", length=0)
    compared = f",\n{wrapped(lead.compared.label, 30)}" if len(series) == 1 else ""
    axes.set_xlabel(lead.quantity.change_label + compared)
    tested = what_is_tested(result.record, test)
    beside = {"transform": axes.get_yaxis_transform(), "size": SMALL}
    axes.text(1.03, -0.55, f"p, test of\n{wrapped(tested, 13)}", va="bottom", **beside)
    for height, row in enumerate(rows):
        axes.text(1.03, height, _p_cell(row), va="center", **beside)
    if len(series) > 1:
        legend_above(figure, axes)
    which = f" These {len(rows)} have the strongest evidence." if len(rows) < len(every_row) else ""
    caption = (
        f"The mean change of {lead.quantity.noun} in each region, with its 95% interval.{which} "
        f"Each p is that of the test of {tested} anywhere in the "
        f"region, corrected over the regions. {_NOT_SELECTED}"
    )
    return picture(figure, caption, f"test-{whole.name}_regions")


def _table(
    result: ReportedResult, test: TestRecord, regions: list[Json], effects: list[Effect]
) -> CaptionedTable:
    rows = [
        [
            row["name"],
            f"{row['voxels']:,}",
            _p_cell(row),
            *(effect.in_units(row).replace(" (", "\n(") for effect in effects),
        ]
        for row in regions[:MOST_ROWS]
    ]
    header = ["Region", "Voxels", f"Corrected p, test of {what_is_tested(result.record, test)}"]
    header += [f"{one.quantity.noun}, {one.compared.label}" for one in effects]
    which = f"The first {len(rows)} of " if len(rows) < len(regions) else ""
    caption = f"{which}{counted(len(regions), 'region')} (test-{test.name}_regions.tsv)."
    if effects:
        caption += " In brackets are 95% intervals."
    return CaptionedTable("Regions of the atlas", caption, header, rows)


def _p_cell(row: Json) -> str:
    return "not tested" if math.isnan(row["p_fwe"]) else p_text(row["p_fwe"])
