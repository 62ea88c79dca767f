"""Measure the default test of tensors against its rivals. It needs the test data."""

from collections import defaultdict
from functools import partial

import click
import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from simulations import noisier_group, planted, rivals
from simulations.planted import FLATTER, SCALINGS, TURN
from simulations.rates import ALPHA
from simulations.rivals import BOUNDED, COMBINED, FA, SCALARS, WHOLE

# The test was designed on other splits and sites than those from this seed on.
FIRST_SEED = 3000
SMOOTHINGS = (0, 6)
RIVALS = (FA, SCALARS, BOUNDED, WHOLE, COMBINED)


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def seeded(count):
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    return ((seed, np.random.default_rng(seed)) for seed in seeds)


def any_change(rng, **how):
    return rivals.changed(rng, rng.choice(list(SCALINGS)), **how)


# Each with its share of the studies that were asked for.
CHANGES = {
    "RD or AD, radius 12.5 mm": (any_change, 8),
    "The same, radius 6 mm": (partial(any_change, radius_mm=6, strength=2), 2),
    "The same, radius 25 mm": (partial(any_change, radius_mm=25, strength=0.55), 2),
    FLATTER: (partial(rivals.changed, change=FLATTER), 1),
    TURN: (partial(rivals.changed, change=TURN), 1),
    "MD in a third of the patients": (partial(rivals.minority, affected=10), 2),
}


def beyond(study, site, found):
    """How far each found voxel lies outside the change, in mm."""
    return planted.VOXEL_MM * KDTree(study.coordinates[site]).query(study.coordinates[found])[0]


def with_error(ours, theirs):
    """The ratio of two means over the same studies."""
    ratio = np.mean(ours) / np.mean(theirs)
    error = np.std(np.subtract(ours, ratio * np.array(theirs)), ddof=1) / np.mean(theirs)
    return f"{ratio:.2f} ± {error / np.sqrt(len(ours)):.2f}"


@click.group(help=__doc__)
def main():
    threadpool_limits(1)


@main.command(help="The fraction of the changed voxels that TFCE finds, and how far it spills.")
@click.option("--studies", default=30, show_default=True, type=click.IntRange(2))
@click.option("--smooth", default=0.0, show_default=True)
def power(studies, smooth):
    outside = ["Outside: scalars", "Outside: combined"]
    print_header("Change", *RIVALS, "Combined over scalars", *outside)
    for name, (make, times) in CHANGES.items():
        shares, spills = defaultdict(list), defaultdict(list)
        for seed, rng in seeded(times * studies):
            study, site = make(rng)
            options = {"seed": seed, "smooth": smooth}
            maps = rivals.through_fit(study, **options) | rivals.in_memory(study, **options)
            for rival, p in maps.items():
                shares[rival].append(np.mean(p[site] <= ALPHA))
                if np.any(p[site] <= ALPHA):
                    mm = beyond(study, site, p <= ALPHA)
                    spills[rival].append([np.mean(mm > 0), np.mean(mm > 5)])
        cells = [f"{np.mean(shares[rival]):.2f}" for rival in RIVALS]
        is_seen = np.mean(shares[SCALARS]) > 0.05
        cells.append(with_error(shares[COMBINED], shares[SCALARS]) if is_seen else "")
        for own in (spills[SCALARS], spills[COMBINED]):
            cells.append("{:.0%} ({:.0%})".format(*np.mean(own, axis=0)) if own else "")
        print_row(name, *cells)


@main.command(help="The points that TFCE finds in draws of 16 real patients and 16 controls.")
@click.option("--draws", default=200, show_default=True, type=click.IntRange(2))
def als(draws):
    points = defaultdict(list)
    for seed, rng in seeded(draws):
        for rival, p in rivals.through_fit(noisier_group.als_draw(rng), seed=seed).items():
            points[rival].append(np.sum(p <= ALPHA))
    print_header(*points, "Combined over scalars")
    means = [f"{np.mean(counts):.1f}" for counts in points.values()]
    print_row(*means, with_error(points[COMBINED], points[SCALARS]))


def random_split(rng):
    return rivals.changed(rng, next(iter(SCALINGS)), strength=0)[0]


_NOISIER = partial(noisier_group.noisier_patients, snr=14)
WITHOUT_EFFECT = {
    "splits": random_split,
    "snr-14": _NOISIER,
    "snr-14-regional": partial(_NOISIER, noisy=150),
    "snr-14-shared": partial(_NOISIER, shared_fwhm=2),
    "snr-10": partial(_NOISIER, snr=10),
    "misaligned": partial(noisier_group.misaligned_patients, sd_mm=2),
}


@main.command(help="The fraction of studies without an effect in which TFCE finds anything.")
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(WITHOUT_EFFECT)))
@click.option("--studies", default=400, show_default=True, type=click.IntRange(1))
def null(names, studies):
    print_header("Study", "Studies", *(f"`--smooth {fwhm}`" for fwhm in SMOOTHINGS))
    for name in names:
        found = []
        for seed, rng in seeded(studies):
            study = WITHOUT_EFFECT[name](rng)
            results = (study.fit(seed=seed, smooth=fwhm, permutations=100) for fwhm in SMOOTHINGS)
            found.append([one.run["tests"][0]["smallest_p"] <= ALPHA for one in results])
        print_row(name, f"{studies:,}", *(f"{rate:.3f}" for rate in np.mean(found, axis=0)))


if __name__ == "__main__":
    main()
