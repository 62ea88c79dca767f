"""Images made and read with nibabel alone, so that they can check voxstat's readers."""

import nibabel as nib
import numpy as np
from helpers import overriding, run_cli
from scipy.spatial.transform import Rotation

SHAPE = (9, 8, 7)
TILT = Rotation.from_euler("xyz", [20, -15, 35], degrees=True).as_matrix()


def oblique(flip=-1, zooms=(1.5, 2, 3), tilt=TILT, shape=SHAPE):
    """An affine with the middle of the grid near the origin."""
    matrix = tilt * zooms * [flip, 1, 1]
    return nib.affines.from_matvec(matrix, [1, -2, 3] - matrix @ (np.array(shape) - 1) / 2)


def positions(affine, shape=SHAPE):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def save(path, values, affine=None, intent=0):
    image = nib.Nifti1Image(np.float32(values), oblique() if affine is None else affine)
    image.header["intent_code"] = intent
    nib.save(image, path)
    return path


def load(path):
    return nib.load(path, mmap=False).get_fdata().squeeze()


def random_tensors(rng, shape=SHAPE, spread=0.4):
    factors = np.eye(3) + spread * rng.uniform(-0.5, 0.5, (*shape, 3, 3))
    return 1e-3 * factors @ np.diag([1.6, 0.5, 0.3]) @ factors.mT


def entries(matrices, order="xx yy zz xy xz yz"):
    pairs = [["xyz".index(axis) for axis in entry] for entry in order.split()]
    return np.stack([matrices[..., row, column] for row, column in pairs], axis=-1)


def matrices(diagonal_first):
    return diagonal_first[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def cdts(jacobians):
    _, stretches, axes = np.linalg.svd(jacobians)
    return entries(axes.mT @ (stretches[..., None] * axes))


def convert(image, out, source, target, *more):
    """The converted values, and what was said."""
    words = ["convert", image, out, "--from", source, "--to", target, "--overwrite"]
    run = run_cli(*overriding(words, *more))
    assert run.exit_code == 0, run.output
    return load(out), run.output
