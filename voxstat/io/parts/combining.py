"""The parts of each kind of image, for `--statistic combined`.

Plain parts keep the test alive where only some patients are affected. Bounded ones gain power,
since the differences between real people have heavy tails.
"""

import functools

import numpy as np

from voxstat.arrays import Array, weighted_mean
from voxstat.inference.parts import Part
from voxstat.io.parts.tested_values import Orientation, Scalar
from voxstat.manifolds import harmonics, tensors
from voxstat.models.data import Sample

# The key under which a sample holds the eigenvalues of `study/local_axes.py`.
LOCAL_EIGENVALUES = "local eigenvalues"


def _eigenvalues(images: Sample) -> Array:
    """(3, V, N), the largest first, in units of each voxel's mean diffusivity."""

    def compute() -> Array:
        values = np.moveaxis(images.measures[LOCAL_EIGENVALUES], -1, 0).astype(float, "C")
        values[:, images.present == 0] = 1
        means = weighted_mean(values.mean(0)[..., None], images.present)
        return values / means

    return images.remember(LOCAL_EIGENVALUES, compute)


def _diffusivities(images: Sample) -> Array:
    largest, middle, smallest = _eigenvalues(images)
    return np.stack([(middle + smallest) / 2, largest], axis=-1)


def _anisotropy(images: Sample) -> Array:
    largest, middle, smallest = _eigenvalues(images)[..., None]
    across = middle + smallest
    return (3 * largest - 1.5 * across) / (largest + across)


def _size(images: Sample) -> Array:
    return _eigenvalues(images).mean(0)[..., None]


def _flatness(images: Sample) -> Array:
    _, middle, smallest = _eigenvalues(images)[..., None]
    return middle - smallest


def _logarithms(images: Sample) -> Array:
    """The same axes serve at every voxel, so these can be smoothed; and no deformation is 0."""
    return images.space.embed(images.points)


def _log_determinant(images: Sample) -> Array:
    return tensors.log_determinant(images.points)[..., None]


def _anisotropy_of_odfs(images: Sample) -> Array:
    return Scalar("gfa", harmonics.density_anisotropy).of(images).points


_of_eigenvalues = functools.partial(Part, needs_local_axes=True)

PARTS_OF_TENSORS = (
    _of_eigenvalues("diffusivities", "RD and AD together", _diffusivities, 0.35, is_bounded=True),
    _of_eigenvalues("anisotropy", "(AD − RD)/MD", _anisotropy, 0.2),
    _of_eigenvalues("size", "MD", _size, 0.2),
    _of_eigenvalues("flatness", "λ2 − λ3", _flatness, 0.05, is_bounded=True),
    Part("orientation", "the turn of the axes", Orientation().numbers, 0.2, is_bounded=True),
)
PARTS_OF_DEFORMATIONS = (
    Part("whole", "the whole log deformation tensor", _logarithms, 0.5),
    Part("volume", "its log determinant", _log_determinant, 0.5),
)
PARTS_OF_ODFS = (
    Part("whole", "the whole ODF", Sample.coordinates, 0.5),
    Part("anisotropy", "its GFA", _anisotropy_of_odfs, 0.5),
)
