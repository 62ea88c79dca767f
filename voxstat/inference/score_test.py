"""Fit once, then permute with one matrix product.

With R the null model's normalised scores and Q an orthonormal basis of the shuffled tested
columns, the statistic is ‖QᵀR‖². Q is the same at every voxel, so a block of shuffles over a
tile of voxels is a single GEMM.
"""

import numpy as np

from voxstat.arrays import Array, project_out, whiten
from voxstat.compiled import kernel
from voxstat.inference.test import Summary, Test, padded
from voxstat.models.base import Sample


class ScoreTest(Test):
    scheme = "score"

    def summarise(self, sample: Sample) -> dict[str, Array]:
        scores = self.model.scores(sample, self.hypothesis, self.covariates)
        floor = 1e-13 * np.einsum("vnd,vnd->v", scores.values, scores.values)
        residuals = project_out(scores.values, self.nuisance)
        freedom, summary = np.full(len(residuals), self.freedom), {}
        if scores.nuisance is not None:
            size = np.einsum("vnm,vnm->v", scores.nuisance, scores.nuisance)
            own = whiten(project_out(scores.nuisance, self.nuisance), floor=1e-12 * size)
            residuals, freedom = project_out(residuals, own), freedom - own.any(axis=1).sum(-1)
            partial = np.flatnonzero(freedom < self.freedom)
            summary = {"partial": partial, "own nuisance": _by_row(own[partial])}
        normalised, laws = self.normalised(residuals, floor, self.tested.shape[1], freedom)
        return summary | laws | {"scores": _by_row(normalised)}

    def shuffled(self, start: int, stop: int, width: int) -> tuple[Array, slice]:
        return padded(self.shuffled_bases(start, stop).mT, start, width)

    def shares(self, summary: Summary, shuffled: tuple[Array, slice]) -> Array:
        bases, where = shuffled
        scores, partial, of_partial = summary["scores"], summary.get("partial", ()), []
        rows, voxels = bases.reshape(-1, len(scores)), scores.shape[-1]
        product = np.empty((len(rows), voxels), dtype=np.float32)
        wanted = product.reshape(len(bases), -1, voxels)[where]
        shares = np.zeros((len(wanted), voxels), dtype=np.float32)
        # One coordinate at a time, so that its products are still in cache when they are squared.
        for coordinate in scores.swapaxes(0, 1):
            np.matmul(rows, coordinate, out=product)
            _add_squares(wanted, self.signed, shares)
            if len(partial):
                of_partial.append(wanted[..., partial])
        if len(partial):
            overlap = _multiply(bases, summary["own nuisance"])[where]
            corrected = _without_own_nuisance(np.stack(of_partial, axis=2), overlap)
            shares[:, partial] = np.copysign(corrected, shares[:, partial])
        return shares


def _by_row(values: Array) -> Array:
    """(v, n, D) as (n, D, v): one GEMM operand, whose product sums over D across voxels."""
    return np.ascontiguousarray(values.transpose(1, 2, 0), dtype=np.float32)


def _multiply(bases: Array, by_row: Array) -> Array:
    """(B, q, D, v) products of (B, q, n) bases with (n, D, v) values."""
    product = bases.reshape(-1, bases.shape[-1]) @ by_row.reshape(len(by_row), -1)
    return product.reshape(*bases.shape[:2], *by_row.shape[1:])


def _without_own_nuisance(products: Array, overlap: Array) -> Array:
    """The statistic after Q is also residualised on a voxel's own orthonormal columns U.

    R is already orthogonal to U, so only Q's Gram matrix changes, to I − (QᵀU)(QᵀU)ᵀ. With U
    the indicators of missing rows, this is exactly the statistic of the complete cases.
    """
    if products.shape[1] == 1:
        left = 1 - np.einsum("bqmv,bqmv->bv", overlap, overlap)
        return np.einsum("bqdv,bqdv->bv", products, products) / np.maximum(left, 1e-5)
    products, overlap = (np.moveaxis(part, -1, 1).astype(float) for part in (products, overlap))
    gram = (1 + 2e-6) * np.eye(products.shape[2]) - overlap @ overlap.mT
    return np.einsum("bvqd,bvqd->bv", products, np.linalg.solve(gram, products))


@kernel
def _add_squares(products: Array, signed: bool, out: Array) -> None:
    for row in range(len(out)):
        for part in range(products.shape[1]):
            for v in range(out.shape[1]):
                value = products[row, part, v]
                out[row, v] += value * (abs(value) if signed else value)
