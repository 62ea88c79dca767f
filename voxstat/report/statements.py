"""What changed in a cluster or in a part of one, which way, and by how much."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voxstat.arrays import Array
from voxstat.findings.effects import TURN
from voxstat.io.parts.drawing import LEAST_FA_OF_WHITE_MATTER
from voxstat.io.parts.tested_values import ORIENTATION
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report.comparisons import Compared, Direction
from voxstat.report.effects import Effect, clearest, effects_of
from voxstat.report.formatting import number
from voxstat.report.measures import Change, main_change, shares
from voxstat.report.reported_result import ReportedResult
from voxstat.report.vocabulary import is_volume, response_words, subject_of, variation_of
from voxstat.results.record import Json, TestRecord

# A test without a sign is told in terms of a measure only if that changes by so many times its
# margin. The best of several measures would often pass the margin itself by chance.
_CLEAR = 1.5
_MOSTLY = 0.6  # of the squared change
_LEAST_TURN = 2  # degrees of the principal axis
_SPREAD = (5, 95)  # percentiles of a change over the voxels
_LEAST_OTHER_WAY = 0.3  # of the larger of those, for a change to go both ways


@dataclass(frozen=True)
class Statement:
    what: str
    how_much: str
    also: str = ""  # the other measures or levels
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
    is_part: bool = False
    has_parts: bool = False

    def statement(self) -> Statement:
        """The most that can be said: each way is tried only if those before it say nothing."""
        if self.test.values.kind == ORIENTATION:
            found = self._by_angle()
        elif self.has_parts:
            found = self._by_share_of_turn() or self._unsigned(
                "it changes both ways, so see its parts"
            )
        else:
            found = self._by_share_of_turn() or self._by_mean() or self._by_voxels()
        found = found or self._unsigned()
        run = self.result.record
        if response_words(run).is_single_number and run.settings.input.formula:
            return found  # it may begin with the user's own name
        return replace(found, what=found.what[0].upper() + found.what[1:])

    @property
    def _compared(self) -> Compared:
        return self.result.compared(self.test)

    @property
    def _is_signed(self) -> bool:
        return self.test.alternative != "unsigned"

    @cached_property
    def _effects(self) -> list[Effect]:
        """Those that have an estimate here, and in the test of a scalar only its own."""
        known = [
            one
            for one in effects_of(self.result, self.test)
            if np.isfinite(self.row.get(f"{one.prefix}change", np.nan))
        ]
        return [one for one in known if one.quantity.key == self.test.measure] or known

    def _by_angle(self) -> Statement | None:
        columns = self.test.effects.columns if self.test.effects else []
        keys = [f"{column}_{TURN}" for column in columns] if len(columns) > 1 else [TURN]
        angles = {name: self.row.get(key, 0) for name, key in zip(columns, keys, strict=False)}
        if not angles:
            return None
        column = max(angles, key=angles.__getitem__)
        angle, compared = angles[column], self.result.compared(self.test, column)
        doubt = self._doubt_about_turn(angle)
        return Statement(
            what=self._turning(compared, of_fibres=not doubt),
            how_much=f"{number(angle, '.2g')}° {compared.per}".strip(),
            also=doubt,
            measure=ORIENTATION,
            column=column,
            bounds=(angle, np.nan, np.nan),
            unit="°",
        )

    def _doubt_about_turn(self, angle: float) -> str:
        """Why this angle may not be a turn of fibres."""
        levels = [one.lower_level(self.row) for one in self._effects if one.quantity.key == "fa"]
        fa = min([self.row.get("fa_mean", np.nan), *filter(None, levels)])
        if fa < LEAST_FA_OF_WHITE_MATTER and not response_words(self.result.record).is_deformation:
            return f"FA is as low as {fa:.2f} here, so a change of shape can look like a turn"
        if angle < _LEAST_TURN:
            return "That is the principal axis; the others may twist about it"
        return ""

    def _by_share_of_turn(self) -> Statement | None:
        """No scalar shows a turn."""
        columns = self.test.columns
        if self.test.measure or len(columns) != 1 or self.is_part:
            return None
        found = shares(self.result, columns[0], self.voxels)
        if found is None or (share := found[KINDS_OF_CHANGE.index(ORIENTATION)]) < _MOSTLY:
            return None
        what = self._turning(self._compared, of_fibres=False)
        how_much = f"{share:.0%} of the change is a turn"
        return Statement(what, how_much, self._briefly(self._effects), ORIENTATION, columns[0])

    def _turning(self, compared: Compared, of_fibres: bool) -> str:
        words = response_words(self.result.record)
        is_fibres = of_fibres and not words.is_deformation
        what = "fibres" if is_fibres else f"axes of the {words.plural}"
        return f"The {what} turn {compared.relation}"

    def _by_mean(self) -> Statement | None:
        if not self._effects:
            return None
        effect = clearest(self.result, self._effects, [self.row])
        if not self._is_signed and (effect.clarity(self.row) < _CLEAR or self._cancels(effect)):
            return None
        if not (sentence := effect.sentence(self.row)):
            return None
        others = [one for one in self._effects if one != effect]
        of_measures = [one for one in others if one.column == effect.column]
        of_levels = [one for one in others if one.quantity == effect.quantity]
        levels = ", ".join(f"{one.compared.label} {one.briefly(self.row)}" for one in of_levels)
        return Statement(
            what=sentence,
            how_much=effect.in_units(self.row, with_per=True),
            also="; ".join(filter(None, [self._briefly(of_measures), levels])),
            measure=effect.quantity.key,
            column=effect.column,
            bounds=tuple(effect.bounds(self.row)),
            unit=effect.quantity.unit,
        )

    def _briefly(self, effects: list[Effect]) -> str:
        return ", ".join(f"{one.quantity.noun} {one.briefly(self.row)}" for one in effects)

    def _cancels(self, effect: Effect) -> bool:
        """Without the file of parts, only the map of the change can show that a mean misleads."""
        if self.result.parts is not None:
            return False
        change = main_change(self.result, self.whole, effect.quantity.key, effect.column)
        return change is not None and self._goes_both_ways(change)

    def _by_voxels(self) -> Statement | None:
        """Where no mean is known, the sign of z or a map of the change tells the direction."""
        if self._effects:
            return None
        result, test = self.result, self.test
        change = main_change(result, self.whole, test.measure)
        if self._is_signed:
            is_up = result.at_voxels(f"test-{test.name}_z")[self.voxels[0]] > 0
            noun = subject_of(result.record, test)[0]
            direction = Direction(noun, is_up, is_volume(result.record, test.measure))
        elif change and len(test.columns) == 1 and np.prod(self._spread(change)) > 0:
            own = change.quantity
            direction = Direction(own.noun, self._spread(change)[0] > 0, own.is_volume)
        else:
            return None
        if not (sentence := self._compared.sentence(direction)):
            return None
        return Statement(sentence, self._range(change) if change else self._explained())

    def _spread(self, change: Change) -> Array:
        return np.percentile(change.at_voxels(self.result)[self.voxels], _SPREAD)

    def _goes_both_ways(self, change: Change) -> bool:
        low, high = self._spread(change)
        return bool(min(-low, high) > _LEAST_OTHER_WAY * max(-low, high))

    def _range(self, change: Change) -> str:
        low, high = map(change.text, self._spread(change))
        return " ".join(filter(None, [low, "to", high, change.compared.per, "in most voxels"]))

    def _unsigned(self, also: str = "") -> Statement:
        what = self._compared.unsigned(*subject_of(self.result.record, self.test))
        if self.result.parts is None and len(self.test.columns) == 1:
            change = main_change(self.result, self.whole, self.test.measure)
            also = f"{change.quantity.noun} changes by {self._range(change)}" if change else ""
        return Statement(what, self._explained(), also)

    def _explained(self) -> str:
        name = f"test-{self.test.name}_effect"
        if not self.result.has(name):
            z = self.result.at_voxels(f"test-{self.test.name}_z")[self.voxels]
            return f"Peak z = {number(max(z, key=abs), '.1f')}"
        fraction = max(self.result.at_voxels(name)[self.voxels].mean(), 0)
        return f"{fraction:.0%} of {variation_of(self.test)} is explained"
