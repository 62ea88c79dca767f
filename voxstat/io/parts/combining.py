"""The parts of each kind of image, for `--statistic combined`.

Plain parts keep the test alive where only some patients are affected. Bounded ones gain power,
since the differences between real people have heavy tails.
"""

import functools
from collections.abc import Callable

import numpy as np

from voxstat.arrays import Array, ratio, squared_norms, unit, weighted_mean
from voxstat.inference.noise_bias import Sensitivity
from voxstat.inference.parts import Part
from voxstat.io.parts.tested_values import Scalar
from voxstat.manifolds import harmonics, tensors
from voxstat.models.data import Sample

# The key under which a sample holds the eigenvalues of `study/local_axes.py`.
LOCAL_EIGENVALUES = "local eigenvalues"

OfEigenvalues = Callable[[Array, Array, Array], Array]


# From this many times the mask's median MD, a voxel holds so much fluid that its signal nears the
# noise floor. A noisier scan then gets lower diffusivities.
_FLUID = 1.5


def _eigenvalues(images: Sample) -> Array:
    """(3, V, N, 1), the largest first, in units of the mask's median MD."""

    def compute() -> Array:
        values = np.moveaxis(images.measures[LOCAL_EIGENVALUES], -1, 0).astype(float, "C")
        if images.present.min() == 0:
            values[:, images.present == 0] = 1
        return values[..., None]

    return images.remember(LOCAL_EIGENVALUES, compute)


def _diffusivities(largest: Array, middle: Array, smallest: Array) -> Array:
    return np.moveaxis(np.array([(middle + smallest) / 2, largest])[..., 0], 0, -1)


def _anisotropy(largest: Array, middle: Array, smallest: Array) -> Array:
    across = middle + smallest
    return (3 * largest - 1.5 * across) / (largest + across)


def _size(largest: Array, middle: Array, smallest: Array) -> Array:
    return (largest + middle + smallest) / 3


def _flatness(largest: Array, middle: Array, smallest: Array) -> Array:
    return middle - smallest


def _of_eigenvalues(function: OfEigenvalues, images: Sample) -> Array:
    return images.remember(function, lambda: function(*_eigenvalues(images)))


def _sensitivity_of_eigenvalues(function: OfEigenvalues, images: Sample) -> Sensitivity:
    scatter, of_mean, floor = images.remember("noise", lambda: _noise_of_tensors(images))
    usual = weighted_mean(_of_eigenvalues(function, images), images.present)
    return Sensitivity(scatter, usual - function(*of_mean), floor)


def _noise_of_tensors(images: Sample) -> tuple[Array, Array, Array]:
    """The scatter, the (3, V, 1) eigenvalues of the mean, and what the noise floor may do."""
    size = weighted_mean(_of_eigenvalues(_size, images), images.present)
    as_read = tensors.mean_diffusivity(weighted_mean(images.points, images.present))
    of_mean = _mean_eigensystem(images)[0].T[..., None] * size / as_read[:, None]
    cohens_d = np.maximum(size[:, 0] - _FLUID, 0)
    return _scatter(images), of_mean, cohens_d / np.hypot(cohens_d, 2)


def _mean_eigensystem(images: Sample) -> tuple[Array, Array]:
    space = tensors.TENSORS
    return images.remember("mean", lambda: space.eigh(space.points(images.frames_at_mean())))


def _scatter(images: Sample) -> Array:
    squares = squared_norms(images.coordinates())
    return squares * ratio(np.ones(1), weighted_mean(squares[..., None], images.present))


def _part_of_eigenvalues(
    name: str, meaning: str, function: OfEigenvalues, weight: float, is_bounded: bool = False
) -> Part:
    return Part(
        name,
        meaning,
        functools.partial(_of_eigenvalues, function),
        weight,
        is_bounded,
        needs_local_axes=True,
        sensitivity=functools.partial(_sensitivity_of_eigenvalues, function),
    )


def _turns(images: Sample) -> Array:
    """(V, N, 3) how far each tensor is turned from the mean, as a vector along the turn's axis.

    It is the part of the tangent vector that shears two of the mean's axes into each other. In
    world axes it does not depend on the signs of those, so it can be smoothed.
    """
    axes = _mean_eigensystem(images)[1]
    first, second = axes[:, [0, 0, 1]], axes[:, [1, 2, 2]]
    shears = tensors.dyads((first + second).reshape(-1, 3)) - tensors.dyads(
        (first - second).reshape(-1, 3)
    )
    directions = images.space.components(images.frames_at_mean(), shears.reshape(-1, 3, 6))
    return (np.cross(first, second).mT @ unit(directions) @ images.coordinates().mT).mT


def _logarithms(images: Sample) -> Array:
    """The same axes serve at every voxel, so these can be smoothed; and no deformation is 0."""
    return images.space.embed(images.points)


def _log_determinant(images: Sample) -> Array:
    return tensors.log_determinant(images.points)[..., None]


def _anisotropy_of_odfs(images: Sample) -> Array:
    return Scalar("gfa", harmonics.density_anisotropy).of(images).points


PARTS_OF_TENSORS = (
    _part_of_eigenvalues(
        "diffusivities", "RD and AD together", _diffusivities, 0.35, is_bounded=True
    ),
    _part_of_eigenvalues("anisotropy", "(AD − RD)/MD", _anisotropy, 0.2),
    _part_of_eigenvalues("size", "MD", _size, 0.2),
    _part_of_eigenvalues("flatness", "λ2 − λ3", _flatness, 0.05, is_bounded=True),
    Part("orientation", "the turn of the axes", _turns, 0.2, is_bounded=True),
)
PARTS_OF_DEFORMATIONS = (
    Part("whole", "the whole log deformation tensor", _logarithms, 0.5),
    Part("volume", "its log determinant", _log_determinant, 0.5),
)
PARTS_OF_ODFS = (
    Part("whole", "the whole ODF", Sample.coordinates, 0.5),
    Part("anisotropy", "its GFA", _anisotropy_of_odfs, 0.5),
)
