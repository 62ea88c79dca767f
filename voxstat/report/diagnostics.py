"""Whether to trust the findings: the design, the null distributions, the voxels and the images."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voxstat.errors import listing
from voxstat.report.blocks import Block, Picture, Table, Text
from voxstat.report.figures import BLUE, GREY, RED, WIDE, new_figure, picture, shortened
from voxstat.report.slices import map_overlay, map_picture, slices
from voxstat.report.source import Source
from voxstat.report.summary import Record, counted, number

_HEAT = {"cmap": "RdBu_r", "interpolation": "nearest"}
_MOST_NAMED = 12
_MOST_ANNOTATED_COLUMNS = 9


def messages(source: Source) -> Iterator[Block]:
    yield from (Text(warning, warning=True) for warning in source.run["warnings"])
    if source.run["notes"]:
        yield Text(" ".join(source.run["notes"]))


def design(source: Source) -> Iterator[Block]:
    columns = source.table("design").iloc[:, 3:]
    if not columns.shape[1]:
        yield Text("The design is an intercept alone.")
        return
    names, count = [shortened(name, 20) for name in columns], columns.shape[1]
    standard = (columns - columns.mean()) / columns.std().replace(0, 1)
    figure = new_figure(WIDE, min(2.6 + 0.14 * count, 7) if count > 1 else 1.3)
    left = figure.add_subplot(1, 5, (1, 3)) if count > 1 else figure.subplots()
    rows = (0.5, len(columns) + 0.5, count - 0.5, -0.5)
    image = left.imshow(standard.T, aspect="auto", vmin=-3, vmax=3, extent=rows, **_HEAT)
    figure.colorbar(image, label="SDs")
    left.set(xlabel="Row of design.tsv", title="Design")
    left.set_yticks(range(count), names)
    caption = "Each column of the design, in standard deviations from its mean."
    if count > 1:
        _plot_correlations(figure.add_subplot(1, 5, (4, 5)), columns.corr().to_numpy(), names)
        caption += " Columns that correlate strongly are hard for a test to tell apart."
    yield picture(figure, caption)


def _plot_correlations(axes: Any, correlations: Any, names: list[str]) -> None:
    image = axes.imshow(correlations, vmin=-1, vmax=1, aspect="auto", **_HEAT)
    axes.figure.colorbar(image)
    axes.set_title("Correlations")
    few = len(names) <= _MOST_ANNOTATED_COLUMNS
    axes.set_xticks(range(len(names)), names, rotation=30 if few else 70, ha="right")
    axes.set_yticks(range(len(names)), names)
    for (row, column), r in np.ndenumerate(correlations):
        if few:
            ink = "white" if abs(r) > 0.6 else "black"
            axes.text(column, row, number(r, "z.2f"), ha="center", va="center", size=8, color=ink)


def plot_null(axes: Any, maxima: Any, label: str, alpha: float) -> None:
    """A histogram of the shuffles' values; the first is the observed one."""
    observed, shuffled = maxima[0], maxima[1:]
    spaced: Any = np.linspace
    if maxima.min() > 0 and maxima.max() > 8 * np.median(maxima):
        spaced = np.geomspace
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    axes.hist(shuffled, bins=spaced(maxima.min(), maxima.max() + 1e-6, 45), color=GREY)
    if len(maxima) * alpha >= 1:
        # p ≤ alpha for any value above this one.
        threshold = np.sort(maxima)[-1 - int(len(maxima) * alpha + 1e-9)]
        axes.axvline(threshold, color="black", linestyle="--", lw=1, label=f"p = {alpha:g}")
    axes.axvline(observed, color=RED, lw=2, label="observed")
    axes.set(xlabel=label, ylabel="Shuffles")
    if not axes.figure.legends:
        axes.figure.legend(loc="outside upper right", ncols=2)


def null_distributions(source: Source) -> Iterator[Block]:
    for test in source.run["tests"]:
        yield _null_picture(source, test)


def _null_picture(source: Source, test: Record) -> Picture:
    prefix, alpha = f"test-{test['name']}", source.settings["alpha"]
    maxima = source.table(f"{prefix}_null").iloc[:, 1:]
    figure = new_figure(WIDE, 2.8)
    first, *others = figure.subplots(1, 1 + maxima.shape[1])
    p, bins = source.array(f"{prefix}_p")[source.mask], min(20, test["shuffles"])
    # p takes few values; half a step keeps them off the edges of the bins.
    first.hist(p - 0.5 / test["shuffles"], np.linspace(0, 1, bins + 1), density=True, color=BLUE)
    first.axhline(1, color="black", linestyle="--", lw=1)
    first.set(xlabel="Uncorrected p", ylabel="Density of voxels")
    first.set_title(shortened(test["label"], 40), loc="left", weight="bold")
    for axes, name in zip(others, maxima, strict=True):
        measure = name.removeprefix("max_").replace("tfce", "TFCE").replace("_", " ")
        measure = "|z|" if measure == "z" and test["alternative"] == "two-sided" else measure
        measure = "−z" if measure == "z" and test["alternative"] == "less" else measure
        plot_null(axes, maxima[name].to_numpy(), f"Largest {measure}", alpha)
    return picture(
        figure,
        "Without an effect, the p values are about level and the observed maximum lies among "
        "those of the shuffles. An effect adds a spike near 0.",
    )


def voxels(source: Source) -> Iterator[Block]:
    region = source.run.get("region")
    sides = dict(zip(region["sides"], region["voxels"], strict=True)) if region else {}
    rows = []
    for side, counts in (sides or {"": source.run["voxels"]}).items():
        numbers = {"Voxels analysed": counts["analysed"]}
        excluded = {f"Voxels excluded: {why}": n for why, n in counts["excluded"].items()}
        numbers |= excluded or {"Voxels excluded": 0}
        numbers["Values repaired, over all images"] = counts["repaired_values"]
        if counts["folded_values"]:
            numbers["Values where a warp folds, taken as missing"] = counts["folded_values"]
        if "not_converged" in counts:
            numbers["Voxels where the fit did not converge"] = counts["not_converged"]
        rows += [[f"{side}: " * bool(side) + what, f"{n:,}"] for what, n in numbers.items()]
    yield Table("", ["Voxels and repairs", "Count"], rows)
    if region:
        return
    counts = source.run["voxels"]
    if counts["excluded"]:
        yield map_picture(source, "excluded", "reason")
    if counts["repaired_values"]:
        yield map_picture(source, "repaired", "images")
    if counts["not_converged"]:
        stuck = source.mask & (source.array("converged") == 0)
        overlay = map_overlay(source, "", stuck.astype(np.float32))
        yield slices(source, overlay, "Where the fit did not converge (0 in the map converged).")


def plot_rows(axes: Any, scans: Any, values: Any, label: str) -> None:
    """A dot for each image, with the outliers named."""
    values, outlier = np.asarray(values), scans["outlier"].to_numpy() > 0
    rows = np.arange(1, len(values) + 1)
    axes.scatter(rows, values, s=18, c=np.where(outlier, RED, BLUE), linewidths=0)
    named = sorted([row for row in np.argsort(-values) if outlier[row]][:_MOST_NAMED])
    for turn, row in enumerate(named):  # above and below in turn, so that neighbours stay legible
        name, place = shortened(scans["id"][row]), (rows[row], values[row])
        offset = (0, -12 if turn % 2 else 5)
        axes.annotate(name, place, offset, textcoords="offset points", ha="center", size=8)
    axes.margins(y=0.15)
    axes.set(xlabel="Row of design.tsv", ylabel=label)


def images(source: Source) -> Iterator[Block]:
    if not source.has("scans", ".tsv"):
        return
    scans, outliers = source.table("scans"), source.run["outliers"]
    figure = new_figure(WIDE, 2.6)
    axes = figure.subplots()
    axes.axhline(1, color=GREY, lw=1, zorder=0)
    plot_rows(axes, scans, scans["residual"], "Relative residual")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.8), max(high, 1.25))
    centre = "fit" if source.has("rss") else "mean"
    verdict = "No image stands out."
    if outliers:
        verdict = f"Look at {counted(len(outliers), 'image')}: {listing(outliers, 40)}."
    yield picture(
        figure,
        f"Each image's distance from the {centre}, relative to the others' and averaged over the "
        f"voxels. {verdict}",
    )
    faults = {
        "missing": "Missing",
        "repaired": "Repaired",
        "large": "Too large",
        "folded": "Folded",
    }
    scans["faults"] = scans[list(faults)].sum(axis=1)
    worst = scans[(scans["outlier"] > 0) | (scans["faults"] > 0)]
    worst = worst.sort_values(["outlier", "faults", "residual"], ascending=False, kind="stable")
    rows = [
        [row["id"], f"{row['residual']:.2f}", *(f"{row[key]:,}" for key in faults)]
        for row in worst.head(_MOST_NAMED).to_dict("records")
    ]
    if rows:
        caption = "Outliers first, then the images with most faulty voxels; scans.tsv has all."
        yield Table(caption, ["Image", "Relative residual", *faults.values()], rows)
