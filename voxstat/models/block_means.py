"""A mean for each pair or block, fitted at each voxel from the rows that it has.

A column for each block would be slow, and a robust loss would pass through one row of each pair.
So the means are estimated first, in the tangent space, and taken out of the images. A model that
is then fitted compares within the blocks. For least squares that equals a fit with those columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from voxstat.arrays import Array, first_of_each, norms, orthonormal_basis, ratio, with_intercept
from voxstat.models.base import Model
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Fit

_ROUNDING = 1e-7  # among columns of unit size
_RIDGE = 1e-11  # gives a slope of 0 where gaps leave it undetermined
_ROBUST_ROUNDS = 6
_HUBER_CUTOFF = 2  # median residuals


@dataclass(frozen=True, eq=False)
class BlockMeans:
    """How far each row's block lies from what the design predicts, at each voxel of a sample."""

    sample: Sample
    offsets: Array  # (V, N, dim), in the tangent space at the mean
    left_out: Array  # (V, N), 1.0 for a row that a robust fit must not count

    @classmethod
    def of(cls, sample: Sample, columns: Array, blocks: Array, robust: bool) -> "BlockMeans":
        within, between = split_by_blocks(with_intercept(columns), blocks)
        values = sample.coordinates()
        present = sample.present
        if between.shape[1] == blocks.max() + 1:  # the design has these means itself
            return cls(sample, np.zeros_like(values), np.zeros_like(present))
        # A row without a partner is fitted exactly, and would shrink a robust scale.
        alone = present * (_block_sums(present, blocks, axis=1) == 1)
        left_out = alone * robust * (alone < present).any(1, keepdims=True)

        weights = present
        for _ in range(_ROBUST_ROUNDS if robust else 1):
            centred = within - _block_means(within[None], weights, blocks)
            rest = values - within @ _slopes(centred, values, weights)
            means = _block_means(rest, weights, blocks)
            if robust:
                weights = present * _huber_weights(rest - means, present - left_out)

        # Terms that differ only between the blocks keep their part of the means.
        weights = present
        for _ in range(_ROBUST_ROUNDS if robust else 1):
            offsets = means - between @ _slopes(between[None], means, weights)
            if robust:
                weights = present * _huber_weights(offsets, present)
        has_rows = _block_sums(present, blocks, axis=1) > 0
        return cls(sample, offsets * has_rows[..., None], left_out)

    def removed(self) -> Sample:
        """The sample as if no block differed from another."""
        if not (self.offsets.any() or self.left_out.any()):
            return self.sample
        frames, values = self.sample.tangent()
        points = self.sample.space.points_at(frames, values - self.offsets)
        return replace(self.sample, points=points, present=self.sample.present - self.left_out)

    def restored(self, points: Array) -> Array:
        """(V, N, size) points, each moved back to its own block."""
        space, frames = self.sample.space, self.sample.frames_at_mean()
        return space.points_at(frames, space.coordinates(frames, points) + self.offsets)


def fit_within_blocks(model: Model, sample: Sample, covariates: Covariates) -> Fit:
    """The model's fit, with a mean for each block if the rows are matched."""
    blocks = covariates.blocks
    if blocks is None or not covariates.matched:
        return model.fit(sample, covariates)
    columns = model.flat_columns(covariates)
    means = BlockMeans.of(sample, columns, blocks, robust=model.is_robust)
    compared = means.removed()
    if sample.predictor:
        of_predictor = BlockMeans.of(sample.predictor, columns, blocks, robust=False)
        compared = replace(compared, predictor=of_predictor.removed())
    fit = model.fit(compared, covariates)
    maps = dict(fit.maps)
    if corrected := maps.get("corrected"):
        maps["corrected"] = replace(corrected, values=means.restored(corrected.values))
    if weights := maps.get("weights"):  # a row without a partner is no outlier
        maps["weights"] = replace(weights, values=weights.values + means.left_out)
    return replace(fit, maps=maps)


def split_by_blocks(columns: Array, blocks: Array) -> tuple[Array, Array]:
    """The columns' span as two orthonormal bases: what varies within blocks, and what does not."""
    basis = orthonormal_basis(columns)
    means = _block_sums(basis, blocks, axis=0) / np.bincount(blocks)[blocks, None]
    _, sizes, axes = np.linalg.svd(basis - means, full_matrices=False)
    return basis @ axes[sizes >= _ROUNDING].T, basis @ axes[sizes < _ROUNDING].T


def has_block_means(columns: Array, blocks: Array) -> bool:
    """Whether these columns and an intercept give each block a mean of its own."""
    return bool(split_by_blocks(with_intercept(columns), blocks)[1].shape[1] == blocks.max() + 1)


def _block_sums(values: Array, blocks: Array, axis: int) -> Array:
    """For each row along the axis, the sum over its block."""
    order = np.argsort(blocks, kind="stable")
    sums = np.add.reduceat(values.take(order, axis), first_of_each(blocks[order]), axis)
    return sums.take(blocks, axis)


def _block_means(values: Array, weights: Array, blocks: Array) -> Array:
    """(V, N, D) weighted means of each row's block."""
    weights = weights[..., None]
    return ratio(_block_sums(weights * values, blocks, 1), _block_sums(weights, blocks, 1))


def _slopes(columns: Array, values: Array, weights: Array) -> Array:
    """(V, P, D) by weighted least squares, on (V, N, P) columns of at most unit length."""
    weighted = (weights[..., None] * columns).mT
    ridge = _RIDGE * np.eye(columns.shape[-1])
    return np.linalg.solve(weighted @ columns + ridge, weighted @ values)


def _huber_weights(residuals: Array, counted: Array) -> Array:
    distances = norms(residuals)
    median = np.ma.median(np.ma.masked_where(counted == 0, distances), axis=1).filled(0)
    cutoff = _HUBER_CUTOFF * median[:, None]
    return np.where((distances > cutoff) & (cutoff > 0), ratio(cutoff, distances), 1.0)
