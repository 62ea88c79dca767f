"""Each subject's visits at the peak, and where subjects differ most."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voxstat.arrays import ratio
from voxstat.report.blocks import Block
from voxstat.report.figures import WIDE, colour, new_figure, picture, shortened
from voxstat.report.slices import map_overlay, slices
from voxstat.report.source import Source
from voxstat.report.summary import Record, place

TITLE = "Trajectories"


def scores_clause(run: Record, test: Record) -> str:
    if "(on the " in test["label"]:
        return "the subjects' estimated random effects"
    return (
        "the residuals of a linear null model in the tangent space, quasi-demeaned within "
        "subjects with one working mixing rate for all voxels"
    )


def blocks(source: Source) -> Iterator[Block]:
    for reason, peak in source.top_peaks():
        figure = new_figure(WIDE, 3.1)
        left, right = figure.subplots(1, 2, sharex=True)
        _plot_visits(left, right, peak["visits"])
        yield picture(
            figure,
            f"One line for each subject at {place(peak['mm'])}, {reason}. Nothing is adjusted for.",
        )
    between, within = source.array("var-subject"), source.array("var-residual")
    overlay = map_overlay(source, "share", ratio(between, between + within))
    yield slices(source, overlay, "The share of the unexplained variance that is between subjects.")


def _plot_visits(left: Any, right: Any, visits: Record) -> None:
    subject, x, y = (np.array(visits[key]) for key in ("subject", "x", "y"))
    groups = np.array(visits["groups"] or [""] * len(x))
    opacity = min(0.7, 4 / np.sqrt(subject.max() + 1))
    for number, name in enumerate(np.unique(groups)):
        style = {"color": colour(number), "lw": 1, "marker": "o", "markersize": 2.5}
        for person in np.unique(subject[groups == name]):
            rows = np.flatnonzero(subject == person)
            rows = rows[np.argsort(x[rows], kind="stable")]
            left.plot(x[rows], y[rows], alpha=opacity, **style)
            right.plot(x[rows], y[rows] - y[rows[0]], alpha=opacity, **style)
        right.plot([], [], label=shortened(name), **style)
    left.set(xlabel=visits["x_label"], ylabel="Distance from the mean")
    right.set(xlabel=visits["x_label"], ylabel="Change since the first visit")
    if visits["groups"]:
        right.legend()
