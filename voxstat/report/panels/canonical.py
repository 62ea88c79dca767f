"""The two sides' canonical scores against each other."""

from collections.abc import Iterator

import numpy as np

from voxstat.report.blocks import Block, Picture
from voxstat.report.diagnostics import plot_null
from voxstat.report.figures import BLUE, GREY, HALF, WIDE, new_figure, picture
from voxstat.report.slices import map_picture
from voxstat.report.source import Source
from voxstat.report.summary import Record, place

TITLE = "Canonical scores"


def scores_clause(run: Record, test: Record) -> str:
    return "the residuals in the tangent space at the mean"


def blocks(source: Source) -> Iterator[Block]:
    if "region" in source.run:
        yield _region_picture(source)
        return
    response = source.settings["formula"].partition("~")[0].strip()
    for reason, peak in source.top_peaks():
        y, x = peak["state"]["scores"]
        figure = new_figure(HALF, 3.4)
        axes = figure.subplots()
        axes.scatter(x, y, s=18, color=BLUE, alpha=0.7, linewidths=0)
        axes.set(xlabel="Score of the tested side", ylabel=f"Score of {response}")
        yield picture(
            figure,
            f"The first pair of scores at {place(peak['mm'])}, {reason}. The axes were chosen to "
            "make these agree, so they correlate even in noise; trust the corrected p.",
        )
    if source.run["tests"]:  # otherwise it is on the first screen
        yield map_picture(source, "correlation", "first r")


def _region_picture(source: Source) -> Picture:
    region, scores = source.run["region"], source.table("scores").iloc[:, 1:].to_numpy(float)
    tested = source.has("null", ".tsv")
    figure = new_figure(WIDE, 3.2)
    panes = figure.subplots(1, 2 + tested)
    for held, (title, ink) in enumerate([("Rows fitted", GREY), ("Rows held out", BLUE)]):
        y, x = scores[scores[:, 0] == held, 1:].T
        panes[held].scatter(x, y, s=18, color=ink, linewidths=0)
        response, other = (f"Score of {side}" for side in region["sides"])
        panes[held].set(title=title, xlabel=other, ylabel=response)
    if tested:
        null = np.asarray(source.table("null")["correlation"])
        plot_null(panes[2], null, "Held-out correlation", source.settings["alpha"])
    kept = [
        f"{count:,} of the {side['analysed']:,} voxels of {name}"
        for count, side, name in zip(
            region["voxels_kept"], region["voxels"], region["sides"], strict=True
        )
    ]
    return picture(
        figure,
        f"The scores use {' and '.join(kept)}. Only the held-out rows are evidence, since the "
        "weights were chosen to make the others agree.",
    )
