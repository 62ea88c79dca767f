"""`fit` and `check`."""

from pathlib import Path
from typing import Any

import click

from voxstat.cli.declared import DeclaredCommand
from voxstat.declarations import Option
from voxstat.options.groups import InputOptions
from voxstat.options.parsing import options_of_fit, resolve
from voxstat.options.settings import Settings, options_by_title

EXAMPLES = """\b
Examples:
  voxstat fit participants.csv --formula "dti ~ age + sex + group" \\
      --type tensor-fsl --mask wm.nii.gz --test group -o results
  voxstat fit visits.csv --formula "warp ~ time * group + (1 | id)" \\
      --type warp-ants --test time:group -o results
  voxstat fit --config study.toml --resume
"""
_USUAL = (
    "formula",
    "type",
    "mask",
    "test",
    "measures",
    "model",
    "smooth",
    "atlas",
    "atlas_names",
    "strata",
    "out",
    "resume",
)


class WithSettings(DeclaredCommand):
    """A command that takes a table and every setting, and lists them in groups."""

    def options(self) -> dict[str, Option]:
        return options_of_fit()

    def arguments_of_callback(self, config: str | None, given: dict[str, Any]) -> tuple[Any, ...]:
        return resolve(None, config, given)

    def titled_names(self) -> dict[str, list[str]]:
        names = {"Options that most runs need": list(_USUAL)}
        for title, options in options_by_title().items():
            names[title] = [name for name in options if name not in _USUAL]
        names[InputOptions.title].append("config")
        return names


@click.command(cls=WithSettings, epilog=EXAMPLES)
def fit(table: Path | None, settings: Settings) -> None:
    """Fit and test a model at every voxel, and write a report.

    TABLE has one row for each image, with its path and its covariates.
    """
    from voxstat.commands.fit import run_fit

    run_fit(table, settings)


@click.command(cls=WithSettings)
def check(table: Path | None, settings: Settings) -> None:
    """Show the design, the problems and the cost of a fit.

    It takes the same table and options as fit, reads every input, and writes no results.
    """
    from voxstat.commands.check import run_check

    for line in run_check(table, settings):
        click.echo(line)
