"""Diffusion tensors and Cauchy deformation tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import TINY, Array, ratio, squared_norms
from voxstat.io.conventions.base import ImageType, ReadOptions
from voxstat.io.grid import Grid
from voxstat.io.nifti import ImageFile
from voxstat.manifolds import SPD

TENSORS = SPD(3)

UPPER = ("xx", "xy", "xz", "yy", "yz", "zz")
LOWER = ("xx", "xy", "yy", "xz", "yz", "zz")
DIAGONAL_FIRST = ("xx", "yy", "zz", "xy", "xz", "yz")  # also the packed order


def mean_diffusivity(packed: Array) -> Array:
    return (packed[..., 0] + packed[..., 1] + packed[..., 2]) / 3


def fractional_anisotropy(packed: Array) -> Array:
    deviation = packed - mean_diffusivity(packed)[..., None] * TENSORS.identity
    return np.sqrt(1.5 * ratio(squared_norms(deviation), squared_norms(packed)))


def _minors(packed: Array, shift: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """Leading principal minors of (tensor − shift·I). Off-diagonals are packed times √2."""
    xx, yy, zz = (packed[..., axis] - shift for axis in range(3))
    xy, xz, yz = (packed[..., axis] for axis in range(3, 6))
    second = xx * yy - xy * xy / 2
    return xx, second, zz * second + xy * xz * yz * 0.5**0.5 - (xx * yz * yz + yy * xz * xz) / 2


def log_determinant(packed: Array) -> Array:
    return np.log(np.maximum(_minors(packed)[2], TINY))


def below_floor(packed: Array, floor: Array | float) -> Array:
    """Where an eigenvalue is not above the floor; False where the tensor is missing."""
    first, second, third = _minors(packed, floor)
    return (first <= 0) | (second <= 0) | (third <= 0)


def raise_to_floor(packed: Array, floor: Array) -> Array:
    """Lift eigenvalues to the floor, in place. Returns where that was needed."""
    low = below_floor(packed, floor)
    if low.any():
        floors = np.broadcast_to(floor, low.shape)[low][:, None]
        packed[low] = TENSORS.apply(lambda values: np.maximum(values, floors), packed[low])
    return low


@dataclass(frozen=True, eq=False)
class Tensor(ImageType):
    family = "tensor"
    noun = "diffusion tensors"

    components: int = 6
    order: tuple[str, ...] = DIAGONAL_FIRST
    unit: float = 1.0  # in mm²/s; only `convert` needs it

    @property
    def space(self) -> SPD:
        return TENSORS

    def measures(self) -> dict[str, Callable[[Array], Array]]:
        return {"fa": fractional_anisotropy, "md": mean_diffusivity, "logdet": log_determinant}

    def _operator(self, grid: Grid) -> Array:
        packing = np.eye(6)[[DIAGONAL_FIRST.index(entry) for entry in self.order]]
        packing[:, 3:] *= np.sqrt(2)
        return packing @ TENSORS.congruence_operator(grid.rotation(self.frame))

    def to_world(self, values: Array, grid: Grid) -> Array:
        return values @ self._operator(grid)

    def from_world(self, world: Array, grid: Grid) -> Array:
        return world @ np.linalg.inv(self._operator(grid))

    def rotated(self, points: Array, rotation: Array) -> Array:
        return points @ TENSORS.congruence_operator(rotation)


@dataclass(frozen=True, eq=False)
class DipyTensor(Tensor):
    """DIPY writes the upper order in 4D files, and NIfTI's lower order in 5D ones."""

    def matched(self, image: ImageFile, options: ReadOptions) -> Self:
        five_d = len(image.trailing) > 1 and image.trailing[0] == 1
        layout = replace(
            self, order=LOWER if five_d else UPPER, five_d=five_d, intent=1005 * five_d
        )
        return ImageType.matched(layout, image, options)


@dataclass(frozen=True, eq=False)
class DeformationTensor(Tensor):
    family = "cdt"
    noun = "Cauchy deformation tensors"

    @property
    def origin(self) -> Array:
        return TENSORS.identity

    def measures(self) -> dict[str, Callable[[Array], Array]]:
        return {"logdet": log_determinant, "fa": fractional_anisotropy}


CDT = DeformationTensor("cdt")
