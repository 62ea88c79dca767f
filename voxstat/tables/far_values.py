"""Finding the values of a column that are cut off from the rest, as codes for "missing" are."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from voxstat.arrays import Array

_MOST_AT_AN_END = 5  # different far values
_FEWEST_FOR_A_SHAPE = 5  # different values that show how a column is spread
_LEAST_STEPS = 4  # in a gap, of the usual steps between values; doses of 1, 3 and 9 have fewer
_NARROW = 5  # the ratio of the ends of a narrow column, such as the ages of adults
_TAIL = 6, 30  # the fewest and the most values from which a tail's length is judged


class _Rule(NamedTuple):
    """When a value is far. The more it looks like a code, the less evidence it needs."""

    gap: float  # the least, in ranges of the other values
    chance: float  # the most, that a long tail leaves such a gap
    share: float  # the most, of the rows


_SURE_CODE = _Rule(gap=0.25, chance=1, share=1)
_CODES = {
    r"-?9{3,}(\.9+)?": _SURE_CODE,
    r"-?99(\.9+)?": _Rule(gap=0.6, chance=0.05, share=0.5),
    r"-?(99+[678]|([5-8])\2\2+)": _Rule(gap=1, chance=0.1, share=0.5),
    r"-?(9[678]|77|88)": _Rule(gap=1, chance=0.01, share=0.5),
    r"-?[789]": _Rule(gap=1, chance=0.01, share=0.25),
}
# A column that has no other negative value probably cannot have any.
_LONE_NEGATIVE = _Rule(gap=0.25, chance=0.3, share=0.5)
_LEAST_GAP_TO_NEGATIVE = 9  # as from 0 to -9; a change of a score may well be -1
_ZERO = _Rule(gap=2, chance=0.01, share=0.05)
_ANY = _Rule(gap=5, chance=1e-4, share=0.05)


def is_written_as_code(value: float) -> bool:
    return _rule_of_code(value) is not None


def far_values(values: Array, placeholders: Array | None = None) -> Array:
    """Flags of the far rows. Several values are tried at once, since one may hide another.

    For dates, whose numbers say nothing, `placeholders` flags those that look like codes.
    """
    ordered = np.sort(values)
    distinct, counts = np.unique(values, return_counts=True)
    ends = itertools.product(range(_MOST_AT_AN_END + 1), repeat=2)
    for low, high in sorted(ends, key=sum, reverse=True)[:-1]:
        stop = len(distinct) - high
        if stop <= low:
            continue
        below, inside = counts[:low].sum(), counts[low:stop].sum()
        core = _Core(ordered[below : below + inside], distinct[low:stop], len(values))
        outer = [*distinct[:low].tolist(), *distinct[stop:].tolist()]
        if placeholders is None:
            rules = [core.rule_for(value) for value in outer]
        else:
            rules = [_SURE_CODE if value in values[placeholders] else _ANY for value in outer]
        ties = [*counts[:low], *counts[stop:]]
        if all(map(core.is_far, outer, ties, rules)):
            return np.isin(values, outer)
    return np.zeros(len(values), bool)


def _rule_of_code(value: float) -> _Rule | None:
    text = f"{value:.12g}"
    return next((rule for form, rule in _CODES.items() if re.fullmatch(form, text)), None)


class _Core(NamedTuple):
    """The ordinary values of a column."""

    values: Array  # sorted
    distinct: Array
    rows: int  # of the whole column

    def rule_for(self, value: float) -> _Rule:
        rule = _rule_of_code(value)
        is_code = rule is not None or value in (-1, -2, -3, -4)
        is_lone = value < 0 <= self.values[0] and self.values[0] - value >= _LEAST_GAP_TO_NEGATIVE
        if is_code and is_lone and rule != _SURE_CODE:
            return _LONE_NEGATIVE
        return rule or (_ANY if value else _ZERO)

    def is_far(self, value: float, ties: int, rule: _Rule) -> bool:
        lowest, highest = float(self.values[0]), float(self.values[-1])
        gap = max(lowest - value, value - highest)
        outside = self.rows - len(self.values)
        if gap < rule.gap * (highest - lowest) or outside > max(2, rule.share * self.rows):
            return False
        if len(self.distinct) == 1:
            return rule == _SURE_CODE and not is_written_as_code(lowest)
        steps = np.diff(self.distinct)
        step = max(np.median(steps), steps[-1 if value > highest else 0])
        if gap < _LEAST_STEPS * step and rule != _SURE_CODE:
            return False
        if rule not in (_ANY, _ZERO):
            return self._chance_of_gap(value, ties) <= rule.chance
        if len(self.distinct) < _FEWEST_FOR_A_SHAPE:
            return False
        if highest <= _NARROW * lowest and value > _NARROW * highest > 0:
            return True  # as 450 for 45; a measure with a long tail has a wider range
        # A dose or a ceiling is repeated too, so only a code gains from its repeats.
        return self._chance_of_gap(value, 1) <= rule.chance

    def _chance_of_gap(self, value: float, ties: int) -> float:
        """How often a tail that falls as a power leaves so wide a gap. Lighter tails do it less.

        On a log scale, the gaps in such a tail, each times the number of values beyond it, are
        independent and exponential (Rényi's representation).
        """
        is_high = value > self.values[-1]
        core, far = (self.values, value) if is_high else (-self.values[::-1], -value)
        half_step = np.diff(self.distinct).min() / 2  # by which rounding may have moved a value
        origin = min(0, core[0]) - 2 * half_step
        count = min(int(np.clip(len(core) // 4, *_TAIL)), len(core) - 1)
        start = core[-count - 1] - half_step
        usual = np.log((core[-count:] - origin) / (start - origin)).sum()
        gap = ties * np.log((far - origin) / (core[-1] - origin))
        return float((1 + gap / usual) ** -count)
