"""Measure power and false findings on the tensors of eleven people. It needs the test data."""

import click
import numpy as np
from threadpoolctl import threadpool_limits

from simulations import planted
from simulations.planted import AUTO, RECOMMENDED, SCALARS, SCALINGS, TURN
from simulations.rates import ALPHA

# The recommended settings were chosen on other splits and sites than those from this seed on.
FIRST_SEED = 1000
SMOOTHED = {"smooth": RECOMMENDED["smooth"]}
NAMES = {"": "Whole tensor", "eigenvalues": "Eigenvalues", "orientation": "Orientation"}


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def compare(seeds, of_scalars, of_auto):
    """The four scalars under the first options, and `--measures auto` under the second."""
    print_header("Change", "Best scalar", *NAMES.values(), "Four scalars, joint", "`auto`, joint")
    rows = []
    for change in (*SCALINGS, TURN):
        scalars = planted.power(change, seeds, SCALARS, **of_scalars)
        auto = planted.power(change, seeds, AUTO, **of_auto)
        best = max(SCALARS, key=lambda name: scalars[name].mean())
        rows.append([scalars[best], *map(auto.get, AUTO), scalars["joint"], auto["joint"]])
        first, *others = (f"{mean:.2f}" for mean in np.mean(rows[-1], axis=1))
        print_row(change, f"{first} ({best.upper()})", *others)
    by_study = np.mean(rows[: len(SCALINGS)], axis=0)
    print_row("Mean of the first four", *(f"{mean:.2f}" for mean in by_study.mean(1)))
    for title, ours, theirs in [("Eigenvalues", 2, 0), ("`auto`", 5, 4)]:
        gains = by_study[ours] - by_study[theirs]
        error = gains.std(ddof=1) / np.sqrt(len(gains))
        print(f"\n{title} less scalars: {gains.mean():+.3f} (standard error {error:.3f})")
    print()


@click.group(help=__doc__)
def main():
    threadpool_limits(1)


@main.command(help="The fraction of the changed voxels that TFCE finds.")
@click.option("--studies", default=60, show_default=True, type=click.IntRange(2))
def power(studies):
    seeds = range(FIRST_SEED, FIRST_SEED + studies)
    compare(seeds, {}, {})
    compare(seeds, SMOOTHED, RECOMMENDED)


@main.command(help="The fraction of random splits in which TFCE finds anything.")
@click.option("--splits", default=1000, show_default=True, type=click.IntRange(1))
def null(splits):
    print_header("Options", *NAMES.values(), "Joint")
    for options in ({}, RECOMMENDED):
        found = []
        for seed in range(splits):
            study = planted.random_split(np.random.default_rng(seed))
            maps = planted.tfce_p_maps(*study, AUTO, seed=seed, permutations=100, **options)
            found.append([p.min() <= ALPHA for p in maps.values()])
        flags = " ".join(f"--{name} {value}" for name, value in options.items())
        print_row(flags or "Default", *(f"{rate:.3f}" for rate in np.mean(found, axis=0)))


if __name__ == "__main__":
    main()
