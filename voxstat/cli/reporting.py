"""`report` and `extract`."""

from pathlib import Path
from typing import Any

import click

from voxstat.cli.parameters import KEEP_ZEROS, PATH, RESULTS, taken_from

_ATLAS_NAMES = click.option(
    "--atlas-names",
    type=PATH,
    metavar="FILE",
    help="The names of the atlas' regions: a table such as a BIDS dseg.tsv, a lookup table, "
    "or FSL's XML.",
)
_IMAGES_ROOT = click.option(
    "--images-root", type=PATH, metavar="DIR", help="Where the run's images are now, if they moved."
)


@click.command()
@RESULTS
@click.option(
    "--background",
    type=PATH,
    metavar="FILE",
    help="An image to draw the maps on. Default: the one given to fit, or the study's own.",
)
@click.option(
    "--alpha",
    type=click.FloatRange(1e-9, 0.5),
    help="Another significance level for the tables and figures. No p map changes.",
)
@click.option("--atlas", type=PATH, metavar="FILE", help="A label image that names the findings.")
@_ATLAS_NAMES
@_IMAGES_ROOT
def report(results: Path, background: Path | None, **tables: Any) -> None:
    """Write the report again, from a result folder."""
    from voxstat.commands.report import rewrite_report

    rewrite_report(results, background, **tables)


@click.command()
@click.argument("source", metavar="RESULTS|TABLE", type=PATH)
@click.option("--test", metavar="TERM", help="Average in this test's clusters.")
@click.option(
    "--atlas",
    type=PATH,
    metavar="FILE",
    help="Average in the regions of this label image, or 4D image.",
)
@_ATLAS_NAMES
@click.option(
    "--measures",
    multiple=True,
    metavar="LIST",
    help="The measures to average, as in fa,md. By default, they are those of the run's tables.",
)
@_IMAGES_ROOT
@click.option(
    "--images",
    metavar="COL",
    help="Where the images of TABLE are: a column of paths, a pattern or a stack.",
)
@click.option("--type", metavar="TYPE", help="What the images of TABLE hold, such as tensor-fsl.")
@click.option("--mask", type=PATH, metavar="FILE", help="Average only in these voxels.")
@click.option(
    "--exclude",
    metavar="COL",
    help="A column or a pattern that gives each row a mask of voxels to leave out.",
)
@click.option(
    "--directions",
    type=PATH,
    metavar="FILE",
    help="The file of directions that the type odf-amplitudes needs.",
)
@KEEP_ZEROS
@click.option("--drop-incomplete", is_flag=True, help="Leave out rows that name no image.")
@click.option("-o", "--out", required=True, type=PATH, metavar="FILE.tsv", help="The new table.")
@click.option("--overwrite", is_flag=True, help="Replace that file.")
def extract(**options: Any) -> None:
    """Tabulate each image's measures in the clusters or regions.

    A TABLE needs --images, --type and --atlas, and no fit. For RESULTS without --test or --atlas,
    the means are those in the run's atlas, or else in the clusters of its only test.
    """
    from voxstat.commands.extract import Extraction, write_extracted
    from voxstat.findings.from_table import TableImages

    images = taken_from(options, TableImages)
    write_extracted(Extraction(**options), images)
