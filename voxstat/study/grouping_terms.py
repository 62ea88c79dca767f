"""What the groups of a formula's random terms are: sites, families or people."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from voxstat.arrays import Array, constant_within
from voxstat.declarations import flag
from voxstat.design.random_terms import FORMS, Group, RandomTerms
from voxstat.errors import InputError
from voxstat.inference.adjusting import FEWEST_WHOLE_BLOCKS, LARGEST_WHOLE_BLOCK
from voxstat.messages import Log
from voxstat.options.groups import FitOptions
from voxstat.options.settings import Settings
from voxstat.tables.table import Table

# Many small sites look just like families, and only their name tells.
_SITE = re.compile(r"(?<![a-z])(site|scanner|cent(er|re))s?(?![a-z])", re.IGNORECASE)
_PERSON = re.compile(r"sub|partic|person|patient|fam|twin", re.IGNORECASE)
_OF_MIXED = {"loss", "mixing_rate"}  # options that only that model has


def with_random_terms(
    settings: Settings, terms: RandomTerms, table: Table, log: Log
) -> tuple[Settings, Table]:
    """The options that the terms stand for, and the table with any columns that those name."""
    if not terms.groups:
        return settings, table
    column_of = {}
    for group in terms.groups:
        table, column_of[group] = _with_column(table, group, log)
    # The coarsest first. Of two with as many levels, the inner is the finer.
    groups = sorted(terms.groups, key=lambda one: (_codes(table, column_of[one]).max(), len(one)))
    levels = list(dict.fromkeys(column_of[group] for group in groups))
    sloped = terms.slope_group and column_of[terms.slope_group]
    site = _site_among(levels, table, settings)
    if site and site != sloped:
        levels.remove(site)
    else:
        site = None
    if sloped and sloped != levels[-1]:
        raise InputError(f"Only '{levels[-1]}' can have a slope, not '{sloped}' above it.")
    if len(levels) > 2:
        raise InputError(f"The formula has more levels than sites, families and people. {FORMS}")
    people = dict(zip(("subject", "family"), reversed(levels), strict=False))
    of_fit = _agreed(table, settings.fit, **people, random_slope=terms.slope)
    of_tests = _agreed(table, settings.tests, strata=site)
    if levels and settings.fit.model == FitOptions.model:
        of_fit = {"model": "mixed"} | of_fit
    settings = replace(
        settings,
        input=replace(settings.input, formula=terms.formula),
        fit=replace(settings.fit, **of_fit),
        tests=replace(settings.tests, **of_tests),
    )
    implied = {"model": settings.fit.model} | of_fit | of_tests
    words = " ".join(f"{flag(option)} {column}" for option, column in implied.items())
    log.note(f"The formula's random terms are read as {words}.")
    if site:
        log.note(f"'{site}' is fitted as fixed: each of its levels has its own mean and noise.")
    return settings, table


def _codes(table: Table, column: str) -> Array:
    return np.unique(table.cells(column), return_inverse=True)[1]


def _with_column(table: Table, group: Group, log: Log) -> tuple[Table, str]:
    """As in lme4, the group a/b is each pair of a and b. Where b tells the pair, it serves."""
    *outer, inner = group
    if all(constant_within(_codes(table, name), _codes(table, inner)) for name in outer):
        return table, inner
    tell = log.warn if table.find(inner) == table.id_column else log.note
    tell(
        f"The same '{inner}' under another '{outer[-1]}' counts as someone else, as in lme4. If "
        f"people move between those, write (1 | {outer[-1]}) + (1 | {inner})."
    )
    name = ":".join(group)
    return with_pairs(table, name), name


def with_pairs(table: Table, *names: str | None) -> Table:
    """With a column for each of these names that is no column itself, but has the form a:b."""
    for name in filter(None, names):
        parts = name.split(":")
        if table.find(name) or not all(map(table.find, parts)):
            continue
        gaps = {row for column in parts for row in table.missing_rows(column)}
        rows = enumerate(zip(*map(table.cells, parts), strict=True))
        cells = ["" if row in gaps else ":".join(own) for row, own in rows]
        table = replace(table, columns=table.columns | {name: cells})
    return table


def _site_among(levels: list[str], table: Table, settings: Settings) -> str | None:
    """The levels are the coarsest first. But travelling heads visit more sites than they number."""
    is_mixed = settings.fit.model == "mixed" or _OF_MIXED & set(settings.model_options)
    if len(levels) == 1 and is_mixed and _codes(table, levels[0]).max() + 1 >= FEWEST_WHOLE_BLOCKS:
        return None  # the model that was asked for needs its groups
    for level in levels:
        own_name = level.rpartition(":")[2]
        if _SITE.search(own_name) and not _PERSON.search(own_name):
            return level
    return levels[0] if _is_site(table, *levels) else None


def _is_site(table: Table, top: str, *finer: str) -> bool:
    if len(finer) > 1:
        return True
    codes = _codes(table, top)
    levels = codes.max() + 1
    if not finer:  # its rows may be one person's visits
        return bool(levels < FEWEST_WHOLE_BLOCKS and len(codes) / levels > LARGEST_WHOLE_BLOCK)
    people = _codes(table, finer[0])
    members = len(np.unique(np.column_stack([codes, people]), axis=0)) / levels
    return bool(members > LARGEST_WHOLE_BLOCK)


def _agreed(table: Table, options: object, **columns: str | None) -> dict[str, Any]:
    """Those of these options that the terms set, unless the user has set them otherwise."""
    implied = {option: column for option, column in columns.items() if column}
    for option, column in implied.items():
        given = getattr(options, option)
        if given and given != column and (table.find(given) or given) != table.find(column):
            raise InputError(
                f"The formula has '{column}' where {flag(option)} has '{given}'. Drop one."
            )
    return implied
