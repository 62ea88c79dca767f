"""Which columns a smoother's kernel should span at each voxel, and the slopes of the others.

Every column in a kernel thins out each row's neighbours, whether or not it has an effect. So the
model is partially linear, and a column joins the kernel only if that predicts
clearly better. All of this works on tangent coordinates.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import (
    TINY,
    Array,
    column_scales,
    equal_rows,
    first_of_each,
    norms,
    ratio,
    squared_norms,
)
from voxstat.models.curves.neighbours import (
    out_of_fold_weights,
    scaled_coordinates,
    squared_distances,
    standardised,
    weighted_means,
)
from voxstat.models.data import Covariates, Sample
from voxstat.models.validation import TUNING_FOLDS, assign_folds

TRIAL_BANDWIDTHS = (0.16, 0.35, 0.8)  # enough to rank sets; the smoother then tunes its own
MOST_PAIRS = 120
CLEAR_GAIN = 1.0  # standard errors by which a larger set must predict better
NOISE_MULTIPLE = 2.0  # a slope counts as far as its square exceeds this many times its variance
CLIPPED_AT = 2.0  # median distances from the centre, when sets are ranked for a median
REWEIGHTINGS = 8
LEAST_VARIANCE = 1e-9  # of a standardised column, once the kernel has taken its part

Columns = tuple[int, ...]


def split_columns(sample: Sample, covariates: Covariates, robust: bool) -> tuple[Array, Array]:
    """(V, P) flags of the kernel's columns, and (V, P, dim) slopes, which are 0 for those."""
    image = scaled_coordinates(sample.predictor) if sample.predictor else None
    voxels = _Voxels(
        values=sample.coordinates(),
        weights=sample.present,
        image=None if image is None else squared_distances(image, image),
        columns=standardised(covariates.matrix, covariates),
        fold=assign_folds(covariates, TUNING_FOLDS, sample.seed[0]),
        units=covariates.units,
    )
    choice = _search(replace(voxels, values=_clipped(voxels.values)) if robust else voxels)
    slopes = np.zeros((*choice.curved.shape, sample.space.dim))
    for key, group in equal_rows(np.column_stack([choice.curved, choice.bandwidth])):
        curved = key[:-1] > 0
        if not curved.all():
            found = _shrunken_slopes(voxels.only(group), curved, key[-1], robust)
            slopes[np.ix_(group, ~curved)] = found
    scales = column_scales(covariates.matrix - covariates.matrix.mean(0))
    return choice.curved, slopes / scales[:, None]


@dataclass(frozen=True, eq=False)
class _Voxels:
    values: Array  # (V, N, dim)
    weights: Array  # (V, N); 0 for a missing row
    image: Array | None  # (V, N, N) squared distances; a predictor image is always in the kernel
    columns: Array  # (N, P), standardised
    fold: Array
    units: Array | None  # each row's family or subject

    def only(self, group: Array) -> Self:
        image = None if self.image is None else self.image[group]
        return replace(self, values=self.values[group], weights=self.weights[group], image=image)

    def by_unit(self, values: Array) -> Array:
        """(V, N, …) values summed over each unit's rows, since those are not independent."""
        if self.units is None:
            return values
        order = np.argsort(self.units, kind="stable")
        starts = first_of_each(self.units[order])
        return np.add.reduceat(values[:, order], starts, axis=1)

    def regress(self, curved: Array, bandwidth: float) -> tuple[Array, Array, Array]:
        """What the kernel cannot predict of the values, regressed on the same of the other columns.

        Returns the (V or 1, p, N) operator that gives the slopes, the slopes and the residuals.
        """
        inside = self.columns[:, curved]
        squared = squared_distances(inside, inside)
        if self.image is not None:
            squared = squared + self.image
        kernel = out_of_fold_weights(squared, self.fold, bandwidth)
        # Without missing rows, the voxels share all that depends on the columns alone.
        weights = self.weights[:1] if np.all(self.weights == 1) else self.weights
        values = self.values - weighted_means(self.values, weights, kernel)
        linear = self.columns[None][..., ~curved]
        linear = linear - weighted_means(linear, weights, kernel)
        weighted = linear.mT * weights[:, None]
        ridge = LEAST_VARIANCE * len(inside) * np.eye(linear.shape[-1])
        operator = np.linalg.inv(weighted @ linear + ridge) @ weighted
        slopes = operator @ values
        return operator, slopes, values - linear @ slopes


@dataclass(frozen=True, eq=False)
class _Choice:
    curved: Array  # (V, P)
    bandwidth: Array  # (V,)
    losses: Array  # (V, N) held-out squared errors

    def take(self, voxels: Array, other: Self, where: Array) -> None:
        """Adopt the choice that `other` has made for these voxels, where it is better."""
        self.curved[voxels[where]] = other.curved[where]
        self.bandwidth[voxels[where]] = other.bandwidth[where]
        self.losses[voxels[where]] = other.losses[where]


def _search(voxels: _Voxels) -> _Choice:
    """The smallest sets, then all that have one column more, then one more at a time."""
    count = voxels.columns.shape[1]
    everywhere = np.arange(len(voxels.values))
    singles: list[Columns] = [(column,) for column in range(count)]
    # Two columns may act only together, so pairs are not grown from the best single column.
    first, second = (singles, _pairs(voxels.columns)) if voxels.image is None else ([()], singles)
    choice = _best_of(voxels, first)
    if voxels.image is not None:
        # An image that never varies would leave the kernel with nothing in it.
        still = np.flatnonzero(voxels.image.max((1, 2)) < LEAST_VARIANCE)
        if len(still):
            choice.take(still, _best_of(voxels.only(still), singles), np.full(len(still), True))

    def challenge(group: Array, sets: Sequence[Columns]) -> Array:
        """The voxels of the group at which the best of these sets is clearly better."""
        rival = _best_of(voxels.only(group), sets)
        gains = voxels.by_unit(choice.losses[group] - rival.losses)
        better = gains.mean(1) > CLEAR_GAIN * gains.std(1) / np.sqrt(gains.shape[1])
        choice.take(group, rival, better)
        return group[better]

    growing = challenge(everywhere, second)
    while len(growing):
        grown = [growing[:0]]
        for curved, group in equal_rows(choice.curved[growing]):
            inside = np.flatnonzero(curved).tolist()
            larger = [(*inside, column) for column in range(count) if column not in inside]
            if larger:
                grown.append(challenge(growing[group], larger))
        growing = np.concatenate(grown)
    if count > len(second[0]):
        challenge(everywhere, [tuple(range(count))])
    return choice


def _pairs(columns: Array) -> list[Columns]:
    """Pairs of columns. If they are too many, those with the most distinct values."""
    distinct = [len(np.unique(column)) for column in columns.T]
    pairs = itertools.combinations(range(len(distinct)), 2)
    ranked = sorted(pairs, key=lambda pair: -distinct[pair[0]] * distinct[pair[1]])
    return [*ranked[:MOST_PAIRS]]


def _best_of(voxels: _Voxels, sets: Sequence[Columns]) -> _Choice:
    count, rows = voxels.weights.shape
    flags = np.zeros((count, voxels.columns.shape[1]), dtype=bool)
    best = _Choice(flags, np.ones(count), np.full((count, rows), np.inf))
    present = voxels.weights.sum(1, keepdims=True)
    for columns, bandwidth in itertools.product(sets, TRIAL_BANDWIDTHS):
        curved = np.isin(np.arange(flags.shape[1]), columns)
        residuals = voxels.regress(curved, bandwidth)[2]
        # The slopes have seen every row, which takes a degree of freedom each.
        freedom = np.maximum(present - np.sum(~curved), 1)
        losses = voxels.weights * squared_norms(residuals) * (present / freedom)
        trial = _Choice(np.broadcast_to(curved, flags.shape), np.full(count, bandwidth), losses)
        best.take(np.arange(count), trial, losses.sum(1) < best.losses.sum(1))
    return best


def _shrunken_slopes(voxels: _Voxels, curved: Array, bandwidth: float, robust: bool) -> Array:
    """(V, p, dim) slopes of the columns outside the kernel; 0 where they are like noise."""
    present = voxels.weights
    operator, slopes, residuals = voxels.regress(curved, bandwidth)
    for _ in range(REWEIGHTINGS if robust else 0):
        voxels = replace(voxels, weights=present * _within(norms(residuals), multiple=1))
        operator, slopes, residuals = voxels.regress(curved, bandwidth)

    # The sandwich allows for visits and unequal spreads, but is 0 for a level with one row.
    weights = voxels.weights
    freedom = np.maximum(present.sum(1) - slopes.shape[1], 1)
    noise = (weights**2 * squared_norms(residuals)).sum(1) / freedom
    variances = noise[:, None] * squared_norms(ratio(operator, weights[:, None]))
    for column in range(slopes.shape[1]):
        influence = voxels.by_unit(operator[:, column, :, None] * residuals)
        variances[:, column] = np.maximum(variances[:, column], squared_norms(influence).sum(1))
    kept = 1 - ratio(NOISE_MULTIPLE * variances, squared_norms(slopes))
    return slopes * np.maximum(kept, 0)[..., None]


def _within(distances: Array, multiple: float) -> Array:
    """The factors that bring (V, N) distances within a multiple of their voxel's median."""
    limit = multiple * np.median(distances, axis=1, keepdims=True) + TINY
    return limit / np.maximum(distances, limit)


def _clipped(values: Array) -> Array:
    offsets = values - np.median(values, axis=1, keepdims=True)
    return offsets * _within(norms(offsets), CLIPPED_AT)[..., None]
