"""How much each measure changes in a cluster, part or region, from a row of its table."""

import math
from dataclasses import dataclass

from voxstat.report.comparisons import Compared, Direction, Levels
from voxstat.report.formatting import interval, number
from voxstat.report.measures import Quantity, by_relevance, quantity
from voxstat.report.reported_result import ReportedResult
from voxstat.results.record import Json, TestRecord

# A familiar measure is preferred to the clearest one, if it is nearly as clear.
_NEARLY_AS_CLEAR = 0.7


@dataclass(frozen=True)
class Effect:
    """Where the tables of a test keep one measure's change with one column."""

    quantity: Quantity
    column: str
    compared: Compared
    prefix: str

    def bounds(self, row: Json, in_percent: bool = False) -> list[float]:
        """The estimate and its 95% interval, in percent or in the unit that is shown."""
        if in_percent or self.quantity.is_volume:
            return [row[f"{self.prefix}percent{end}"] for end in ("", "_low", "_high")]
        return [self.quantity.scale * row[self.prefix + key] for key in ("change", "low", "high")]

    def clarity(self, row: Json) -> float:
        """Above 1 where the interval lacks 0."""
        change, low, high = (row[self.prefix + key] for key in ("change", "low", "high"))
        return abs(change) / (high - change) if high > low else 0

    def in_units(self, row: Json, with_per: bool = False) -> str:
        value, low, high = self.bounds(row)
        per = self.compared.per if with_per else ""
        return "" if math.isnan(value) else interval(value, low, high, self.quantity.suffix, per)

    def in_percent(self, row: Json) -> str:
        value, low, high = self.bounds(row, in_percent=True)
        return "" if math.isnan(value) else interval(value, low, high, "%")

    def briefly(self, row: Json) -> str:
        """Without the interval."""
        percent = self._plain_percent(row)
        if percent is None:
            return number(self.bounds(row)[0], "+.2g") + self.quantity.suffix
        return number(percent, "+.2g" if abs(percent) < 10 else "+.0f") + "%"

    def sentence(self, row: Json) -> str | None:
        amount = "" if self._plain_percent(row) is None else self.briefly(row)[1:]
        is_up = row[f"{self.prefix}change"] > 0
        return self.compared.sentence(
            Direction(self.quantity.noun, is_up, self.quantity.is_volume, amount)
        )

    def lower_level(self, row: Json) -> float | None:
        """The smaller of the two means, if it compares two levels."""
        percent = self._plain_percent(row)
        if not (percent and isinstance(self.compared, Levels)):
            return None
        change = row[f"{self.prefix}change"]
        reference = 100 * change / percent
        return min(reference, reference + change)

    def _plain_percent(self, row: Json) -> float | None:
        """The percent of a tensor's log det is that of the determinant, which would mislead."""
        percent = row[f"{self.prefix}percent"]
        is_plain = self.quantity.is_volume or (
            self.quantity.key != "logdet" and self.compared.has_percent
        )
        return percent if is_plain and math.isfinite(percent) else None


def effects_of(result: ReportedResult, test: TestRecord) -> list[Effect]:
    if not (stored := test.effects):
        return []
    columns = stored.columns
    return [
        Effect(
            quantity=quantity(result, measure),
            column=column,
            compared=result.compared(test, column),
            prefix=f"{column}_{measure}_" if len(columns) > 1 else f"{measure}_",
        )
        for column in columns
        for measure in stored.measures
    ]


def clearest(result: ReportedResult, effects: list[Effect], rows: list[Json]) -> Effect:
    """The effect that best stands for these rows of a table."""
    clarities = {effect: max(map(effect.clarity, rows)) for effect in effects}
    least = _NEARLY_AS_CLEAR * max(clarities.values())
    first, second = by_relevance(result, None)[:2]
    return max(
        (effect for effect in effects if clarities[effect] >= least),
        key=lambda effect: (
            effect.quantity.key == first,
            effect.quantity.key == second,
            clarities[effect],
        ),
    )
