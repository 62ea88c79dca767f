"""Measure which loss has the most power, with heavy tails and with gross errors."""

import zlib

import click
import numpy as np
from threadpoolctl import threadpool_limits

from simulations import real
from simulations.analysis import analyse
from simulations.cohorts import NOISE, SCALARS, TENSORS, Volume, subjects
from simulations.rates import ALPHA
from voxstat.arrays import squared_norms, unit

MODELS = ("mmglm", "huber", "tukey", "l1", "palmr")
ROWS = 40
SIDE = 4
AFFECTED = 16  # voxels
EFFECT_SIZE = 1.5  # the groups' distance, in root mean squares of one coordinate of normal noise
SWELLING = 30  # the factor by which a failed tensor is too large
GROWTH = unit(TENSORS.growth(TENSORS.frames(TENSORS.identity[None])))


def scans_of_one_head(volume):
    """Real noise, as large in the median as the normal noise."""
    pool = real.scan_to_scan_noise(real.data_folder() / "one-head")
    normal = volume.noise(ROWS)
    scale = np.sqrt(np.median(squared_norms(normal)) / np.median(squared_norms(pool)))
    return scale * volume.rng.choice(pool, normal.shape[:2])


def swollen(volume):
    noise = volume.noise(ROWS)
    failed = volume.rng.random((*noise.shape[:2], 1)) < 0.1
    return noise + failed * np.sqrt(3) * np.log(SWELLING) * GROWTH


def drawn(kind):
    return lambda volume: volume.noise(ROWS, kind)


# The space, the noise, and the direction of the effect if it is not random.
STUDIES = {
    "Normal": (TENSORS, drawn("normal")),
    "Heavy tails": (TENSORS, drawn("heavy")),
    "Real scans": (TENSORS, scans_of_one_head),
    "Gross errors": (TENSORS, drawn("gross")),
    "Swollen tensors": (TENSORS, swollen),
    "Swollen tensors; the groups differ in size": (TENSORS, swollen, GROWTH),
    "Scalars: normal": (SCALARS, drawn("normal")),
    "Scalars: heavy tails": (SCALARS, drawn("heavy")),
    "Scalars: gross errors": (SCALARS, drawn("gross")),
}


def findings(name, runs):
    """(runs, models) shares of the affected voxels that are found, corrected by the maximum z,
    and of the other voxels that have an uncorrected p at the level."""
    space, noise, *direction = STUDIES[name]
    affected = np.arange(SIDE**3) < AFFECTED
    found, false = np.empty((2, runs, len(MODELS)))
    size = EFFECT_SIZE * NOISE * np.sqrt(np.mean(np.geomspace(1, 1 / 3, space.dim) ** 2))
    for run in range(runs):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        table, volume = subjects(rng, ROWS, confounding=0), Volume(rng, space, SIDE)
        random = unit(rng.standard_normal((SIDE**3, 1, space.dim)))
        steps = size * (direction[0] if direction else random)
        mean = volume.effects(table["age"], table["sex"])
        mean += np.outer(affected, table["group"])[..., None] * steps
        sample = volume.images(mean, noise(volume))
        options = {"test": "group", "permutations": 200, "tfce": False, "seed": run}
        options["statistic"] = "pillai"
        for index, model in enumerate(MODELS):
            p = analyse(table, sample, "age + sex + group", model=model, **options)[""]
            found[run, index] = np.mean(p["p-fwe"][affected] <= ALPHA)
            false[run, index] = np.mean(p["p"][~affected] <= ALPHA)
    return found, false


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True, type=click.IntRange(2))
def main(runs):
    print(f"| Noise | {' | '.join(f'`{model}`' for model in MODELS)} |")
    print("|---" * (1 + len(MODELS)) + "|")
    errors, rates = [], []
    for name, (_, noise, *_) in STUDIES.items():
        if noise is scans_of_one_head and not real.data_folder():
            continue
        with threadpool_limits(1):
            found, false = findings(name, runs)
        print(f"| {name} | {' | '.join(f'{power:.2f}' for power in found.mean(0))} |", flush=True)
        errors.append(found.std(0, ddof=1) / np.sqrt(runs))
        rates.append(false.mean(0))
    print(f"\nStandard errors are at most {np.max(errors):.3f}.")
    print(f"Uncorrected rates without an effect: {np.min(rates):.3f} to {np.max(rates):.3f}.")


if __name__ == "__main__":
    main()
