"""Measure the family-wise power of `mixed`, beside each subject's own slope or mean in `mmglm`."""

import click
from threadpoolctl import threadpool_limits

from simulations.planted_courses import LOSSES, MEANS, SLOPES, power

STUDIES = {
    "Slopes vary alike in all directions": ({}, SLOPES),
    "Slopes vary mostly in one direction": ({"slope_sd": 0.2, "main_slope_sd": 5}, SLOPES),
    "The same, 12 against 28": ({"slope_sd": 0.2, "main_slope_sd": 5, "patients": 0.3}, SLOPES),
    "Intercepts vary mostly in one direction": ({"main_intercept_sd": 15, "entry_sd": 1}, SLOPES),
    "The same, testing the group": ({"intercept_sd": 0.5, "main_intercept_sd": 15}, MEANS),
    "Uneven visits": ({"uneven": True}, SLOPES),
    "Uneven visits, slopes mostly in one direction": (
        {"uneven": True, "slope_sd": 0.2, "main_slope_sd": 5},
        SLOPES,
    ),
}
MIXED = {"Default": {}, "`--random-slope`": {"random_slope": "time"}}


def print_table(rows):
    for number, (name, found) in enumerate(rows):
        if not number:
            print(f"\n| Study | {' | '.join(found)} |\n" + "|---" * (len(found) + 1) + "|")
        print(f"| {name} | {' | '.join(f'{one:.2f}' for one in found.values())} |", flush=True)


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True, type=click.IntRange(1))
def main(runs):
    ruined = {
        "Clean": {},
        "One visit in twelve ruined": {"ruined": 1 / 12},
        "Clean, uneven visits": {"uneven": True},
        "Ruined, uneven visits": {"uneven": True, "ruined": 1 / 12},
    }
    with threadpool_limits(1):
        print_table((name, power(name, *study, MIXED, runs)) for name, study in STUDIES.items())
        print_table(
            (name, power("ruined", how, SLOPES, LOSSES, runs)) for name, how in ruined.items()
        )


if __name__ == "__main__":
    main()
