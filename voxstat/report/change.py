"""What kind of change a test found, which its p value does not say."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report.elements import CaptionedTable, Element, Paragraph, Picture
from voxstat.report.figures import COLOURS, WIDE, new_figure, picture
from voxstat.report.formatting import shortened
from voxstat.report.headline import change_picture
from voxstat.report.measures import (
    Change,
    changes,
    fitted_columns,
    is_contrast,
    main_change,
    shares,
)
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import surviving
from voxstat.results.record import TestRecord

_MOST_MAPS = 2
_LEAST_LABELLED_FRACTION = 0.04  # a narrower part of a bar has no room for its number


@dataclass(frozen=True, eq=False)
class _Bar:
    label: str
    fractions: Array  # one for each kind of change
    of_survivors: bool


def kind_of_change(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    columns = fitted_columns(result, test)
    if not columns or not surviving(test):
        return
    if test.fit_ignores_blocks:
        yield Paragraph(
            "This test compares within blocks, but the design lacks them. The fit, and its plots "
            "below, may therefore show another effect than the one tested.",
            warning=True,
        )
        return
    if is_contrast(result, test):
        yield Paragraph(
            "These are the design's coefficients, whose signs need not be the contrast's. Where "
            "columns code groups, each is a difference from the group that has no column."
        )
    if len(columns) > 1:
        yield Paragraph(
            "Below, each column is shown on its own, and a factor's level against its reference. "
            "The test is of their combination."
        )
    if result.has(f"coef-{columns[0]}_{KINDS_OF_CHANGE[0]}"):
        yield _fractions_picture(_bars(result, columns, result.survivors(test)), test)
    yield from _rates(result, test)


def _rates(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    """How the familiar scalars change: a table of all, and a map that the first screen lacks."""
    if not (found := changes(result, test)):
        return
    first = main_change(result, test)
    others = [one for one in found if one.measure == found[0].measure and one != first]
    for change in others[:_MOST_MAPS]:
        yield change_picture(result, test, change)
    survivors = result.survivors(test)
    rows = [
        [change.per, change.noun, *_rate_cells(change, change.values(result)[survivors])]
        for change in found
    ]
    header = ["Compared", "Change of", "Median", "5th percentile", "95th percentile", "Rises in"]
    caption = "Over the voxels that survive. These describe; they are not tests."
    yield CaptionedTable(caption, header, rows)


def _rate_cells(change: Change, rates: Array) -> list[str]:
    cells = [change.text(value) for value in np.percentile(rates, [50, 5, 95])]
    return [*cells, f"{np.mean(rates > 0):.0%} of voxels"]


def _bars(result: ReportedResult, columns: list[str], survivors: Array) -> list[_Bar]:
    regions = {"surviving voxels": survivors, "rest of the mask": result.mask & ~survivors}
    bars = []
    for column in columns:
        for where, region in regions.items():
            if (fractions := shares(result, column, region)) is not None:
                label = f"{shortened(column)}, {where}"
                bars.append(_Bar(label, fractions, of_survivors=region is survivors))
    return bars


def _fractions_picture(bars: list[_Bar], test: TestRecord) -> Picture:
    figure = new_figure(WIDE, 0.55 + 0.4 * len(bars))
    axes = figure.subplots()
    for row, bar in enumerate(bars):
        starts = bar.fractions.cumsum() - bar.fractions
        opacity = 1 if bar.of_survivors else 0.35
        ink = "white" if bar.of_survivors else "black"
        drawn = axes.barh(row, bar.fractions, left=starts, color=COLOURS, alpha=opacity)
        labels = [
            f"{fraction:.0%}" if fraction >= _LEAST_LABELLED_FRACTION else ""
            for fraction in bar.fractions
        ]
        axes.bar_label(drawn, labels, label_type="center", color=ink)
    figure.legend(axes.containers[0], KINDS_OF_CHANGE, loc="outside upper right", ncols=3)
    axes.set_yticks(range(len(bars)), [bar.label for bar in bars])
    axes.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.tick_params(length=0)
    return picture(
        figure,
        "The kind of change: mean shares of the squared effect (the maps coef-…_size, _shape and "
        "_orientation). Size is the determinant, shape the ratios of the eigenvalues, and "
        "orientation their axes. Noise has shares too, so compare with the rest of the mask.",
        f"test-{test.name}_kind-of-change",
    )
