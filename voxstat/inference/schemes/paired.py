"""Tests of one image against another, where the tested columns differ from voxel to voxel.

Residuals are not exchangeable, and permuting them inflates the errors of CCA (Winkler et al.
2020). Both sides are therefore taken to Theil's basis of the residual space, which has one
exchangeable row for each degree of freedom, and the rows of one side are permuted there.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from voxstat.arrays import MOST_MATRIX_VALUES, Array, whiten
from voxstat.errors import InputError
from voxstat.inference.procedure import Procedure
from voxstat.inference.residuals import sums_of_squares
from voxstat.inference.schemes.base import ResidualTest, Summary, row_permutations
from voxstat.inference.schemes.cross_products import in_lanes, squared_cross_products
from voxstat.inference.shuffles import Permutations
from voxstat.models.base import Model
from voxstat.models.data import Sample
from voxstat.models.fitted import Reduction
from voxstat.models.null_model import NullModel
from voxstat.models.scoring import most_partner_dimensions

ROUNDING = 1e-13  # of a sum of squares, relative to the one it was left from


def theil_basis(nuisance: Array) -> tuple[Array, Array]:
    """The rows kept, and the (n, n − r) residual basis closest to selecting them.

    `nuisance` has r orthonormal columns. The r rows that determine them best are dropped.
    """
    from scipy.linalg import qr  # slow to import

    rows, rank = nuisance.shape
    _, pivots = qr(nuisance.T, pivoting=True, mode="r")
    kept = np.sort(pivots[rank:])
    # The kept columns of the matrix that makes residuals, and the orthonormal ones nearest them.
    selected = np.eye(rows)[:, kept] - nuisance @ nuisance[kept].T
    left, _, right = np.linalg.svd(selected, full_matrices=False)
    return kept, left @ right


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedTest(ResidualTest):
    scheme = "paired"

    shuffles: Permutations
    basis: Array  # Theil's

    @classmethod
    def check(cls, null: NullModel, model: Model, asked: Procedure, obstacle: str) -> None:
        opening = f"The image term '{null.label}' is tested by permuting"
        if obstacle:
            raise InputError(
                f"{opening}, but {obstacle}. Keep one row for each subject; or, with three or more "
                "visits each, give the subjects to --blocks."
            )
        if asked.shuffle == "flip":
            raise InputError(f"{opening}; drop --shuffle flip.")
        most = math.isqrt(MOST_MATRIX_VALUES)  # Theil's basis is rows × rows
        if len(null.rows) > most:
            raise InputError(
                f"The image term '{null.label}' can be tested on at most {most:,} rows, and there "
                f"are {len(null.rows):,}. Use fewer, or fit with --permutations 0."
            )

    @classmethod
    def planned(cls, null: NullModel, asked: Procedure, **fields: Any) -> Self:
        kept, basis = theil_basis(fields["nuisance"])
        shuffles = row_permutations(kept, null.blocks[kept], asked)
        return cls(null=null, **fields, shuffles=shuffles, basis=basis)

    @property
    def spread_remedy(self) -> str:
        return "Give the groups or sites that differ in noise to --strata; see scans.tsv."

    def reductions(self, pilot: Sample) -> list[Reduction]:
        partner = self.scores(pilot).partner
        assert partner is not None
        dimensions = partner.shape[-1]
        kept = min(dimensions, most_partner_dimensions(self.freedom))
        reductions = self.response_reductions(kept)
        if kept < dimensions:
            reductions.append(Reduction("predictor", kept, dimensions))
        return reductions

    def summarise(self, sample: Sample) -> dict[str, Array]:
        scores = self.scores(sample)
        assert scores.partner is not None
        partner = whiten(self.basis.T @ scores.partner, most_partner_dimensions(self.freedom))
        values, summary = self.normalised(
            self.basis.T @ scores.values,
            rounding=ROUNDING * sums_of_squares(scores.values),
            columns=partner.any(axis=1).sum(-1),
            freedom=np.full(len(partner), self.freedom),
        )
        return summary | {"scores": in_lanes(values), "partner": in_lanes(partner)}

    def shuffled(self, start: int, stop: int, width: int) -> Array:
        return self.shuffles.orders(start, stop)

    def explained(self, summary: Summary, shuffled: Array) -> Array:
        voxels = len(summary["freedom"])
        return squared_cross_products(summary["scores"], summary["partner"], shuffled, voxels)
