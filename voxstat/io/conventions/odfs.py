"""ODFs, analysed as square-root densities on a unit sphere (Kim's thesis, 2.4.2).

World values and points are coefficients in MRtrix3's orthonormal basis.
"""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from voxstat.arrays import Array, norms, ratio, squared_norms, unit
from voxstat.errors import InputError
from voxstat.io.conventions.base import FilterOptions, ImageType, Points, ReadOptions
from voxstat.io.conventions.sidecars import Sidecar
from voxstat.io.conventions.tensors import below_floor, dyads, mean_diffusivity
from voxstat.io.grid import Grid
from voxstat.io.images import Volume
from voxstat.manifolds import Sphere
from voxstat.manifolds.rotations import QUARTER_TURN_ABOUT_X, rotated_harmonics
from voxstat.mixtures import Mixture
from voxstat.models.data import Sample
from voxstat.models.fitted import Map


class Basis(NamedTuple):
    """A basis of spherical harmonics, as DIPY names it."""

    name: str
    legacy: bool


MRTRIX = Basis("tournier07", legacy=False)
_SIDECAR_BASES = {"mrtrix3": MRTRIX, "descoteaux": Basis("descoteaux07", legacy=True)}
MOST_ORDER = 16
NEGLIGIBLE_LOBE = 1e-3  # of the peak amplitude
_CHUNK = 2048  # voxels whose amplitudes are held at once
# The root of an ODF of order 4 needs order 8 to give the ODF back within 0.1%.
_LEAST_FILTER_ORDER = 8
_WORST_SAMPLING_CONDITION = 5
# How far from 1 the length of a direction, and of a square root, may be.
_DIRECTION_TOLERANCE = 0.01
_ROOT_TOLERANCE = 0.02
# Six volumes are tensors if, of enough voxels, most have no eigenvalue far below their mean.
_FEWEST_TENSORS = 100
_TENSOR_MAJORITY = 0.8
_LEAST_EIGENVALUE = 0.15


def coefficient_count(order: int) -> int:
    return (order + 1) * (order + 2) // 2


_ORDERS = {coefficient_count(order): order for order in range(2, MOST_ORDER + 1, 2)}


def harmonics(directions: Array, order: int, basis: Basis = MRTRIX) -> Array:
    """(directions, coefficients) values of the basis functions."""
    from dipy.core.geometry import cart2sphere
    from dipy.reconst.shm import sph_harm_lookup

    _, polar, azimuth = cart2sphere(*directions.T)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)  # files in legacy bases remain
        return sph_harm_lookup[basis.name](order, polar, azimuth, legacy=basis.legacy)[0]


@functools.cache
def _samples() -> Array:
    from dipy.data import default_sphere

    return np.array(default_sphere.vertices)


@functools.cache
def _to_amplitudes(order: int) -> Array:
    """The matrix from coefficients to amplitudes on the samples."""
    return harmonics(_samples(), order).T.copy()


@functools.cache
def _to_coefficients(order: int) -> Array:
    """The matrix from amplitudes on the samples to their least-squares coefficients."""
    return np.linalg.pinv(harmonics(_samples(), order)).T.copy()


@functools.cache
def _to_quadratic_form() -> Array:
    """The matrix from the five coefficients of order 2 to the packed A of the same uᵀAu."""
    return _to_amplitudes(2)[1:] @ np.linalg.pinv(dyads(_samples())).T


@functools.lru_cache(maxsize=64)
def _change_of_basis(order: int, basis: Basis, rotation: tuple[float, ...]) -> Array:
    """From coefficients in `basis`, in the frame whose axes are the rotation's columns."""
    local = harmonics(_samples() @ np.reshape(rotation, (3, 3)), order, basis)
    return local.T @ _to_coefficients(order)


def amplitudes(coefficients: Array, directions: Array) -> Array:
    return coefficients @ harmonics(directions, _ORDERS[coefficients.shape[-1]]).T


def _product(first: Array, second: Array, order: int) -> Array:
    """Coefficients, up to `order`, of the product of two functions."""
    first, second = np.broadcast_arrays(first, second)
    sample = _to_amplitudes(_ORDERS[first.shape[-1]])
    fit = _to_coefficients(order)
    left = first.reshape(-1, len(sample))
    right = second.reshape(-1, len(sample))
    out = np.empty((len(left), fit.shape[1]))
    for start in range(0, len(left), _CHUNK):
        part = slice(start, start + _CHUNK)
        out[part] = ((left[part] @ sample) * (right[part] @ sample)) @ fit
    return out.reshape(*first.shape[:-1], -1)


def with_order(coefficients: Array, order: int) -> Array:
    """Cut off, or padded with zeros."""
    count = coefficient_count(order)
    return np.pad(coefficients[:, :count], [(0, 0), (0, max(count - coefficients.shape[1], 0))])


def gaussian_odfs(mixtures: Mixture, order: int) -> Array:
    """Solid-angle ODFs of (v, K) zero-mean mixtures: Σ w / (4π √det D (uᵀD⁻¹u)^(3/2))."""
    products = np.einsum("si,sj->ijs", _samples(), _samples()).reshape(9, -1)
    out = np.empty((len(mixtures.weights), coefficient_count(order)))
    for start in range(0, len(out), _CHUNK):
        part = mixtures[start : start + _CHUNK]
        forms = np.linalg.inv(part.covariances).reshape(*part.weights.shape, 9) @ products
        heights = part.weights / (4 * np.pi * np.sqrt(np.linalg.det(part.covariances)))
        values = np.einsum("vk,vks->vs", heights, 1 / (forms * np.sqrt(forms)))
        out[start : start + _CHUNK] = values @ _to_coefficients(order)
    return out


def anisotropy(coefficients: Array) -> Array:
    """GFA: the function's standard deviation over its root mean square."""
    return np.sqrt(ratio(squared_norms(coefficients[..., 1:]), squared_norms(coefficients)))


def densities(roots: Array) -> Array:
    return _product(roots, roots, min(2 * _ORDERS[roots.shape[-1]], MOST_ORDER))


def density_anisotropy(roots: Array) -> Array:
    return anisotropy(densities(roots))


def square_roots(world: Array, order: int) -> Points:
    """Of densities, with negative lobes clipped. One without a positive integral is missing."""
    sample = _to_amplitudes(_ORDERS[world.shape[1]])
    fit = _to_coefficients(order)
    roots = np.full((len(world), fit.shape[1]), np.nan)
    clipped = np.zeros(len(world), bool)
    usable = np.flatnonzero(world[:, 0] > 0)
    for start in range(0, len(usable), _CHUNK):
        part = usable[start : start + _CHUNK]
        values = world[part] @ sample
        clipped[part] = values.min(1) < -NEGLIGIBLE_LOBE * values.max(1)
        np.maximum(values, 0, out=values)
        np.sqrt(values, out=values)
        roots[part] = unit(values @ fit)
    return Points(roots, repaired=clipped)


def read_directions(path: Path) -> Array:
    """Unit vectors from rows of x y z, or of MRtrix3's azimuth and inclination in radians."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        with warnings.catch_warnings(action="ignore"):  # an empty file is refused below
            rows = np.loadtxt(text.replace(",", " ").splitlines(), ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the directions in {path}: {error}") from None
    if len(rows) == 3 and rows.shape[1] > 3:
        rows = rows.T  # as in FSL's bvecs
    if rows.shape[1] == 2 and np.abs(rows).max() <= 2.001 * np.pi:
        azimuth, polar = rows.T
        ring = np.sin(polar)
        rows = np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)])
    if rows.shape[1] != 3 or not np.all(np.abs(norms(rows) - 1) < _DIRECTION_TOLERANCE):
        raise InputError(f"{path} must hold a unit vector, or two angles in radians, on each line.")
    return unit(rows)


def read_options(
    odf_order: int, directions: str | Path | None, keep_zeros: bool = False
) -> ReadOptions:
    if odf_order % 2:
        raise InputError(f"--odf-order must be even, not {odf_order}.")
    vectors = read_directions(Path(directions)) if directions else None
    return ReadOptions(odf_order, vectors, keep_zeros)


def _are_tensors(tensors: Array) -> bool:
    tensors = tensors[np.isfinite(tensors).all(1)]
    if len(tensors) < _FEWEST_TENSORS:
        return False
    proper = ~below_floor(tensors, _LEAST_EIGENVALUE * np.abs(mean_diffusivity(tensors)))
    return bool(proper.mean() > _TENSOR_MAJORITY)


@dataclass(frozen=True, eq=False)
class Odf(ImageType):
    family = "odf"
    noun = "square-root ODFs"
    repair_words = "negative ODF lobes clipped"
    usual_measures = tabulated_measures = ("gfa",)
    converts_to = ("gfa",)
    has_axes = True
    has_fibres = True
    follows_fibres_in_warps = True  # which comes nearer to how MRtrix3 moves each lobe
    anisotropy = "gfa"
    filter_options: ClassVar[tuple[str, ...]] = ("intrinsic", "odf_order")

    basis: Basis = MRTRIX

    @property
    def space(self) -> Sphere:
        return Sphere(coefficient_count(self.options.odf_order) - 1)

    @property
    def order(self) -> int:
        """Of the world values."""
        return _ORDERS[self.components]

    def measures(self) -> dict[str, Callable[[Array], Array]]:
        return {"gfa": density_anisotropy}

    def background(self, sample: Sample, base: Array) -> Map:
        return Map(density_anisotropy(base), "Generalised FA at the covariates' means")

    def glyphs(self, points: Array) -> Array:
        return points

    def expected_components(self, found: int) -> str | None:
        return None if found in _ORDERS else "6, 15, 28, 45, … even-order SH coefficients"

    def implausibility(
        self, points: Points, volume: Volume, index: Array, types: Mapping[str, ImageType]
    ) -> str | None:
        # An ODF's coefficients after the first have either sign, and hardly ever make a tensor.
        if self.components != 6:
            return None
        for name in ("tensor-fsl", "tensor-mrtrix", "tensor-dipy-lower"):  # one of each order
            if _are_tensors(types[name].read_world(volume, index)):
                return (
                    f"its six volumes are positive definite tensors, not {self.name}. "
                    "Give a tensor --type."
                )
        return None

    def with_sidecar(self, sidecar: Sidecar) -> Self:
        stated = super().with_sidecar(sidecar)
        if sidecar.basis is None or self.needs_directions:
            return stated
        return replace(stated, basis=_SIDECAR_BASES[sidecar.basis])

    @property
    def basis_name(self) -> str | None:
        return next((name for name, basis in _SIDECAR_BASES.items() if basis == self.basis), None)

    def fibre_tensors(self, world: Array) -> Array:
        # A square root may have either sign.
        return np.sign(world[:, :1]) * world[:, 1:6] @ _to_quadratic_form()

    def lookalikes(self, types: Mapping[str, ImageType]) -> list[ImageType]:
        if type(self) is not Odf or (self.sidecar and self.sidecar.basis):
            return []
        of_basis: dict[Basis, ImageType] = {}
        for other in types.values():
            if type(other) is Odf and other.basis != self.basis:
                of_basis.setdefault(other.basis, replace(self, name=other.name, basis=other.basis))
        return list(of_basis.values())

    def for_filtering(self, options: FilterOptions) -> Self:
        order = options.odf_order or max(self.order, _LEAST_FILTER_ORDER)
        return replace(self, options=replace(self.options, odf_order=order))

    def totals(self, volume: Volume, index: Array) -> Array | None:
        # The other harmonics integrate to zero.
        return self.read_world(volume, index)[:, :1]

    def with_totals(self, world: Array, totals: Array) -> Array:
        return world * (totals / world[:, :1])

    def _operator(self, grid: Grid, order: int) -> Array:
        return _change_of_basis(order, self.basis, tuple(grid.rotation(self.frame).ravel()))

    def to_world(self, values: Array, grid: Grid) -> Array:
        return values @ self._operator(grid, self.order)

    def from_world(self, world: Array, grid: Grid) -> Array:
        return world @ np.linalg.inv(self._operator(grid, _ORDERS[world.shape[-1]]))

    def to_points(self, world: Array) -> Points:
        roots = square_roots(world, self.options.odf_order)
        return replace(roots, measures={"gfa": anisotropy(world)})

    def from_points(self, points: Array) -> Array:
        return _product(points, points, self.order)

    def from_vectors(self, vectors: Array, at: Array) -> Array:
        # The ODF is ψ², so it changes by 2 ψ dψ.
        return 2 * _product(vectors, at, self.order)

    def rotated(self, points: Array, rotations: Array) -> Array:
        order = _ORDERS[points.shape[-1]]
        quarter_turn = _change_of_basis(order, MRTRIX, tuple(QUARTER_TURN_ABOUT_X.ravel()))
        return rotated_harmonics(points, rotations, quarter_turn)

    def white_matter(self, world: Array) -> Array:
        """No one threshold suits all kinds of ODF, so Otsu's splits the strength of the fibres."""
        from dipy.segment.threshold import otsu

        strength = norms(self.fibre_tensors(world))
        return strength > otsu(strength)


@dataclass(frozen=True, eq=False)
class SampledOdf(Odf):
    """One amplitude for each line of a direction file."""

    needs_directions = True
    filter_options = (*Odf.filter_options, "directions")

    @property
    def order(self) -> int:
        """The highest, up to 8, that the directions determine well."""
        if self.options.directions is None:
            raise InputError(f"{self.name} needs --directions FILE, with one line for each volume.")
        return _supported_order(self.options.directions.tobytes())

    def expected_components(self, found: int) -> str | None:
        if self.order < self.options.odf_order:
            raise InputError(
                f"The --directions are too few for --odf-order {self.options.odf_order}; "
                f"they support order {self.order}."
            )
        assert self.options.directions is not None
        count = len(self.options.directions)
        return None if found == count else f"one for each of the {count} --directions"

    def _sampling(self, grid: Grid, order: int) -> Array:
        return harmonics(self.options.directions @ grid.rotation(self.frame).T, order).T

    def to_world(self, values: Array, grid: Grid) -> Array:
        return values @ np.linalg.pinv(self._sampling(grid, self.order))

    def from_world(self, world: Array, grid: Grid) -> Array:
        return world @ self._sampling(grid, _ORDERS[world.shape[1]])


@functools.lru_cache(maxsize=4)
def _supported_order(directions: bytes) -> int:
    vectors = np.frombuffer(directions).reshape(-1, 3)
    for order in (8, 6, 4, 2):
        if len(vectors) < coefficient_count(order):
            continue
        if np.linalg.cond(harmonics(vectors, order)) < _WORST_SAMPLING_CONDITION:
            return order
    return 0


@dataclass(frozen=True, eq=False)
class RootOdf(Odf):
    """Coefficients of the square root itself."""

    holds_roots = True
    filter_options = ("intrinsic",)

    @property
    def space(self) -> Sphere:
        return Sphere(self.components - 1)

    def totals(self, volume: Volume, index: Array) -> None:
        return None

    def to_points(self, world: Array) -> Points:
        lengths = norms(world)
        off_sphere = np.count_nonzero(np.abs(lengths - 1) > _ROOT_TOLERANCE)
        if off_sphere > np.isfinite(lengths).sum() / 2:
            raise InputError(
                f"its coefficients have length {np.nanmedian(lengths):.3g}, not 1, so they are not "
                "square-root ODFs. For plain SH coefficients use odf-mrtrix or odf-dipy"
            )
        signs = np.where(world[:, 0] < 0, -1, 1)  # ψ and −ψ give the same ODF
        return Points(world / (lengths * signs)[:, None])

    def from_points(self, points: Array) -> Array:
        return points

    def from_vectors(self, vectors: Array, at: Array) -> Array:
        return vectors
