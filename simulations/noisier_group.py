"""Groups of one population that differ only in the noise of their scans, or in their alignment."""

import numpy as np
from scipy import ndimage

from simulations import real
from simulations.cohorts import TENSORS
from voxstat.arrays import squared_norms, unit
from voxstat.manifolds.tensors import dyads

B_VALUE = 1000  # s/mm²
_DIRECTIONS, _UNWEIGHTED = 30, 3
_FWHM_IN_SDS = np.sqrt(8 * np.log(2))


def real_patch(rng, size):
    """(size, 22, 6) real white-matter tensors about a random voxel, and their coordinates.

    The nearest voxels come first, so the first tenth of them is a compact region too.
    """
    points, coordinates = real.half_brains()
    nearest = np.argsort(squared_norms(coordinates - rng.choice(coordinates)), kind="stable")[:size]
    return points[nearest], coordinates[nearest]


def new_people(rng, examples, rows):
    """(V, rows, 6) tensors whose logarithms have the mean and covariance of the examples'."""
    logs = TENSORS.embed(examples)
    mean = logs.mean(1, keepdims=True)
    count = examples.shape[1]
    return TENSORS.project(
        mean + rng.normal(size=(rows, count)) @ (logs - mean) / np.sqrt(count - 1)
    )


def scanned_population(rng, examples, coordinates, snr, shared_fwhm=0):
    """(V, N, 6) tensors of new people like the examples, `scanned` at an (N,) or (V, N) SNR."""
    people = new_people(rng, examples, np.shape(snr)[-1])
    return scanned(rng, people, coordinates, snr, shared_fwhm)


def scanned(rng, points, coordinates, snr, shared_fwhm=0):
    """What weighted least squares makes of (V, N, 6) true tensors, from images with Rician noise.

    `snr` is that of the unweighted images, and broadcasts to (V, N). Neighbours share their noise
    over `shared_fwhm` voxels, as after a scanner's interpolation; each voxel keeps its SNR.
    As in a real fit, some eigenvalues can be negative.
    """
    design = _design()
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    hat = design @ np.linalg.pinv(design)
    snr = np.broadcast_to(snr, points.shape[:2])
    fitted = np.empty_like(points)
    for row in range(points.shape[1]):
        noise = smooth_noise(rng, coordinates, 2 * len(design), shared_fwhm) / snr[:, row, None]
        in_phase, across = np.split(noise, 2, axis=1)
        clean = np.exp(B_VALUE * points[:, row] @ design[:, 1:].T)
        logs = np.log(np.hypot(clean + in_phase, across))
        weights = np.exp(logs @ hat) ** 2  # the squared signals that an unweighted fit predicts
        normal = (weights @ products).reshape(len(logs), 7, 7)
        solved = np.linalg.solve(normal, (weights * logs @ design)[..., None])
        fitted[:, row] = solved[:, 1:, 0] / B_VALUE
    return fitted


def smooth_noise(rng, coordinates, channels, fwhm):
    """(V, channels) standard normal values, which neighbours share over `fwhm` voxels."""
    if not fwhm:
        return rng.normal(size=(len(coordinates), channels))
    sigma = fwhm / _FWHM_IN_SDS
    shape = np.ptp(coordinates, axis=0) + 1 + int(np.ceil(3 * sigma))

    def blurred(box):
        return ndimage.gaussian_filter(box, sigma, mode="wrap", axes=(0, 1, 2))

    impulse = np.zeros(shape)
    impulse[0, 0, 0] = 1
    box = blurred(rng.standard_normal((*shape, channels), dtype=np.float32))
    return box[*(coordinates - coordinates.min(0)).T] / np.linalg.norm(blurred(impulse))


def _design():
    """(images, 7): what the log of the unweighted signal, and b times the tensor, add to a log."""
    heights = np.linspace(0, 1, _DIRECTIONS, endpoint=False) + 0.5 / _DIRECTIONS
    around = np.sqrt(1 - heights**2) * np.exp(
        1j * np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    )
    directions = unit(np.column_stack([around.real, around.imag, heights]))
    weighted = np.vstack([np.zeros((_UNWEIGHTED, 6)), -dyads(directions)])
    return np.column_stack([np.ones(len(weighted)), weighted])
