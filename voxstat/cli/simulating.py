"""`simulate` and `demo`."""

import click

from voxstat.cli.declared import command
from voxstat.options.simulating import NewFolder, Simulation


@command(NewFolder, Simulation)
def simulate(folder: NewFolder, asked: Simulation) -> None:
    """Write a cohort with a table, an atlas and a known effect."""
    from voxstat.commands.simulate import write_cohort

    click.echo(f"Wrote {write_cohort(folder.out, asked)}", err=True)


@command(NewFolder)
def demo(folder: NewFolder) -> None:
    """Make a small cohort with a known effect, and run fit on it."""
    from voxstat.api import fit
    from voxstat.commands.simulate import write_cohort
    from voxstat.io.files import check_new_folder
    from voxstat.io.images import OUTPUT_SUFFIX

    out = folder.out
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
