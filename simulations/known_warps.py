"""Smooth warps with a formula, and tensor images distorted by them without voxstat."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

LPS = np.array([-1.0, -1, 1])
_FSL_ORDER = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


@dataclass(frozen=True)
class KnownWarp:
    """From a distorted image's positions to the original's: y ↦ w(M y + t).

    w adds sine waves of a few millimetres. M and t are the head's place in the scanner.
    """

    matrix: np.ndarray
    waves: np.ndarray  # (K, 3) in radians for each mm
    amplitudes: np.ndarray  # (K, 3) in mm
    phases: np.ndarray

    @classmethod
    def random(cls, rng, degrees=15.0, mm=3.0, wavelength=110.0, count=6):
        axis, *directions = (v / np.linalg.norm(v) for v in rng.standard_normal((2 * count + 1, 3)))
        turn = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
        return cls(
            matrix=nib.affines.from_matvec(turn * rng.uniform(0.95, 1.05, 3), rng.normal(0, 3, 3)),
            waves=2 * np.pi / wavelength * np.array(directions[:count]),
            amplitudes=mm * np.array(directions[count:]),
            phases=rng.uniform(0, 2 * np.pi, count),
        )

    def _ripple(self, points):
        return np.sin(points @ self.waves.T + self.phases) @ self.amplitudes

    def __call__(self, points):
        placed = nib.affines.apply_affine(self.matrix, points)
        return placed + self._ripple(placed)

    def jacobians(self, points):
        placed = nib.affines.apply_affine(self.matrix, points)
        slopes = np.cos(placed @ self.waves.T + self.phases)
        ripple = np.einsum("...k,ki,kj->...ij", slopes, self.amplitudes, self.waves, optimize=True)
        return (np.eye(3) + ripple) @ self.matrix[:3, :3]

    def nonlinear_displacement(self, points):
        """w⁻¹(x) − x, which a registration would find after the affine."""
        found = points
        for _ in range(30):
            found = points - self._ripple(found)
        return found - points

    def inverse(self, points):
        moved = points + self.nonlinear_displacement(points)
        return nib.affines.apply_affine(np.linalg.inv(self.matrix), moved)


def positions(image):
    """(X, Y, Z, 3) in RAS mm."""
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def fsl_axes(affine):
    axes = affine[:3, :3] / nib.affines.voxel_sizes(affine)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]


def world_tensors(image):
    """(X, Y, Z, 3, 3) from an image in dtifit's convention."""
    axes = fsl_axes(image.affine)
    return axes @ image.get_fdata()[..., _FSL_ORDER] @ axes.T


def fsl_image(tensors, affine):
    axes = fsl_axes(affine)
    entries = (axes.T @ tensors @ axes)[..., *np.triu_indices(3)]
    return nib.Nifti1Image(entries.astype(np.float32), affine)


def distorted(image, warp):
    """dtifit's image as it would be of a brain of that shape, on the same grid."""
    here = positions(image)
    at = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(image.affine), warp(here)), -1, 0)
    tensors = world_tensors(image)
    present = tensors.any((-2, -1)).astype(float)
    weights = ndimage.map_coordinates(present, at, order=1)
    inside = weights > 0.5
    channels = np.moveaxis(tensors.reshape(*image.shape[:3], 9), -1, 0)
    sums = [ndimage.map_coordinates(channel, at[:, inside], order=1) for channel in channels]
    means = (sums / weights[inside]).T.reshape(-1, 3, 3)
    left, _, right = np.linalg.svd(warp.jacobians(here[inside]))
    result = np.zeros_like(tensors)
    result[inside] = (left @ right).mT @ means @ (left @ right)
    return fsl_image(result, image.affine)


def ants_warp(displacement, affine):
    """(X, Y, Z, 3) displacements in RAS mm, as ANTs stores them."""
    image = nib.Nifti1Image((displacement * LPS)[:, :, :, None].astype(np.float32), affine)
    image.header.set_intent("vector")
    return image


def ants_affine(matrix):
    """ITK's text for a 4×4 map from fixed to moving positions in RAS mm."""
    numbers = [*(LPS[:, None] * matrix[:3, :3] * LPS).ravel(), *(LPS * matrix[:3, 3])]
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(map(str, numbers))}\nFixedParameters: 0 0 0\n"
    )


def fa_and_directions(tensors):
    values, vectors = np.linalg.eigh(tensors)
    spread = np.sum((values - values.mean(-1, keepdims=True)) ** 2, axis=-1)
    return np.sqrt(1.5 * spread / np.maximum(np.sum(values**2, axis=-1), 1e-300)), vectors[..., -1]


def degrees_between(first, second):
    """Between (…, 3) axes of any length."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.clip(np.abs(np.sum(first * second, -1)) / lengths, 0, 1)))
