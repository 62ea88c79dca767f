"""Measure the caution that noise may explain a finding. It needs the test data."""

from functools import partial

import click
import numpy as np
from threadpoolctl import threadpool_limits

from scripts.power.real_people import FIRST_SEED, print_header, print_row
from simulations import noisier_group as studies
from simulations.planted import SCALINGS

_SCALINGS = list(SCALINGS.values())
FALSE = {
    "SNR 14": partial(studies.noisier_patients, snr=14),
    "SNR 10": partial(studies.noisier_patients, snr=10),
    "SNR 12, shared by neighbours": partial(studies.noisier_patients, snr=12, shared_fwhm=2),
    "SNR 9 in a tenth of the mask": partial(studies.noisier_patients, snr=9, size=1500, noisy=150),
    "SNR 15, 250 against 250": partial(studies.noisier_patients, snr=15, each=250, size=300),
    "Misaligned by 2 mm": partial(studies.misaligned_patients, sd_mm=2),
}
TRUE = {
    "Planted in real scans, 11 against 11": studies.real_change,
    "Planted before scanning": lambda rng: studies.scanned_change(rng, rng.choice(_SCALINGS)),
    "Flatter tensors": partial(studies.scanned_change, factors=[0.82, 1.15, 1]),
    "MD +40% in a third of the patients": partial(studies.scanned_change, factors=1.4, affected=10),
    "RD +5%, 250 against 250": partial(studies.scanned_change, factors=[1.05, 1.05, 1], each=250),
    "ALS, 16 against 16": studies.als_draw,
}


def outcome(make, seed):
    """The share of findings with a caution, and whether any outlast the cure. None without any."""
    study = make(np.random.default_rng(seed))
    options = {"statistic": "combined", "measures": "fa", "smooth": 6 * (seed % 2)}
    options |= {"seed": seed, "permutations": 100}
    findings = study.fit(**options).table("findings")
    if findings.empty:
        return None
    remains = np.nan
    if "snr" in study.table:
        remains = not study.fit(formula="y ~ group + snr", **options).table("findings").empty
    return findings["caution"].notna().mean(), remains


@click.group(help=__doc__)
def main():
    threadpool_limits(1)


@main.command(help="How often false findings, and true ones, get the caution.")
@click.option("--studies", "count", default=40, show_default=True, type=click.IntRange(1))
def noise(count):
    print_header("Study", "With findings", "Findings with the caution", "With `snr` in the formula")
    for name, make in (FALSE | TRUE).items():
        outcomes = (outcome(make, seed) for seed in range(FIRST_SEED, FIRST_SEED + count))
        found = [one for one in outcomes if one]
        cautioned, remains = np.reshape(found, (-1, 2)).T
        print_row(
            name,
            str(len(found)),
            f"{cautioned.mean():.2f}" if found else "",
            "" if np.isnan(remains).all() else f"{remains.sum():.0f}",
        )


if __name__ == "__main__":
    main()
