"""The visits as seen from their subject's mean, and along the direction of change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxstat.arrays import TINY, Array, orthonormal_basis, ratio, unit, with_intercept
from voxstat.models.data import Covariates, Sample
from voxstat.models.longitudinal.onset import Onset, estimate_onset
from voxstat.models.longitudinal.paces import Paces, impartial_direction
from voxstat.models.longitudinal.timing import Tracks
from voxstat.models.longitudinal.visits import (
    Visits,
    row_coordinates,
    subject_frames,
    subject_offsets,
)

LEAST_FREEDOM = 10  # for a variance to be worth estimating
LEAST_NOISE = 1e-14  # relative to the data's variance; below this it is rounding
LEAST_TIME_SPREAD = 1e-9  # in spans; below this a subject's times differ by rounding


@dataclass(frozen=True, eq=False)
class Projection:
    direction: Array  # (V, dim), a unit vector
    tracks: Tracks
    noise: Array  # (V,), the variance of a visit per coordinate
    noise_along: Array  # (V,), that in this direction


class Motion:
    """What the fit and the tests of some voxels share. It keeps no reference to their sample."""

    def __init__(self, sample: Sample, covariates: Covariates) -> None:
        assert covariates.time is not None
        visits = Visits(covariates)
        self.covariates = covariates
        self.span = float(np.ptp(covariates.time))
        self.means = subject_offsets(sample, visits)
        between = covariates.matrix[:, visits.is_between(covariates.matrix)]
        self._design = orthonormal_basis(with_intercept(between[visits.first_rows]))

        counts = visits.sums(sample.present)
        mean_time = visits.means(covariates.time[:, None], sample.present)[..., 0]
        elapsed = sample.present * (covariates.time - mean_time[:, visits.subject])
        elapsed[np.abs(elapsed) < LEAST_TIME_SPREAD * self.span] = 0
        time_squares = visits.sums(elapsed**2)
        within = row_coordinates(sample, visits, subject_frames(sample, self.means))
        products = visits.sums(elapsed[..., None] * within)

        def projected(direction: Array) -> Projection:
            column = direction[..., None]
            along = (within @ column)[..., 0]
            products_along = (products @ column)[..., 0]
            explained = ratio(products_along**2, time_squares)
            squares = visits.sums(sample.present * along**2)
            tracks = Tracks(
                counts=counts,
                time=mean_time,
                position=(self.means @ column)[..., 0],
                time_squares=time_squares,
                products=products_along,
                residual_squares=np.maximum(squares - explained, 0),
            )
            return Projection(direction, tracks, *_noise(sample, tracks, within))

        # Algorithm 9: the direction is that of the pooled within-subject slope.
        self.pooled = projected(unit(products.sum(1)))
        slopes = ratio(products, time_squares[..., None])
        self._impartial = projected(impartial_direction(slopes, time_squares, self._design))

    @cached_property
    def paces(self) -> Paces:
        along = self._impartial
        return Paces.of(along.tracks, along.noise_along[:, None], self._design)

    @cached_property
    def onset(self) -> Onset:
        return estimate_onset(self.paces, self.span)


def _noise(sample: Sample, tracks: Tracks, within: Array) -> tuple[Array, Array]:
    """The variance of a visit: per coordinate, and along the direction of change.

    `within` holds the visits as seen from their subject's mean. Noise is what each subject's own
    slope leaves of them.
    """
    dim = sample.space.dim
    deviations = sample.present.sum(1) - (tracks.counts > 0).sum(1)
    slopes = (tracks.time_squares > 0).sum(1)
    squares = sample.sum_of_squares(within)
    explained = ratio(tracks.products**2, tracks.time_squares).sum(1)
    freedom = deviations * dim - slopes - (dim - 1)  # the direction takes dim − 1
    from_own_slopes = ratio(squares - explained, freedom)
    # Scalars with two visits each leave nothing, and the pooled slope has to stand in.
    explained_pooled = ratio(tracks.products.sum(1) ** 2, tracks.time_squares.sum(1))
    from_pooled_slope = ratio(squares - explained_pooled, freedom + slopes - 1)
    least = LEAST_NOISE * sample.spread() ** 2 + TINY
    noise = np.maximum(np.where(freedom > 0, from_own_slopes, from_pooled_slope), least)

    # Real noise is not isotropic. Third visits show how much of it lies along the change.
    freedom_along = deviations - slopes
    noise_along = np.maximum(ratio(tracks.residual_squares.sum(1), freedom_along), least)
    return noise, np.where(freedom_along >= LEAST_FREEDOM, noise_along, noise)
