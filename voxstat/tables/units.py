"""Which columns hold dates, durations or numbers with a unit. A fit settles it for `predict`."""

from dataclasses import replace

from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.tables.columns import MOST_NUMBERED_LEVELS, common_unit
from voxstat.tables.dates import duration_in_days, holds_dates, read_dates
from voxstat.tables.table import DAYS, Table, Unit


def with_units(table: Table, numbers: list[str], bare: list[str], log: Log) -> Table:
    """The table, knowing the units of columns used as `numbers`, and of those that may be."""
    units = {}
    earliest = {}
    for name in dict.fromkeys([*numbers, *bare]):
        cells = table.cells(name)
        column = table.find(name) or name
        may_be_factor = name not in numbers
        if may_be_factor and column in table.levels:
            continue
        few = may_be_factor and len(set(cells)) <= min(MOST_NUMBERED_LEVELS, len(cells) / 2)
        if holds_dates(cells):
            try:
                earliest[column] = min(read_dates(table, name))
            except InputError as error:
                if not few or any(map(str.isdigit, cells)):
                    raise
                raise InputError(f"{error} For a factor, write C({name}).") from None
        elif all(duration_in_days(cell) is not None for cell in cells):
            if not few or any(":" in cell for cell in cells):  # '7 days' may name a group
                units[column] = Unit(DAYS)
        elif not may_be_factor and (unit := common_unit(cells)):
            units[column] = Unit(unit)
    if earliest:
        # One origin for all, so that I(scan - birth) is an age.
        settled = [unit.since for unit in table.units.values() if unit.since]
        origin = settled[0] if settled else min(earliest.values()).date().isoformat()
        units |= dict.fromkeys(earliest, Unit(DAYS, origin))
    for column, (unit, since) in units.items():
        if since:
            log.note(f"'{column}' holds dates, read as days since {since}.")
        else:
            log.explain(f"'{column}' is read as a number, in {unit}.")
    return replace(table, units=table.units | units)


def as_fitted(table: Table, units: dict[str, Unit], levels: dict[str, list[str]]) -> Table:
    """New rows, to be read with the units, origin and levels of a fit."""
    return replace(
        table,
        units={table.find(name) or name: unit for name, unit in units.items()},
        levels={table.find(name) or name: known for name, known in levels.items()},
    )
