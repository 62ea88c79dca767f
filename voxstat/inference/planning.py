"""Choose each hypothesis' statistic and shuffles, and refuse tests that cannot be valid."""

from dataclasses import dataclass, replace

import numpy as np

from voxstat.arrays import Array, orthonormal_basis
from voxstat.errors import InputError
from voxstat.inference.cramer_test import CramerTest
from voxstat.inference.flip_test import FlipTest
from voxstat.inference.paired_test import PairedTest, theil_basis
from voxstat.inference.refit_test import RefitTest
from voxstat.inference.score_test import ScoreTest
from voxstat.inference.shuffles import Shuffles, classes_of
from voxstat.inference.test import Test, residual_basis
from voxstat.manifolds import Manifold
from voxstat.models.base import Covariates, Hypothesis, Model
from voxstat.models.regression import Regression


@dataclass(frozen=True, eq=False)
class Procedure:
    """How the user asked for tests to be done."""

    permutations: int
    seed: int = 0
    statistic: str = "pillai"
    null: str = "score"
    shuffle: str = "auto"
    alternative: str = "auto"
    blocks: Array | None = None


def plan_test(
    hypothesis: Hypothesis,
    model: Model,
    covariates: Covariates,
    space: Manifold,
    procedure: Procedure,
) -> Test:
    label, refit = hypothesis.label, procedure.null == "refit"
    cramer = procedure.statistic == "cramer"
    subject, blocks = _grouping(hypothesis, covariates, procedure.blocks)
    reason = "" if cramer else _why_not_permute(hypothesis, model, subject, blocks)
    flip = bool(reason) or procedure.shuffle == "flip"
    if not cramer:
        _check_scheme(hypothesis, procedure, reason)
    if refit and not cramer:
        _check_refit(hypothesis, model, flip)
        if not isinstance(model, Regression):
            # Only a line is limited to as many dimensions as columns, as Pillai's law assumes.
            procedure = replace(procedure, statistic="pseudo-f")
    if cramer:
        columns, span = hypothesis.tested, hypothesis.null_columns()
    elif refit:
        columns, span = hypothesis.tested, model.null_span(hypothesis)
    else:
        columns, span = model.score_columns(hypothesis, covariates)
    nuisance = orthonormal_basis(span)
    if blocks is not None and not (flip or cramer):
        # Shuffles within blocks cannot move the blocks' own effects. Left in the residuals,
        # they would reach the statistic through the covariates and inflate the errors.
        means = block_means(blocks, nuisance)
        nuisance = np.hstack([nuisance, means])
        if refit and isinstance(model, Regression):
            hypothesis = replace(hypothesis, nuisance=np.hstack([hypothesis.nuisance, means]))
    tested = residual_basis(columns, nuisance)
    _check_estimable(hypothesis, tested, nuisance, blocks is not None)

    scalar = space.dim == 1 or hypothesis.aspect in ("acceleration", "shift")
    signed = scalar and tested.shape[1] == 1 and not cramer
    alternative = _alternative(hypothesis, procedure.alternative, signed)
    common = (hypothesis, model, covariates, tested, nuisance)
    options = (procedure.statistic, scalar, alternative)
    test: Test
    if cramer:
        test = CramerTest(
            *common, _two_sample_shuffles(hypothesis, covariates, procedure), *options
        )
    elif flip:
        shuffles = _flips(len(tested), subject, blocks, procedure)
        plain = not hypothesis.intercept and len(shuffles.block_of_unit) == len(tested)
        test = (ScoreTest if plain else FlipTest)(*common, shuffles, *options)
    elif hypothesis.of_image:
        kept, basis = theil_basis(nuisance)
        shuffles = _permutations(kept, None if blocks is None else blocks[kept], procedure)
        test = PairedTest(*common, shuffles, *options, basis)
    elif refit:
        test = RefitTest(*common, _permutations(tested, blocks, procedure), *options, space)
    else:
        test = ScoreTest(*common, _permutations(tested, blocks, procedure), *options)
    if test.shuffles.distinct <= 2:
        raise InputError(
            f"Shuffling cannot change the statistic of '{label}', so it has no null distribution. "
            "Check --blocks and --subject: there are too few units to exchange."
        )
    return test


def block_means(blocks: Array, nuisance: Array) -> Array:
    """An orthonormal basis of what the blocks' means add to the nuisance."""
    return residual_basis(blocks[:, None] == np.unique(blocks), nuisance)


def _check_estimable(hypothesis: Hypothesis, tested: Array, nuisance: Array, blocked: bool) -> None:
    rows, needed = len(nuisance), nuisance.shape[1] + max(tested.shape[1], 1) + 2
    if rows < needed:
        raise InputError(
            f"Too few rows to test '{hypothesis.label}': it needs at least {needed} and the table "
            f"gives {rows}. Add subjects or drop terms{', or use fewer --blocks' * blocked}."
        )
    if tested.shape[1] == 0 and not hypothesis.of_image:
        raise InputError(
            f"'{hypothesis.label}' is fully explained by the other terms{' and --blocks' * blocked}"
            ", so it cannot be tested. Drop the terms it duplicates."
        )


def _alternative(hypothesis: Hypothesis, asked: str, signed: bool) -> str:
    if signed:
        default = "greater" if hypothesis.one_sided else "two-sided"
        return default if asked == "auto" else asked
    if asked in ("greater", "less"):
        raise InputError(
            f"--alternative {asked} needs a statistic with a sign: one design column tested on "
            f"scalar images. '{hypothesis.label}' has none; drop the option."
        )
    return "unsigned"


def _constant_within(columns: Array, groups: Array) -> bool:
    classes = classes_of(columns)
    return len(np.unique(np.column_stack([classes, groups]), axis=0)) == len(np.unique(groups))


def _grouping(
    hypothesis: Hypothesis, covariates: Covariates, blocks: Array | None
) -> tuple[Array | None, Array | None]:
    """The subject of each row of the scores, if any subject repeats, and its block."""
    subject = covariates.subject
    if subject is None or subject.max() + 1 == len(subject):
        return None, blocks
    if not hypothesis.aspect:
        return subject, blocks
    return None, None if blocks is None else blocks[np.unique(subject, return_index=True)[1]]


def _why_not_permute(
    hypothesis: Hypothesis, model: Model, subject: Array | None, blocks: Array | None
) -> str:
    groups = np.zeros(len(hypothesis.tested), dtype=int) if blocks is None else blocks
    fixed = not hypothesis.of_image and _constant_within(hypothesis.tested, groups)
    if fixed or not hypothesis.intercept:
        return "permuting cannot change it"
    # Only blocks that lie within subjects keep the visits of different people apart.
    if subject is not None and (
        model.repeated_measures or not _constant_within(subject[:, None], groups)
    ):
        return "a subject's visits are not exchangeable with other rows"
    return ""


def _check_refit(hypothesis: Hypothesis, model: Model, flip: bool) -> None:
    """A nonlinear fit can tell a residualised column from its shuffled copies, even under the
    null, and flips would lack the studentising of FlipTest."""
    label, linear = hypothesis.label, isinstance(model, Regression)
    if not linear and model.has_scores:
        raise InputError(
            "--null refit is not valid for the mixed models, kernel or local. Use --null score."
        )
    if flip:
        raise InputError(
            f"--null refit only permutes rows, and '{label}' is tested by flipping signs. "
            "Use --null score."
        )
    if not linear and hypothesis.nuisance.shape[1]:
        raise InputError(
            f"With this model, --null refit cannot adjust '{label}' for other terms. Test all "
            "terms jointly, or drop the others and give strata to --blocks."
        )


def _check_scheme(hypothesis: Hypothesis, asked: Procedure, reason: str) -> None:
    """`reason` says why the rows cannot be permuted, if they cannot."""
    label = hypothesis.label
    if hypothesis.of_image and reason:
        raise InputError(
            f"The image term '{label}' is tested by permuting, but {reason}. Keep one row for each "
            "subject; or, with three or more visits each, give the subjects to --blocks."
        )
    if hypothesis.of_image and asked.shuffle == "flip":
        raise InputError(f"The image term '{label}' is tested by permuting; drop --shuffle flip.")
    if reason and asked.shuffle == "permute":
        raise InputError(
            f"--shuffle permute cannot test '{label}': {reason}. Use --shuffle flip, "
            "or leave the option out."
        )


def _permutations(values: Array, blocks: Array | None, asked: Procedure) -> Shuffles:
    """Of rows that differ as their `values` do."""
    rows, classes = np.arange(len(values)), classes_of(values.reshape(len(values), -1))
    groups = 0 * rows if blocks is None else blocks
    return Shuffles(False, rows, groups, classes, asked.permutations, asked.seed)


def _flips(rows: int, subject: Array | None, blocks: Array | None, asked: Procedure) -> Shuffles:
    if not (blocks is None or subject is None or _constant_within(blocks[:, None], subject)):
        raise InputError(
            "Signs are flipped block by block, but some subjects span several --blocks. "
            "Drop --blocks to flip subject by subject."
        )
    labels = next(unit for unit in (blocks, subject, np.arange(rows)) if unit is not None)
    units = np.unique(labels, return_inverse=True)[1]
    each = np.zeros(units.max() + 1, dtype=int)
    return Shuffles(True, units, each, each, asked.permutations, asked.seed)


def _two_sample_shuffles(
    hypothesis: Hypothesis, covariates: Covariates, asked: Procedure
) -> Shuffles:
    """Group labels are exchanged between whole subjects."""
    groups, rows = hypothesis.tested, np.arange(len(hypothesis.tested))
    two_groups = groups.shape[1] == 1 and classes_of(groups).max() == 1
    if not two_groups or hypothesis.nuisance.shape[1] or hypothesis.aspect:
        raise InputError(
            "--statistic cramer compares two groups and cannot adjust for other terms. Use a "
            "formula such as 'dti ~ group', with --blocks for strata, or use --statistic pillai."
        )
    units = rows if covariates.subject is None else covariates.subject
    blocks = 0 * rows if asked.blocks is None else asked.blocks
    if asked.shuffle == "flip" or asked.null == "refit":
        raise InputError("--statistic cramer fits nothing and permutes; drop --shuffle and --null.")
    if not _constant_within(np.column_stack([groups, blocks]), units):
        raise InputError(
            "--statistic cramer with --subject needs each subject in one group and one block. "
            "For a within-subject factor, drop --subject and use --blocks with that column."
        )
    first = np.unique(units, return_index=True)[1]
    classes = classes_of(groups[first])
    return Shuffles(False, units, blocks[first], classes, asked.permutations, asked.seed)
