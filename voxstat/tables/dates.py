"""Dates and durations in a table's cells. Day against month is never guessed."""

import re
from datetime import UTC, date, datetime, timedelta

from voxstat.errors import InputError
from voxstat.tables.table import Table

DAY = timedelta(days=1)
ADVICE = "Write dates as 2020-01-31"

_EPOCHS = {datetime(year, 1, 1) for year in (1904, 1960, 1970)}  # day 0 of Excel, SAS and Unix
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CENTURY = r"(?P<year>(?:19|20)\d\d)"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = r"(?:(?:T|,? +|[:_])(?P<time>\d\d?:\d\d.*|\d{4,6}(?:[.Z+-].*)?))?"
# "first" and "second" are the day and the month, in an order that the column has to settle.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?" + _TIME,
        r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?" + _YEAR + _TIME,
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}{_TIME}",
        rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}{_TIME}",
        # Without separators. A program that took these for numbers may have added ".0".
        _CENTURY + r"(?P<month>[01]\d)(?P<day>[0-3]\d)(?:[T_ ]?(?P<time>\d{4}|\d{6})|\.0+)?",
        r"(?P<first>[0-3]?\d)(?P<second>[0-3]\d)" + _CENTURY + r"(?:\.0+)?",
    )
]
# As pandas and Python write a timedelta. pandas alone would also take "12", or "5 m" for minutes.
_DURATION = re.compile(r"-?\d{1,5} days?|(-?\d{1,5} days?,? ?\+?)?\d\d?:\d\d:\d\d(\.\d+)?")


def _parts(cell: str) -> dict[str, str] | None:
    matches = (form.fullmatch(cell) for form in _FORMS)
    return next((match.groupdict() for match in matches if match), None)


def holds_dates(cells: list[str]) -> bool:
    """Whether most cells are written like dates."""
    dates = {cell for cell in set(cells) if _parts(cell)}
    return 2 * sum(cell in dates for cell in cells) > len(cells)


def possible_dates(cell: str) -> set[date]:
    """The days that one cell could mean, in either order of day and month."""
    moments = (_moment(_parts(cell), day_first) for day_first in (True, False))
    return {moment.date() for moment in moments if moment}


def is_placeholder(moment: datetime) -> bool:
    """Whether databases write such a date for an unknown one, as with 1900-01-01 or 9999-12-31."""
    return not 1900 < moment.year < 2099 or moment in _EPOCHS


def read_dates(table: Table, name: str) -> list[datetime]:
    """Each row's moment. Those with a time zone are given in UTC."""
    parts = [_parts(cell) for cell in table.cells(name)]
    column = f"{table.source}: column '{name}'"
    if short := [row for row, part in enumerate(parts) if part and len(part["year"]) == 2]:
        raise InputError(
            f"{column} has dates without a century: {table.examples(name, short[:2])}. {ADVICE}."
        )
    readings = [[_moment(part, day_first) for part in parts] for day_first in (True, False)]
    best = min(readings, key=lambda reading: reading.count(None))
    if wrong := [row for row, moment in enumerate(best) if moment is None]:
        raise InputError(
            f"{column} should hold dates, all in one order, but has "
            f"{table.examples(name, wrong)}. {ADVICE}. If one is unknown, empty the cell or name "
            "it in --missing."
        )
    if all(map(all, readings)) and readings[0] != readings[1]:
        row = next(row for row, moment in enumerate(readings[1]) if moment != best[row])
        raise InputError(
            f"{column} does not show whether the day or the month comes first, as in "
            f"{table.examples(name, [row])}. {ADVICE}."
        )
    return [moment for moment in best if moment]


def _moment(parts: dict[str, str] | None, day_first: bool) -> datetime | None:
    if parts is None:
        return None
    if "first" in parts:
        pair = int(parts["first"]), int(parts["second"])
        day, month = pair if day_first else pair[::-1]
    elif "name" in parts:
        day, month = int(parts["day"]), _MONTHS.index(parts["name"].lower()) + 1
    else:
        day, month = int(parts["day"]), int(parts["month"])
    try:
        time = _iso_time(parts.get("time") or "00:00")
        moment = datetime.fromisoformat(f"{parts['year']}-{month:02}-{day:02}T{time}")
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _iso_time(text: str) -> str:
    text = "".join(text.upper().split()).replace("UTC", "Z")
    if twelve_hours := re.fullmatch(r"(\d\d?)(:.*)([AP])M", text):
        hour, rest, half = twelve_hours.groups()
        return f"{int(hour) % 12 + 12 * (half == 'P'):02}{rest}"
    return re.sub(r"^(\d):", r"0\1:", text)


def duration_in_days(cell: str) -> float | None:
    if not _DURATION.fullmatch(cell):
        return None
    import pandas as pd

    return pd.Timedelta(cell) / DAY
