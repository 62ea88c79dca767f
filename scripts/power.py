"""Measure the power of a test on FA and of three tests on whole tensors."""

from collections import Counter
from pathlib import Path

import click
import numpy as np
from calibration.analysis import analyse
from calibration.cohorts import SCALARS, TENSORS, Volume, subjects
from calibration.rates import ALPHA
from calibration.real import scan_to_scan_noise

from voxstat.arrays import squared_norms, unit
from voxstat.io.conventions.tensors import fractional_anisotropy
from voxstat.models.base import Sample

ROWS, VOXELS = 60, 100
EFFECT_SIZE = 0.4  # geodesic distance between the groups, over the noise's root mean square
GROSS_SIZE = 4  # likewise, of a gross error
EFFECTS = {  # relative changes, in the tensor's own axes
    "size": np.eye(3),
    "radial diffusivity": np.diag([0.0, 1, 1]),
    "axial diffusivity": np.diag([-1.0, 0, 0]),
    "orientation": np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]]),
    "none": np.zeros((3, 3)),
}
TESTS = {
    "FA": {},
    "pseudo-F": {"statistic": "pseudo-f"},
    "Pillai": {},
    "Huber + Pillai": {"model": "huber"},
}


def power(pool, effect, gross_share, cohorts):
    """The share of independent voxels that each test finds, uncorrected."""
    rng, found = np.random.default_rng(0), Counter()
    spread = np.sqrt(squared_norms(pool).mean())
    step = TENSORS.components(
        TENSORS.frames(TENSORS.identity[None]), TENSORS.pack_vectors([[effect]])
    )
    for seed in range(cohorts):
        table, noise = subjects(rng, ROWS, confounding=0), rng.choice(pool, (VOXELS, ROWS))
        errors = GROSS_SIZE * spread * unit(rng.standard_normal(noise.shape))
        noise += errors * (rng.random((VOXELS, ROWS, 1)) < gross_share)
        mean = EFFECT_SIZE * spread * unit(step) * table["group"][:, None]
        tensors = Volume(rng).images(mean, noise)
        fa = Sample(SCALARS, fractional_anisotropy(tensors.points)[..., None], tensors.present)
        common = {"test": "group", "permutations": 100, "tfce": False, "seed": seed}
        for name, options in TESTS.items():
            sample = fa if name == "FA" else tensors
            p = analyse(table, sample, "age + sex + group", **common, **options)[""]["p"]
            found[name] += np.mean(p <= ALPHA) / cohorts
    return found


@click.command(help=__doc__)
@click.option(
    "--scans",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The one-head folder of the test data, for real noise. Without it, noise is normal.",
)
@click.option("--cohorts", default=20, show_default=True, type=click.IntRange(1))
def main(scans, cohorts):
    normal = np.random.default_rng(0).normal(0, 0.1, (10**5, 6))
    pool = scan_to_scan_noise(scans) if scans else normal
    print(f"Noise: {len(pool):,} residuals, {np.sqrt(squared_norms(pool).mean()):.2f} long (RMS)\n")
    print("| Gross errors | Change in | " + " | ".join(TESTS) + " |\n" + "|---" * 6 + "|")
    for share in (0, 0.1):
        for name, effect in EFFECTS.items():
            cells = (f"{rate:.2f}" for rate in power(pool, effect, share, cohorts).values())
            print(f"| {share:.0%} | {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
