"""Fit once, then shuffle with one matrix product.

With R the null model's normalised scores and Q an orthonormal basis of the shuffled tested
columns, the statistic is ‖QᵀR‖². Q is the same at every voxel, so a chunk of shuffles over a
tile of voxels is a single product.
"""

from typing import Any, Self

import numpy as np

from voxstat.arrays import Array
from voxstat.compiled import kernel
from voxstat.errors import InputError
from voxstat.inference.procedure import Procedure
from voxstat.inference.residuals import NullResiduals, null_residuals
from voxstat.inference.schemes.base import ResidualTest, Summary, padded, row_permutations
from voxstat.models.base import Model
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel


class ScoreTest(ResidualTest):
    scheme = "score"

    def summarise(self, sample: Sample) -> dict[str, Array]:
        residuals = null_residuals(self.scores(sample), self.nuisance)
        values, summary = self.describe(residuals)
        return summary | {"scores": by_row(values)}

    def describe(self, residuals: NullResiduals) -> tuple[Array, dict[str, Array]]:
        """The normalised (v, n, D) scores, and the rest of their summary."""
        values, summary = self.normalised(
            residuals.values, residuals.rounding, self.tested.shape[1], residuals.freedom
        )
        if residuals.own_nuisance is not None:
            summary["partial"] = np.flatnonzero(residuals.freedom < self.freedom)
            summary["own nuisance"] = by_row(residuals.own_nuisance[summary["partial"]])
        return values, summary

    def usual_statistic(self, summary: Summary) -> Array:
        """The unshuffled ‖QᵀR‖², for tests that report it but shuffle something else."""
        return ScoreTest.explained(self, summary, ScoreTest.shuffled(self, 0, 1, 1))[0]

    def shuffled(self, start: int, stop: int, width: int) -> tuple[Array, slice]:
        return padded(self.shuffled_bases(start, stop).mT, start, width)

    def explained(self, summary: Summary, shuffled: tuple[Array, slice]) -> Array:
        bases, where = shuffled
        scores = summary["scores"]
        rows, _, voxels = scores.shape
        partial = summary.get("partial", ())  # the voxels with nuisance columns of their own
        all_columns = bases.reshape(-1, rows)
        product = np.empty((len(all_columns), voxels), dtype=np.float32)
        wanted = product.reshape(len(bases), -1, voxels)[where]
        explained = np.zeros((len(wanted), voxels), dtype=np.float32)
        partial_products = []
        # One coordinate at a time, so that its products are still in cache when they are squared.
        for coordinate in scores.swapaxes(0, 1):
            np.matmul(all_columns, coordinate, out=product)
            _add_squares(wanted, self.signed, explained)
            if len(partial):
                partial_products.append(wanted[..., partial])
        if len(partial):
            overlap = _multiply(bases, summary["own nuisance"])[where]
            corrected = _without_own_nuisance(np.stack(partial_products, axis=2), overlap)
            explained[:, partial] = np.copysign(corrected, explained[:, partial])
        return explained


class PermutationTest(ScoreTest):
    @classmethod
    def check(cls, null: NullModel, model: Model, asked: Procedure, obstacle: str) -> None:
        if obstacle:
            raise InputError(
                f"--shuffle permute cannot test '{null.label}': {obstacle}. Leave the option out, "
                "and signs are flipped."
            )

    @classmethod
    def planned(cls, null: NullModel, asked: Procedure, **fields: Any) -> Self:
        shuffles = row_permutations(fields["tested"], null.blocks, asked)
        return cls(null=null, **fields, shuffles=shuffles)


def by_row(values: Array) -> Array:
    """(v, n, D) as float32 (n, D, v), so that a product runs along the voxels."""
    return np.ascontiguousarray(values.transpose(1, 2, 0), dtype=np.float32)


def _multiply(bases: Array, values: Array) -> Array:
    """(B, q, D, v) products of (B, q, n) bases with (n, D, v) values."""
    product = bases.reshape(-1, bases.shape[-1]) @ values.reshape(len(values), -1)
    return product.reshape(*bases.shape[:2], *values.shape[1:])


def _without_own_nuisance(products: Array, overlap: Array) -> Array:
    """The statistic after Q is also residualised on a voxel's own orthonormal columns U.

    R is already orthogonal to U, so only Q's Gram matrix changes, to I − (QᵀU)(QᵀU)ᵀ. With U
    the indicators of missing rows, this is exactly the statistic of the complete cases.
    """
    columns = products.shape[1]
    if columns == 1:
        left = 1 - np.einsum("bqmv,bqmv->bv", overlap, overlap)
        return np.einsum("bqdv,bqdv->bv", products, products) / np.maximum(left, 1e-5)
    products = np.moveaxis(products, -1, 1).astype(float)
    overlap = np.moveaxis(overlap, -1, 1).astype(float)
    gram = (1 + 2e-6) * np.eye(columns) - overlap @ overlap.mT
    return np.einsum("bvqd,bvqd->bv", products, np.linalg.solve(gram, products))


@kernel
def _add_squares(products: Array, signed: bool, out: Array) -> None:
    for shuffle in range(len(out)):
        for column in range(products.shape[1]):
            for v in range(out.shape[1]):
                value = products[shuffle, column, v]
                out[shuffle, v] += value * (abs(value) if signed else value)
