"""Measure what the default test costs in power, beside permutation, when spreads are equal."""

import zlib

import click
import numpy as np
from threadpoolctl import threadpool_limits

from simulations import real
from simulations.analysis import analyse
from simulations.cohorts import SCALARS, cross_section
from simulations.rates import ALPHA

# The effect is chosen from the sizes alone, to keep permutation's power away from 0 and 1.
NONCENTRALITY = 3.0
STUDIES = {
    "30 against 30": {"sizes": (30, 30)},
    "10 against 30": {"sizes": (10, 30)},
    "10 against 10": {"sizes": (10, 10)},
    "10 against 100": {"sizes": (10, 100)},
    "10 against 30, real noise": {"sizes": (10, 30), "noise": "ixi"},
    "10 against 30, scalars": {"sizes": (10, 30), "space": SCALARS},
    "6 against 24": {"sizes": (6, 24)},
    "5 against 25": {"sizes": (5, 25)},
    "4 against 26": {"sizes": (4, 26)},
    "5 against 100": {"sizes": (5, 100)},
}


def power(name, runs):
    """By scheme, the fractions of runs with a finding by the maximum z and by TFCE."""
    study = dict(STUDIES[name])
    patients, controls = study.pop("sizes")
    rows = patients + controls
    effect = NONCENTRALITY * np.sqrt(1 / patients + 1 / controls)
    if study.get("space") is SCALARS:
        effect *= 2 / 3  # one dimension needs less
    found = {"permute": [], "auto": []}
    for run in range(runs):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        table, sample = cross_section(rng, rows, patients / rows, effect=effect, **study)
        options = {"test": "group", "solver": "tangent", "permutations": 100, "seed": run}
        options["statistic"] = "pillai"
        for shuffle, hits in found.items():
            p = analyse(table, sample, "age + sex + group", shuffle=shuffle, **options)[""]
            hits.append([p["p-fwe"].min() <= ALPHA, p["p-tfce"].min() <= ALPHA])
    return {shuffle: np.mean(hits, axis=0) for shuffle, hits in found.items()}


@click.command(help=__doc__)
@click.option("--runs", default=500, show_default=True, type=click.IntRange(1))
def main(runs):
    print("| Groups | Maximum z: permuted | Default | Ratio | TFCE: permuted | Default | Ratio |")
    print("|---" * 7 + "|")
    for name, study in STUDIES.items():
        if study.get("noise") == "ixi" and not real.data_folder():
            continue
        with threadpool_limits(1):
            found = power(name, runs)
        cells = [
            f"{permuted:.2f} | {flipped:.2f} | {flipped / permuted:.0%}"
            for permuted, flipped in zip(found["permute"], found["auto"], strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
