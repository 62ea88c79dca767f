"""baseline(COL) and since(COL): a value at each person's first visit, and its change since.

Each becomes a column of the table under the name that the user wrote.
"""

import re
from dataclasses import replace

import numpy as np

from voxstat.arrays import Array
from voxstat.design.formula import bare_name
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.options.settings import Settings
from voxstat.tables.columns import read_numbers
from voxstat.tables.table import Table
from voxstat.tables.units import with_units

_CALL = re.compile(r"(?<![\w.`])(baseline|since)\(\s*(`[^`]+`|[^()`]+?)\s*\)")


def with_baselines(table: Table, settings: Settings, log: Log) -> Table:
    """The table's `units` say how to read dates, where it has them already."""
    fit = settings.fit
    text = " ".join(filter(None, [settings.input.formula, fit.time, fit.random_slope]))
    calls = {call[0]: (call[1], bare_name(call[2])) for call in _CALL.finditer(text)}
    calls = {name: call for name, call in calls.items() if name not in table.columns}
    if not calls:
        return table
    if not fit.subject:
        raise InputError(
            f"{next(iter(calls))} needs to know whose visits the rows are. Add (1 | id) to the "
            "formula, or give --subject."
        )
    time = fit.time or fit.random_slope
    time = calls[time][1] if time in calls else time
    columns = dict.fromkeys([*(column for _, column in calls.values()), *filter(None, [time])])
    numbers = {}
    for column in columns:
        table, numbers[column] = _numbers(table, column, fit.subject, log)
    person = np.unique(table.cells(fit.subject), return_inverse=True)[1]
    times = (
        [time] if time else [one for one in numbers if _is_a_time(table, one, numbers[one], person)]
    )
    if not times:
        raise InputError(
            f"{next(iter(calls))} needs to know which visit is the first. Give the age, date or "
            "number of each visit to --time."
        )
    added = {}
    for name, (function, column) in calls.items():
        first = _at_first_visit(numbers[column], numbers[times[0]], person)
        result = first if function == "baseline" else numbers[column] - first
        added[name] = [f"{value:.16e}" if np.isfinite(value) else "" for value in result]
    return replace(table, columns=table.columns | added)


def _numbers(table: Table, column: str, subject: str, log: Log) -> tuple[Table, Array]:
    """The table with the column's unit, and its values; NaN where it or the subject is missing."""
    gaps = {*table.missing_rows(column), *table.missing_rows(subject)}
    rows = [row for row in range(len(table)) if row not in gaps]
    values = np.full(len(table), np.nan)
    if rows:
        known = table.select(rows)
        if table.find(column) not in table.units:
            known = with_units(known, [column], [], log)
        try:
            values[rows] = read_numbers(known, column)
        except InputError:
            raise InputError(
                f"baseline() and since() take numbers or dates, and '{column}' holds something "
                "else. For a group at the first visit, add a column of that to the table."
            ) from None
        table = replace(table, units=known.units)
    return table, values


def _is_a_time(table: Table, column: str, values: Array, person: Array) -> bool:
    """Dates are, and so is a number that only rises over each person's rows. A score is not."""
    unit = table.units.get(table.find(column) or column)
    known = np.flatnonzero(np.isfinite(values))
    rows = known[np.argsort(person[known], kind="stable")]
    falls = (np.diff(values[rows]) < 0) & (np.diff(person[rows]) == 0)
    return bool(unit and unit.since) or not falls.any()


def _at_first_visit(values: Array, order: Array, person: Array) -> Array:
    by_time = np.lexsort((order, person))  # NaN comes last
    first = by_time[np.unique(person[by_time], return_index=True)[1]]
    return np.where(np.isfinite(order[first]), values[first], np.nan)[person]
