"""`fit` and `check`. Their options are generated from the settings."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from voxstat.cli.parameters import PATH
from voxstat.models.registry import flag
from voxstat.pipeline.config import resolve
from voxstat.pipeline.settings import DEFAULTS, INPUT, OPTIONS, Settings

EXAMPLES = """\b
Examples:
  voxstat fit participants.csv --formula "dti ~ age + sex + group" \\
      --type tensor-fsl --test group --mask wm.nii.gz -o results
  voxstat fit visits.csv --formula "warp ~ time * group" --type warp-ants \\
      --model mixed --subject participant_id --test time:group -o results
  voxstat fit --config study.toml --resume
"""


def _parameter(name: str) -> click.Option:
    option, default = OPTIONS[name], getattr(DEFAULTS, name)
    if not option.metavar:
        spelling = f"{flag(name)}/{flag('no_' + name)}"
        text = option.help + " On by default." * (default is True)
        return click.Option([spelling, name], default=None, help=text)
    shown = f"{default:.3g}" if isinstance(default, float) else default
    text = option.help if default in (None, ()) else f"{option.help} [default: {shown}]"
    spellings = ["-o", flag(name)] if name == "out" else [flag(name)]
    repeats = isinstance(default, tuple)
    return click.Option([*spellings, name], metavar=option.metavar, multiple=repeats, help=text)


class WithSettings(click.Command):
    """A command that takes a table and every setting, and lists them in groups."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        config = "A TOML file with any of these options. The command line wins."
        self.params += [
            click.Argument(["table"], required=False, type=PATH),
            *map(_parameter, OPTIONS),
            click.Option(["--config"], metavar="FILE", help=config),
        ]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.params:
            if record := parameter.get_help_record(ctx):
                option = OPTIONS.get(str(parameter.name))
                groups.setdefault(option.group if option else INPUT, []).append(record)
        for group, records in groups.items():
            with formatter.section(group):
                formatter.write_dl(records, col_max=26)


def _settings(options: dict[str, Any]) -> tuple[Path | None, Settings]:
    source = click.get_current_context().get_parameter_source
    given = {name: options[name] for name in OPTIONS if source(name) == ParameterSource.COMMANDLINE}
    return resolve(options["table"], options["config"], given)


@click.command(cls=WithSettings, epilog=EXAMPLES)
def fit(**options: Any) -> None:
    """Fit a model at every voxel, test its terms, write maps and a report."""
    table, settings = _settings(options)
    from voxstat.pipeline.run import run_fit

    run_fit(table, settings)


@click.command(cls=WithSettings)
def check(**options: Any) -> None:
    """Read every input; print the design, any problems and the cost of fit."""
    table, settings = _settings(options)
    from voxstat.pipeline.run import run_check

    for line in run_check(table, settings):
        click.echo(line)
