"""The data at a peak against the tested variable, and glyphs of the fit at its two ends."""

from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds.harmonics import amplitudes
from voxstat.report.elements import Picture
from voxstat.report.figures import GREY, HALF, WIDE, colour, new_figure, picture
from voxstat.report.formatting import shortened
from voxstat.report.measures import as_percent
from voxstat.report.reported_result import ReportedResult
from voxstat.report.vocabulary import is_volume, measure_name
from voxstat.results.record import Json, Run

# Each plane's name, its world axes, and the letters at its left and right.
_PLANES = (("sagittal", [1, 2], "PA"), ("coronal", [0, 2], "LR"), ("axial", [0, 1], "LR"))
_END_STYLES = ({"color": "#333333", "linestyle": "--"}, {"color": "#b0208c"})
_MOST_GLYPH_ROWS = 3
_MOST_MEASURES = 4
_GLYPHS_WIDTH = 3.2  # beside plots that are 1.7 wide
_LETTERS_ACROSS = 44  # that fit under all the plots of a row
_OUTLINE_POINTS = 181
_LEVEL_WIDTH = 0.6  # of all the groups at one level of a factor; levels are 1 apart


def peak_picture(
    result: ReportedResult, peak: Json, measures: list[str], title: str, name: str
) -> Picture:
    """`measures` says which to prefer, if the peak has more than there is room for."""
    views = in_measures(result.record, peak, measures)[:_MOST_MEASURES]
    drawn = [curve for curve in peak["curves"] if curve.get("glyphs")][:_MOST_GLYPH_ROWS]
    figure = new_figure(WIDE if drawn else HALF, max(2.9, 2.1 * len(drawn)))
    widths = [1.5 + 1.7 * len(views), _GLYPHS_WIDTH]
    left, right = figure.subfigures(1, 2, width_ratios=widths) if drawn else (figure, None)
    for index, view in enumerate(views):
        plot_data(left.add_subplot(1, len(views), index + 1), view, with_legend=index == 0)
    figure.suptitle(title, x=0.005, ha="left", weight="bold", size=10)
    adjusted = " with the other terms' effects removed" if peak["adjusted"] else ""
    fit = "the fit is drawn over them"
    if views[0].get("of_model"):
        fit = "lines measure the fitted image, whose anisotropy may lie below that of most scans"
    caption = f"Dots are the data{adjusted}; {fit}."
    if right is not None:
        rows = right.subfigures(len(drawn), 1, squeeze=False)[:, 0]
        for row, curve in zip(rows, drawn, strict=True):
            _plot_glyphs(row, curve, peak["x_label"])
        are_matrices = np.ndim(drawn[0]["glyphs"]) == 3
        shape = "Outlines of the fitted ellipsoid" if are_matrices else "Sections of the fitted ODF"
        caption += f" {shape} are to scale, in world axes."
    return picture(figure, caption, name)


def in_measures(run: Run, rows: Json, measures: list[str]) -> list[Json]:
    """A peak or its visits, once in the units of each measure. Else along the effect."""
    stored = rows.get("measured", {})
    views = []
    for key in filter(stored.__contains__, measures):
        label = measure_name(run, key)
        scaled: Any = np.array
        if is_volume(run, key):
            label, scaled = "volume vs template, %", as_percent
        paths = zip(rows.get("curves", []), stored[key].get("curves", []), strict=True)
        curves = [curve | {"y": scaled(path)} for curve, path in paths]
        changed = {"y": scaled(stored[key]["y"]), "y_label": label, "curves": curves}
        views.append(rows | stored[key] | changed)
    return views or [_along_effect(run, rows, measures)]


def _along_effect(run: Run, rows: Json, measures: list[str]) -> Json:
    """A position along the effect has no sign of its own, so it takes that of a measure."""
    if rows.get("y_label") == "Value":
        return rows | {"y_label": measure_name(run, "value")}
    curves = rows.get("curves", [])
    at_ends = curves[0].get("measures", {}) if curves else {}
    key = next(filter(at_ends.__contains__, measures), None)
    if key is None:
        return rows | {"y_label": rows.get("y_label") or "Position along the effect"}
    x, y, ends = (curves[0][field] for field in ("x", "y", "ends"))
    first, last = (x.index(end) for end in ends) if ends[0] in x else (0, -1)
    rise = y[last] - y[first] if len(y) > 1 else y[0]
    sign = -1 if rise * (at_ends[key][1] - at_ends[key][0]) < 0 else 1
    return rows | {
        "y": sign * np.array(rows["y"]),
        "y_label": f"Position along the effect\n(up: more {measure_name(run, key)})",
        "curves": [curve | {"y": sign * np.array(curve["y"])} for curve in curves],
    }


def is_against_factor(peak: Json) -> bool:
    return isinstance(peak["x"][0], str)


def group_of_rows(rows: Json) -> Array:
    """For a peak or its visits. Without groups, all rows are in the one named ""."""
    return np.array(rows["groups"] or [""] * len(rows["x"]))


def plot_data(axes: Any, peak: Json, with_legend: bool = True) -> None:
    """Each group's rows as dots, and its fit as a line, or for a factor as bars."""
    curves = peak["curves"]
    x, y = np.array(peak["x"]), np.array(peak["y"])
    rng = np.random.default_rng(0)
    for index, curve in enumerate(curves):
        rows = group_of_rows(peak) == curve["name"]
        style = {"color": colour(index), "label": shortened(curve["name"]) or None}
        if is_against_factor(peak):
            width = _LEVEL_WIDTH / len(curves)
            shift = (index - (len(curves) - 1) / 2) * width
            centres = np.arange(len(curve["x"])) + shift
            levels = [curve["x"].index(level) for level in x[rows]]
            across = centres[levels] + width * rng.uniform(-0.3, 0.3, len(levels))
            axes.hlines(curve["y"], centres - 0.45 * width, centres + 0.45 * width, lw=2, **style)
        else:
            across = x[rows]
            axes.plot(curve["x"], curve["y"], lw=2, **style)
        axes.scatter(across, y[rows], s=16, color=colour(index), alpha=0.55, linewidths=0)
    if is_against_factor(peak):
        names = [shortened(name, 16) for name in curves[0]["x"]]
        room = _LETTERS_ACROSS / axes.get_gridspec().ncols
        slant = {"rotation": 30, "ha": "right"} if len(names) * max(map(len, names)) > room else {}
        axes.set_xticks(range(len(names)), names, **slant)
        axes.set_xlim(-0.6, len(names) - 0.4)
    axes.set(xlabel=shortened(peak["x_label"], 44), ylabel=peak["y_label"])
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    if with_legend and len(curves) > 1:
        axes.legend(title=shortened(peak["group_label"]))


def outline(glyph: Array, plane: list[int]) -> Array:
    """(points, 2): an ellipsoid's shadow on the plane, or an ODF's section by it."""
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if glyph.ndim == 1:
        # The coefficients are those of the density's square root.
        return amplitudes(glyph, circle @ np.eye(3)[plane])[:, None] ** 2 * circle
    # The ellipsoid is G·u for unit u. With A the plane's two rows of G, its shadow is bounded by
    # the ellipse √(AAᵀ)·circle.
    values, vectors = np.linalg.eigh(glyph[plane] @ glyph[plane].T)
    return (circle * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _plot_glyphs(figure: Any, curve: Json, variable: str) -> None:
    """The three planes side by side, each in a square of side 2."""
    glyphs = [np.array(glyph) for glyph in curve["glyphs"]]
    outlines = np.array([[outline(glyph, plane) for glyph in glyphs] for _, plane, _ in _PLANES])
    outlines /= 1.35 * np.abs(outlines).max()
    axes = figure.subplots()
    words = {"color": GREY, "ha": "center", "va": "center", "size": 9}
    for index, (ends, (name, _, letters)) in enumerate(zip(outlines, _PLANES, strict=True)):
        middle = 2 * index
        lines = [
            axes.plot(middle + points[:, 0], points[:, 1], **style)[0]
            for points, style in zip(ends, _END_STYLES, strict=True)
        ]
        axes.text(middle, 1, name, **words)
        for across, letter in zip((-0.86, 0.86), letters, strict=True):
            axes.text(middle + across, 0, letter, **words)
    axes.set(xlim=(-1, 5), ylim=(-1, 1.2), aspect="equal")
    axes.axis("off")
    bare_variable = variable.partition(" (")[0]
    labels = [
        ", ".join(map(shortened, filter(None, [curve["name"], f"{bare_variable} {end}".strip()])))
        for end in curve["ends"]
    ]
    axes.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, 0))
