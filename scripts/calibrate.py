"""Measure error rates under the null, and print the table of docs/validation.md."""

import json
import time
from pathlib import Path

import click
from calibration.designs import DESIGNS
from calibration.rates import binomial_interval, error_rates
from threadpoolctl import threadpool_limits

COLUMNS = {"p": "Voxelwise", "p-fwe": "Maximum z", "p-tfce": "TFCE"}


def table_rows(name, result):
    low, high = binomial_interval(result["runs"])
    for aspect, rates in result["rates"].items():
        cells = {
            kind: f"{rate:.3f}" if low <= rate <= high else f"**{rate:.3f}**"
            for kind, rate in rates.items()
        }
        first = [f"`{name}` {aspect}".strip(), f"{result['runs']:,}"]
        first += [cells.pop(kind, "") for kind in COLUMNS]
        # Where nothing is true, 100 shuffles are too few for FDR to find anything.
        cells["p-fdr"] = f"{rates['p-fdr']:.3f}" if DESIGNS[name].affected else ""
        others = ", ".join(f"{kind[2:]} {cell}" for kind, cell in cells.items() if cell)
        yield "| " + " | ".join([*first, others]) + " |"


@click.command(help=f"{__doc__} Designs, all by default: {', '.join(DESIGNS)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(DESIGNS)), metavar="[DESIGN]...")
@click.option("--runs", default=1000, show_default=True, type=click.IntRange(1))
@click.option(
    "-o",
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep each design's result here, and reuse those with at least as many runs.",
)
def main(names, runs, out):
    print("| Design | Runs | " + " | ".join(COLUMNS.values()) + " | Others |\n" + "|---" * 6 + "|")
    for name in names or DESIGNS:
        path = out and out / f"{name}.json"
        result = json.loads(path.read_text()) if path and path.exists() else {"runs": 0}
        if result["runs"] < runs:
            start = time.process_time()
            with threadpool_limits(1):
                result = {"runs": runs, "rates": error_rates(name, runs)}
            result["cpu_seconds"] = round(time.process_time() - start, 1)
            if path:
                out.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps(result))
        print(*table_rows(name, result), sep="\n", flush=True)


if __name__ == "__main__":
    main()
