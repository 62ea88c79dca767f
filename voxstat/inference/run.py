"""From arrays to p maps. `fit` and the calibration scripts both come through here, so what is
calibrated is what runs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.inference import p_values
from voxstat.inference.assumptions import spreads_differ
from voxstat.inference.enhancement import Enhancement
from voxstat.inference.multiplicity import Regions, RegionTests, region_tests
from voxstat.inference.planning import plan_test
from voxstat.inference.procedure import Procedure
from voxstat.inference.schemes.base import Summary, Test
from voxstat.inference.tallies import Observed, Tally, enhanced_maps, observe
from voxstat.inference.z_values import normal_p
from voxstat.models.base import Model
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel

# The p map that the maxima of each map of evidence give.
FAMILY_WISE = {
    "z": "p-fwe",
    "tfce": "p-tfce",
    "extent": "p-cluster-extent",
    "mass": "p-cluster-mass",
}
# Of the corrections that a run has, the first of these decides what is reported.
_PRECEDENCE = ("mass", "tfce", "z")
# The level at which a difference in noise keeps a test from permuting. Wrongly flipping costs only
# power, so it is lenient.
_SIGN_OF_UNEQUAL_NOISE = 0.2


@dataclass(frozen=True, eq=False)
class Inference:
    observed: Observed
    tally: Tally
    evidence: dict[str, Array]  # the observed z and its enhancements
    p: dict[str, Array]  # by the ending of its file: p, p-fdr, p-fwe, p-tfce, …
    with_tail: list[str]  # the maps whose p values have a Pareto tail
    regions: RegionTests | None

    @property
    def deciding(self) -> str:
        """The map of evidence whose correction is reported."""
        return next(name for name in _PRECEDENCE if name in self.evidence)


def prepare_test(
    null: NullModel,
    model: Model,
    procedure: Procedure,
    pilot: Sample,
    noise_pilot: Sample | None = None,
) -> Test:
    """A test with all that the voxels have in common settled, from a spread of them.

    The model is tuned on `pilot`, without the tested columns. Weights are cheaper to find and
    can take more voxels, those of `noise_pilot`.
    """
    if not null.hypothesis.on_subjects:
        model = model.tune(pilot, null.covariates.with_columns(null.nuisance))
    test = plan_test(null, model, pilot.space, procedure)
    noise_pilot = noise_pilot or pilot
    if test.too_few_to_flip and spreads_differ(test, noise_pilot, _SIGN_OF_UNEQUAL_NOISE):
        test = plan_test(null, model, pilot.space, procedure, too_noisy_to_permute=True)
    return test.adapted_to(noise_pilot)


def tally_here(observed: Observed) -> Tally:
    """Every shuffle, one chunk after the other."""
    return Tally.joined(observed.tallies([chunk])[0] for chunk in observed.chunks())


def infer(
    test: Test,
    tiles: Iterable[Summary],
    enhancements: Sequence[Enhancement] = (),
    regions: Regions | None = None,
    pareto_tail: bool = False,
    tally_all: Callable[[Observed], Tally] = tally_here,
) -> Inference:
    """Every kind of p value, from `test.summarise` of each tile of voxels.

    `tally_all` may spread the shuffles over workers, or take some from an earlier run.
    """
    observed = observe(test, tiles, enhancements, regions)
    tally = tally_all(observed)
    evidence = enhanced_maps(observed.z, test.alternative, enhancements)
    uncorrected = np.maximum(tally.counts, 1) / len(tally.maxima)
    # Under skew, flips misjudge the short tail and the normal distribution the long one.
    uncorrected = np.maximum(uncorrected, observed.skewed * normal_p(observed.z, test.alternative))
    p = {"p": uncorrected, "p-fdr": p_values.false_discovery(uncorrected)}
    with_tail = []
    for (name, values), maxima in zip(evidence.items(), tally.maxima.T, strict=True):
        refined = None
        if pareto_tail and not test.shuffles.exhaustive:
            refined = p_values.pareto_tail(values, maxima)
        if refined is None:
            p[FAMILY_WISE[name]] = p_values.family_wise(values, maxima)
        else:
            p[FAMILY_WISE[name]] = refined
            with_tail.append(name)
    by_region = region_tests(tally.region_means) if regions else None
    return Inference(observed, tally, evidence, p, with_tail, by_region)
