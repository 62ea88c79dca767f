"""Whether each warp brings its scan into line with the others.

A scan's anatomy is sampled on the template three times: through its warp, through only the affine
part of that, and with the rest reversed. The right warp does best. Its inverse does best reversed,
and another person's does worse than none.
"""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, ratio, unit
from voxstat.doubts.transforms import InverseWarp, ReversedChain, UnalignedScans
from voxstat.errors import listing
from voxstat.io.grid import Grid
from voxstat.messages import Log
from voxstat.resampling.anatomy import LEAST_MISMATCH, is_better_in_reverse, probes_of, sampled_at
from voxstat.resampling.transforms import Pull

_FEWEST_PROBES = 100
# Ratios of 1 − r, which measures the mismatch with the other scans.
_CLEARLY_WORSE = 1.05
_WORSE_THAN_USUAL = 1.5
_FAR_WORSE = 2.0
# Real heads correlate by 0.5 to 0.9 within their own voxels, and with a wrong affine by under 0.25.
_LEAST_USUAL_CORRELATION = 0.25
_LEAST_SHARE_OF_USUAL = 1 / 3
_LEAST_SHARE_OF_GAIN = 1 / 5
# Warps that start from the wrong place leave most of the mismatch, where there is much of it.
_HARDLY_BETTER = 0.9
_GOOD_PAIRWISE = 0.6  # two scans of one head correlate better than this without any warp

REVERSED = "warp reversed"
FOREIGN = "warp of another scan"
MISPLACED = "out of place"
POOR = "poor match"
FAILURES = (REVERSED, MISPLACED, FOREIGN)


@dataclass(frozen=True, eq=False)
class Agreement:
    """(N,) correlations with the mean of the other scans."""

    warped: Array
    unwarped: Array
    reversed: Array
    # The first two again, only where the scan has data, so that a cropped scan loses nothing.
    inside: Array
    inside_unwarped: Array

    def verdicts(self) -> list[str]:
        """What is wrong with each scan, or an empty string."""
        warped, unwarped, reverse = (
            np.maximum(1 - r, LEAST_MISMATCH) for r in (self.warped, self.unwarped, self.reversed)
        )
        harmful = (warped > _CLEARLY_WORSE * unwarped) | self._does_no_good()
        helps_reversed = (reverse < unwarped) & (warped > _CLEARLY_WORSE * reverse)
        poor = warped > _FAR_WORSE * np.median(warped)
        usual = np.median(self.inside)
        misplaced = (usual > _LEAST_USUAL_CORRELATION) & (
            self.inside < _LEAST_SHARE_OF_USUAL * usual
        )
        signs = {REVERSED: helps_reversed, MISPLACED: misplaced, FOREIGN: harmful, POOR: poor}
        return np.select(list(signs.values()), list(signs), "").tolist()

    def _does_no_good(self) -> Array:
        """Flags of the scans that match poorly and gain little by their warps, unlike the rest."""
        after, before = 1 - np.array([self.inside, self.inside_unwarped]).clip(
            max=1 - LEAST_MISMATCH
        )
        others_gain = np.median(after / before) < _HARDLY_BETTER
        # Noise lowers both correlations by one factor, so it does not change this gain.
        gain = ratio(self.inside - self.inside_unwarped, np.abs(self.inside_unwarped))
        gains_little = gain < _LEAST_SHARE_OF_GAIN * np.median(gain)
        return others_gain & gains_little & (after > _WORSE_THAN_USUAL * np.median(after))

    def is_poor_throughout(self) -> bool:
        """As when every row lacks its affine, so that no scan stands out."""
        after, before = np.median(self.inside), np.median(self.inside_unwarped)
        has_warps = not np.array_equal(self.warped, self.unwarped)
        # What that comes to with the mean of the others, which is noisier if they are few.
        good = _GOOD_PAIRWISE / np.sqrt(
            _GOOD_PAIRWISE + (1 - _GOOD_PAIRWISE) / (len(self.inside) - 1)
        )
        hardly_help = after < good and 1 - after > _HARDLY_BETTER * (1 - before)
        return bool(after < _LEAST_USUAL_CORRELATION or (has_warps and hardly_help))


def sampled_three_ways(anatomy: Array, source: Grid, pull: Pull, in_scan: Array) -> Array:
    """(3, probes) values of a (X, Y, Z) image, as for `Agreement`. `in_scan` marks the voxels of
    the template that the scan covers, where the warp's affine part is judged."""
    probes = probes_of(pull.grid)
    warped = pull.coordinates(source, probes)
    rest = np.zeros_like(warped)
    if pull.displacement is not None and in_scan[probes].sum() >= _FEWEST_PROBES:
        in_mm = pull.displacement[probes] - pull.trend(probes, among=in_scan[probes])
        rest = in_mm @ np.linalg.solve(source.affine, pull.back)[:3, :3].T
    return np.array([sampled_at(anatomy, warped - times * rest) for times in range(3)], np.float32)


def find_agreement(samples: list[Array]) -> Agreement:
    """From each scan's `sampled_three_ways`, where at least half of them have data."""
    # What is excluded from a scan counts as the others have it.
    known = sum(np.isfinite(own[0]).astype(int) for own in samples)
    usual = ratio(np.asarray(sum(np.nan_to_num(own[0]) for own in samples)), known)
    coverage = sum((own[0] != 0).astype(int) for own in samples)
    shared = np.flatnonzero(coverage >= min(len(samples) / 2, np.max(coverage)))

    def standardised(own: Array) -> Array:
        values = np.where(np.isnan(own), usual, own)[:, shared]
        return unit(values - values.mean(1, keepdims=True))

    # A second round takes each scan at its best, so that many bad warps do not blur the mean.
    best = np.zeros(len(samples), dtype=int)
    for _ in range(2):
        total = sum(standardised(own)[way] for own, way in zip(samples, best, strict=True))
        correlations = np.empty((len(samples), 3))
        for row, own in enumerate(map(standardised, samples)):
            correlations[row] = own @ unit(total - own[best[row]])
        best_before, best = best, correlations.argmax(1)
    inside = []
    for own, way in zip(samples, best_before, strict=True):
        values = own[:2, shared]
        has_data = (np.isfinite(values) & (values != 0)).all(0)
        others = (total - standardised(own)[way])[has_data]
        inside.append([_correlation(one[has_data], others) for one in values])
    return Agreement(*correlations.T, *np.transpose(inside))


def _correlation(one: Array, other: Array) -> float:
    return float(unit(one - one.mean()) @ unit(other - other.mean())) if len(one) else 0.0


def check_cohort(
    agreement: Agreement, in_reverse: list[Array], names: list[str], shows_tracts: bool, log: Log
) -> bool:
    """Raise the doubt of a fault that most scans share, and return whether there is one.

    `in_reverse` has each scan's anatomy at the probes through its files in the other order, or
    nothing where there is no other order.
    """
    usual = float(np.median(agreement.warped))
    if all(map(len, in_reverse)):
        other = find_agreement([np.tile(own, (3, 1)) for own in in_reverse])
        if is_better_in_reverse(usual, better := float(np.median(other.warped))):
            evidence = (
                "The scans match each other clearly better with their transforms in the reverse "
                f"order (median r = {better:.2f}, against {usual:.2f})."
            )
            log.doubt(ReversedChain(evidence))
            return True
    verdicts = np.array(agreement.verdicts())
    backwards = np.array(names)[verdicts == REVERSED]
    failed = np.array(names)[np.isin(verdicts, FAILURES)]
    if len(backwards) > len(names) / 2 and np.median(agreement.reversed) > _LEAST_USUAL_CORRELATION:
        evidence = f"The warps of {listing(backwards)} fit the group better when reversed."
        log.doubt(InverseWarp(evidence))
    elif shows_tracts and agreement.is_poor_throughout():
        evidence = (
            f"The tracts of {listing(names)} match each other poorly (median r = "
            f"{np.median(agreement.inside):.2f}, and "
            f"{np.median(agreement.inside_unwarped):.2f} with the affine part alone)."
        )
        log.doubt(UnalignedScans(evidence))
    elif len(failed) > len(names) / 2:
        log.doubt(UnalignedScans(f"The warps of {listing(failed)} spoil the match with the group."))
    else:
        return False
    return True
