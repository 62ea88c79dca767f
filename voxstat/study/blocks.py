"""Tell the user what their blocks were taken for."""

import numpy as np

from voxstat.arrays import constant_within, indicators, orthonormal_basis
from voxstat.design.fsl import FSL_GROUPS
from voxstat.errors import InputError, listing
from voxstat.inference.residuals import residual_basis, unit_means
from voxstat.messages import Log
from voxstat.models.null_model import NullModel, Partition
from voxstat.study.study import Study

_FEWEST_BLOCKS_TO_FLIP = 20
_LEAST_SHARE_WITHIN = 0.25


def tell_of_blocks(study: Study, blocks: Partition, log: Log) -> None:
    """Refuses blocks that leave none of the tests any power."""
    nulls = study.null_models
    option = "--fsl-grp" if blocks.name == FSL_GROUPS else f"--blocks {blocks.name}"
    if hopeless := [null.label for null in nulls if study.tested and compares_the_blocks(null)]:
        message = (
            f"The blocks of {option} are the groups of the test of {listing(hopeless)}, so "
            f"shuffling cannot find an effect, however large. Leave out {option}: blocks are not "
            "variance groups, and the default test allows for unequal spreads."
        )
        if len(hopeless) == len(nulls):
            raise InputError(message)
        log.warn(message)

    def opening(chosen: list[NullModel]) -> str:
        which = f" in the test of {listing(null.label for null in chosen)}"
        return f"{option}{which if len(chosen) < len(nulls) else ''} is taken as"

    if as_strata := [null for null in nulls if not (null.matched or null.whole)]:
        log.note(f"{opening(as_strata)} strata: each level has its own mean and noise.")
    if matched := [null for null in nulls if null.matched]:
        tell = log.warn if min(map(_share_within, matched)) < _LEAST_SHARE_WITHIN else log.note
        tell(
            f"{opening(matched)} families: rows are compared only within each of the "
            f"{blocks.levels}. To compare between them too, give them to --family instead."
        )
        _warn_of_fit_to_matched(study, log)
    if whole := [null for null in nulls if null.whole and null.label not in hopeless]:
        units = min(null.units.max() + 1 for null in whole)
        tell = log.warn if units < _FEWEST_BLOCKS_TO_FLIP else log.note
        tell(
            f"{opening(whole)} families, so the test rests on {units} whole blocks. If they "
            "are sites, give them to --strata instead."
        )


def _warn_of_fit_to_matched(study: Study, log: Log) -> None:
    """The fit has no mean for each block, and here its stand-in for them falls short."""
    remedy = "Give the blocks to --strata, and the fit has their means too."
    if any(null.fit_ignores_blocks for null in study.null_models):
        log.warn(f"The maps of the image term also show what differs between blocks. {remedy}")
    if study.allows_gaps:
        log.warn(
            "At a voxel that part of a block lacks, the test still compares within blocks, but "
            "the coefficient maps do not, and may have the other sign. Take the sign from z, or "
            "use --model mixed with the blocks as --subject."
        )
    if study.model.damage_map:
        log.warn(
            "A robust fit has no mean for each block, and loses its power where blocks differ "
            "much. Use --model mixed with the blocks as --subject, and --loss huber or "
            "--loss tukey."
        )


def _share_within(null: NullModel) -> float:
    """Of the tested columns' variation, which is about the share of the rows that the test uses."""
    assert null.matched is not None
    if null.hypothesis.of_image:
        return 1.0
    tested = residual_basis(null.tested, orthonormal_basis(null.span))
    within = tested - unit_means(tested, null.matched.codes)[null.matched.codes]
    return float(np.sum(within**2) / tested.shape[1])


def compares_the_blocks(null: NullModel) -> bool:
    """Whether whole blocks are flipped although the design fits each one's mean."""
    if null.whole is None or not constant_within(null.tested, null.whole.codes):
        return False
    design = orthonormal_basis(np.hstack([null.span, null.tested]))
    if null.whole.levels > design.shape[1]:
        return False
    return not residual_basis(indicators(null.whole.codes), design).size
