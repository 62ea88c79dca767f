"""`--shuffle flip`: unweighted sign flips, studentised as in the wild cluster bootstrap.

The nuisance is fitted to all units at once, so their residuals are not independent. When units
differ in variance, as under random slopes, flipping them gives too narrow a null. Dividing each
flip's statistic by that flip's own sandwich variance removes much of the error.

With Q the tested basis, Z the nuisance and R the scores, unit s adds uₛ = QₛᵀRₛ to the statistic.
Flip R by signs f and fit Z again: the coefficients are a = Σ fₛZₛᵀRₛ, and the unit's part becomes
fₛuₛ − gₛa, with gₛ = QₛᵀZₛ. These parts sum to T = Σ fₛuₛ, and their squares to

    Σ‖uₛ‖² − 2·tr(aᵀb) + tr(aᵀGa),   b = Σ fₛgₛᵀuₛ,   G = Σ gₛᵀgₛ.

T, a and b are linear in f, so a chunk of flips over a tile is still one matrix product.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.compiled import kernel
from voxstat.inference.schemes.base import Summary, padded
from voxstat.inference.schemes.scores import PlainFlipTest
from voxstat.inference.shuffles import Flips
from voxstat.inference.z_values import Beta, effective_dimension
from voxstat.models.data import Sample

_ROUNDING = 1e-5  # of the sum of squares, which is a difference of float32 terms
_VOXELS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class _Terms:
    weights: Array  # (n, q + 2r): each row's weights in T, a and b
    diagonal: Array  # of G; Z is turned so that G is diagonal
    units: int  # those that carry weight


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentisedFlipTest(PlainFlipTest):
    """The statistic is ‖T‖² over the sum of squares and the number of units, so at most 1."""

    scheme = "flip"

    shuffles: Flips

    @property
    def caveat(self) -> str:
        return (
            "--shuffle flip does not weight the scans, and allows only roughly for missing rows or "
            f"an image term. {self.spread_remedy}"
        )

    def needs_equal_spreads(self, pilot: Sample) -> bool:
        """The sandwich variance leaves out the nuisance columns that differ by voxel."""
        return self.scores(pilot).nuisance is not None

    @property
    def spread_remedy(self) -> str:
        remedy = "leave the option out"
        if self.shuffles.units < len(self.tested) and not self.model.traits.repeated_measures:
            remedy = "use --model mixed, with the column of the people or families as --subject"
        return f"For a better test than that of --shuffle flip, {remedy}."

    @cached_property
    def _terms(self) -> _Terms:
        unit = self.shuffles.unit_of_row
        g = np.zeros((self.shuffles.units, self.tested.shape[1], self.nuisance.shape[1]))
        np.add.at(g, unit, self.tested[:, :, None] * self.nuisance[:, None])
        diagonal, axes = np.linalg.eigh(np.einsum("sqk,sql->kl", g, g))
        used = diagonal > 1e-12
        axes = axes[:, used]
        in_b = np.einsum("nq,nqk->nk", self.tested, g[unit] @ axes)
        weights = np.hstack([self.tested, self.nuisance @ axes, in_b])
        units = np.count_nonzero(np.bincount(unit, np.sum(self.tested**2, axis=1)) > 1e-12)
        return _Terms(
            weights.astype(np.float32), diagonal[used].astype(np.float32), max(int(units), 2)
        )

    def summarise(self, sample: Sample) -> dict[str, Array]:
        summary = super().summarise(sample)
        scatter = np.einsum("ndv,nev->vde", summary["scores"], summary["scores"], dtype=float)
        total = np.einsum("vdd->v", scatter)
        total_of_square = np.einsum("vde,vde->v", scatter, scatter)
        a = self.tested.shape[1] * effective_dimension(ratio(total**2, total_of_square)) / 2
        null = Beta(np.ones(len(a)), a, a * (self._terms.units - 1))
        return summary | null.tabulated() | {"usual": self.usual_statistic(summary)}

    def shuffled(self, start: int, stop: int, width: int) -> tuple[Array, slice]:
        return padded(self.shuffles.signs(start, stop), start, width)

    def explained(self, summary: Summary, shuffled: tuple[Array, slice]) -> Array:
        signs, where = shuffled
        voxels = summary["scores"].shape[-1]
        explained = np.empty((len(signs[where]), voxels), dtype=np.float32)
        for start in range(0, voxels, _VOXELS_AT_ONCE):
            chosen = slice(start, start + _VOXELS_AT_ONCE)
            scores = np.array(summary["scores"][..., chosen])
            explained[:, chosen] = self._studentised(scores, signs, where)
        return explained

    def _studentised(self, scores: Array, signs: Array, where: slice) -> Array:
        terms = self._terms
        shape = (terms.weights.shape[1], *scores.shape[1:])
        by_unit = np.zeros((self.shuffles.units, *shape), np.float32)
        _add_rows(scores, terms.weights, self.shuffles.unit_of_row, by_unit)
        sums = (signs @ by_unit.reshape(len(by_unit), -1))[where].reshape(-1, *shape)
        u = by_unit[:, : self.tested.shape[1]]
        squares = np.einsum("sqdv,sqdv->v", u, u)
        totals, changes = np.zeros((2, len(sums), len(squares)), np.float32)
        _sum_terms(sums, terms.diagonal, self.signed, totals, changes)
        spread = np.maximum(squares + changes, _ROUNDING * squares + 1e-30)
        return totals / (terms.units * spread)

    def reported(self, summary: Summary, explained: Array) -> Array:
        """The usual statistic, which users can compare; z and p are of the studentised one."""
        return super().reported(summary, summary["usual"])


@kernel
def _add_rows(scores: Array, weights: Array, unit: Array, by_unit: Array) -> None:
    for row in range(len(scores)):
        for k in range(weights.shape[1]):
            weight = weights[row, k]
            for d in range(scores.shape[1]):
                total = by_unit[unit[row], k, d]
                values = scores[row, d]
                for v in range(len(values)):
                    total[v] += weight * values[v]


@kernel
def _sum_terms(sums: Array, diagonal: Array, signed: bool, totals: Array, changes: Array) -> None:
    """Add ‖T‖² and tr(aᵀGa − 2aᵀb), from (B, q + 2r, D, v) sums that hold T, a and b."""
    flips, terms, dim, voxels = sums.shape
    rank = len(diagonal)
    columns = terms - 2 * rank
    for flip in range(flips):
        total = totals[flip]
        change = changes[flip]
        for d in range(dim):
            for k in range(columns):
                t = sums[flip, k, d]
                for v in range(voxels):
                    total[v] += t[v] * (abs(t[v]) if signed else t[v])
            for k in range(rank):
                a = sums[flip, columns + k, d]
                b = sums[flip, columns + rank + k, d]
                weight = diagonal[k]
                for v in range(voxels):
                    change[v] += a[v] * (weight * a[v] - b[v] - b[v])
