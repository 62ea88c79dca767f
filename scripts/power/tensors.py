"""Measure the family-wise power of tests on whole tensors, beside that of the best scalar."""

from pathlib import Path

import click
import numpy as np

from simulations.planted import EFFECTS, MEASURES, MODELS, power
from simulations.real import scan_to_scan_noise
from voxstat.arrays import squared_norms


@click.command(help=__doc__)
@click.option(
    "--scans",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The one-head folder of the test data, for real noise. Without it, noise is normal.",
)
@click.option("--cohorts", default=50, show_default=True, type=click.IntRange(1))
def main(scans, cohorts):
    normal = np.random.default_rng(0).normal(0, 0.1, (10**5, 6))
    pool = scan_to_scan_noise(scans) if scans else normal
    print(f"Noise: {len(pool):,} residuals, {np.sqrt(squared_norms(pool).mean()):.2f} long (RMS)\n")
    print("| Gross errors | Change in | Best scalar | Default | `huber` |\n" + "|---" * 5 + "|")
    for fraction in (0, 0.1):
        for name, effect in EFFECTS.items():
            found = power(pool, effect, fraction, cohorts)
            best = max(MEASURES, key=found.get)
            cells = [f"{found[best]:.2f} ({best.upper()})", *(f"{found[x]:.2f}" for x in MODELS)]
            print(f"| {fraction:.0%} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
