"""What the commands' parameters share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)
MIXTURE_METHODS = "propagator (the default), propagator-soft, cross-entropy or l2"
