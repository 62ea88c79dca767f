"""Finding the levels of a factor that are probably one level, spelt in two ways."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator

Pair = tuple[str, str]

_MOST_LEVELS = 20  # among more, such as people's names, some look alike by chance
_SHORTEST_MISSPELT = 5  # letters; shorter words often differ by one
_LONGEST_ABBREVIATION = 3  # capitals, as in AD beside the arm A


def differing_in_case(levels: list[str]) -> Iterator[Pair]:
    """Pairs that differ only in case or spacing. The genotypes AA, Aa and aa are none."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[re.sub(r"[\s_]", "", level.casefold())].append(level)
    for folded, variants in spellings.items():
        is_genotype = len(spellings) == 1 and re.fullmatch(r"([a-z])\1", folded)
        if len(variants) > 1 and not is_genotype:
            yield variants[0], variants[1]


def alike(levels: list[str]) -> Iterator[Pair]:
    """Pairs that differ in case or spacing, as a word and its initial do, or by a slip."""
    yield from differing_in_case(levels)
    if len(levels) > _MOST_LEVELS:
        return
    words = [level for level in levels if level.isalpha()]
    yield from _with_initials(words)
    # Capitals within a word, as in siteA, mark what is meant to differ.
    plain = [word for word in words if word[1:].islower() and len(word) >= _SHORTEST_MISSPELT]
    yield from (pair for pair in itertools.combinations(plain, 2) if _differ_by_a_slip(*pair))


def _with_initials(words: list[str]) -> list[Pair]:
    initials = [word for word in words if len(word) == 1]
    pairs = [
        (initial, word)
        for initial, word in itertools.product(initials, words)
        if len(word) > (_LONGEST_ABBREVIATION if word.isupper() else 1)
        and word[0].lower() == initial.lower()
    ]
    # In arms A, B, C and Control, the letters count and stand for nothing.
    letters = {initial.lower() for initial in initials}
    are_counted = letters >= {"a", "b"} and len({initial for initial, _ in pairs}) < len(initials)
    return [] if are_counted else pairs


def _differ_by_a_slip(one: str, other: str) -> bool:
    """Whether one letter is added, changed, or swapped with the next.

    The first letter is exempt, as in typical and atypical. So is a change of the last, as in sitea.
    """
    one, other = one.lower(), other.lower()
    start = _shared_start(one, other)
    end = _shared_start(one[start:][::-1], other[start:][::-1])
    this, that = one[start : len(one) - end], other[start : len(other) - end]
    is_added = len(this + that) == 1
    is_changed = len(this) == len(that) == 1 and end > 0
    is_swapped = len(this) == 2 and this == that[::-1]
    return start > 0 and (is_added or is_changed or is_swapped)


def _shared_start(one: str, other: str) -> int:
    return sum(1 for _ in itertools.takewhile(bool, map(str.__eq__, one, other)))
