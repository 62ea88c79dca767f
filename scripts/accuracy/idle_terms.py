"""Held-out R² of `local` and `kernel` when the formula has more terms than act."""

import argparse
import itertools

import numpy as np

from simulations.idle_terms import CASES, compare
from voxstat.manifolds import SPD, Euclidean

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=4)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--estimator", default="mean")
    asked = parser.parse_args()
    print("space, effect, model: acting terms alone; all terms; all terms, shared")
    for space, case, model in itertools.product([Euclidean(1), SPD(3)], CASES, ["local", "kernel"]):
        rng = np.random.default_rng(0)
        found = [
            compare(rng, space, case, model, asked.rows, estimator=asked.estimator)
            for _ in range(asked.studies)
        ]
        print(f"{space!r}, {case}, {model}:", np.mean(found, axis=0).round(3))
