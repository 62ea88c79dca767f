"""`prepare`."""

from pathlib import Path
from typing import Any

import click

from voxstat.cli.parameters import (
    DESTINATION,
    INTRINSIC,
    KEEP_ZEROS,
    OPTIONS_OF_READING,
    PATH,
    QUIET,
    taken_from,
    transform_options,
)

EXAMPLES = """\b
Examples:
  voxstat prepare participants.csv --images dti --type tensor-fsl \\
      --warp '{participant_id}/fa_1Warp.nii.gz' \\
      --affine '{participant_id}/fa_0GenericAffine.mat' -o prepared
  voxstat prepare participants.csv --images dti --type tensor-fsl \\
      --warp fnirt_field -o prepared
"""


@click.command(epilog=EXAMPLES)
@click.argument("table", type=PATH)
@click.option("--images", required=True, metavar="COL", help="Each row's scan, in its own space.")
@click.option(
    "--type", required=True, metavar="TYPE", help="What the images hold, such as tensor-fsl."
)
@click.option(
    "--mask", metavar="COL", help="The voxels of the scan to use; by default, all with data."
)
@click.option(
    "--exclude",
    metavar="COL",
    help="The voxels of the scan to leave out, such as a lesion. An empty cell means none.",
)
@click.option("-o", "--out", required=True, metavar="DIR", type=PATH, help="The folder to write.")
@transform_options("COL", click.STRING)
@DESTINATION
@INTRINSIC
@OPTIONS_OF_READING
@KEEP_ZEROS
@click.option("--drop-incomplete", is_flag=True, help="Leave out rows that name no file.")
@click.option(
    "--jobs",
    type=click.IntRange(1),
    help="The number of workers. By default, there is one for each core.",
)
@click.option("--memory", metavar="SIZE", help="The most memory to use, such as 4G.")
@click.option("--scheduler", metavar="local|ADDRESS", help="Warp the scans on Dask.")
@click.option("--resume", is_flag=True, help="Keep the scans whose files have not changed.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier run in that folder.")
@QUIET
def prepare(**options: Any) -> None:
    """Warp a cohort to the template, and check the result.

    Each COL is a column of paths, or a pattern with columns in braces. The folder gets the
    reoriented images, a table for fit, their mean, masks, and a page of checks.
    """
    from voxstat.commands.prepare.run import Running, run_prepare
    from voxstat.commands.prepare.scans import Sources
    from voxstat.resampling.averaging import Averaging
    from voxstat.resampling.chains import TransformFiles
    from voxstat.resampling.moving import Destination

    running = taken_from(options, Running)
    sources = taken_from(options, Sources)
    destination = taken_from(options, Destination)
    types = TransformFiles(
        warp_type=options.pop("warp_type"), affine_type=options.pop("affine_type")
    )
    # Each row puts in its own files.
    reading = Averaging(image=Path(), out=running.out / "images", **options)
    run_prepare(running, sources, reading, types, destination)
