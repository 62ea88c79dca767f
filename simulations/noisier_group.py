"""Groups that differ only in their scans' noise or alignment, and true effects beside them."""

import warnings
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

import voxstat
from simulations import planted, real
from simulations.cohorts import TENSORS
from voxstat.arrays import squared_norms, unit
from voxstat.errors import VoxstatWarning
from voxstat.manifolds.tensors import dyads

B_VALUE = 1000  # s/mm²
_DIRECTIONS, _UNWEIGHTED = 30, 3
GOOD_SNR = 25
_SNR_SPREAD = 0.1  # the SD of the logarithm of the SNR, among the scans of a group
_SNR_ERROR = 0.03  # and of the error with which it is measured
_GOOD_ALIGNMENT_MM = 0.5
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


class Study(NamedTuple):
    points: np.ndarray  # (V, N, 6)
    coordinates: np.ndarray
    table: pd.DataFrame

    def image(self):
        """A stack of all tensors, in MRtrix3's order."""
        coordinates = self.coordinates - self.coordinates.min(0)
        box = np.zeros((*coordinates.max(0) + 1, *self.points.shape[1:]), np.float32)
        box[*coordinates.T] = TENSORS.unpack(self.points)[
            ..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
        ]
        return nib.Nifti1Image(box, np.diag([planted.VOXEL_MM] * 3 + [1]))

    def fit(self, **options):
        """The result of `voxstat.fit`, by default for a test of the group."""
        usual = {"formula": "y ~ group", "test": "group", "type": "tensor-mrtrix", "jobs": 1}
        usual |= {"solver": "tangent", "permutations": 200, "report": False, "quiet": True}
        usual["images"] = self.image()
        with warnings.catch_warnings(action="ignore", category=VoxstatWarning):
            return voxstat.fit(self.table, **usual | options)

    def at_voxels(self, result, name):
        return result.array(name)[*(self.coordinates - self.coordinates.min(0)).T]


def two_groups(patients, controls):
    return pd.DataFrame({"group": ["patient"] * patients + ["control"] * controls})


def noisier_patients(rng, snr, each=40, size=600, noisy=None, shared_fwhm=0):
    """Patients have this SNR in the `noisy` voxels about the centre, by default in all.

    The table has each scan's `snr` at the centre, as if measured in its diffusion-weighted images.
    """
    examples, coordinates = real_patch(rng, size)
    snrs = np.full((size, 2 * each), float(GOOD_SNR))
    snrs[:noisy, :each] = snr
    snrs *= rng.lognormal(0, _SNR_SPREAD, 2 * each)
    points = scanned_population(rng, examples, coordinates, snrs, shared_fwhm)
    measured = snrs[0] * rng.lognormal(0, _SNR_ERROR, 2 * each)
    return Study(points, coordinates, two_groups(each, each).assign(snr=measured))


def misaligned(rng, box, coordinates, sd_mm):
    """(V, N, 6) tensors of an (X, Y, Z, N, 6) box, each moved by a smooth field with its own SD."""
    logs = TENSORS.embed(box)
    moved = np.empty((len(coordinates), *box.shape[3:]))
    for row, sd in enumerate(sd_mm):
        places = coordinates + sd / planted.VOXEL_MM * smooth_noise(rng, coordinates, 3, fwhm=5)
        for entry in range(6):
            volume = logs[..., row, entry]
            moved[:, row, entry] = ndimage.map_coordinates(volume, places.T, mode="nearest")
    return TENSORS.project(moved)


def misaligned_patients(rng, sd_mm, each=40, side=13):
    """The white matter in a random cube of the brain, less a rim of two voxels."""
    heads, white = real.whole_heads()
    has_room = ndimage.minimum_filter(np.isfinite(heads).all((3, 4)), side, mode="constant")
    corner = rng.choice(np.argwhere(has_room & white)) - side // 2
    cube = tuple(slice(start, start + side) for start in corner)
    people = new_people(rng, heads[cube].reshape(side**3, -1, 6).astype(float), 2 * each)
    coordinates = np.argwhere(white[cube][2:-2, 2:-2, 2:-2]) + 2
    sds = np.repeat([sd_mm, _GOOD_ALIGNMENT_MM], each) * rng.lognormal(0, 0.2, 2 * each)
    points = misaligned(rng, people.reshape(side, side, side, -1, 6), coordinates, sds)
    return Study(points, coordinates, two_groups(each, each))


def real_change(rng):
    """One of `planted`'s changes in 11 of 22 real half brains."""
    change = rng.choice([*planted.SCALINGS, planted.TURN])
    table, sample, coordinates, _ = planted.planted_study(rng, change)
    # Their grid runs from right to left, and the fibres must still follow the tracts.
    return Study(sample.points, coordinates * [-1, 1, 1], pd.DataFrame(table))


def scanned_change(rng, factors, each=30, affected=None):
    """Eigenvalues change near the centre, the smallest first. Then all are scanned equally well."""
    examples, coordinates = real_patch(rng, 600)
    people = new_people(rng, examples, 2 * each)
    changed = np.s_[:150, : affected or each]
    values, axes = np.linalg.eigh(TENSORS.unpack(people[changed]))
    people[changed] = TENSORS.pack(axes * (values * factors)[..., None, :] @ axes.mT)
    snrs = GOOD_SNR * rng.lognormal(0, _SNR_SPREAD, 2 * each)
    return Study(scanned(rng, people, coordinates, snrs), coordinates, two_groups(each, each))


def als_draw(rng, each=16):
    """Real patients with amyotrophic lateral sclerosis, and controls."""
    table, points, coordinates = real.als_tracts()
    rows = table.groupby("group").sample(each, random_state=rng).index
    return Study(points[:, rows], coordinates, table.loc[rows, ["group"]])
