"""The interface between a statistic and the permutation loop."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from voxstat.arrays import Array, orthonormal_basis, project_out, ratio, whiten
from voxstat.inference.normal_scores import tabulate_laws, to_z
from voxstat.inference.shuffles import Shuffles
from voxstat.models.base import Covariates, Hypothesis, Model, Sample

Summary = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Test(ABC):
    """One hypothesis, tested by shuffling. Every statistic is a share of the scores' variance."""

    __test__ = False
    scheme: ClassVar[str]  # its name in run.json
    most_at_once: ClassVar[int] = 128

    hypothesis: Hypothesis
    model: Model
    covariates: Covariates
    tested: Array  # (n, q) orthonormal, orthogonal to the nuisance
    nuisance: Array  # (n, r) orthonormal
    shuffles: Shuffles
    statistic: str
    scalar: bool
    alternative: str

    @property
    def signed(self) -> bool:
        return self.scalar and self.tested.shape[1] == 1 and self.statistic != "cramer"

    @property
    def freedom(self) -> int:
        """Degrees of freedom of the null model's residuals."""
        return int(self.nuisance.shape[0] - self.nuisance.shape[1])

    @property
    def statistic_name(self) -> str:
        if self.statistic == "cramer":
            return "Cramér's statistic"
        if self.scalar:
            return "t" if self.signed else "F"
        return "Pillai's trace" if self.statistic == "pillai" else "pseudo-F"

    @abstractmethod
    def summarise(self, sample: Sample) -> dict[str, Array]:
        """What every shuffle needs from these voxels."""

    @abstractmethod
    def shuffled(self, start: int, stop: int, width: int) -> Any:
        """What every voxel needs from these shuffles.

        Shuffle k takes place k mod `width` of a product of fixed shape, so its rounding does not
        depend on how many shuffles were asked for.
        """

    @abstractmethod
    def shares(self, summary: Summary, shuffled: Any) -> Array:
        """(B, v) float32 statistics."""

    def write_z(self, summary: Summary, shares: Array, out: Array, start: int) -> None:
        to_z(shares, summary["laws"], summary["law"], self.signed, out, start)

    def reported(self, summary: Summary, shares: Array) -> Array:
        """The observed shares on the scale that users know."""
        if self.statistic == "pillai" and not self.scalar:
            return shares
        share, columns = np.clip(np.abs(shares.astype(float)), 0, 1 - 1e-7), summary["columns"]
        f = share / (1 - share) * (summary["freedom"] - columns) / columns
        return np.sign(shares) * np.sqrt(f) if self.signed else f

    def shuffled_bases(self, start: int, stop: int) -> Array:
        """(B, n, q) orthonormal bases of the shuffled columns, residualised once more."""
        columns = project_out(self.shuffles.apply(self.tested, start, stop), self.nuisance)
        if columns.shape[-1] > 1:
            return whiten(columns, floor=1e-10)
        squared = np.sum(columns**2, axis=1, keepdims=True)
        return ratio(columns, np.sqrt(squared) * (squared > 1e-10))

    def most_dimensions(self, columns: int) -> int:
        """The principal components that Pillai's trace uses where no row is missing."""
        return int(_most_dimensions(columns, self.freedom))

    def normalised(
        self, residuals: Array, floor: Array, columns: Array | int, freedom: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Scores whitened (Pillai) or of unit norm (pseudo-F), and each voxel's law."""
        columns = np.maximum(np.broadcast_to(columns, freedom.shape), 1)
        if self.statistic == "pillai":
            most = _most_dimensions(columns, freedom)
            scores = whiten(residuals, most.max(), floor)
            if most.min() < scores.shape[-1]:
                scores *= np.arange(scores.shape[-1]) < most[:, None, None]
            dims = np.maximum(scores.any(axis=1).sum(-1), 1)
            top = np.minimum(dims, columns)
            laws = tabulate_laws(
                top, dims * columns / 2, np.maximum(top * freedom - dims * columns, 1) / 2
            )
        else:
            scatter = residuals.mT @ residuals
            total = np.einsum("vii->v", scatter)
            scores = ratio(residuals, (np.sqrt(total) * (total > floor))[:, None, None])
            dims = effective_dimension(ratio(total**2, np.einsum("vij,vij->v", scatter, scatter)))
            rest = np.maximum(freedom - columns, 1)
            laws = tabulate_laws(np.ones(len(dims)), dims * columns / 2, dims * rest / 2)
        return scores, laws | {"freedom": freedom, "columns": np.asarray(columns)}


def _most_dimensions(columns: Array | int, freedom: Array | int) -> Array:
    """Whitening as many dimensions as there are degrees of freedom would leave no test."""
    return np.maximum(1, np.subtract(freedom, columns) // 2)


def effective_dimension(estimate: Array) -> Array:
    """Rounded to eighths of a doubling, so that voxels can share their z tables."""
    return 2 ** (np.round(8 * np.log2(np.clip(estimate, 1, 1e6))) / 8)


def residual_basis(tested: Array, nuisance: Array) -> Array:
    """An orthonormal basis of what the tested columns add. One column keeps its sign."""
    left = project_out(tested / np.linalg.norm(tested, axis=0).clip(1e-300), nuisance)
    left = left[:, np.linalg.norm(left, axis=0) > 1e-7]
    basis = orthonormal_basis(left)
    return left[:, :1] / np.linalg.norm(left[:, 0]) if basis.shape[1] == 1 else basis


def padded(rows: Array, start: int, width: int) -> tuple[Array, slice]:
    """(B, …) rows placed in a float32 block of `width`, and where they are."""
    where = slice(start % width, start % width + len(rows))
    block = np.zeros((width, *rows.shape[1:]), dtype=np.float32)
    block[where] = rows
    return block, where
