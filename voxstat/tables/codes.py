"""Warnings of numbers that are no measurements: codes for missing values, groups or dates."""

import itertools
import re

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import listing
from voxstat.messages import Log
from voxstat.tables.dates import ADVICE
from voxstat.tables.table import Table

_MOST_CODES_AT_AN_END = 5
_FEWEST_FOR_A_SHAPE = 5  # different values that show how a variable is spread
_RARE = 0.2  # the share of rows that far values may have, unless they are written like codes
# Gaps that make a value far, in ranges of the other values.
_GAP_OF_CODES = {r"-?9{3,}(\.9+)?": 0.25, r"-?(\d)\1+(\.9+)?|-?99+\d|-9": 1, r"-?[789]": 3}
_GAP_OF_NEGATIVES = 0.2
_GAP_OF_ZERO = 2
_GAP_OF_ANY = 5
_GAP_BEYOND_SKEW = 50
_STEPS_TO_NEGATIVES = 5  # usual steps between neighbouring values

_FEW_GROUPS = 8
_LONGEST_RATING_SCALE = 10
# Sites 1 to 10 and a score from 1 to 10 can be the same numbers. Only then does the name decide.
_GROUP_WORDS = re.compile(r"\b(site|cent(er|re)|scanner|batch|cohort|group|race|code)s?\b")
_MEASURE_WORDS = re.compile(
    r"\b(age|edu[a-z]*|score|total|count|dose|time|visit|year|yr|month|week|day|duration)s?\b"
)


def warn_of_far_values(table: Table, name: str, values: Array, log: Log) -> None:
    if rows := np.flatnonzero(_far_values(values)).tolist():
        _warn_of_missing(table, name, rows, "far from its other values", log)


def warn_of_coded_levels(table: Table, name: str, log: Log) -> None:
    """Of a level such as 999 beside M and F, or beside 1 and 2."""
    cells = table.cells(name)
    numbers = {cell: float(cell) for cell in set(cells) if re.fullmatch(r"-?\d{1,9}(\.0)?", cell)}
    codes = {cell for cell, value in numbers.items() if value < 0 or _gap_as_code(value)}
    if len(numbers) == len(set(cells)):
        far = _far_values(np.array([numbers[cell] for cell in cells]))
        codes &= set(itertools.compress(cells, far))
    elif len(codes) < len(numbers):
        return  # other levels are numbers too
    if rows := [row for row, cell in enumerate(cells) if cell in codes]:
        _warn_of_missing(table, name, rows, "unlike its other levels", log)


def _warn_of_missing(table: Table, name: str, rows: list[int], doubt: str, log: Log) -> None:
    log.warn(
        f"'{name}' has {table.examples(name, rows)}, {doubt}. If that means missing, empty those "
        "cells and add --drop-incomplete."
    )


def _far_values(values: Array) -> Array:
    """Which values are cut off from the rest. Several are tried at once: one may hide another."""
    distinct, counts = np.unique(values, return_counts=True)
    ends = itertools.product(range(_MOST_CODES_AT_AN_END + 1), repeat=2)
    for low, high in sorted(ends, key=sum, reverse=True):
        stop = len(distinct) - high
        if stop <= low:
            continue
        core = distinct[low:stop]
        share = 1 - counts[low:stop].sum() / len(values)
        outer = [*distinct[:low].tolist(), *distinct[stop:].tolist()]
        if all(_is_far(value, core, share) for value in outer):
            return ~np.isin(values, core)
    return np.zeros(len(values), bool)


def _gap_as_code(value: float) -> float | None:
    """How far a value that is written like a code must lie; None for any other."""
    text = f"{value:.12g}"
    return next((gap for form, gap in _GAP_OF_CODES.items() if re.fullmatch(form, text)), None)


def _is_far(value: float, core: Array, share: float) -> bool:
    """`core` is the other values, sorted, and `share` that of the rows outside it."""
    lowest, highest = float(core[0]), float(core[-1])
    gap = max(lowest - value, value - highest)
    spread = highest - lowest
    as_code = _gap_as_code(value)
    if not spread:
        return bool(as_code) and abs(value) >= 999 and not _gap_as_code(lowest)
    if as_code and gap > as_code * spread and (share <= 0.5 or abs(value) >= 99):
        return True
    if value < 0 <= lowest and value.is_integer() and share < 0.5:
        step = np.median(np.diff(core))
        if gap > _GAP_OF_NEGATIVES * spread and gap >= _STEPS_TO_NEGATIVES * step:
            return True
    if share > _RARE:
        return False
    if gap > _GAP_BEYOND_SKEW * spread:
        return True
    if len(core) < _FEWEST_FOR_A_SHAPE:
        return False
    if value > highest and lowest >= 0:
        # A long tail is no gap on a log scale.
        least = lowest or float(core[1])
        return gap > _GAP_OF_ANY * spread and value / highest > highest / least
    return gap > (_GAP_OF_ANY if value else _GAP_OF_ZERO) * spread


def warn_of_group_codes(table: Table, name: str, values: Array, log: Log) -> None:
    whole = all(re.fullmatch(r"[+-]?\d{1,15}([.,]0*)?", cell) for cell in table.cells(name))
    if whole and _look_like_groups(table, name, values):
        log.warn(
            f"'{name}' has only the values {listing(np.unique(values).astype(int))} and is used as "
            f"a number. If these are codes for groups, write C({name})."
        )


def _look_like_groups(table: Table, name: str, values: Array) -> bool:
    ordinary = ~_far_values(values)  # those have their own warning
    distinct, counts = np.unique(values[ordinary], return_counts=True)
    if not 2 < len(distinct) <= len(values) / 2:
        return False
    words = " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+", name)).lower()
    if _GROUP_WORDS.search(words):
        return True
    if _MEASURE_WORDS.search(words) or len(distinct) > len(values) / 3:
        return False
    if _changes_within_subjects(table, values):
        return False
    steps = np.diff(distinct)
    if len(distinct) <= _FEW_GROUPS:
        return bool(distinct[0] or steps.min() == 1)  # 0, 6, 12 and 24 are times or doses
    in_runs = np.count_nonzero(np.diff(values[ordinary])) == len(steps)
    if in_runs and not (np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0)):
        return True  # the rows are grouped by it, though not sorted by it
    numbered = distinct[0] % 100 == 1 and np.mean(steps == 1) > 0.75
    # A measurement thins out towards its ends, and a numbering does not.
    flat = min(counts[:3].mean(), counts[-3:].mean()) >= counts.mean() / 2
    return bool(numbered and (in_runs or (flat and distinct[-1] > _LONGEST_RATING_SCALE)))


def _changes_within_subjects(table: Table, values: Array) -> bool:
    """As the time of a visit does."""
    if table.id_column is None:
        return False
    ids = table.cells(table.id_column)
    return len(set(zip(ids, values.tolist(), strict=True))) > 1.5 * len(set(ids))


def warn_of_other_notations(table: Table, name: str, log: Log) -> None:
    """Of numbers that may be short dates, or have points between their thousands."""
    cells = set(table.cells(name))
    month = "(0[1-9]|1[0-2])"
    short_date = rf"(19|20)\d\d{month}|\d\d{month}[0-3]\d|[0-3]?\d{month}\d\d"
    if len(cells) > _FEWEST_FOR_A_SHAPE and all(re.fullmatch(short_date, cell) for cell in cells):
        log.warn(f"'{name}' looks like dates, as in '{min(cells)}', but is a number. {ADVICE}.")
    pointed = {cell for cell in cells if re.fullmatch(r"[1-9]\d?\.\d{3}", cell)}
    others = cells - pointed
    if pointed and others and all(re.fullmatch(r"[1-9]\d\d", cell) for cell in others):
        log.warn(
            f"'{name}' has '{min(pointed)}' beside '{max(others)}', and is read with a decimal "
            "point. If that is a thousands mark, remove it."
        )
