"""The one exception that means "the input is at fault", and helpers to word it."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


def raise_all(problems: Sequence[str]) -> None:
    """Raise one error that lists every problem, if there is any."""
    distinct = list(dict.fromkeys(problems))
    if len(distinct) == 1:
        raise InputError(distinct[0])
    if distinct:
        lines = "\n".join(f"  - {problem}" for problem in distinct)
        raise InputError(f"{len(distinct)} problems in the input:\n{lines}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), 40)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, separated by commas."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
