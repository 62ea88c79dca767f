"""Diffusion tensors and Cauchy deformation tensors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from voxstat.arrays import TINY, Array, norms, ratio, squared_norms, unit
from voxstat.compiled import inlined, kernel
from voxstat.errors import listing
from voxstat.io.conventions.base import IMPLAUSIBLY_LARGE, Faults, ImageType, Points, ReadOptions
from voxstat.io.formats.base import Intent
from voxstat.io.grid import Grid
from voxstat.io.images import ImageFile, Volume
from voxstat.manifolds import SPD
from voxstat.messages import Log
from voxstat.models.data import Sample
from voxstat.models.fitted import Map

TENSORS = SPD(3)

UPPER = ("xx", "xy", "xz", "yy", "yz", "zz")
LOWER = ("xx", "xy", "yy", "xz", "yz", "zz")
DIAGONAL_FIRST = ("xx", "yy", "zz", "xy", "xz", "yz")  # also the packed order
KINDS_OF_CHANGE = ("size", "shape", "orientation")
_NO_CHANGE = 1e-10  # a shorter step, such as a slope that a penalty zeroed, is all rounding
# Fractions of tensors that are not positive definite. Noise makes some; a wrong order, most.
_INVALID_IN_WRONG_ORDER = 0.5
_INVALID_IN_RIGHT_ORDER = 0.25
_LEAST_FA_OF_WHITE_MATTER = 0.2  # as in TBSS


def mean_diffusivity(packed: Array) -> Array:
    return (packed[..., 0] + packed[..., 1] + packed[..., 2]) / 3


def without_trace(packed: Array) -> Array:
    return packed - mean_diffusivity(packed)[..., None] * TENSORS.identity


def dyads(vectors: Array) -> Array:
    """The packed v vᵀ of (v, 3) vectors, NaN where they are missing."""
    x, y, z = vectors.T
    off_diagonal = np.sqrt(2) * np.array([x * y, x * z, y * z])
    return np.column_stack([x * x, y * y, z * z, *off_diagonal])


def fractional_anisotropy(packed: Array) -> Array:
    out = np.empty(packed.shape[:-1])
    _anisotropies(_as_rows(packed), out.reshape(-1))
    return out


def _as_rows(packed: Array) -> Array:
    return np.require(packed, float, ["C", "W"]).reshape(-1, 6)


@kernel
def _anisotropies(packed: Array, out: Array) -> None:
    for at in range(len(out)):
        xx, yy, zz = packed[at, 0], packed[at, 1], packed[at, 2]
        mean = (xx + yy + zz) / 3
        off_diagonal = packed[at, 3] ** 2 + packed[at, 4] ** 2 + packed[at, 5] ** 2
        deviation = (xx - mean) ** 2 + (yy - mean) ** 2 + (zz - mean) ** 2 + off_diagonal
        total = deviation + 3 * mean**2
        out[at] = 0.0 if total == 0 else np.sqrt(1.5 * deviation / total)


def axial_diffusivity(packed: Array) -> Array:
    """The largest eigenvalue, by the trigonometric solution of the characteristic cubic."""
    radius = np.sqrt(2 / 3 * squared_norms(without_trace(packed)))
    return mean_diffusivity(packed) + radius * np.cos(np.arccos(anisotropy_mode(packed)) / 3)


def radial_diffusivity(packed: Array) -> Array:
    return (3 * mean_diffusivity(packed) - axial_diffusivity(packed)) / 2


def anisotropy_mode(packed: Array) -> Array:
    """From −1 for a disc to 1 for a cigar, as dtifit's MO; 0 for a sphere."""
    return np.clip(3 * np.sqrt(6) * _determinant(unit(without_trace(packed))), -1, 1)


def _minors_of(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> tuple[Any, Any, Any]:
    """The leading principal minors, from packed entries: those off the diagonal are times √2."""
    second = xx * yy - xy * xy / 2
    third = zz * second + xy * xz * yz * 0.5**0.5 - (xx * yz * yz + yy * xz * xz) / 2
    return xx, second, third


_compiled_minors = inlined(_minors_of)


def _determinant(packed: Array) -> Array:
    return _minors_of(*np.moveaxis(packed, -1, 0))[2]


def log_determinant(packed: Array) -> Array:
    return np.log(np.maximum(_determinant(packed), TINY))


def below_floor(packed: Array, floor: Array | float) -> Array:
    """Where an eigenvalue is not above the floor; False where the tensor is missing."""
    out = np.empty(packed.shape[:-1], dtype=bool)
    floors = np.array(np.broadcast_to(floor, out.shape), dtype=float, order="C")
    _fails_sylvester(_as_rows(packed), floors.reshape(-1), out.reshape(-1))
    return out


@kernel
def _fails_sylvester(packed: Array, floors: Array, out: Array) -> None:
    """His criterion is much faster than finding the eigenvalues."""
    for at in range(len(out)):
        floor = floors[at]
        xx, yy, zz = packed[at, 0] - floor, packed[at, 1] - floor, packed[at, 2] - floor
        first, second, third = _compiled_minors(
            xx, yy, zz, packed[at, 3], packed[at, 4], packed[at, 5]
        )
        out[at] = (first <= 0) | (second <= 0) | (third <= 0)


def raise_to_floor(packed: Array, floor: Array) -> Array:
    """Lift eigenvalues to the floor, in place. Returns where that was needed."""
    low = below_floor(packed, floor)
    if low.any():
        floors = np.broadcast_to(floor, low.shape)[low][:, None]
        packed[low] = TENSORS.apply(lambda values: np.maximum(values, floors), packed[low])
    return low


def repair_tensors(tensors: Array, eig_floor: float, log: Log) -> None:
    """Raise one image's eigenvalues, in place, to a fraction of its median mean diffusivity."""
    floor = eig_floor * np.median(np.abs(mean_diffusivity(tensors)))
    if count := raise_to_floor(tensors, floor).sum():
        log.warn(
            f"Repaired {count:,} of {len(tensors):,} tensors by raising their eigenvalues "
            f"to {floor:.3g}."
        )


def _fraction_invalid(tensors: Array) -> float:
    present = np.isfinite(tensors[:, 0]).sum()
    return float(below_floor(tensors, 0.0).sum() / max(present, 1))


def _log_eigenvalues(packed: Array) -> Array:
    return np.log(np.sort(np.abs(TENSORS.eigh(packed)[0]), axis=-1))


def change_fractions(start: Array, ends: Array) -> Array:
    """(3, V) fractions of the mean squared distance from `start` to the (V, K, 6) `ends`.

    Size is the change of determinant, shape the rest of the change of the sorted eigenvalues, and
    orientation what no change of eigenvalues explains. A finite step keeps this stable at a round
    start, where any change is one of shape because there is no orientation to turn.
    Without a change, all three are 0.
    """
    gaps = _log_eigenvalues(ends) - _log_eigenvalues(start[:, None])
    total = squared_norms(TENSORS.coordinates(TENSORS.frames(start), ends)).mean(1)
    # Scaling moves the log eigenvalues along (1, 1, 1)/√3, so size is the part along that.
    size = (gaps.sum(-1) ** 2 / 3).mean(1)
    eigenvalues = squared_norms(gaps).mean(1)
    parts = np.maximum([size, eigenvalues - size, total - eigenvalues], 0)
    return ratio(parts, parts.sum(0)) * (total > _NO_CHANGE**2)


def _median_present(values: Array) -> Array:
    """Row medians that skip NaN, several times faster than nanmedian."""
    ordered = np.sort(values, axis=1)
    count = np.maximum(np.isfinite(values).sum(1), 1)
    rows = np.arange(len(values))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2


class OnTensors(ImageType):
    """What all types have in common whose points are positive definite tensors."""

    repair_words = "eigenvalues raised to the floor"
    filter_options = ("intrinsic", "eig_floor")

    @property
    def space(self) -> SPD:
        return TENSORS

    def kinds_of_change(self, start: Array, ends: Array) -> dict[str, Array]:
        return dict(zip(KINDS_OF_CHANGE, change_fractions(start, ends), strict=True))

    def background(self, sample: Sample, base: Array) -> Map:
        total = (fractional_anisotropy(sample.points) * sample.present).sum(1)
        return Map(total / sample.present.sum(1), f"Mean FA of the {self.stored_as.noun}")

    def glyphs(self, points: Array) -> Array:
        return TENSORS.unpack(points)

    def faults(self, points: Array, eig_floor: float) -> Faults:
        tensors = points.astype(float, order="C")
        sizes = mean_diffusivity(tensors)
        typical = _median_present(sizes)
        floors = eig_floor * typical
        return Faults(
            floors=floors,
            unusable=typical <= 0,
            repaired=below_floor(tensors, floors[:, None]),
            large=sizes > IMPLAUSIBLY_LARGE * typical[:, None],
        )

    def repair(self, points: Array, floor: Array) -> None:
        raise_to_floor(points, floor)

    def repair_image(self, points: Array, eig_floor: float, log: Log) -> None:
        repair_tensors(points, eig_floor, log)


@dataclass(frozen=True, eq=False)
class Tensor(OnTensors):
    family = "tensor"
    noun = "diffusion tensors"
    largest_size_ratio: ClassVar[float | None] = 5.0
    usual_measures: ClassVar[tuple[str, ...]] = ("fa", "md", "logdet")
    tabulated_measures: ClassVar[tuple[str, ...]] = ("fa", "md", "rd", "ad")
    converts_to: ClassVar[tuple[str, ...]] = ("fa", "md", "rd", "ad", "mode")
    convert_options: ClassVar[tuple[str, ...]] = ("eig_floor",)
    # Noise gives measured tensors negative eigenvalues, and they still mean something.
    may_be_indefinite: ClassVar[bool] = True
    holds_diffusivities: ClassVar[bool] = True
    has_axes = True
    has_fibres: ClassVar[bool] = True
    anisotropy: ClassVar[str] = "fa"

    components: int = 6
    order: tuple[str, ...] = DIAGONAL_FIRST

    @property
    def component_files(self) -> dict[str, int]:
        return dict.fromkeys(self.order, 1)

    def measures(self) -> dict[str, Callable[[Array], Array]]:
        return {
            "fa": fractional_anisotropy,
            "md": mean_diffusivity,
            "rd": radial_diffusivity,
            "ad": axial_diffusivity,
            "mode": anisotropy_mode,
            "logdet": log_determinant,
        }

    def implausibility(
        self, points: Points, volume: Volume, index: Array, types: Mapping[str, ImageType]
    ) -> str | None:
        invalid = _fraction_invalid(points.values)
        if invalid <= _INVALID_IN_WRONG_ORDER:
            return None
        fitting = [
            other.name
            for other in types.values()
            if other.family == Tensor.family
            and _fraction_invalid(other.read_world(volume, index)) < _INVALID_IN_RIGHT_ORDER
        ]
        remedy = "No component order fits; check that it holds tensors, and --mask any noise."
        if fitting:
            remedy = f"The component order of {listing(fitting)} fits; use its writer's type."
        return (
            f"read as {self.name}, {invalid:.0%} of the tensors are not positive definite. {remedy}"
        )

    def fibre_tensors(self, world: Array) -> Array:
        return without_trace(world) / norms(world)[:, None]

    def _operator(self, grid: Grid) -> Array:
        """From the file's entries to packed ones in world axes, acting on rows."""
        packing = np.eye(6)[[DIAGONAL_FIRST.index(entry) for entry in self.order]]
        packing[:, 3:] *= np.sqrt(2)
        return packing @ TENSORS.congruence_operator(grid.rotation(self.frame))

    def to_world(self, values: Array, grid: Grid) -> Array:
        return values @ self._operator(grid)

    def from_world(self, world: Array, grid: Grid) -> Array:
        return world @ np.linalg.inv(self._operator(grid))

    def rotated(self, points: Array, rotations: Array) -> Array:
        return TENSORS.congruence(rotations, points)

    def white_matter(self, world: Array) -> Array | None:
        return fractional_anisotropy(world) > _LEAST_FA_OF_WHITE_MATTER if self.has_fibres else None


@dataclass(frozen=True, eq=False)
class DipyTensor(Tensor):
    """DIPY writes the upper order in 4D files, and NIfTI's lower order in 5D ones."""

    def matched(self, image: ImageFile, options: ReadOptions) -> Self:
        if len(image.trailing) > 1 and image.trailing[0] == 1:
            layout = replace(self, order=LOWER, five_d=True, intent=Intent.SYMMETRIC_MATRIX)
        else:
            layout = replace(self, order=UPPER, five_d=False, intent=Intent.NONE)
        return ImageType.matched(layout, image, options)


@dataclass(frozen=True, eq=False)
class DeformationTensor(Tensor):
    family = "cdt"
    noun = "Cauchy deformation tensors"
    largest_size_ratio = None  # they have no units
    usual_measures = ("logdet", "fa")
    signed_measures = tabulated_measures = ("logdet",)
    converts_to = ("logdet", "fa")
    convert_options = ()
    may_be_indefinite = False
    holds_diffusivities = False
    has_fibres = False
    anisotropy = ""
    may_hold_fill = False  # where nothing moves, all are equal

    @property
    def origin(self) -> Array:
        return TENSORS.identity

    def measures(self) -> dict[str, Callable[[Array], Array]]:
        return {"logdet": log_determinant, "fa": fractional_anisotropy}


CDT = DeformationTensor("cdt")
