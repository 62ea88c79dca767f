"""Random effects as lme4 writes them: (1 | id), (1 + time | id) and (1 | site/family/id)."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from voxstat.design.formula import parse_with_intercept, reading, with_placeholders
from voxstat.errors import InputError

FORMS = "Write (1 | id), (1 + time | id), (1 | family/id) or (1 | site/family/id)."

Group = tuple[str, ...]  # the columns whose combinations are its levels, the outermost first


@dataclass(frozen=True)
class RandomTerms:
    formula: str  # without them
    groups: tuple[Group, ...] = ()
    slope: str | None = None
    slope_group: Group | None = None


class _Span(NamedTuple):
    """The places of a random term's brackets, and of its bar."""

    start: int
    bar: int
    end: int


def split_random_terms(formula: str, column_names: Collection[str]) -> RandomTerms:
    left, tilde, right = formula.partition("~")
    plain, written = with_placeholders(right, column_names)
    with reading(right.strip()):
        spans = _spans(plain)
    if not spans:
        return RandomTerms(formula)

    def as_written(text: str) -> str:
        return re.sub(r"\w+", lambda word: written.get(word[0], word[0]), text)

    groups: list[Group] = []
    slopes: dict[str, Group] = {}
    with_intercept = set()
    fixed = ""
    done = 0
    for start, bar, end in spans:
        term = as_written(plain[start : end + 1])
        before = plain[done:start].rstrip()
        is_first = not (done or before)
        if not (is_first or before.endswith("+")) or plain[end + 1 :].lstrip()[:1] not in "+-":
            raise InputError(f"Add {term} to the other terms with '+'. {FORMS}")
        fixed += before.removesuffix("+").rstrip()
        done = end + 1
        before_bar = as_written(plain[start + 1 : bar])
        after_bar = as_written(plain[bar:end].lstrip("|"))
        effects, has_intercept, nested = _read_term(term, before_bar, after_bar, column_names)
        groups += nested
        if has_intercept:
            with_intercept |= set(nested)
        slopes |= dict.fromkeys(effects, nested[-1])
    if len(slopes) > 1 or with_intercept != set(groups):
        raise InputError(
            f"'{formula}': subjects and families may have intercepts, and subjects one slope. "
            f"{FORMS}"
        )
    fixed = as_written(fixed + plain[done:]).strip().removeprefix("+").strip()
    slope, slope_group = next(iter(slopes.items()), (None, None))
    distinct = tuple(dict.fromkeys(groups))
    return RandomTerms(f"{left}{tilde} {fixed or 1}", distinct, slope, slope_group)


def _spans(text: str) -> list[_Span]:
    """The outermost brackets that hold a bar. Those of a call are part of its token."""
    from formulaic.parser.algos.tokenize import tokenize

    spans = []
    depth = start = bar = 0
    for token in tokenize(text):
        if token == "(":
            if not depth:
                start, bar = token.source_start, 0
            depth += 1
        elif token == ")":
            depth -= 1
            if bar and not depth:
                spans.append(_Span(start, bar, token.source_start))
        elif depth == 1 and token.kind is token.Kind.OPERATOR and "|" in token.token:
            bar = bar or text.index("|", token.source_start)
    return spans


def _read_term(
    term: str, left: str, right: str, column_names: Collection[str]
) -> tuple[list[str], bool, list[Group]]:
    """The slopes, whether there is an intercept, and the groups, of which a/b has a and a:b."""
    effects, has_intercept = parse_with_intercept(left.strip() or "0", column_names)
    nested = parse_with_intercept(right.strip() or "0", column_names)[0]
    if not (nested and (effects or has_intercept)):
        raise InputError(f"The random term {term} lacks a name beside its bar. {FORMS}")
    if any(factor.use == "number" for group in nested for factor in group):
        raise InputError(f"In {term}, only columns can stand after the bar. {FORMS}")
    if any(len(effect) > 1 or effect[0].use == "factor" for effect in effects):
        raise InputError(f"In {term}, only one number can have a slope for each person. {FORMS}")
    groups = [tuple(factor.variables[0] for factor in group) for group in nested]
    slopes = [effect[0].label for effect in effects]
    if slopes and len(groups) > 1:
        raise InputError(
            f"Only subjects can have slopes. Write (1 | {groups[0][-1]}) + "
            f"(1 + {slopes[0]} | {groups[-1][-1]})."
        )
    return slopes, has_intercept, groups
