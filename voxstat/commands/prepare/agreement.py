"""Whether each warp brings its scan into line with the others.

A scan's anatomy is sampled on the template three times: through its warp, through only the affine
part of that, and with the rest reversed. The right warp does best. Its inverse does best reversed,
and another person's does worse than none.
"""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, ratio, unit
from voxstat.errors import listing
from voxstat.io.grid import Grid
from voxstat.messages import Log
from voxstat.resampling.anatomy import (
    BETTER_IN_REVERSE,
    is_better_in_reverse,
    probes_of,
    sampled_at,
)
from voxstat.resampling.transforms import Pull

_FEWEST_PROBES = 100
# Ratios of 1 − r, which measures the mismatch with the other scans.
_CLEARLY_WORSE = 1.05
_FAR_WORSE = 2.0
_LEAST_MISMATCH = 0.02  # below it, differences are those of interpolation
_LEAST_USUAL_CORRELATION = 0.4
# Warps that start from the wrong place leave most of the mismatch, where there is much of it.
_HARDLY_BETTER = 0.85
_GOOD_CORRELATION = 0.8  # scans of one head match better than this without any warp

REVERSED = "warp reversed"
FOREIGN = "warp of another scan"
POOR = "poor match"
_WARNINGS = {
    REVERSED: "The warps of {} fit the group better when reversed, so they point the wrong way. "
    "Give the warp that takes each scan to the template, such as ANTs' 1Warp.",
    FOREIGN: "The warps of {} make the match with the group worse, as another person's would. "
    "Check those rows of the table, and those registrations.",
    POOR: "The match with the group is far worse for {} than for the others. They may only be "
    "noisier. Look at them in the page of checks, and if they are out of place, check that their "
    "warps and affines are their own.",
}


@dataclass(frozen=True, eq=False)
class Agreement:
    """(N,) correlations with the mean of the other scans."""

    warped: Array
    unwarped: Array
    reversed: Array

    def verdicts(self) -> list[str]:
        """What is wrong with each scan, or an empty string."""
        warped, unwarped, reverse = (
            np.maximum(1 - r, _LEAST_MISMATCH) for r in (self.warped, self.unwarped, self.reversed)
        )
        harmful = warped > _CLEARLY_WORSE * unwarped
        helps_reversed = (reverse < unwarped) & (warped > _CLEARLY_WORSE * reverse)
        poor = warped > _FAR_WORSE * np.median(warped)
        return np.select([helps_reversed, harmful, poor], [REVERSED, FOREIGN, POOR], "").tolist()

    def warps_hardly_help(self) -> bool:
        """As when every row lacks its affine, so that no scan stands out."""
        if np.array_equal(self.warped, self.unwarped):
            return False  # there are only affines
        after, before = np.median(self.warped), np.median(self.unwarped)
        return bool(after < _GOOD_CORRELATION and 1 - after > _HARDLY_BETTER * (1 - before))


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
        best = correlations.argmax(1)
    return Agreement(*correlations.T)


def warn_of_reversed_chains(agreement: Agreement, in_reverse: list[Array], log: Log) -> None:
    """`in_reverse` has each scan's anatomy at the probes, through its files in the other order."""
    other = find_agreement([np.tile(own, (3, 1)) for own in in_reverse])
    if is_better_in_reverse(float(np.median(agreement.warped)), float(np.median(other.warped))):
        log.warn(BETTER_IN_REVERSE)


def warn_of_disagreement(
    agreement: Agreement, names: list[str], shows_tracts: bool, log: Log
) -> None:
    verdicts = agreement.verdicts()
    for verdict, text in _WARNINGS.items():
        rows = [row for row in np.argsort(agreement.warped) if verdicts[row] == verdict]
        if rows:
            log.warn(text.format(listing((names[row] for row in rows), 20)))
    if not shows_tracts or verdicts.count(REVERSED) > len(verdicts) / 2:
        return
    usual = np.median(agreement.warped)
    if usual < _LEAST_USUAL_CORRELATION or agreement.warps_hardly_help():
        log.warn(
            f"The scans' tracts match each other poorly (median r = {usual:.2f}, and "
            f"{np.median(agreement.unwarped):.2f} with the affine part alone). Check that the rows "
            "have their own warps, and that these either include their affines or come with "
            "--affine."
        )
