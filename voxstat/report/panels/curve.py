"""The fitted curve against a straight line, and the maps of how it was tuned."""

from collections.abc import Iterator

import numpy as np

from voxstat.report.blocks import Block
from voxstat.report.figures import GREY, WIDE, colour, new_figure, picture
from voxstat.report.peak_plots import plot_data
from voxstat.report.slices import map_picture
from voxstat.report.source import Source
from voxstat.report.summary import Record, place

TITLE = "Fitted curve"
_MAPS = {"bandwidth": "SDs", "cluster-count": "clusters", "r-hat": "R-hat", "cv-error": "error"}


def scores_clause(run: Record, test: Record) -> str:
    weighted = "L1-weighted " * (run["settings"]["estimator"] == "median")
    return (
        f"the {weighted}residuals in the tangent space, with tested and other terms expanded in "
        "fixed smooth bases that do not depend on the bandwidth"
    )


def blocks(source: Source) -> Iterator[Block]:
    for reason, peak in source.top_peaks():
        x, y = np.array(peak["x"]), np.array(peak["y"])
        if x.dtype.kind == "U":
            continue
        figure = new_figure(WIDE, 3.1)
        left, right = figure.subplots(1, 2, sharex=True)
        plot_data(left, peak)
        for number, curve in enumerate(peak["curves"]):
            rows = np.array(peak["groups"] or [""] * len(x)) == curve["name"]
            line = np.polynomial.Polynomial.fit(x[rows], y[rows], 1)
            left.plot(curve["x"], line(np.array(curve["x"])), color=GREY, linestyle="--")
            left_over = y[rows] - np.interp(x[rows], curve["x"], curve["y"])
            right.scatter(x[rows], left_over, s=16, color=colour(number), alpha=0.55, linewidths=0)
        right.axhline(0, color=GREY, lw=1)
        right.set(xlabel=left.get_xlabel(), ylabel="Residual from the curve")
        yield picture(
            figure,
            f"The curve at {place(peak['mm'])}, {reason}, with a straight line dashed. A pattern "
            "in the residuals is one that the curve has missed.",
        )
    yield from (map_picture(source, name, unit) for name, unit in _MAPS.items() if source.has(name))
