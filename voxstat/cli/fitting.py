"""`fit` and `check`. Their options are generated from the declarations."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from voxstat.cli.parameters import PATH
from voxstat.declarations import Option, Switch, flag
from voxstat.options.groups import InputOptions
from voxstat.options.parsing import resolve
from voxstat.options.settings import Settings, all_options, options_by_title

EXAMPLES = """\b
Examples:
  voxstat fit participants.csv --formula "dti ~ age + sex + group" \\
      --type tensor-fsl --mask wm.nii.gz --test group \\
      --measures auto --model huber --smooth 6 -o results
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
_CONFIG_HELP = "A TOML file that holds any of these options. Options on the command line win."
_WIDEST_METAVAR = 40


def _parameter(name: str, option: Option) -> click.Option:
    text = option.help
    if isinstance(option.type, Switch):
        if option.default:
            text += " On by default."
        return click.Option([f"{flag(name)}/{flag('no_' + name)}", name], default=None, help=text)
    metavar = option.type.metavar
    if len(metavar) > _WIDEST_METAVAR:
        text += f" One of {metavar.replace('|', ', ')}."
        metavar = "NAME"
    if option.default not in (None, ()):
        shown = f"{option.default:.3g}" if isinstance(option.default, float) else option.default
        text += f" [default: {shown}]"
    spellings = ["-o", flag(name)] if name == "out" else [flag(name)]
    return click.Option(
        [*spellings, name], metavar=metavar, multiple=option.type.repeats, help=text
    )


class WithSettings(click.Command):
    """A command that takes a table and every option, and lists them in groups."""

    def make_context(self, *arguments: Any, **keywords: Any) -> click.Context:
        # Only now, because this loads the models and `voxstat --help` should not wait for them.
        self.params = [
            click.Argument(["table"], required=False, type=PATH),
            *(_parameter(name, option) for name, option in all_options().items()),
            click.Option(["--config"], metavar="FILE", help=_CONFIG_HELP),
        ]
        return super().make_context(*arguments, **keywords)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, records in self.sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Each option's spelling and help, under the titles that --help shows."""
        names = {"Options that most runs need": list(_USUAL)}
        for title, options in options_by_title().items():
            names[title] = [name for name in options if name not in _USUAL]
        names[InputOptions.title].append("config")
        records = {parameter.name: parameter.get_help_record(ctx) for parameter in self.params}
        return {title: list(filter(None, map(records.get, own))) for title, own in names.items()}


def _settings(options: dict[str, Any]) -> tuple[Path | None, Settings]:
    source = click.get_current_context().get_parameter_source
    given = [name for name in all_options() if source(name) == ParameterSource.COMMANDLINE]
    return resolve(options["table"], options["config"], {name: options[name] for name in given})


@click.command(cls=WithSettings, epilog=EXAMPLES)
def fit(**options: Any) -> None:
    """Fit and test a model at every voxel, and write a report.

    TABLE has one row for each image, with its path and its covariates.
    """
    table, settings = _settings(options)
    from voxstat.commands.fit import run_fit

    run_fit(table, settings)


@click.command(cls=WithSettings)
def check(**options: Any) -> None:
    """Show the design, the problems and the cost of a fit.

    It takes the same table and options as fit, reads every input, and writes no results.
    """
    table, settings = _settings(options)
    from voxstat.commands.check import run_check

    for line in run_check(table, settings):
        click.echo(line)
