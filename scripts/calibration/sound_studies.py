"""Count the sound studies that voxstat refuses, for docs/evidence/validation.md."""

import tempfile
import warnings
from collections import Counter
from pathlib import Path

import click

from simulations.sound_studies import write_study
from voxstat import InputError, Refusal, VoxstatWarning
from voxstat.commands.check import run_check
from voxstat.options.parsing import resolve


def complaint(seed):
    """What the study of this seed is, and the error with which `check` stops it, if any."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", VoxstatWarning)
        table, options, described = write_study(seed, Path(folder))
        try:
            list(run_check(*resolve(table, None, options | {"jobs": 1, "quiet": True})))
        except InputError as error:
            return described, error
    return described, None


@click.command(help=__doc__)
@click.option("--studies", default=1000, show_default=True, type=click.IntRange(1))
@click.option("--first-seed", default=0, show_default=True, type=click.IntRange(0))
def main(studies, first_seed):
    counts = Counter()
    refused = 0
    for seed in range(first_seed, first_seed + studies):
        described, error = complaint(seed)
        if error:
            refused += 1
            counts.update(error.names if isinstance(error, Refusal) else ["another error"])
            print(f"Seed {seed} ({described}): {error}", flush=True)
    print(f"{refused} of {studies} sound studies were refused.")
    for name, count in counts.most_common():
        print(f"{name}: {count}")


if __name__ == "__main__":
    main()
