"""Peak errors of filters on noisy crossing and curving phantoms, at three levels of noise."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from simulations.mixture_phantoms import DEGREES_OF_FREEDOM, errors, estimate, phantom, with_noise


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 8), layout="constrained")
    for name, row in zip(("crossing", "curving"), figure.subplots(2, 4), strict=True):
        truth = phantom(name)
        noisy = with_noise(truth, DEGREES_OF_FREEDOM[1], np.random.default_rng(0))
        shown = ("plain ℓ2 average", "Gaussian", "edge-preserving")
        panels = {name: truth.fibres} | {method: estimate(truth, noisy, method) for method in shown}
        for axes, (title, fibres) in zip(row, panels.items(), strict=True):
            for slot, where in enumerate((slice(None), truth.crossing)):
                centres, half = truth.voxels.coordinates[where], 0.45 * fibres[where, slot]
                axes.plot(*np.array([centres - half, centres + half]).transpose(2, 0, 1)[:2], "k")
            axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="draws of the noise")
    parser.add_argument("--figure", type=Path, help="draw the fibres into this file")
    asked = parser.parse_args()
    print("Mean peak error in degrees: all voxels (voxels with two fibres)")
    for name, freedom in itertools.product(("crossing", "curving"), DEGREES_OF_FREEDOM):
        print(f"\n{name}, Wishart noise with {freedom} degrees of freedom")
        crossing = phantom(name).crossing
        for method, found in errors(name, freedom, asked.repeats).items():
            print(f"  {method:34}{found.mean():5.1f} ({found[:, crossing].mean():.1f})")
    if asked.figure:
        draw(asked.figure)


if __name__ == "__main__":
    main()
