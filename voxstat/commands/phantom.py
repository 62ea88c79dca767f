"""A brain-shaped tensor field, and the image of any type that goes with such a field."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, special

from voxstat.arrays import Array, norms, unit
from voxstat.errors import InputError
from voxstat.io.conventions import odfs
from voxstat.io.conventions.base import ImageType
from voxstat.io.grid import Grid
from voxstat.manifolds.tensors import TENSORS, fractional_anisotropy

EFFECT_CENTRE = np.array([-26.0, -14.0, 28.0])  # mm, in the left white matter
EFFECT_RADIUS = 16.0  # mm
DIFFUSIVITY = 0.8e-3  # mm²/s
_MNI_CODES = (4, 4)  # of the qform and the sform
_ARCH_CENTRE_Z = 40.3  # mm; between voxels, so that a fibre has a direction in each
# The logarithm of the ratio of the diffusivities along and across the fibres.
_GREY_ANISOTROPY = 0.15
_WHITE_EXTRA_ANISOTROPY = 1.1
_CORTEX, _SULCUS_DEPTH, _BLUR = 8, 17, 1.5  # mm
_ATLAS_WORDS = (
    ("left", "right"),
    ("posterior", "central", "anterior"),
    ("grey matter", "white matter"),
)
_ATLAS_BORDERS_Y = -45, 10  # mm
_ODF_ORDER = 4
_ODF_DIRECTIONS = 150
# The number of volumes, for the categories that leave it open.
_COMPONENTS = {"odf": odfs.coefficient_count(_ODF_ORDER), "vector": 3, "mixture": 14}


@dataclass(frozen=True, eq=False)
class Phantom:
    grid: Grid
    index: Array
    white_matter: Array  # (v,) its fraction of each voxel

    @property
    def effect_radius(self) -> float:
        return float(max(EFFECT_RADIUS, 1.5 * self.grid.zooms.max()))

    def ball(self, centre: Array) -> Array:
        return norms(self.grid.positions(self.index) - centre) <= self.effect_radius

    def atlas(self) -> tuple[Array, list[str]]:
        """Each voxel's region, from 1, and the regions' names. They are blocks, not anatomy."""
        x, y, _ = self.grid.positions(self.index).T
        places = x > 0, np.digitize(y, _ATLAS_BORDERS_Y), self.white_matter > 0.5
        labels = 1 + np.ravel_multi_index(places, [len(words) for words in _ATLAS_WORDS])
        return labels, [" ".join(words) for words in itertools.product(*_ATLAS_WORDS)]

    def fibres(self) -> tuple[Array, Array]:
        """Arches from one hemisphere to the other, and a direction across them."""
        x, y, z = self.grid.positions(self.index).T
        along = unit(np.column_stack([z - _ARCH_CENTRE_Z, 0.3 * y, -x]))
        return along, unit(np.cross(along, [0.1, 1.0, 0.0]))

    def tensors(self) -> Array:
        along = self.fibres()[0]
        anisotropy = _GREY_ANISOTROPY + _WHITE_EXTRA_ANISOTROPY * self.white_matter
        stretch = anisotropy[:, None] * outer(along, along, traceless=True)
        return DIFFUSIVITY * TENSORS.project(stretch)

    def noise(self, rng: np.random.Generator, channels: int, width_mm: float = 2.0) -> Array:
        """(v, channels) smooth normal noise of unit variance."""
        field = rng.standard_normal((channels, *self.grid.shape[::-1]), dtype=np.float32)
        field = ndimage.gaussian_filter(field, [0, *(width_mm / self.grid.zooms)], truncate=2.5)
        values = field.reshape(channels, -1)[:, self.index].T.astype(float)
        return values / values.std()


def outer(first: Array, second: Array, traceless: bool = False) -> Array:
    packed = TENSORS.pack_vectors(first[:, :, None] * second[:, None])
    return packed - TENSORS.identity / 3 if traceless else packed


@functools.cache
def brain(voxel_size: int) -> Phantom:
    """Mirrored ellipsoids with a folded grey rim, about as large and as white as the MNI brain."""
    x, y, z = np.ogrid[-98:99:voxel_size, -134:99:voxel_size, -72:117:voxel_size]  # MNI152 2009

    def depth(centre: tuple[int, ...], radii: tuple[int, ...]) -> Array:
        """Roughly how many mm each voxel lies inside an ellipsoid or its mirror image."""
        axes = zip((abs(x), y, z), centre, radii, strict=True)
        return min(radii) * (1 - np.sqrt(sum(((mm - mid) / size) ** 2 for mm, mid, size in axes)))

    hemispheres = depth(centre=(18, -17, 19), radii=(51, 88, 60))
    cerebellum = depth(centre=(16, -52, -36), radii=(38, 38, 32))
    ventricles = depth(centre=(10, -14, 16), radii=(9, 32, 15))
    inside = np.maximum(hemispheres, cerebellum)
    outwards = x, y + 17, z - 10.5  # from a point between voxels
    radius = np.sqrt(sum(mm**2 for mm in outwards))
    waves = sum(np.cos(15 * mm / radius) for mm in outwards)  # a sulcus runs in along each zero
    below_cortex = inside - _CORTEX - _SULCUS_DEPTH * np.exp(-(waves**2))
    beside_fissure = np.maximum(abs(x) - 7, ventricles + 7)  # or in a bridge round the ventricles
    white = np.minimum.reduce([below_cortex, beside_fissure, -ventricles]).ravel("F")
    index = np.flatnonzero(inside.ravel("F") > 0)
    affine = from_matvec(voxel_size * np.eye(3), [x.min(), y.min(), z.min()])
    grid = Grid(inside.shape, affine, _MNI_CODES)
    return Phantom(grid, index, special.expit(white[index] / _BLUR))


def completed(kind: ImageType) -> ImageType:
    """The type with the number of volumes that a file would otherwise tell."""
    if kind.needs_directions:
        raise InputError(
            f"Simulate odf-mrtrix, then make {kind.name} of it with 'voxstat convert'."
        )
    return replace(kind, components=kind.components or _COMPONENTS[kind.category])


def write_as(kind: ImageType, path: Path, phantom: Phantom, tensors: Array) -> None:
    """Write what this type would show of a tensor field."""
    world = _WORLD_VALUES[kind.category](kind, tensors)
    kind.write_world(path, phantom.grid, phantom.index, world)


def _tensors(kind: ImageType, tensors: Array) -> Array:
    return tensors / kind.unit


def _odfs(kind: ImageType, tensors: Array) -> Array:
    """A Gaussian's solid-angle ODF goes as (uᵀD⁻¹u)^(−3/2), so its root has the power −3/4."""
    directions = unit(np.random.default_rng(0).standard_normal((_ODF_DIRECTIONS, 3)))
    roots = (TENSORS.apply(np.reciprocal, tensors) @ outer(directions, directions).T) ** -0.75
    return kind.from_points(unit(roots @ np.linalg.pinv(odfs.harmonics(directions, _ODF_ORDER)).T))


def _stretches(kind: ImageType, tensors: Array) -> Array:
    return TENSORS.apply(np.sqrt, tensors / DIFFUSIVITY)


def _jacobians(kind: ImageType, tensors: Array) -> Array:
    return TENSORS.unpack(_stretches(kind, tensors)).reshape(-1, 9)


def _anisotropies(kind: ImageType, tensors: Array) -> Array:
    return fractional_anisotropy(tensors)[:, None]


def _eigenvalues(kind: ImageType, tensors: Array) -> Array:
    return TENSORS.eigh(tensors)[0]


def _principal_axes(kind: ImageType, tensors: Array) -> Array:
    return TENSORS.eigh(tensors)[1][:, 0]


def _crossing_fibres(kind: ImageType, tensors: Array) -> Array:
    crossing = tensors @ TENSORS.congruence_operator(np.eye(3)[[1, 2, 0]])
    ones = np.ones((len(tensors), 1))
    return np.hstack([0.6 * ones, tensors, 0.4 * ones, crossing])


# What each category shows of (v, 6) tensors.
_WORLD_VALUES: dict[str, Callable[[ImageType, Array], Array]] = {
    "tensor": _tensors,
    "odf": _odfs,
    "cdt": _stretches,
    "jacobian": _jacobians,
    "scalar": _anisotropies,
    "vector": _eigenvalues,
    "direction": _principal_axes,
    "mixture": _crossing_fibres,
}
