"""`smooth` and `resample`."""

from typing import Any

import click

from voxstat.cli.parameters import (
    DESTINATION,
    IN_AND_OUT,
    INTRINSIC,
    KEEP_ZEROS,
    MASK,
    OPTIONS_OF_TYPES,
    OVERWRITE,
    PATH,
    QUIET,
    TYPE,
    taken_from,
    together,
    transform_options,
)

# The fields of `Averaging`.
_AVERAGING = together(
    IN_AND_OUT,
    TYPE,
    MASK,
    INTRINSIC,
    OPTIONS_OF_TYPES,
    KEEP_ZEROS,
    OVERWRITE,
    QUIET,
)


@click.command()
@click.option(
    "--fwhm", metavar="MM", type=float, required=True, help="The width of the Gaussian kernel."
)
@click.option("--edge-preserving", is_flag=True, help="Give unlike neighbours little weight.")
@click.option(
    "--edge-scale",
    type=float,
    help="The distance on the manifold at which a neighbour's weight falls to 61%; by default, "
    "the median between adjacent voxels. Implies --edge-preserving.",
)
@_AVERAGING
def smooth(fwhm: float, edge_preserving: bool, edge_scale: float | None, **options: Any) -> None:
    """Smooth an image without leaving its manifold.

    OUT is written in the type of IN.
    """
    from voxstat.commands.smooth import write_smoothed
    from voxstat.resampling.averaging import Averaging

    write_smoothed(Averaging(**options), fwhm, edge_preserving, edge_scale)


@click.command()
@transform_options("FILE", PATH)
@DESTINATION
@_AVERAGING
def resample(**options: Any) -> None:
    """Regrid or warp an image, and reorient it.

    It may pass through a chain of affines and warps. OUT is written in the type of IN. With
    --type labels, a label image or a mask is moved by nearest neighbour.
    """
    from voxstat.commands.resample import write_resampled
    from voxstat.resampling.averaging import Averaging
    from voxstat.resampling.chains import TransformFiles
    from voxstat.resampling.moving import Destination

    files = taken_from(options, TransformFiles)
    destination = taken_from(options, Destination)
    write_resampled(Averaging(**options), files, destination)
