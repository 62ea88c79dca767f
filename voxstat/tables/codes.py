"""Doubts about numbers that are no measurements: codes for "missing", and other notations."""

import re
import shlex
from collections import Counter

import numpy as np

from voxstat.arrays import Array
from voxstat.doubts.tables import MisreadNumbers, MissingCode
from voxstat.messages import Log
from voxstat.tables import dates
from voxstat.tables.far_values import far_values, is_written_as_code
from voxstat.tables.table import Table

_FEWEST_SHORT_DATES = 6  # different ones; fewer numbers may look like dates by chance
_CODED_ID = re.compile(r"(-[19]|-99|-?9{3,})(\.0)?")
_MONTH = "(0[1-9]|1[0-2])"
_DAY = r"(0[1-9]|[12]\d|3[01])"
# A program that took 010220 for a number has dropped its zero.
_SHORT_DATES = [
    re.compile(form)
    for form in (
        rf"(19|20)\d\d{_MONTH}",
        rf"\d\d{_MONTH}{_DAY}",
        rf"({_DAY}|[1-9]){_MONTH}\d\d",
        rf"({_MONTH}|[1-9]){_DAY}\d\d",
    )
]


def doubt_far_values(table: Table, name: str, values: Array, log: Log) -> None:
    unit = table.units.get(table.find(name) or name)
    placeholders = None
    if unit and unit.since:
        placeholders = np.array(list(map(dates.is_placeholder, dates.read_dates(table, name))))
    if rows := np.flatnonzero(far_values(values, placeholders)).tolist():
        _doubt_codes(table, name, rows, "far from its other values", log)


def doubt_coded_levels(table: Table, name: str, log: Log) -> None:
    """Doubt a level such as 999 beside M and F, or beside 1 and 2."""
    cells = table.cells(name)
    numbers = {cell: float(cell) for cell in set(cells) if re.fullmatch(r"-?\d{1,9}(\.\d+)?", cell)}
    if len(numbers) == len(set(cells)):
        values = np.array([numbers[cell] for cell in cells])
        # Sites are often numbered with gaps, so it takes more than a 9 or a 77.
        far = values[far_values(values) & ((values < 0) | (values >= 99))]
        codes = {value for value in far.tolist() if is_written_as_code(value)}
    elif any(cell.startswith("0") for cell in numbers):
        return  # no code is written as 007
    elif all(value < 0 or is_written_as_code(value) for value in numbers.values()):
        codes = set(numbers.values())
    else:
        return  # other levels are numbers too
    if rows := [row for row, cell in enumerate(cells) if numbers.get(cell) in codes]:
        _doubt_codes(table, name, rows, "unlike its other levels", log)


def doubt_coded_groups(table: Table, name: str, log: Log) -> None:
    """Doubt a label such as 999 or -9 that has more rows than any other person, family or block.

    Any number may be an ID, so only its rows show that it stands for several unknown ones.
    """
    cells = table.cells(name)
    match Counter(cells).most_common(2):
        case [(label, count), (_, next_count)] if count > next_count and _CODED_ID.fullmatch(label):
            rows = [row for row, cell in enumerate(cells) if cell == label]
            _doubt_codes(table, name, rows, "in more rows than any other label", log)


def _doubt_codes(table: Table, name: str, rows: list[int], how: str, log: Log) -> None:
    cells = table.cells(name)
    others = [column for column in table.columns.values() if column is not cells]
    options = []
    for code in dict.fromkeys(cells[row] for row in rows):
        is_elsewhere = any(code in column for column in others)
        options.append("--missing " + shlex.quote(f"{name}={code}" if is_elsewhere else code))
    log.doubt(
        MissingCode(
            f"{table.source}: column '{name}' has {table.examples(name, rows)}, {how}.",
            f"If that means missing, add {' '.join(options)} --drop-incomplete. If it is a slip, "
            "correct it.",
        )
    )


def doubt_other_notations(table: Table, name: str, log: Log) -> None:
    """Doubt numbers that may be short dates, or have points between their thousands."""
    cells = set(table.cells(name))
    column = f"{table.source}: column '{name}'"
    could_be_dates = len(cells) >= _FEWEST_SHORT_DATES and max(map(len, cells)) == len("200131")
    if could_be_dates and any(all(map(form.fullmatch, cells)) for form in _SHORT_DATES):
        evidence = f"{column} looks like dates, as with {table.examples(name, [0, 1])}."
        log.doubt(MisreadNumbers(evidence, f"{dates.ADVICE}."))
    pointed = {cell for cell in cells if re.fullmatch(r"[1-9]\d?\.\d{3}", cell)}
    others = cells - pointed
    if pointed and others and all(re.fullmatch(r"[1-9]\d\d", cell) for cell in others):
        rows = [row for row, cell in enumerate(table.cells(name)) if cell in pointed]
        evidence = f"{column} has {table.examples(name, rows)}, beside '{max(others)}'."
        log.doubt(MisreadNumbers(evidence, "If the point is a thousands mark, remove it."))
