"""The onset t₀ of the thesis' eq. 6.11: the time at which fast and slow subjects are alike.

At any time T, the covariance of the subjects' positions and slopes is (T − t₀) times the variance
of the slopes. Both are taken within the levels of the design, since differences between groups are
what is tested, and the noise of the slopes is subtracted from both.
"""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.declarations import Number
from voxstat.doubts.values import OnsetContradicted
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.models.data import Covariates, TimeScale
from voxstat.models.longitudinal.paces import Paces
from voxstat.models.longitudinal.timing import total

# A span is the time from the study's first visit to its last.
PRIOR_SD_IN_SPANS = 1.5  # about the mean time, so to one span before the first visit
MOST_ERROR_IN_SPANS = 0.5  # of an onset that counts as identified
BORROWED_NOISE_ERROR = 2.0  # relative to that noise, which may rest on a few peers
CLEAR_ERRORS = 3.0  # the variance's error is skewed, and a mask gives chance many tries
FARTHEST_IN_SPANS = 200
YEARS = range(1900, 2100)
CONTRADICTING_ERRORS = 4.0
FEWEST_IDENTIFIED = 0.1  # of the voxels, for their onsets to be summed up


@dataclass(frozen=True)
class TimeOrDate(Number):
    def parse(self, value: Any, name: str) -> float | int | str:
        try:
            return super().parse(value, name)
        except InputError:
            pass
        try:
            return date.fromisoformat(str(value)).isoformat()
        except ValueError:
            raise InputError(
                f"{name} must be {', '.join(self.words)}, a number or a date like 2020-01-31, "
                f"not '{value}'."
            ) from None


@dataclass(frozen=True, eq=False)
class Onset:
    time: Array  # (V, 1), from the mean time
    error: Array  # (V, 1), its standard error


def given_onset(value: float | str, covariates: Covariates) -> float:
    """A number or a date, as a time from the mean time."""
    assert covariates.time is not None
    centre, since = covariates.time_scale
    if isinstance(value, str):
        if since is None:
            raise InputError(
                f"--onset {value} is a date, but the times are numbers. Give one in their units."
            )
        value = (date.fromisoformat(value) - date.fromisoformat(since)).days
    elif since and value in YEARS:
        raise InputError(
            f"--onset {value:g} could be a year, or days since {since}. "
            f"Give a date, such as {value:g}-01-01."
        )
    if abs(value - centre) > FARTHEST_IN_SPANS * np.ptp(covariates.time):
        first = _shown(covariates.time.min(), covariates.time_scale)
        last = _shown(covariates.time.max(), covariates.time_scale)
        raise InputError(
            f"--onset is far from the visits, which run from {first} to {last}. "
            "Give it in the same units."
        )
    return value - centre


def estimate_onset(paces: Paces, span: float) -> Onset:
    tracks = paces.tracks
    weights = paces.weighted.weights
    deviations = paces.deviations

    # Groups differ in noise, so each subject's own is subtracted. Two visits borrow their peers'.
    freedom = np.maximum(tracks.counts - 2, 0)
    borrowed = (freedom == 0) * paces.sampling
    sampling = borrowed + ratio(tracks.residual_squares, freedom * tracks.time_squares)
    noise = paces.weighted.residual_share * sampling
    excess = weights * (deviations**2 - noise)
    variance = total(excess)
    # Its error if the paces do not differ.
    doubt = BORROWED_NOISE_ERROR * weights * borrowed
    squared_error = total(2 * (weights * paces.sampling) ** 2 * (1 + ratio(np.ones(1), freedom)))
    variance_error = np.sqrt(squared_error + total(doubt) ** 2)

    leads = paces.weighted.residuals(tracks.position - paces.predicted * tracks.time)
    covariances = weights * deviations * leads - excess * tracks.time
    raw = -ratio(total(covariances), np.maximum(variance, variance_error))

    # The variance of the covariance at that time. With few subjects its sandwich estimate is
    # often too small, so that for equal spreads is a floor.
    elapsed = raw - tracks.time
    sandwich = total(paces.weighted.unshrunk(covariances + excess * raw) ** 2)
    positions = paces.weighted.unshrunk(leads + deviations * elapsed)
    equal_spreads = total((weights * deviations) ** 2) * total(weights * positions**2)
    spread = np.maximum(sandwich, equal_spreads) + total(doubt * elapsed) ** 2

    # Only variance that is clear of its error identifies the onset. Otherwise the prior decides,
    # and it is widened where even the raw estimate, which then falls short, is far away.
    information = np.maximum(variance - CLEAR_ERRORS * variance_error, 0) ** 2
    prior = (PRIOR_SD_IN_SPANS * span) ** 2 + raw**2
    trust = ratio(prior * information, prior * information + spread)
    error = np.sqrt((1 - trust) * prior)
    return Onset(trust * raw, error)


def tell_of_estimate(onset: Onset, covariates: Covariates, log: Log) -> None:
    identified = _identified(onset, covariates)
    share = identified.mean()
    if share >= FEWEST_IDENTIFIED:
        quartiles = np.quantile(onset.time[identified], [0.25, 0.5, 0.75])
        low, middle, high = (_shown(time, covariates.time_scale) for time in quartiles)
        log.note(
            f"The onset t₀ is identified at {share:.0%} of the voxels sampled. Its median there is "
            f"{middle}, with quartiles {low} and {high}; see onset.nii.gz."
        )
    if share < 0.5:
        log.caution(
            f"At {1 - share:.0%} of the voxels sampled, paces differ too little beyond their noise "
            "to identify the onset t₀; see onset_se.nii.gz. Time shifts there are uncertain, and "
            "their tests have little power. If you know when fast and slow subjects were alike, "
            "give that time to --onset."
        )


def check_given_onset(given: float, onset: Onset, covariates: Covariates, log: Log) -> None:
    identified = _identified(onset, covariates)
    if identified.mean() < FEWEST_IDENTIFIED:
        return
    far = np.abs(onset.time - given) > CONTRADICTING_ERRORS * onset.error
    if far[identified].mean() > 0.5:
        found = _shown(np.median(onset.time[identified]), covariates.time_scale)
        log.doubt(
            OnsetContradicted(
                f"The data put the onset t₀ near {found}, not at "
                f"{_shown(given, covariates.time_scale)}, so a difference in pace would pass for a "
                "time shift."
            )
        )


def _identified(onset: Onset, covariates: Covariates) -> Array:
    assert covariates.time is not None
    return onset.error < MOST_ERROR_IN_SPANS * np.ptp(covariates.time)


def _shown(time: float, scale: TimeScale) -> str:
    """A time from the mean time, as the table would have it."""
    if scale.since is None:
        return f"{time + scale.centre:.6g}"
    return str(np.datetime64(scale.since) + round(time + scale.centre))
