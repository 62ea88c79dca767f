"""Measure error rates under the null, and print the tables of docs/evidence/validation.md."""

from pathlib import Path

import click

from simulations import real
from simulations.designs import DESIGNS, REAL_NOISE
from simulations.rates import FAR_TAIL, binomial_interval, kept_rates

COLUMNS = {"p": "Voxelwise", "p-fwe": "Maximum z", "p-tfce": "TFCE"}


def table_rows(name, result):
    low, high = binomial_interval(result["runs"])
    for effect, rates in result["rates"].items():
        cells = {
            kind: f"{rate:.3f}" if low <= rate <= high else f"**{rate:.3f}**"
            for kind, rate in rates.items()
        }
        first = [f"`{name}` {effect}".strip(), f"{result['runs']:,}"]
        first += [cells.pop(kind, "") for kind in COLUMNS]
        # Few shuffles cannot reach the far tail, where the FDR map of a null study is decided.
        design = DESIGNS[name]
        reaches_tail = design.options["permutations"] * FAR_TAIL >= 1
        cells["p-fdr"] = f"{rates['p-fdr']:.3f}" if design.affected or reaches_tail else ""
        cells["tail"] = f"{rates['tail']:.4f}" if reaches_tail else ""
        others = ", ".join(
            f"{kind.removeprefix('p-')} {cell}" for kind, cell in cells.items() if cell
        )
        yield "| " + " | ".join([*first, others]) + " |"


@click.command(help=f"{__doc__} Designs, all by default: {', '.join(DESIGNS)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(DESIGNS)), metavar="[DESIGN]...")
@click.option("--runs", default=1000, show_default=True, type=click.IntRange(1))
@click.option("--shuffle", type=click.Choice(["permute"]), help="In place of the default.")
@click.option("--statistic", type=click.Choice(["pillai"]), help="In place of the default.")
@click.option(
    "-o",
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep each design's result here, to be used again until the code changes.",
)
def main(names, runs, shuffle, statistic, out):
    asked = {"shuffle": shuffle, "statistic": statistic}
    options = {name: value for name, value in asked.items() if value}
    print("| Design | Runs | " + " | ".join(COLUMNS.values()) + " | Others |\n" + "|---" * 6 + "|")
    for name in names or DESIGNS:
        if name in REAL_NOISE and not real.data_folder():
            print(f"| `{name}` | needs {real.DATA_VARIABLE} |")
            continue
        result = kept_rates(name, runs, options, out)
        print(*table_rows(name, result), sep="\n", flush=True)


if __name__ == "__main__":
    main()
