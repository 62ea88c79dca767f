"""Text cells to numbers or factor levels, refusing whatever would take a guess."""

import re
import unicodedata
from collections import defaultdict
from datetime import datetime

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.tables import codes, dates
from voxstat.tables.limits import check_size
from voxstat.tables.table import DAYS, Table, Use, is_missing, normalise_label

MOST_NUMBERED_LEVELS = 6  # more labels like '12 mg' than this are numbers with units
_MOST_TYPO_WARNINGS = 5
_MOST_INITIALS = 52
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*\d) ?([%°]\w?|[^\W\d_]+(?:/[^\W\d_]+)*[23]?)")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+)"
    mantissa = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?{mantissa}(?:[eE][+-]?\d+)?")


# A column is read in one style: (decimal mark, thousands mark).
_STYLES = {marks: _number_pattern(*marks) for marks in [(".", ","), (",", ".")]}


def _plain(cell: str) -> str:
    """Without typographic digits, spaces, minus signs and apostrophes."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")


def _to_float(cell: str, decimal: str, thousands: str) -> float:
    return float(re.sub(f"[{thousands}' ]", "", cell).replace(decimal, "."))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_plain(cell)) for pattern in _STYLES.values())


def has_decimal_commas(cells: list[str]) -> bool:
    """Whether this is a column of numbers in which a comma can only be a decimal mark."""
    if not any("," in cell for cell in cells):
        return False
    numbers = [_plain(cell) for cell in set(cells) if not is_missing(cell)]
    with_points, with_commas = (all(map(style.fullmatch, numbers)) for style in _STYLES.values())
    return with_commas and not with_points


def common_unit(cells: list[str]) -> str | None:
    """The unit after every number, as in '0 mg' and '20 mg'. Zero may go without."""
    matches = [_WITH_UNIT.fullmatch(_plain(cell)) for cell in set(cells) - {"0"}]
    units = {match[2] if match else None for match in matches}
    return units.pop() if len(units) == 1 else None


def read_numbers(table: Table, name: str) -> Array:
    """In the column's unit, if the table knows one."""
    unit = table.units.get(table.find(name) or name)
    if unit and unit.since:
        origin = datetime.fromisoformat(unit.since)
        return np.array([(date - origin) / dates.DAY for date in dates.read_dates(table, name)])
    cells = [_plain(cell) for cell in table.cells(name)]
    if unit and unit.name == DAYS:
        days = [dates.duration_in_days(cell) for cell in cells]
        if None not in days:
            return np.array(days)
    if unit:
        cells = [cell.removesuffix(unit.name).strip() for cell in cells]
    if wrong := [row for row, cell in enumerate(cells) if not is_number(cell)]:
        expected = f"numbers in {unit.name}" if unit else "numbers"
        advice = "Write a plain number there, or leave the cell empty if it is unknown"
        if len(set(cells)) <= len(cells) / 3:
            advice += f"; or write C({name}) for a factor"
        raise InputError(
            f"{table.source}: column '{name}' should hold {expected} "
            f"but has {table.examples(name, wrong)}. {advice}."
        )
    # One reading for each style that fits every cell. If both fit, '1,234' has two meanings.
    readings = [
        np.array([_to_float(cell, *marks) for cell in cells])
        for marks, pattern in _STYLES.items()
        if all(pattern.fullmatch(cell) for cell in cells)
    ]
    with_comma = [row for row, cell in enumerate(cells) if "," in cell]
    if not readings:
        raise InputError(
            f"{table.source}: column '{name}' mixes decimal points and commas: "
            f"{table.examples(name, with_comma)}. Use one of them throughout."
        )
    differing = np.flatnonzero(readings[0] != readings[-1]).tolist()
    if differing and (with_comma or table.commas_are_decimal):
        raise InputError(
            f"{table.source}: in column '{name}', {table.examples(name, differing[:2])} could "
            "have a decimal mark or a thousands mark. Save the table with decimal points, no "
            "thousands marks, and commas or tabs between cells."
        )
    if not np.isfinite(readings[0]).all():
        raise InputError(f"{table.source}: column '{name}' holds a number too large to use.")
    return readings[0]


def read_measurement(table: Table, name: str, log: Log) -> Array:
    """Numbers to fit, with a warning of those that may be something else."""
    values = read_numbers(table, name)
    codes.warn_of_far_values(table, name, values, log)
    if table.find(name) not in table.units:
        codes.warn_of_other_notations(table, name, log)
    return values


def read_labels(table: Table, name: str) -> Array:
    longest = max(map(len, table.cells(name)), default=0)
    check_size(f"{table.source}: column '{name}'", longest, "characters in a label")
    return np.array([normalise_label(cell) for cell in table.cells(name)])


def _near_duplicates(table: Table, name: str) -> str | None:
    """A sentence about labels that differ only in case or spacing, if there are any."""
    labels = read_labels(table, name)
    spellings = defaultdict(set)
    for label in labels.tolist():
        spellings[re.sub(r"[\s_]", "", label.casefold())].add(label)
    for variants in spellings.values():
        if len(variants) > 1:
            rarest = min(sorted(variants), key=lambda variant: np.sum(labels == variant))
            return (
                f"{table.source}: column '{name}' has {' and '.join(map(repr, sorted(variants)))}, "
                f"which differ only in case or spacing ('{rarest}' is in "
                f"{table.where(np.flatnonzero(labels == rarest))})."
            )
    return None


def read_groups(table: Table, name: str) -> tuple[list[str], Array]:
    """The labels of a --subject or --blocks column in order of appearance, and each row's code."""
    if problem := _near_duplicates(table, name):
        raise InputError(f"{problem} Spell them the same.")
    labels = read_labels(table, name).tolist()
    code_of = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return list(code_of), np.array([code_of[label] for label in labels])


def read_variable(table: Table, name: str, use: Use, log: Log) -> Array:
    """Floats or strings. A bare column is numeric if at least half of its cells are."""
    if use == "number" or (use == "bare" and table.find(name) in table.units):
        return read_measurement(table, name, log)
    cells = table.cells(name)
    declared = use == "factor" or table.find(name) in table.levels
    if not declared and 2 * sum(map(is_number, cells)) >= len(cells):
        values = read_measurement(table, name, log)
        _refuse_padded_numbers(table, name)
        codes.warn_of_group_codes(table, name, values, log)
        return values
    labels = read_labels(table, name)
    if problem := _near_duplicates(table, name):
        if not declared:
            raise InputError(f"{problem} Spell them the same, or write C({name}) if they differ.")
        log.warn(problem)
    if not declared:
        _refuse_free_text(table, name, labels)
        _warn_of_units(table, name, log)
    codes.warn_of_coded_levels(table, name, log)
    _warn_of_typos(table, name, labels, log)
    return labels


def _refuse_free_text(table: Table, name: str, labels: Array) -> None:
    levels = np.unique(labels)
    start_with_numbers = all(re.match(r"[<>~$€£+-]?\s?\d", level) for level in levels)
    have_units = start_with_numbers and len(levels) > MOST_NUMBERED_LEVELS
    mostly_different = len(levels) > max(len(labels) / 2, 3)
    if have_units or mostly_different:
        advice = "Give plain numbers without units, or dates as 2020-01-31"
        if unit := common_unit(levels.tolist()):
            advice = f"Give plain numbers without units, or write I({name}) for numbers in {unit}"
        raise InputError(
            f"{table.source}: column '{name}' is text with {len(levels)} different values, such as "
            f"'{levels[0]}'. {advice}; or write C({name}) for a factor."
        )


def _warn_of_units(table: Table, name: str, log: Log) -> None:
    levels = set(table.cells(name))
    # With two levels, a factor and a slope are the same test.
    if len(levels) > 2 and all(_WITH_UNIT.fullmatch(_plain(cell)) for cell in levels - {"0"}):
        remedy = f"write I({name})" if common_unit(list(levels)) else "give plain numbers"
        log.warn(
            f"'{name}' holds numbers with a unit, such as '{max(levels)}', and is used as a "
            f"factor. For a slope, {remedy}; for a factor, C({name})."
        )


def _warn_of_typos(table: Table, name: str, labels: Array, log: Log) -> None:
    levels, counts = np.unique(labels, return_counts=True)
    for level in levels[counts == 1].tolist()[:_MOST_TYPO_WARNINGS]:
        place = table.where(np.flatnonzero(labels == level))
        log.warn(f"Level '{level}' of '{name}' occurs only in {place}. Is it a typo?")
    words = [level for level in levels.tolist() if level.isalpha()]
    initials = [word for word in words if len(word) == 1]
    for initial in initials[:_MOST_INITIALS]:
        for word in words:
            if len(word) > 1 and word[0].lower() == initial.lower():
                log.warn(
                    f"'{name}' has both '{initial}' and '{word}' as levels. Are they the same?"
                )


def _refuse_padded_numbers(table: Table, name: str) -> None:
    cells = table.cells(name)
    if padded := [row for row, cell in enumerate(cells) if re.fullmatch(r"0\d+", cell)]:
        raise InputError(
            f"{table.source}: column '{name}' has {table.examples(name, padded[:1])}, which may "
            f"be a label or a number. Write C({name}) for a factor, or I({name}) for a number."
        )
