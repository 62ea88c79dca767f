"""What kind of change a test found, which its p value does not say."""

from collections.abc import Iterator

import numpy as np

from voxstat.arrays import Array
from voxstat.report.blocks import Block, Picture, Table, Text
from voxstat.report.figures import COLOURS, WIDE, new_figure, picture, shortened
from voxstat.report.peak_plots import MEASURES
from voxstat.report.source import Source
from voxstat.report.summary import Record, surviving

SHARES = ("size", "shape", "orientation")
_MOST_COLUMNS = 6


def kind_of_change(source: Source, test: Record) -> Iterator[Block]:
    columns = [name for name in test["columns"] if source.has(f"coef-{name}")][:_MOST_COLUMNS]
    if not columns or not surviving(test):
        return
    inside = source.survivors(test)
    if source.has(f"coef-{columns[0]}_size"):
        yield _shares_picture(source, columns, inside)
    rates = [
        [column, label, *_rate_cells(source.array(f"coef-{column}_d{key}")[inside])]
        for column in columns
        for key, label in MEASURES.items()
        if source.has(f"coef-{column}_d{key}")
    ]
    if source.run["images"]["family"] == "scalar":
        rates = [[c, "value", *_rate_cells(source.array(f"coef-{c}")[inside])] for c in columns]
    if not rates:
        return
    header = ["Per unit of", "Change of", "Median", "5th percentile", "95th percentile", "Rises in"]
    yield Table("Over the voxels that survive. These describe; they are not tests.", header, rates)
    if len(columns) > 1:
        yield Text(
            "Each column is shown on its own, a level against its factor's reference. The test "
            "is of their combination."
        )


def _rate_cells(rates: Array) -> list[str]:
    cells = [f"{value:+.3g}".replace("-", "−", value < 0) for value in _quantiles(rates)]
    return [*cells, f"{np.mean(rates > 0):.0%} of voxels"]


def _quantiles(rates: Array) -> list[float]:
    return np.percentile(rates, [50, 5, 95]).tolist()


def _shares_picture(source: Source, columns: list[str], inside: Array) -> Picture:
    regions = {"surviving voxels": inside, "rest of the mask": source.mask & ~inside}
    bars = []
    for column in columns:
        maps = np.stack([source.array(f"coef-{column}_{share}") for share in SHARES], axis=-1)
        bars += [
            (f"{shortened(column)}, {name}", maps[region].mean(0), region is inside)
            for name, region in regions.items()
            if region.any()
        ]
    figure = new_figure(WIDE, 0.55 + 0.4 * len(bars))
    axes = figure.subplots()
    for row, (_, shares, survives) in enumerate(bars):
        drawn = axes.barh(
            row, shares, left=shares.cumsum() - shares, color=COLOURS, alpha=1 if survives else 0.35
        )
        labels = [f"{share:.0%}" * int(share >= 0.04) for share in shares]
        axes.bar_label(drawn, labels, label_type="center", color="white" if survives else "black")
    figure.legend(axes.containers[0], SHARES, loc="outside upper right", ncols=3)
    axes.set_yticks(range(len(bars)), [name for name, _, _ in bars])
    axes.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.tick_params(length=0)
    return picture(
        figure,
        "The kind of change: mean shares of the squared effect (the maps coef-…_size, _shape and "
        "_orientation). Size is the determinant, shape the ratios of the eigenvalues, and "
        "orientation their axes. Noise has shares too, so compare with the rest of the mask.",
    )
