"""Each subject's visits at the peak, and where subjects differ most."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voxstat.arrays import ratio
from voxstat.report.elements import Element
from voxstat.report.figures import WIDE, colour, new_figure, picture
from voxstat.report.formatting import place, shortened
from voxstat.report.measures import by_relevance
from voxstat.report.overlays import map_overlay
from voxstat.report.peak_plots import group_of_rows, in_measures
from voxstat.report.reported_result import ReportedResult
from voxstat.report.slices import slices
from voxstat.results.record import Json, Run, TestRecord

TITLE = "Trajectories"
# In run.json, only the end of its label marks a test as one of a random effect.
_RANDOM_EFFECT_LABELS = ("(on the spatial shift)", "(on the acceleration)", "(on the time shift)")


def scores_clause(run: Run, test: TestRecord) -> str:
    if test.label.endswith(_RANDOM_EFFECT_LABELS):
        return "the subjects' estimated random effects"
    settings = run.settings
    is_robust = settings.model_options.get("loss") not in (None, "l2")
    is_nested = 0 < run.images.families < run.images.subjects
    residuals = "the residuals of a linear null model in the tangent space"
    if is_robust:
        residuals += ", with outlying visits drawn in"
    if settings.fit.model == "mixed" and (is_robust or is_nested or settings.fit.random_slope):
        return f"{residuals}, whitened by one working covariance for all voxels"
    return (
        f"{residuals}, quasi-demeaned within subjects with one working mixing rate for all voxels"
    )


def elements(result: ReportedResult) -> Iterator[Element]:
    for reason, peak in result.top_peaks():
        figure = new_figure(WIDE, 3.1)
        left, right = figure.subplots(1, 2, sharex=True)
        visits = peak["visits"] | {"y_label": "Distance from the mean"}
        _plot_visits(left, right, in_measures(result.record, visits, by_relevance(result, None))[0])
        yield picture(
            figure,
            f"One line for each subject at {place(peak['mm'])}, {reason}. Nothing is adjusted for.",
            "trajectories",
        )
    between = result.array("var-subject")
    within = result.array("var-residual")
    overlay = map_overlay(result, "share", ratio(between, between + within))
    caption = "The share of the unexplained variance that is between subjects."
    yield slices(result, overlay, caption, "variance-between-subjects")


def _plot_visits(left: Any, right: Any, visits: Json) -> None:
    subject, x, y = (np.array(visits[key]) for key in ("subject", "x", "y"))
    groups = group_of_rows(visits)
    opacity = min(0.7, 4 / np.sqrt(subject.max() + 1))  # fainter as the lines get denser
    for index, name in enumerate(np.unique(groups)):
        style = {"color": colour(index), "lw": 1, "marker": "o", "markersize": 2.5}
        for person in np.unique(subject[groups == name]):
            rows = np.flatnonzero(subject == person)
            rows = rows[np.argsort(x[rows], kind="stable")]
            left.plot(x[rows], y[rows], alpha=opacity, **style)
            right.plot(x[rows], y[rows] - y[rows[0]], alpha=opacity, **style)
        right.plot([], [], label=shortened(name), **style)  # for the legend alone
    left.set(xlabel=visits["x_label"], ylabel=visits["y_label"])
    right.set(xlabel=visits["x_label"], ylabel="Change since the first visit")
    if visits["groups"]:
        right.legend()
