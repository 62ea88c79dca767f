"""The parts of an image that a combined test looks at, and how each becomes scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import Array, orthonormal_basis
from voxstat.inference.bounded_scores import unit_scores
from voxstat.inference.noise import noise_weights
from voxstat.inference.planning import plan_test
from voxstat.inference.procedure import Procedure
from voxstat.inference.schemes.base import Scheme, Test
from voxstat.manifolds import Euclidean
from voxstat.models.data import Sample


@dataclass(frozen=True)
class Part:
    """Some numbers of each image that are tested together."""

    name: str
    meaning: str  # for the methods paragraph
    function: Callable[[Sample], Array]  # gives (V, N, D) values without a unit
    weight: float = 1.0  # its share of the chance of a false finding
    is_bounded: bool = False  # under a robust model, every part is
    needs_local_axes: bool = False


@dataclass(frozen=True, eq=False)
class PartScorer:
    """Turns one part of any voxels into the scores that its test takes."""

    part: Part
    test: Scheme  # of the scores; it has not yet been adapted to them
    row_weights: Array  # that even out the noise before residuals are bounded
    basis: Array  # of the weighted null model

    @classmethod
    def planned(
        cls, part: Part, whole: Test, procedure: Procedure, pilot: Sample, noise_pilot: Sample
    ) -> Self:
        """The part is shuffled just as the test of `whole` images is."""
        null, model = whole.null, whole.model
        part = replace(part, is_bounded=part.is_bounded or model.is_robust)
        values = part.function(noise_pilot)
        space = Euclidean(values.shape[-1])
        if model.traits.repeated_measures:  # each part has its own variance between people
            own = Sample(space, part.function(pilot), pilot.present)
            model = model.tune(own, null.covariates.with_columns(null.nuisance))
        flips = whole.shuffles.kind == "flip"
        asked = replace(procedure, shuffle="auto" if flips else "permute", alternative="auto")
        test = plan_test(null, model, space, asked, too_noisy_to_permute=flips)
        test = replace(test, shuffles=whole.shuffles, takes_scores=True)
        weights = np.ones(len(null.rows))
        if part.is_bounded and flips:
            weights = noise_weights(
                model.linear_scores(values, noise_pilot.present, null),
                test.nuisance,
                test.tested,
                columns=np.hstack([null.nuisance, null.tested]),
                unit_of_row=test.shuffles.unit_of_row,
                without_effect=whole.has_widespread_effect,
            )
        return cls(part, test, weights, orthonormal_basis(weights[:, None] * test.nuisance))

    def scores(self, images: Sample) -> Array:
        """(V, N, D) null residuals of the part, bounded if it says so, and of unit size."""
        null = self.test.null
        values = self.part.function(images)
        scores = self.test.model.linear_scores(values, images.present, null)
        return unit_scores(
            scores, images.present, self.row_weights, self.basis, self.part.is_bounded
        )
