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
    from voxstat.commands.simulate import TABLE_FILE, holds_cohort, write_cohort
    from voxstat.io.images import OUTPUT_SUFFIX
    from voxstat.results.publishing import check_new_folder

    data, results = folder.out / "data", folder.out / "results"
    if not holds_cohort(data, Simulation()):  # else a stopped demo goes on
        check_new_folder(results)
        click.echo(f"Simulating {Simulation.subjects} subjects in {data} ...", err=True)
        write_cohort(data, Simulation())
    fit(
        data / TABLE_FILE,
        formula="image ~ age + sex + group",
        type=Simulation.type,
        mask=data / f"mask{OUTPUT_SUFFIX}",
        test="group",
        permutations=1000,
        out=results,
        resume=True,
    )
