"""Whose scan a robust model distrusts, and where."""

from collections.abc import Iterator

import numpy as np

from voxstat.report.blocks import Block, Table
from voxstat.report.diagnostics import plot_rows
from voxstat.report.figures import WIDE, new_figure, picture
from voxstat.report.slices import map_overlay, slices
from voxstat.report.source import Source
from voxstat.report.summary import Record, place

TITLE = "Robust fit"
_MOST_ROWS, _MOST_MAPS = 15, 2


def scores_clause(run: Record, test: Record) -> str:
    return "the null model's residuals, each times its robust weight"


def blocks(source: Source) -> Iterator[Block]:
    scans, gross = source.table("scans"), source.has("gross-error")
    figure = new_figure(WIDE, 2.8)
    left, right = figure.subplots(1, 2)
    plot_rows(left, scans, 100 * scans["flagged"], "Voxels flagged, %")
    plot_rows(right, scans, scans["worst_mass"], "Mass of the worst region")
    flagged = "holds a gross error" if gross else "gets a low weight"
    yield picture(
        figure,
        f"A voxel is flagged where the image {flagged}. Noise flags scattered voxels in every "
        "image; a fault makes one heavy region. Outliers are named.",
    )
    worst = scans[(scans["outlier"] > 0) & (scans["worst_mass"] > 0)]
    worst = worst.nlargest(_MOST_ROWS, "worst_mass")
    peaks = worst[["worst_x", "worst_y", "worst_z"]].to_numpy().tolist()
    rows = [
        [row["id"], f"{row['flagged']:.2%}", f"{row['worst_voxels']:,}", place(peak)]
        for row, peak in zip(worst.to_dict("records"), peaks, strict=True)
    ]
    if rows:
        header = ["Image", "Voxels flagged", "Worst region, voxels", "Its peak"]
        yield Table("The outliers, worst first; scans.tsv has every image.", header, rows)
    name = "gross-error" if gross else "weights"
    for row, peak in list(zip(worst.index, peaks, strict=True))[:_MOST_MAPS]:
        values = np.asarray(source.image(name).dataobj[..., row])
        values = values if gross else (1 - values) * (source.mask & (values < 0.5))
        overlay = map_overlay(source, "error" if gross else "1 − weight", values, centre=peak)
        what = (
            "the size of its gross errors"
            if gross
            else "where it is missing or weighs under a half"
        )
        yield slices(source, overlay, f"{scans['id'][row]}: {what}.")
