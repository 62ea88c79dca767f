"""The commands that go on from a result."""

from voxstat.cli.declared import command
from voxstat.options.results import Extraction, Predicting, Rewriting, TableImages


@command(Rewriting)
def report(asked: Rewriting) -> None:
    """Write the report again, from a result folder."""
    from voxstat.commands.report import rewrite_report

    rewrite_report(asked)


@command(Extraction, TableImages)
def extract(asked: Extraction, images: TableImages) -> None:
    """Tabulate each image's measures in the clusters or regions.

    A TABLE needs --images, --type and --atlas, and no fit. For RESULTS without --test or --atlas,
    the means are those in the run's atlas, or else in the clusters of its only test.
    """
    from voxstat.commands.extract import write_extracted

    write_extracted(asked, images)


@command(Predicting)
def predict(asked: Predicting) -> None:
    """Write the images that a finished fit predicts for new rows."""
    from voxstat.commands.predict import write_predictions

    write_predictions(asked)
