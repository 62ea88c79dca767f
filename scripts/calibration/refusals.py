"""Measure how often the checks of the images refuse sound studies, and wrong ones."""

import click
from threadpoolctl import threadpool_limits

from simulations.refusals import SOUND, WRONG, refused_runs


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*SOUND, *WRONG]), metavar="[STUDY]...")
@click.option("--runs", default=4000, show_default=True, help="A twentieth of them if it is wrong.")
def main(names, runs):
    print("| Study | Refused |\n|---|---|")
    with threadpool_limits(1):
        for name in names or SOUND | WRONG:
            count = runs if name in SOUND else max(runs // 20, 1)
            print(f"| `{name}` | {refused_runs(name, count):,} of {count:,} |", flush=True)


if __name__ == "__main__":
    main()
