"""Random effects as lme4 writes them: (1 | id), (1 + time | id) and (1 | site/family/id)."""

import itertools
import re
from dataclasses import dataclass

from voxstat.design.formula import bare_name
from voxstat.errors import InputError

_NAME = r"`[^`]*`|\w+\([^()|]*\)|[^`()|]"
_TERM = re.compile(rf"\(((?:{_NAME})*)(\|\|?)((?:{_NAME})*)\)")
FORMS = "Write (1 | id), (1 + time | id), (1 | family/id) or (1 | site/family/id)."

Group = tuple[str, ...]  # the columns whose combinations are its levels, the outermost first


@dataclass(frozen=True)
class RandomTerms:
    formula: str  # without them
    groups: tuple[Group, ...] = ()
    slope: str | None = None
    slope_group: Group | None = None


def split_random_terms(formula: str) -> RandomTerms:
    left, tilde, right = formula.partition("~")
    # A bar in a name within backticks is only text.
    masked = re.sub(r"`[^`]*`", lambda name: "`" + "x" * (len(name[0]) - 2) + "`", right)
    spans = [match.span() for match in _TERM.finditer(masked)] if "|" in masked else []
    if not spans:
        return RandomTerms(formula)
    groups: list[Group] = []
    slopes: dict[str, Group] = {}
    with_intercept = set()
    for start, stop in spans:
        if masked[:start].strip()[-1:] not in ("", "+") or masked[stop:].strip()[:1] not in (
            "",
            "+",
        ):
            raise InputError(f"Add {right[start:stop]} to the other terms with '+'. {FORMS}")
        match = _TERM.fullmatch(right[start:stop])
        assert match is not None
        effects = _names(match[1], "+")
        parts = [_names(part, ":") for part in _parts(match[3], "/") or [""]]
        nested = [tuple(itertools.chain(*parts[:depth])) for depth in range(1, len(parts) + 1)]
        groups += nested
        if "0" not in effects:
            with_intercept |= set(nested)
        for effect in set(effects) - {"0", "1"}:
            slopes[effect] = nested[-1]
            if len(nested) > 1:
                raise InputError(
                    f"Only subjects can have slopes. Write (1 | {nested[0][-1]}) + "
                    f"(1 + {effect} | {nested[-1][-1]})."
                )
    if len(slopes) > 1 or with_intercept != set(groups):
        raise InputError(
            f"'{formula}': subjects and families may have intercepts, and subjects one slope. "
            f"{FORMS}"
        )
    for start, stop in reversed(spans):
        right = f"{right[:start]}1{right[stop:]}"
    fixed = re.sub(r"\s*\+\s*1\s*(?=\+|$)", "", right).strip()
    slope, slope_group = next(iter(slopes.items()), (None, None))
    distinct = tuple(dict.fromkeys(groups))
    return RandomTerms(f"{left}{tilde} {fixed}", distinct, slope, slope_group)


def _parts(text: str, separator: str) -> list[str]:
    return re.findall(rf"(?:`[^`]*`|[^`{separator}])+", text)


def _names(text: str, separator: str) -> list[str]:
    names = [bare_name(part) for part in _parts(text, separator)]
    if not names or not all(names):
        raise InputError(f"A random term lacks a name beside '{text.strip()}'. {FORMS}")
    return names
