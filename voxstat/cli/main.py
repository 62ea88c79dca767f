"""The `voxstat` command, and how failures become exit statuses."""

import errno
import gc
import importlib
import signal
import sys
from typing import Any

import click

from voxstat.errors import InputError, suggest
from voxstat.execution.allocator import keep_freed_memory
from voxstat.execution.dask_cluster import ClusterError
from voxstat.messages import printed_plainly
from voxstat.version import __version__

# Each command, and the module of this package that defines it.
COMMANDS = {
    "demo": "simulating",
    "prepare": "preparing",
    "check": "fitting",
    "fit": "fitting",
    "report": "results",
    "extract": "results",
    "predict": "results",
    "convert": "images",
    "smooth": "images",
    "resample": "images",
    "segment": "images",
    "simulate": "simulating",
}
# Exit statuses.
_FAILED = 1
_BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _fail(message: object, status: int) -> None:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            ctx.fail(f"No such command '{cmd_name}'. {suggest(cmd_name, COMMANDS)}")
        module = importlib.import_module(f"voxstat.cli.{COMMANDS[cmd_name]}")
        return getattr(module, cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with printed_plainly():
                return super().invoke(ctx)
        except InputError as error:
            _fail(error, _BAD_INPUT)
        except ClusterError as error:
            _fail(f"{error}{_resume_hint(ctx)}", _FAILED)
        except KeyboardInterrupt:
            _fail(f"Interrupted.{_resume_hint(ctx)}", _FAILED)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            _fail(f"{error.strerror}. Free some disk space.{_resume_hint(ctx)}", _FAILED)


def _resume_hint(ctx: click.Context) -> str:
    resumes = ctx.invoked_subcommand in ("fit", "prepare")
    return " The same command with --resume continues." if resumes else ""


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="voxstat")
def voxstat() -> None:
    """Voxelwise statistics on diffusion tensors, ODFs and deformation tensors.

    Start with: voxstat demo -o demo
    """


def main() -> None:
    # A batch system's SIGTERM then unwinds as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    keep_freed_memory()
    # The libraries make many objects that never die. Searching them for cycles again and
    # again, and once more at exit, took a third of a short command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        voxstat(prog_name="voxstat")
    finally:
        gc.freeze()
