"""Repeat the synthetic experiments of one paper, and print its tables."""

import importlib
import inspect

import click
import numpy as np

PAPERS = ["banerjee", "kim_cca", "kim_dirichlet", "kim_mixed", "lee", "shin_oh", "zhang"]


@click.command(help=__doc__)
@click.argument("paper", type=click.Choice(PAPERS))
@click.option(
    "--size", default=1.0, type=click.FloatRange(0, min_open=True), help="Scales the work."
)
@click.option("--seed", default=0)
def main(paper, size, seed):
    for table in importlib.import_module(f"simulations.papers.{paper}").TABLES:
        found = table(np.random.default_rng(seed), size)
        text = found.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        print(f"{inspect.getdoc(table)}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
