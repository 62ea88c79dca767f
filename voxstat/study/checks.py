"""What a loaded study's tests cannot do, and what its user should be told."""

import shlex

from voxstat.arrays import orthonormal_basis
from voxstat.design.hypotheses import warn_of_collinearity
from voxstat.errors import InputError, listing
from voxstat.inference.planning import plan_test
from voxstat.inference.residuals import residual_basis
from voxstat.inference.schemes.base import Test
from voxstat.messages import Log
from voxstat.models.null_model import NullModel
from voxstat.study import blocks
from voxstat.study.dependence import check_people
from voxstat.study.study import Study


def check_tests(study: Study, alpha: float, log: Log) -> None:
    """Plan each test now, so that an invalid one is refused before any image is read."""
    kind = study.response.kind
    blocks.check_strata(study)
    check_people(study, log)
    # A measure's test has the design of the whole image's, and needs no warnings of its own.
    nulls = study.null_models if study.is_voxelwise and study.tested else []
    for null in nulls:
        if not null.intercept and kind.origin is None:
            raise InputError(
                f"'{null.label}' is a one-sample test, which needs a zero to compare "
                f"with, and {kind.noun} have none. Test a term, or fit with --permutations 0."
            )
        blocks.check_blocks_are_not_compared(null)
        test = plan_test(null, study.model, kind.space, study.procedure)
        blocks.check_enough_blocks(test)
        _check_test(test, alpha, log)
    if study.blocks:
        blocks.tell_of_blocks(study, study.blocks, log)
    if study.cv and study.cv > study.covariates.independent_units.max() + 1:
        units = "blocks" if study.blocks else "subjects"
        raise InputError(f"--cv {study.cv} asks for more folds than there are {units}.")


def _check_test(test: Test, alpha: float, log: Log) -> None:
    null = test.null
    if null.compared_within and _is_partly_taken_up(null):
        levels = listing(one.name for one in null.compared_within)
        raise InputError(
            f"Part of '{null.label}' does not vary within {levels}, as when one level has its "
            "blocks to itself, so that part cannot be tested. Leave out those rows, or test the "
            "rest with --contrast."
        )
    # A shuffle and its mirror image can tie, which doubles the smallest p.
    smallest_count = 2 if test.signed or test.shuffles.kind == "flip" else 1
    if test.shuffles.count * alpha < smallest_count:
        log.caution(
            f"'{null.label}' has only {test.shuffles.count} shuffles, too few to be sure of "
            f"reaching p ≤ {alpha:g}."
        )


def _is_partly_taken_up(null: NullModel) -> bool:
    nuisance = null.basis_with_matched
    return residual_basis(null.tested, nuisance).shape[1] < orthonormal_basis(null.tested).shape[1]


def advise(study: Study, log: Log) -> None:
    warn_of_collinearity(study.covariates, study.null_models if study.tested else [], log)
    if study.is_voxelwise:
        for note in study.model.notes(study.response.kind.space):
            log.explain(note)
    if not study.null_models and study.procedure.permutations:
        log.explain(
            f"--model {study.model_name} is fitted without tests. To test it, add --null refit."
        )
    for name, levels in study.design.levels.items():
        other = shlex.quote(f"{name}={levels[1]}")
        log.note(
            f"The reference level of {name} is {levels[0]}. For another, add --reference {other}."
        )
