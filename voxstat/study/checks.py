"""What a loaded study's tests cannot do, and what its user should be told."""

import itertools
import shlex

import numpy as np

from voxstat.arrays import constant_within, orthonormal_basis
from voxstat.design.hypotheses import warn_of_collinearity
from voxstat.errors import InputError, listing
from voxstat.inference.planning import plan_test
from voxstat.inference.residuals import residual_basis
from voxstat.inference.schemes.base import Test
from voxstat.messages import Log
from voxstat.models.null_model import Hypothesis, NullModel
from voxstat.study.blocks import compares_the_blocks, tell_of_blocks
from voxstat.study.repeats import people_of, repeated_id_column, repeated_labels
from voxstat.study.study import Study


def check_tests(study: Study, alpha: float, log: Log) -> None:
    """Plan each test now, so that an invalid one is refused before any image is read."""
    kind = study.response.kind
    unsigned = []
    # A measure's test has the design of the whole image's, and needs no warnings of its own.
    nulls = study.null_models if study.is_voxelwise and study.tested else []
    for null in nulls:
        if not null.intercept and kind.origin is None:
            raise InputError(
                f"'{null.label}' is a one-sample test, which needs a zero to compare "
                f"with, and {kind.noun} have none. Test a term, or fit with --permutations 0."
            )
        test = plan_test(null, study.model, kind.space, study.procedure)
        if not compares_the_blocks(null):
            _warn_of_test(study, test, alpha, log)
        if null.hypothesis.one_sided and not test.signed:
            unsigned.append(null.hypothesis)
    if study.blocks:
        tell_of_blocks(study, study.blocks, log)
    _tell_of_lost_signs(unsigned, log)
    folds = study.cv
    if folds and folds > len(study.subjects or study.ids):
        raise InputError(f"--cv {folds} asks for more folds than there are subjects.")


def _tell_of_lost_signs(contrasts: list[Hypothesis], log: Log) -> None:
    """Of contrasts that were written as one-sided, and whose statistic has no sign."""
    remedy = "For the direction, read the coef maps, or test a scalar such as FA or MD."
    alone = dict.fromkeys(contrasts)
    for first, second in itertools.combinations(contrasts, 2):
        size = np.abs(first.tested).max()
        if np.allclose(first.tested, -second.tested, rtol=0, atol=1e-9 * size):
            log.warn(
                f"'{first.label}' and '{second.label}' are one unsigned test here: both find a "
                f"difference in any direction, and their maps are the same. {remedy}"
            )
            alone.pop(first, None)
            alone.pop(second, None)
    for contrast in alone:
        log.note(f"'{contrast.label}' finds a difference in any direction. {remedy}")


def _warn_of_test(study: Study, test: Test, alpha: float, log: Log) -> None:
    label = test.hypothesis.label
    flips = test.shuffles.kind == "flip"
    # A shuffle and its mirror image can tie, which doubles the smallest p.
    smallest_count = 2 if test.signed or flips else 1
    if test.shuffles.count * alpha < smallest_count:
        log.warn(
            f"'{label}' has only {test.shuffles.count} shuffles, too few to be sure of reaching "
            f"p ≤ {alpha:g}."
        )
    null = test.null
    if null.compared_within and _is_partly_taken_up(null):
        levels = listing(one.name for one in null.compared_within)
        log.warn(
            f"Part of '{label}' does not vary within {levels}, as when one level has a site to "
            "itself. That part is not tested, its coefficient holds the site's effect too, and the "
            "tables have no changes. Leave out those rows, or test the rest with --contrast."
        )
    if test.caveat:
        columns_by_voxel = study.allows_gaps or study.predictor
        tell = log.warn if columns_by_voxel else log.note
        tell(test.caveat)


def _is_partly_taken_up(null: NullModel) -> bool:
    nuisance = null.basis_with_matched
    return residual_basis(null.tested, nuisance).shape[1] < orthonormal_basis(null.tested).shape[1]


def advise(study: Study, log: Log) -> None:
    warn_of_collinearity(study.covariates, study.null_models if study.tested else [], log)
    if study.is_voxelwise:
        for note in study.model.notes(study.response.kind.space):
            log.note(note)
    if not study.null_models and study.procedure.permutations:
        log.note(
            f"--model {study.model_name} is fitted without tests. To test it, add --null refit."
        )
    for name, levels in study.design.levels.items():
        other = shlex.quote(f"{name}={levels[1]}")
        log.note(
            f"The reference level of {name} is {levels[0]}. For another, add --reference {other}."
        )
    time = study.columns.time
    of_visits = not all(null.hypothesis.on_subjects for null in study.null_models)
    is_in_formula = study.covariates.time_columns or f"since({time})" in study.design.training
    if time and of_visits and not is_in_formula:
        log.warn(f"--time alone adjusts no test for time. Add '{time}' to the formula.")
    slope = study.columns.random_slope
    if slope and study.table.find(slope) not in map(study.table.find, study.design.training):
        log.warn(
            f"The subjects' slopes on '{slope}' are taken to average 0. Add it to the formula."
        )
    if study.people.families and not study.columns.subject:
        _warn_of_visits_in_families(study, log)
    elif not (study.model.traits.repeated_measures or study.predicts_from_region):
        _warn_of_repeated_subjects(study, log)


def _each_in_one_block(study: Study, column: str) -> bool:
    if study.blocks is None:
        return False
    return constant_within(study.blocks.codes, people_of(study.table, column))


def _warn_of_visits_in_families(study: Study, log: Log) -> None:
    column = study.table.id_column
    if not column or column == study.table.find(str(study.columns.family)):
        return
    if repeated := repeated_labels(study.table, column):
        log.warn(f"'{column}' repeats ({listing(repeated, 3)}). For visits, add --subject.")


def _warn_of_likely_subjects(study: Study, log: Log) -> None:
    table = study.table
    in_design = [table.find(name) or name for name in study.design.training]
    column = repeated_id_column(table, in_design)
    if not column:
        return
    people = people_of(table, column)
    if study.blocks and constant_within(people, study.blocks.codes):
        return
    repeated = repeated_labels(table, column)
    log.warn(
        f"'{column}' repeats ({listing(repeated, 3)}) as the IDs of people or families "
        "do. If so, rows are not independent and the p values are too small; "
        f"use {_mixed_model(study, column)}."
    )


def _warn_of_repeated_subjects(study: Study, log: Log) -> None:
    column = study.columns.subject or study.table.id_column
    repeated = repeated_labels(study.table, column) if column else []
    if not column or not repeated:
        if not study.columns.subject:
            _warn_of_likely_subjects(study, log)
        return
    consequence = "The p values are too small"
    if study.columns.subject or _each_in_one_block(study, column):
        consequence = "The shuffles allow for that, but the fit does not"
    if study.cv and not study.columns.subject:
        consequence += ", and --cv predicts visits from the same person's others"
    log.warn(
        f"'{column}' repeats ({listing(repeated, 3)}), so rows are not independent. "
        f"{consequence}; use {_mixed_model(study, column)}."
    )


def _mixed_model(study: Study, column: str) -> str:
    """The options that allow for a column of people, and keep a robust fit robust."""
    loss = ", with --loss huber or --loss tukey" if study.model.damage_map else ""
    return f"--model mixed --subject '{column}'{loss}"
