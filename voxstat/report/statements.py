"""What changed in a cluster or in a part of one, which way, and by how much."""

from dataclasses import dataclass, replace

import numpy as np

from voxstat.arrays import Array
from voxstat.findings.turns import TURN
from voxstat.io.parts.measuring import EIGENVALUES, ORIENTATION
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report.comparisons import Compared, Direction
from voxstat.report.effects import Effect, clearest, effects_of
from voxstat.report.formatting import number
from voxstat.report.measures import Change, main_change, quantity, shares
from voxstat.report.reported_result import ReportedResult
from voxstat.report.vocabulary import MEASURES, response_words, subject_of
from voxstat.results.record import Json, TestRecord

# A test without a sign is told in terms of a measure only if that changes by so many times its
# margin. The best of several measures would often pass the margin itself by chance.
_CLEAR = 1.5
_MOSTLY = 0.6  # of the squared change
_LEAST_MIXED = 0.2
_SPREAD = (5, 95)  # percentiles


@dataclass(frozen=True)
class Statement:
    what: str
    how_much: str
    also: str = ""  # the other measures
    measure: str = ""
    column: str = ""
    bounds: tuple[float, ...] = (np.nan,) * 3  # the estimate and its interval
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Place:
    """A cluster or a part, with its row of effects."""

    result: ReportedResult
    whole: TestRecord  # the test of whole images that `test` stands beside, or the same
    test: TestRecord
    voxels: Array
    row: Json

    def statement(self) -> Statement:
        ways = (self._turn, self._of_effects, self._of_maps)
        found = next(filter(None, (way() for way in ways)), None)
        return found or self._unsigned()

    @property
    def _compared(self) -> Compared:
        return self.result.compared(self.test)

    @property
    def _effects(self) -> list[Effect]:
        """Those that have an estimate here."""
        effects = effects_of(self.result, self.test)
        return [one for one in effects if np.isfinite(self.row.get(f"{one.prefix}change", np.nan))]

    @property
    def _was_searched(self) -> bool:
        """For parts. If it has none, voxels of the other sign are only noise."""
        effects = self.test.effects
        return self.result.parts is not None and effects is not None and len(effects.columns) == 1

    def _of_effects(self) -> Statement | None:
        asked = self.row.get("measure") or self.test.measure
        own = [one for one in self._effects if one.quantity.key == asked]
        if not (candidates := own or self._effects):
            return None
        effect = clearest(self.result, candidates, [self.row])
        is_sure = self.test.alternative != "unsigned" or "measure" in self.row
        if not is_sure and effect.clarity(self.row) < _CLEAR:
            return None
        if not (sentence := effect.sentence(self.row)):
            return None
        if not (is_sure or self._was_searched):
            change = main_change(self.result, self.whole, effect.quantity.key, effect.column)
            if change and (both_ways := self._both_ways(change)):
                return both_ways
        return Statement(
            what=self._capitalised(sentence),
            how_much=effect.in_units(self.row, with_per=True),
            also=self._others(effect.column, effect) if asked not in MEASURES else "",
            measure=effect.quantity.key,
            column=effect.column,
            bounds=tuple(effect.bounds(self.row)),
            unit=effect.quantity.unit,
        )

    def _others(self, column: str, but: Effect | None = None) -> str:
        others = [one for one in self._effects if one.column == column and one != but]
        return ", ".join(f"{one.quantity.noun} {one.briefly(self.row)}" for one in others)

    def _turn(self) -> Statement | None:
        """No scalar shows a turn."""
        test = self.test
        columns = test.effects.columns if test.effects else test.columns
        if test.measure == ORIENTATION:
            keys = [f"{column}_{TURN}" for column in columns] if len(columns) > 1 else [TURN]
            angles = {
                name: self.row.get(key, np.nan) for name, key in zip(columns, keys, strict=False)
            }
            column = max(angles, key=angles.__getitem__, default="")
            if not angles.get(column, 0) > 0:
                return None
            compared = self.result.compared(test, column)
            how_much = f"{number(angles[column], '.2g')}° {compared.per}".strip()
            bounds = (angles[column], np.nan, np.nan)
            return Statement(
                self._turning(compared), how_much, "", ORIENTATION, column, bounds, "°"
            )
        if test.measure or len(columns) != 1 or "measure" in self.row:
            return None
        found = shares(self.result, columns[0], self.voxels)
        if found is None or (share := found[KINDS_OF_CHANGE.index(ORIENTATION)]) < _MOSTLY:
            return None
        how_much = f"{share:.0%} of the change is a turn"
        also = self._others(columns[0])
        return Statement(self._turning(self._compared), how_much, also, ORIENTATION, columns[0])

    def _turning(self, compared: Compared) -> str:
        is_deformation = response_words(self.result.record).is_deformation
        what = "axes of the deformation" if is_deformation else "fibres"
        return f"The {what} turn {compared.relation}"

    def _of_maps(self) -> Statement | None:
        """Where a measure's mean is not known, or says nothing, its voxels tell the direction."""
        result, test = self.result, self.test
        change = main_change(result, self.whole, test.measure)
        if test.alternative != "unsigned" and not test.quantity:
            own = quantity(result, test.measure or "value")
            is_up = result.at_voxels(f"test-{test.name}_z")[self.voxels[0]] > 0
            sentence = self._compared.sentence(Direction(own.noun, is_up, own.is_volume))
            how_much = self._range(change) if change else self._explained()
            return Statement(self._capitalised(sentence), how_much) if sentence else None
        if change is None or len(test.columns) > 1 or test.measure == ORIENTATION:
            return None
        if both_ways := self._both_ways(change):
            return None if self._was_searched else both_ways
        own = change.quantity
        is_up = self._rising(change) > 0.5
        sentence = change.compared.sentence(Direction(own.noun, is_up, own.is_volume))
        if self._effects or not sentence:
            return None
        return Statement(
            self._capitalised(sentence), self._range(change), "", own.key, change.column
        )

    def _rising(self, change: Change) -> float:
        return float(np.mean(change.at_voxels(self.result)[self.voxels] > 0))

    def _both_ways(self, change: Change) -> Statement | None:
        if not _LEAST_MIXED < self._rising(change) < 1 - _LEAST_MIXED:
            return None
        also = f"{change.quantity.noun} goes both ways, from {self._range(change)}"
        return replace(
            self._unsigned(), also=also, measure=change.quantity.key, column=change.column
        )

    def _range(self, change: Change) -> str:
        low, high = np.percentile(change.at_voxels(self.result)[self.voxels], _SPREAD)
        words = [change.text(low), "to", change.text(high), change.compared.per, "in most voxels"]
        return " ".join(filter(None, words))

    def _unsigned(self) -> Statement:
        subject, is_plural = subject_of(self.result.record, self.test)
        what = self._capitalised(self._compared.unsigned(subject, is_plural))
        also = ""
        if self.test.measure == EIGENVALUES and self._effects:
            also = self._others(self._effects[0].column)
        return Statement(what, self._explained(), also)

    def _explained(self) -> str:
        name = f"test-{self.test.name}_effect"
        if not self.result.has(name):
            return f"Peak z = {number(self.row['peak_z'], '.1f')}"
        fraction = max(self.result.at_voxels(name)[self.voxels].mean(), 0)
        return f"It explains {fraction:.0%} of the variation"

    def _capitalised(self, sentence: str) -> str:
        """A scalar has the user's own name, which stays as it is."""
        if response_words(self.result.record).is_single_number:
            return sentence
        return sentence[0].upper() + sentence[1:]
