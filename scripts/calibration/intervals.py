"""Measure how often the 95% intervals of atlas regions hold the true change."""

import click
from threadpoolctl import threadpool_limits

from simulations import real
from simulations.designs import REAL_NOISE
from simulations.rates import coverage

NAMES = [
    "confounded-20",
    "unequal-variances",
    "unequal-six",
    "unequal-contrast",
    "unequal-site-blocks",
    "unequal-pairs",
    "unequal-huber-gross",
    "ixi-twice",
    "ms-tracts",
    "mixed-time",
    "mixed-unequal-both",
]


@click.command(help=__doc__)
@click.option("--runs", default=1000, show_default=True, type=click.IntRange(1))
def main(runs):
    print("| Design | Covered |\n|---|---|")
    for name in NAMES:
        if name not in REAL_NOISE or real.data_folder():
            with threadpool_limits(1):
                print(f"| `{name}` | {coverage(name, runs):.1%} |", flush=True)


if __name__ == "__main__":
    main()
