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
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="The seed of the random numbers.",
)

# For the commands that make one image of another.
IN_AND_OUT = together(
    click.argument("image", metavar="IN", type=PATH),
    click.argument("out", type=PATH),
)
TYPE = click.option(
    "--type",
    required=True,
    metavar="TYPE",
    help="What IN holds, such as tensor-fsl. 'voxstat convert --help' lists the types.",
)
MASK = click.option(
    "--mask", type=PATH, help="The voxels of IN to use. By default, all voxels with data are used."
)
OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace OUT.")
INTRINSIC = click.option(
    "--intrinsic", is_flag=True, help="Take Karcher means, which is many times slower."
)
KEEP_ZEROS = click.option(
    "--keep-zeros", is_flag=True, help="Take 0 in scalars and vectors as data, and not as missing."
)
DESTINATION = together(
    click.option(
        "--like",
        metavar="IMAGE",
        type=PATH,
        help="Write on the grid of this image, and not on that of the warp.",
    ),
    click.option(
        "--voxel-size",
        metavar="MM",
        help="The size of the new voxels in mm, or three sizes as in 1,1,2. The field of view is "
        "kept.",
    ),
    click.option(
        "--reorient",
        type=click.Choice(["finite-strain", "principal-direction"]),
        help="finite-strain turns each voxel by the local rotation of the transform. "
        "principal-direction follows the main fibre. The second is the default for ODFs in "
        "a warp, and the first for all else.",
    ),
)
OPTIONS_OF_READING = together(
    click.option(
        "--axes",
        multiple=True,
        metavar="AXES",
        help="The axes of tensors, ODFs or directions, if they are not those of the type or the "
        "sidecar: fsl, voxel or world. In convert, OUT=AXES sets the axes of the output.",
    ),
    click.option(
        "--eig-floor",
        type=float,
        metavar="X",
        help="Raise smaller eigenvalues of tensors and mixtures to this fraction of the image's "
        "median mean diffusivity.",
    ),
    click.option(
        "--directions", type=PATH, help="The file of directions that the type odf-amplitudes needs."
    ),
    click.option(
        "--odf-order",
        type=int,
        metavar="N",
        help="The order of the spherical harmonics: for convert, of the ODFs that it writes; for "
        "the other commands, of the square roots that they average.",
    ),
)
OPTIONS_OF_TYPES = together(
    OPTIONS_OF_READING,
    click.option(
        "--components",
        type=int,
        metavar="K",
        help="How many components of a mixture to keep. By default, all are kept.",
    ),
    click.option(
        "--method",
        help="How to reduce mixtures: propagator, which is the default, propagator-soft, "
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
            "--warp",
            "A field that points from the template into the scan. Repeat it for several, in the "
            "order in which they move the scan.",
        ),
        repeated(
            "--transform",
            "Use this in place of --affine and --warp if those alternate. Give every file, in "
            "the order in which they move the scan.",
        ),
        repeated(
            "--warp-type",
            "The type of the warps, such as warp-ants, warp-fsl or warp-mrtrix. It is needed "
            "where the header does not tell. Give one for all warps, or one for each.",
            metavar="TYPE",
            type=click.STRING,
        ),
        repeated(
            "--affine-type",
            "Which program wrote the affines: fsl, ants or mrtrix. For a plain matrix in RAS "
            "mm, give its direction: in-to-out or out-to-in. The default is ants for ITK's "
            "files, and otherwise the program of the warp. Give one for all affines, or one for "
            "each.",
            metavar="NAME",
            type=click.STRING,
        ),
    )
