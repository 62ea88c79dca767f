"""Whose rows they are: subjects, families and random slopes, from options or from the formula."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from voxstat.arrays import Array, constant_within
from voxstat.declarations import flag
from voxstat.design.random_terms import RandomTerms
from voxstat.errors import InputError, listing
from voxstat.inference.adjusting import FEWEST_WHOLE_BLOCKS, LARGEST_WHOLE_BLOCK
from voxstat.messages import Log
from voxstat.options.groups import FitOptions
from voxstat.options.settings import Settings
from voxstat.tables.columns import read_groups
from voxstat.tables.table import Table


@dataclass(frozen=True, eq=False)
class People:
    names: list[str]  # of the codes in `subject`
    subject: Array | None
    family: Array | None = None
    families: int = 0
    has_visits: bool = True  # if not, the families stand in `subject`


def read_people(table: Table, options: FitOptions) -> People:
    names, subject = read_groups(table, options.subject) if options.subject else ([], None)
    if not options.family:
        return People(names, subject)
    families, family = read_groups(table, options.family)
    refuse_sites(options.family, family, subject, flag("family"))
    if subject is None or len(names) == len(table):
        if options.random_slope or options.time:
            raise InputError(
                "Nobody has a second visit, so there is no slope of their own. Give the people to "
                "--subject, or drop --random-slope and --time."
            )
        return People(families, family, families=len(families), has_visits=False)
    if not constant_within(family, subject):
        pairs = np.unique(np.column_stack([subject, family]), axis=0)
        spanning = [names[code] for code in np.flatnonzero(np.bincount(pairs[:, 0]) > 1)]
        raise InputError(
            f"'{options.subject}' {listing(spanning, 3)} is in several of '{options.family}'. Give "
            "each person an ID of their own. A column that changes between visits, such as the "
            "scanner, belongs among the terms."
        )
    # Where everyone is alone in their family, its intercept would be theirs.
    return People(names, subject, family if len(families) < len(names) else None, len(families))


def refuse_sites(column: str, codes: Array, subject: Array | None, written: str) -> None:
    """A few large groups tell little of a variance, and have hardly any sign flips."""
    groups = codes.max() + 1
    members = len(codes) if subject is None else subject.max() + 1
    if groups < FEWEST_WHOLE_BLOCKS and members / groups > LARGEST_WHOLE_BLOCK:
        raise InputError(
            f"'{column}' has only {groups} levels, as sites do, which is too few for a random "
            f"effect. Use it as a factor: put C({column}) in the formula in place of {written}."
        )


def with_mixed_model(settings: Settings, terms: RandomTerms) -> Settings:
    """The formula without its random terms, which imply `mixed` unless another model is named."""
    if not terms.groups:
        return settings
    model = "mixed" if settings.fit.model == FitOptions.model else settings.fit.model
    return replace(
        settings,
        input=replace(settings.input, formula=terms.formula),
        fit=replace(settings.fit, model=model),
    )


def with_random_terms(settings: Settings, terms: RandomTerms, table: Table, log: Log) -> Settings:
    """The options that the terms stand for. Of two groups, the inner or else that with more
    levels is the subject."""
    if not terms.groups:
        return settings
    codes = {name: np.unique(table.cells(name), return_inverse=True)[1] for name in terms.groups}
    subject, *others = sorted(codes, key=lambda name: (name != terms.inner, -codes[name].max()))
    if terms.slope and terms.slope_group != subject:
        raise InputError(f"Only '{subject}' can have a slope, not '{terms.slope_group}' above it.")
    if not others and not terms.slope:
        refuse_sites(subject, codes[subject], None, f"(1 | {subject})")
    for name in others:
        refuse_sites(name, codes[name], codes[subject], f"(1 | {name})")
    columns = {"subject": subject, "family": next(iter(others), None), "random_slope": terms.slope}
    implied: dict[str, Any] = {option: column for option, column in columns.items() if column}
    for option, column in implied.items():
        given = getattr(settings.fit, option)
        if given and table.find(given) != table.find(column):
            raise InputError(
                f"The formula has '{column}' where {flag(option)} has '{given}'. Drop one."
            )
    words = " ".join(f"{flag(option)} {column}" for option, column in implied.items())
    log.note(f"The formula's random terms are read as --model {settings.fit.model} {words}.")
    return replace(settings, fit=replace(settings.fit, **implied))
