"""Sign flips of whole units, studentised as in the wild cluster bootstrap.

The nuisance is fitted to all units at once, so their residuals are not independent. When units
differ in variance, as under random slopes, flipping them gives too narrow a null. Dividing each
flip's statistic by that flip's own sandwich variance removes most of the error.

With Q the tested basis, Z the nuisance and R the scores, unit s adds uₛ = QₛᵀRₛ to the statistic.
Flip R by signs f and fit Z again: the coefficients are a = Σ fₛZₛᵀRₛ, and the unit's part becomes
fₛuₛ − gₛa, with gₛ = QₛᵀZₛ. These parts sum to T = Σ fₛuₛ, and their squares to

    Σ‖uₛ‖² − 2·tr(aᵀb) + tr(aᵀGa),   b = Σ fₛgₛᵀuₛ,   G = Σ gₛᵀgₛ.

T, a and b are linear in f, so a block of flips over a tile is still one matrix product.
"""

from functools import cached_property

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.compiled import kernel
from voxstat.inference.normal_scores import tabulate_laws
from voxstat.inference.score_test import ScoreTest
from voxstat.inference.test import Summary, effective_dimension, padded
from voxstat.models.base import Sample

_ROUNDING = 1e-5  # of the sum of squares, which is a difference of float32 terms
_VOXELS_AT_ONCE = 128


class FlipTest(ScoreTest):
    """The share is ‖T‖² over the sum of squares and the number of units, so it is at most 1."""

    scheme = "flip"

    @cached_property
    def _terms(self) -> tuple[Array, Array, int]:
        """Each row's weights in T, a and b; G's diagonal; and the units that carry weight.

        Z is turned so that G is diagonal.
        """
        unit, tested = self.shuffles.unit_of_row, self.tested
        g = np.zeros((unit.max() + 1, tested.shape[1], self.nuisance.shape[1]))
        np.add.at(g, unit, tested[:, :, None] * self.nuisance[:, None])
        diagonal, axes = np.linalg.eigh(np.einsum("sqk,sql->kl", g, g))
        axes, diagonal = axes[:, diagonal > 1e-12], diagonal[diagonal > 1e-12]
        cross = np.einsum("nq,nqk->nk", tested, g[unit] @ axes)
        weights = np.hstack([tested, self.nuisance @ axes, cross])
        units = np.count_nonzero(np.bincount(unit, np.sum(tested**2, axis=1)) > 1e-12)
        return weights.astype(np.float32), diagonal.astype(np.float32), max(int(units), 2)

    def summarise(self, sample: Sample) -> dict[str, Array]:
        summary, columns = super().summarise(sample), self.tested.shape[1]
        scatter = np.einsum("ndv,nev->vde", summary["scores"], summary["scores"], dtype=float)
        dims = ratio(np.einsum("vdd->v", scatter) ** 2, np.einsum("vde,vde->v", scatter, scatter))
        half = columns * effective_dimension(dims) / 2
        plain = super().shares(summary, super().shuffled(0, 1, 1))[0]
        laws = tabulate_laws(np.ones(len(half)), half, half * (self._terms[2] - 1))
        return summary | laws | {"plain": plain}

    def shuffled(self, start: int, stop: int, width: int) -> tuple[Array, slice]:
        first_rows = np.unique(self.shuffles.unit_of_row, return_index=True)[1]
        return padded(self.shuffles.signs(start, stop)[:, first_rows], start, width)

    def shares(self, summary: Summary, shuffled: tuple[Array, slice]) -> Array:
        (signs, where), (weights, diagonal, units) = shuffled, self._terms
        voxels, columns = summary["scores"].shape[-1], self.tested.shape[1]
        shares = np.empty((len(signs[where]), voxels), dtype=np.float32)
        for start in range(0, voxels, _VOXELS_AT_ONCE):
            chosen = slice(start, start + _VOXELS_AT_ONCE)
            scores = np.array(summary["scores"][..., chosen])
            parts = np.zeros((signs.shape[1], weights.shape[1], *scores.shape[1:]), np.float32)
            _add_rows(scores, weights, self.shuffles.unit_of_row, parts)
            sums = (signs @ parts.reshape(len(parts), -1))[where].reshape(-1, *parts.shape[1:])
            squares = np.einsum("sqdv,sqdv->v", parts[:, :columns], parts[:, :columns])
            totals, changes = np.zeros((2, len(sums), len(squares)), np.float32)
            _sum_terms(sums, diagonal, self.signed, totals, changes)
            spread = np.maximum(squares + changes, _ROUNDING * squares + 1e-30)
            shares[:, chosen] = totals / (units * spread)
        return shares

    def reported(self, summary: Summary, shares: Array) -> Array:
        """The usual statistic, which users can compare; z and p are of the studentised one."""
        return super().reported(summary, summary["plain"])


@kernel
def _add_rows(scores: Array, weights: Array, unit: Array, parts: Array) -> None:
    for row in range(len(scores)):
        for k in range(weights.shape[1]):
            for d in range(scores.shape[1]):
                part, values, weight = parts[unit[row], k, d], scores[row, d], weights[row, k]
                for v in range(len(values)):
                    part[v] += weight * values[v]


@kernel
def _sum_terms(sums: Array, diagonal: Array, signed: bool, totals: Array, changes: Array) -> None:
    """Add ‖T‖² and tr(aᵀGa − 2aᵀb), from (B, q + 2r, D, v) sums that hold T, a and b."""
    count, terms, dim, voxels = sums.shape
    rank = len(diagonal)
    columns = terms - 2 * rank
    for flip in range(count):
        total, change = totals[flip], changes[flip]
        for d in range(dim):
            for k in range(columns):
                t = sums[flip, k, d]
                for v in range(voxels):
                    total[v] += t[v] * (abs(t[v]) if signed else t[v])
            for k in range(rank):
                a, b, weight = (
                    sums[flip, columns + k, d],
                    sums[flip, terms - rank + k, d],
                    diagonal[k],
                )
                for v in range(voxels):
                    change[v] += a[v] * (weight * a[v] - b[v] - b[v])
