"""Choose each hypothesis' statistic and shuffles, and refuse tests that cannot be valid."""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, orthonormal_basis
from voxstat.errors import InputError
from voxstat.inference.cramer_test import CramerTest
from voxstat.inference.paired_test import PairedTest, theil_basis
from voxstat.inference.refit_test import RefitTest
from voxstat.inference.score_test import ScoreTest
from voxstat.inference.shuffles import Shuffles, classes_of
from voxstat.inference.test import Test, residual_basis
from voxstat.manifolds import Manifold
from voxstat.models.base import Covariates, Hypothesis, Model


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
    label, refit = hypothesis.label, procedure.null == "refit" and not hypothesis.aspect
    if refit:
        columns, span = hypothesis.tested, model.null_span(hypothesis)
    else:
        columns, span = model.score_columns(hypothesis, covariates)
    nuisance = orthonormal_basis(span)
    tested = residual_basis(columns, nuisance)
    _check_estimable(hypothesis, tested, nuisance)
    if refit and not hypothesis.intercept:
        raise InputError(f"--null refit cannot do the one-sample test '{label}'; use --null score.")

    scalar = space.dim == 1 or hypothesis.aspect in ("acceleration", "shift")
    signed = scalar and tested.shape[1] == 1 and procedure.statistic != "cramer"
    alternative = _alternative(hypothesis, procedure.alternative, signed)
    common = (hypothesis, model, covariates, tested, nuisance)
    options = (procedure.statistic, scalar, alternative)
    test: Test
    if procedure.statistic == "cramer":
        test = CramerTest(
            *common, _two_sample_shuffles(hypothesis, covariates, procedure), *options
        )
    elif hypothesis.of_image:
        if procedure.shuffle == "flip":
            raise InputError(
                f"The image term '{label}' is tested by permuting; drop --shuffle flip."
            )
        kept, basis = theil_basis(nuisance)
        rows = np.arange(len(kept))
        blocks = 0 * rows if procedure.blocks is None else procedure.blocks[kept]
        shuffles = Shuffles(False, rows, blocks, rows, procedure.permutations, procedure.seed)
        test = PairedTest(*common, shuffles, *options, basis)
    else:
        shuffles = _shuffles(hypothesis, tested, model, covariates, procedure)
        if refit:
            test = RefitTest(*common, shuffles, *options, space)
        else:
            test = ScoreTest(*common, shuffles, *options)
    if test.shuffles.distinct <= 2:
        raise InputError(
            f"Shuffling cannot change the statistic of '{label}', so it has no null distribution. "
            "Check --blocks and --subject: there are too few units to exchange."
        )
    return test


def _check_estimable(hypothesis: Hypothesis, tested: Array, nuisance: Array) -> None:
    rows, needed = len(nuisance), nuisance.shape[1] + max(tested.shape[1], 1) + 2
    if rows < needed:
        raise InputError(
            f"Too few rows to test '{hypothesis.label}': it needs at least {needed} and the table "
            f"gives {rows}. Add subjects or drop terms."
        )
    if tested.shape[1] == 0 and not hypothesis.of_image:
        raise InputError(
            f"'{hypothesis.label}' is fully explained by the other terms, so it cannot be tested. "
            "Drop the terms it duplicates."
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


def _shuffles(
    hypothesis: Hypothesis, tested: Array, model: Model, covariates: Covariates, asked: Procedure
) -> Shuffles:
    blocks, subject, rows = asked.blocks, covariates.subject, np.arange(len(tested))
    if hypothesis.aspect:
        assert subject is not None
        blocks = None if blocks is None else blocks[np.unique(subject, return_index=True)[1]]
        subject = None
    repeated = subject is not None and subject.max() + 1 < len(rows)
    groups = 0 * rows if blocks is None else blocks
    reason = ""
    if not hypothesis.intercept or _constant_within(hypothesis.tested, groups):
        reason = "permuting cannot change it"
    elif repeated and (blocks is None or model.repeated_measures):
        reason = "a subject's visits are not exchangeable with other rows"
    if reason and asked.shuffle == "permute":
        raise InputError(
            f"--shuffle permute cannot test '{hypothesis.label}': {reason}. Use --shuffle flip, "
            "or leave the option out."
        )
    if not reason and asked.shuffle != "flip":
        return Shuffles(False, rows, groups, classes_of(tested), asked.permutations, asked.seed)
    if (
        blocks is not None
        and subject is not None
        and not _constant_within(blocks[:, None], subject)
    ):
        raise InputError(
            "Signs are flipped block by block, but some subjects span several --blocks. "
            "Drop --blocks to flip subject by subject."
        )
    units = next(unit for unit in (blocks, subject, rows) if unit is not None)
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
