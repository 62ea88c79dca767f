"""The data at a peak against the tested variable, and glyphs of the fit at its two ends."""

from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.io.conventions.odfs import amplitudes
from voxstat.report.blocks import Picture
from voxstat.report.figures import GREY, HALF, WIDE, colour, new_figure, picture, shortened
from voxstat.report.summary import Record, place

MEASURES = {"fa": "FA", "md": "MD", "logdet": "log det", "gfa": "GFA"}
ALONG_EFFECT = "Distance along the effect"
# Each plane's name, its world axes, and the letters at its left and right.
_PLANES = (("sagittal", [1, 2], "PA"), ("coronal", [0, 2], "LR"), ("axial", [0, 1], "LR"))
_END_STYLES = ({"color": "#333333", "linestyle": "--"}, {"color": "#b0208c"})
_MOST_GLYPH_ROWS = 3


def peak_picture(peak: Record, title: str) -> Picture:
    drawn = [curve for curve in peak["curves"] if curve.get("glyphs")][:_MOST_GLYPH_ROWS]
    figure = new_figure(WIDE if drawn else HALF, max(2.9, 2.1 * len(drawn)))
    left, right = figure.subfigures(1, 2, width_ratios=[4, 6]) if drawn else (figure, None)
    axes = left.subplots()
    plot_data(axes, peak)
    axes.set_title(f"{title}: {place(peak['mm'])}", loc="left", weight="bold")
    caption = "Dots are the data" + " with the other terms' effects removed" * peak["adjusted"]
    caption += "; the fit is drawn over them."
    if right is not None:
        rows = right.subfigures(len(drawn), 1, squeeze=False)[:, 0]
        for row, curve in zip(rows, drawn, strict=True):
            _plot_glyphs(row, curve, peak["x_label"])
        outlines = np.ndim(drawn[0]["glyphs"]) == 3
        shape = "Outlines of the fitted ellipsoid" if outlines else "Sections of the fitted ODF"
        caption += f" {shape} are to scale, in world axes."
    return picture(figure, caption)


def plot_data(axes: Any, peak: Record) -> None:
    """Each group's rows as dots, and its fit as a line, or for a factor as bars."""
    curves, x, y = peak["curves"], np.array(peak["x"]), np.array(peak["y"])
    levels, rng = x.dtype.kind == "U", np.random.default_rng(0)
    for number, curve in enumerate(curves):
        rows = np.array(peak["groups"] or [""] * len(x)) == curve["name"]
        style = {"color": colour(number), "label": shortened(curve["name"]) or None}
        if levels:
            width = 0.6 / len(curves)
            centres = np.arange(len(curve["x"])) + (number - (len(curves) - 1) / 2) * width
            across = centres[[curve["x"].index(level) for level in x[rows]]]
            across = across + width * rng.uniform(-0.3, 0.3, len(across))
            axes.hlines(curve["y"], centres - 0.45 * width, centres + 0.45 * width, lw=2, **style)
        else:
            across = x[rows]
            axes.plot(curve["x"], curve["y"], lw=2, **style)
        axes.scatter(across, y[rows], s=16, color=colour(number), alpha=0.55, linewidths=0)
    if levels:
        names = [shortened(name, 16) for name in curves[0]["x"]]
        axes.set_xticks(range(len(names)), names, rotation=45 * (len(names) > 4))
        axes.set_xlim(-0.6, len(names) - 0.4)
    axes.set(xlabel=shortened(peak["x_label"], 44), ylabel=peak["y_label"] or ALONG_EFFECT)
    if len(curves) > 1:
        axes.legend(title=shortened(peak["group_label"]))


def outline(glyph: Array, plane: list[int]) -> Array:
    """(points, 2): an ellipsoid's shadow on the plane, or an ODF's section by it."""
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if glyph.ndim == 1:
        return amplitudes(glyph, circle @ np.eye(3)[plane])[:, None] ** 2 * circle
    values, vectors = np.linalg.eigh(glyph[plane] @ glyph[plane].T)
    return (circle * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _plot_glyphs(figure: Any, curve: Record, variable: str) -> None:
    outlines = [[outline(np.array(g), plane) for g in curve["glyphs"]] for _, plane, _ in _PLANES]
    reach = 1.08 * np.abs(outlines).max()
    for axes, pair, (name, _, letters) in zip(
        figure.subplots(1, 3), outlines, _PLANES, strict=True
    ):
        lines = [axes.plot(*p.T, **style)[0] for p, style in zip(pair, _END_STYLES, strict=True)]
        axes.set(xlim=(-1.2 * reach, 1.2 * reach), ylim=(-reach, reach), aspect="equal")
        axes.set_title(name, color=GREY)
        for side, letter in zip((-1.1, 1.1), letters, strict=True):
            axes.text(side * reach, 0, letter, color=GREY, ha="center", va="center")
        axes.axis("off")
    labels = []
    for end, name in enumerate(curve["ends"]):
        numbers = [f"{MEASURES.get(key, key)} {v[end]:.3g}" for key, v in curve["measures"].items()]
        words = [curve["name"], f"{variable.partition(' (')[0]} {name}".strip()]
        who = ", ".join(shortened(word) for word in words if word)
        labels.append(f"{who}:  {',  '.join(numbers)}".replace(" -", " −") if numbers else who)
    figure.legend(lines, labels, loc="outside lower center")
