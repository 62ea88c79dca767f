"""The parameters that several commands take, each declared once."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*decorators: Decorator) -> Decorator:
    """One decorator for several parameters, which --help lists in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def taken_from(options: dict[str, Any], group: Any) -> Any:
    """An instance of the dataclass `group`, from those options that are its fields."""
    names = [field.name for field in dataclasses.fields(group)]
    return group(**{name: options.pop(name) for name in names})


QUIET = click.option("--quiet", is_flag=True, help="Show only warnings and errors.")
RESULTS = click.argument("results", type=PATH)
NEW_FOLDER = click.option("-o", "--out", required=True, type=PATH, help="A new folder.")
SEED = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the random numbers."
)

# For the commands that make one image of another.
IN_AND_OUT = together(
    click.argument("image", metavar="IN", type=PATH),
    click.argument("out", type=PATH),
)
TYPE = click.option("--type", required=True, metavar="TYPE", help="What IN holds.")
MASK = click.option("--mask", type=PATH, help="The voxels to use; without it, all with data.")
OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace OUT.")
INTRINSIC = click.option(
    "--intrinsic", is_flag=True, help="Take Karcher means, at many times the cost."
)
KEEP_ZEROS = click.option(
    "--keep-zeros", is_flag=True, help="Take 0 in scalars and vectors as data."
)
DESTINATION = together(
    click.option(
        "--like", metavar="IMAGE", type=PATH, help="Write on this grid, not on the warp's."
    ),
    click.option(
        "--voxel-size", metavar="MM", help="One size, or three as 1,1,2. The field of view is kept."
    ),
    click.option(
        "--reorient",
        type=click.Choice(["finite-strain", "principal-direction"]),
        help="Turn by the rotation in the local map, or as that map moves the main fibre. "
        "Default: the first, but the second for ODFs in a warp.",
    ),
)
OPTIONS_OF_READING = together(
    click.option(
        "--axes",
        multiple=True,
        metavar="AXES",
        help="Tensors, ODFs, directions: the axes of IN, if not those of its type or sidecar. One "
        "of fsl, voxel or world. In convert, OUT=AXES sets those of OUT.",
    ),
    click.option(
        "--eig-floor",
        type=float,
        metavar="X",
        help="Tensors, mixtures: raise eigenvalues to this fraction of the image's median mean "
        "diffusivity.",
    ),
    click.option("--directions", type=PATH, help="The directions of odf-amplitudes."),
    click.option(
        "--odf-order",
        type=int,
        metavar="N",
        help="The SH order of the ODFs that convert writes, or of the square roots that smooth "
        "and resample average.",
    ),
)
OPTIONS_OF_TYPES = together(
    OPTIONS_OF_READING,
    click.option(
        "--components", type=int, metavar="K", help="Mixtures: how many to keep; by default, all."
    ),
    click.option(
        "--method",
        help="Mixtures: how to reduce them. One of propagator (the default), propagator-soft, "
        "cross-entropy or l2.",
    ),
)


def transform_options(metavar: str, type: click.ParamType) -> Decorator:
    """The fields of `TransformFiles`."""

    def repeated(
        flag: str, help: str, metavar: str = metavar, type: click.ParamType = type
    ) -> Decorator:
        return click.option(flag, multiple=True, help=help, metavar=metavar, type=type)

    return together(
        repeated(
            "--affine",
            "A matrix, which moves the scan before any warp. Repeat it for several, in the order "
            "in which they move the scan: the reverse of that of antsApplyTransforms.",
        ),
        repeated(
            "--warp", "A field that points from the template into the scan. Repeat it likewise."
        ),
        repeated(
            "--transform",
            "Affines and warps that alternate, each in that order, in place of those.",
        ),
        repeated(
            "--warp-type",
            "Such as warp-ants, warp-fsl or warp-mrtrix. Needed where the header does not tell. "
            "Give one for all, or one for each.",
            metavar="TYPE",
            type=click.STRING,
        ),
        repeated(
            "--affine-type",
            "fsl (flirt -in IN -ref LIKE -omat), ants (IN moving, LIKE fixed), mrtrix (as for "
            "mrtransform -linear), or in-to-out or out-to-in (4×4, in RAS mm). By default, ants "
            "for ITK's files, and else the warp's. Give one for all, or one for each.",
            metavar="NAME",
            type=click.STRING,
        ),
    )
