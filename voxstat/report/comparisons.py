"""What each column of the design compares, in the user's names for variables and levels."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voxstat.design.formula import FROM_OWN_MEAN, Factor, Term, source_column, split_call
from voxstat.design.matrix import Column, Design
from voxstat.tables.table import DAYS

# Such a level says nothing without the name of its variable.
_CODE = re.compile(r"[\d.+-]+|yes|no|true|false|y|n", re.IGNORECASE)


class Direction(NamedTuple):
    """Which way a measure goes."""

    noun: str
    is_up: bool
    is_volume: bool = False
    amount: str = ""  # such as "12%"

    def choose(self, up: str, down: str) -> str:
        return up if self.is_up else down

    @property
    def comparative(self) -> str:
        words = ("larger", "smaller") if self.is_volume else ("higher", "lower")
        return self.choose(*words)

    @property
    def verb(self) -> str:
        return self.choose(*(("grows", "shrinks") if self.is_volume else ("rises", "falls")))


@dataclass(frozen=True)
class Compared:
    """A column whose sign has no plain meaning, such as one of a spline; or a whole test."""

    label: str  # for headings, such as "patient against control"
    relation: str  # such as "between patient and control" or "with age"
    per: str = ""  # follows an amount, such as "per unit of age"
    # The tables' percentages are of an average over other terms, and not of one of their levels.
    has_percent: bool = True

    @property
    def is_difference(self) -> bool:
        return not self.relation.startswith("with ")

    def sentence(self, direction: Direction) -> str | None:
        return None

    def unsigned(self, subject: str, is_plural: bool = True) -> str:
        verbs = ("differ", "differs") if self.is_difference else ("change", "changes")
        return f"{subject} {verbs[not is_plural]} {self.relation}"

    @property
    def nothing(self) -> str:
        return f"No significant {'difference' if self.is_difference else 'change'} {self.relation}"


@dataclass(frozen=True)
class Levels(Compared):
    than: str = ""  # such as "in patient than in control"

    def sentence(self, direction: Direction) -> str:
        words = [direction.noun, "is", direction.amount, direction.comparative, self.than]
        return " ".join(filter(None, words))


class Slope(Compared):
    def sentence(self, direction: Direction) -> str:
        return f"{direction.noun} {direction.verb} {self.relation}"


@dataclass(frozen=True)
class Gap(Compared):
    """An interaction: a slope or a difference that is itself larger in one level."""

    of: tuple[str, str] = ("", "")  # the words before the measure's name, and after it
    than: str = ""

    def sentence(self, direction: Direction) -> str:
        before, after = self.of
        which = direction.choose("higher", "lower")
        return f"{before} {direction.noun} {after} is {which} {self.than}"


@dataclass(frozen=True)
class Contrast(Compared):
    name: str = ""

    def sentence(self, direction: Direction) -> str:
        return f"{self.name} is {direction.choose('positive', 'negative')} for {direction.noun}"


def of_contrast(name: str) -> Compared:
    words = f"the contrast {name}"
    return Contrast(words, f"in {words}", name=f"The contrast {name}")


def of_intercept(no_effect: str) -> Compared:
    return Levels(f"the mean against {no_effect}", f"from {no_effect}", than=f"than {no_effect}")


def of_whole_test(label: str, design: Design | None) -> Compared:
    is_factor = design is not None and label.removeprefix("C(").removesuffix(")") in design.levels
    return Compared(
        label, f"between the levels of {label}" if is_factor else f"with {_in_words(label)}"
    )


def of_columns(design: Design, units: dict[str, str], has_curves: bool) -> dict[str, Compared]:
    return {
        column.name: _of_column(design, column, units, has_curves) for column in design.columns()
    }


def _of_column(design: Design, column: Column, units: dict[str, str], has_curves: bool) -> Compared:
    term = column.term
    numbers = [factor for factor in term if _is_number(design, factor)]
    pairs, within = _levels_of(design, column)
    where = "".join(f" in {level}" for level in within)
    interacting = _interacting(design, term)
    where += "".join(
        f" at the mean {_in_words(one.label)}" for one in interacting if _is_number(design, one)
    )
    if numbers and (has_curves or any(_is_curved(design, factor) for factor in numbers)):
        variables = ":".join(factor.variables[0] for factor in term)
        return Compared(column.name, f"with {variables}, along a curve")
    number = " × ".join(_in_words(factor.label) for factor in numbers)
    per = f"per {_unit(numbers, units)} of {number}"
    if not pairs:
        return Slope(f"{per}{where}", f"with {number}{where}", per, not within)
    level, reference = pairs[-1]
    label = f"{level} against {reference}{where}"
    than = f"in {level} than in {reference}" + (f",{where}" if where else "")
    if len(pairs) == 1 and not numbers:
        return Levels(label, f"between {level} and {reference}{where}", "", not within, than)
    unlike = f"differently in {level} and in {reference}{where}"
    if len(pairs) == 1:
        slope = ("The slope of", f"over {number}")
        return Gap(f"{label}, {per}", f"with {number} {unlike}", per, False, slope, than)
    if len(pairs) == 2 and not numbers:
        inner = " less ".join(pairs[0])
        relation = f"with {term[0].label} {unlike}"
        return Gap(
            f"{inner}, in {label}", relation, "", False, ("The difference in", f"({inner})"), than
        )
    return Compared(column.name, f"with {':'.join(factor.label for factor in term)}")


def _levels_of(design: Design, column: Column) -> tuple[list[tuple[str, str]], list[str]]:
    """The levels that a column compares with their references, and those that it is confined to."""
    present = {frozenset(term) for term in [(), *design.terms]}
    row = np.flatnonzero(column.values)[0]
    pairs, within = [], []
    for factor in column.term:
        name = factor.variables[0]
        if name not in design.levels:
            continue
        level = _level_name(name, design.training[name][row])
        if frozenset(column.term) - {factor} in present:
            pairs.append((level, _level_name(name, design.levels[name][0])))
        else:
            within.append(level)
    for factor in _interacting(design, column.term):
        if levels := design.levels.get(factor.variables[0]):
            within.append(_level_name(factor.variables[0], levels[0]))
    return pairs, within


def _interacting(design: Design, term: Term) -> list[Factor]:
    """The factors at whose reference level or mean alone a term's own columns hold."""
    wider = [set(other) - set(term) for other in design.terms if set(other) > set(term)]
    return [factor for extra in wider if len(extra) == 1 for factor in extra]


def _is_number(design: Design, factor: Factor) -> bool:
    return factor.variables[0] not in design.levels


def _is_curved(design: Design, factor: Factor) -> bool:
    """Whether other columns change with its variable too, as in age + I(age**2) or a spline."""
    others = {one for term in design.terms for one in term} - {factor}
    has_several = factor.evaluate(design.training, design.training).ndim > 1
    return has_several or any(set(one.variables) == set(factor.variables) for one in others)


def _level_name(variable: str, level: str) -> str:
    return f"{variable} = {level}" if _CODE.fullmatch(level) else str(level)


def _in_words(label: str) -> str:
    """'within(age)' becomes 'age within people'."""
    function, column = split_call(label)
    is_one_call = not re.search("[:+]", column)  # unlike within(a):within(b)
    return f"{column} {function} people" if function in FROM_OWN_MEAN and is_one_call else label


def _unit(numbers: list[Factor], units: dict[str, str]) -> str:
    label = " × ".join(factor.label for factor in numbers)
    variable = source_column(re.sub(r"^center\((.*)\)$", r"\1", label))
    unit = units.get(variable.casefold(), "unit")
    return "day" if unit == DAYS else unit
