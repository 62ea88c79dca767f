"""On one slice of the IXI warps: error rates for made-up variables, and the Pareto tail's error."""

from collections import Counter
from pathlib import Path

import click
import numpy as np
from scipy import stats

from simulations.analysis import planned_tests
from simulations.designs import SHUFFLES
from simulations.rates import false_findings
from simulations.real import ixi_slice
from voxstat.inference import p_values
from voxstat.inference.enhancement import lattice_enhancements
from voxstat.inference.run import infer

SHORT_RUN = 500


def confounded_group(rng, age):
    tendency = 0.6 * stats.zscore(age) + 0.8 * rng.standard_normal(len(age))
    return (tendency > np.median(tendency)).astype(float)


def skewed_score(rng, age):
    return np.exp(rng.standard_normal(len(age)))


def made_up_test(table, sample, enhancements, draw, seed, **options):
    columns = table | {"x": draw(np.random.default_rng(seed), table["age"])}
    # The tangent solver needs only what the sample remembers of its mean, which saves much time.
    options |= {"solver": "tangent"}
    test = next(planned_tests(columns, sample, "age + sex + x", "x", seed=seed, **options))
    return infer(test, [test.summarise(sample)], enhancements)


def print_error_rates(table, sample, enhancements, runs):
    print("| Tested variable | Voxelwise | Maximum z | TFCE |\n|---|---|---|---|")
    for draw in (confounded_group, skewed_score):
        totals = Counter()
        for run in range(runs):
            found = made_up_test(table, sample, enhancements, draw, run, permutations=SHUFFLES)
            totals.update(false_findings(found.p))
        cells = " | ".join(f"{totals[kind] / runs:.3f}" for kind in ("p", "p-fwe", "p-tfce"))
        print(f"| {draw.__name__.replace('_', ' ')} | {cells} |", flush=True)


def print_tail_errors(table, sample, enhancements, count):
    found = made_up_test(table, sample, enhancements, confounded_group, 0, permutations=count)
    levels = np.array([0.05, 0.01, 0.001, 0.0002])
    print("\n| Long run's p | " + " | ".join(map(str, levels)) + " | Fitted |\n" + "|---" * 6 + "|")
    for name, long_run in zip(found.measures, found.tally.maxima.T, strict=True):
        heights = np.quantile(long_run, 1 - levels)
        tails = [p_values.pareto_tail(heights, part) for part in long_run.reshape(-1, SHORT_RUN)]
        fitted = [tail for tail in tails if tail is not None]
        spans = np.quantile(fitted, [0.5, 0.05, 0.95], axis=0).T
        cells = " | ".join("{:.2g} ({:.1g} to {:.1g})".format(*span) for span in spans)
        print(f"| {name} | {cells} | {len(fitted)} of {len(tails)} |")


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--runs", default=1000, show_default=True, type=click.IntRange(1))
@click.option("--short-runs", default=100, show_default=True, type=click.IntRange(10))
def main(folder, runs, short_runs):
    table, sample, coordinates = ixi_slice(folder)
    print(f"{len(coordinates):,} voxels, {len(table['age'])} subjects\n")
    print_error_rates(table, sample, lattice_enhancements(coordinates), runs)
    print_tail_errors(table, sample, lattice_enhancements(coordinates), short_runs * SHORT_RUN)


if __name__ == "__main__":
    main()
