"""Measure how much of a focal effect TFCE finds beside a widespread one, with each scheme."""

import click
from threadpoolctl import threadpool_limits

from simulations.widespread import focal_power


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True, type=click.IntRange(1))
def main(runs):
    print("| Focal effect | Widespread effect | Permuted | Default | Ratio |\n" + "|---" * 5 + "|")
    for focal in (1.5, 1.25):
        for wide in (0, 0.75, 1.5, 2, 3):
            with threadpool_limits(1):
                permuted, flipped = (
                    focal_power(wide, focal, shuffle, runs) for shuffle in ("permute", "auto")
                )
            cells = f"{permuted:.2f} | {flipped:.2f} | {flipped / permuted:.0%}"
            print(f"| {focal} SD | {wide} SD | {cells} |", flush=True)


if __name__ == "__main__":
    main()
