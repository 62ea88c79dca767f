"""Held-out predictions from a region, and the shuffles that test them."""

from collections.abc import Iterator

from voxstat.report.diagnostics import plot_null
from voxstat.report.elements import Element
from voxstat.report.figures import BLUE, GREY, new_figure, picture
from voxstat.report.reported_result import ReportedResult

TITLE = "Held-out predictions"


def elements(result: ReportedResult) -> Iterator[Element]:
    prediction = result.record.prediction
    assert prediction is not None
    rows = result.table("held-out")
    tested = prediction.p is not None
    figure = new_figure(3 + 1.9 * tested)
    panes = list(figure.subplot_mosaic("a;a;b" if tested else "a").values())
    if "observed" in rows:
        x, y = rows["observed"], rows["predicted"]
        panes[0].set(xlabel=prediction.response, ylabel="Predicted")
        reading = "A perfect prediction would lie on the line."
    else:
        x, y = rows["error_without"], rows["error"]
        panes[0].set(xlabel=f"Error without {prediction.predictor}", ylabel="Error with it")
        reading = "Below the line, the predicting region helps."
    panes[0].scatter(x, y, s=18, color=BLUE, alpha=0.7, linewidths=0)
    panes[0].axline((x.mean(), x.mean()), slope=1, color=GREY, linestyle="--")
    if tested:
        null = result.table("null")["partial_r2"].to_numpy()
        plot_null(panes[1], null, "Held-out partial R²", result.alpha)
    yield picture(figure, f"Each row, predicted from the other folds. {reading}", "held-out")
