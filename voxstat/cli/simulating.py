"""`simulate` and `demo`."""

from pathlib import Path
from typing import Any

import click

from voxstat.cli.parameters import NEW_FOLDER, SEED
from voxstat.commands.simulation_settings import CHANGES, Simulation


def _option(name: str, kind: Any, text: str) -> Any:
    """An option whose default is that of `Simulation`."""
    default = getattr(Simulation, name.replace("-", "_"))
    return click.option(f"--{name}", type=kind, default=default, show_default=True, help=text)


@click.command()
@NEW_FOLDER
@_option("type", str, "The type of the images to write.")
@_option("subjects", click.IntRange(4), "The number of people. Half of them are patients.")
@_option(
    "effect",
    click.FloatRange(0, 3),
    "The distance between the groups. With visits, it is reached after 3 years.",
)
@_option(
    "change",
    click.Choice(CHANGES),
    "What changes in the tensors. A large change of orientation also raises their FA. "
    "Warps always expand.",
)
@_option("noise", click.FloatRange(0, 1), "The SD of the noise on each coordinate.")
@_option("gross-errors", click.FloatRange(0, 1), "The fraction of images with a damaged region.")
@_option("visits", click.IntRange(1), "The number of visits of each person, a year apart.")
@_option(
    "paired-type",
    str,
    "Add a second image of this type, which varies with the first in the region of the effect.",
)
@_option("voxel-size", click.IntRange(1, 30), "The size of the voxels, in mm.")
@SEED
def simulate(out: Path, **options: Any) -> None:
    """Write a cohort with a table, an atlas and a known effect."""
    from voxstat.commands.simulate import write_cohort

    click.echo(f"Wrote {write_cohort(out, Simulation(**options))}", err=True)


@click.command()
@NEW_FOLDER
def demo(out: Path) -> None:
    """Make a small cohort with a known effect, and run fit on it."""
    from voxstat.api import fit
    from voxstat.commands.simulate import write_cohort
    from voxstat.io.files import check_new_folder
    from voxstat.io.images import OUTPUT_SUFFIX

    check_new_folder(out / "results")
    click.echo(f"Simulating {Simulation.subjects} subjects in {out / 'data'} ...", err=True)
    table = write_cohort(out / "data", Simulation())
    fit(
        table,
        formula="image ~ age + sex + group",
        type=Simulation.type,
        mask=table.with_name(f"mask{OUTPUT_SUFFIX}"),
        test="group",
        permutations=1000,
        out=out / "results",
    )
