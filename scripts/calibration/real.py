"""Real images, as the pipeline reads them."""

import numpy as np
import pandas as pd

from calibration.cohorts import TENSORS
from voxstat.io.conventions import image_type
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.conventions.tensors import below_floor, fractional_anisotropy, mean_diffusivity
from voxstat.io.nifti import open_image, read_mask
from voxstat.models.base import Sample


def _points(path, kind, grid, index):
    """An image's points at the voxels of `grid`, by nearest neighbour; NaN outside it."""
    image = open_image(path)
    volume = image.read()
    nearest = grid.positions(index) - volume.grid.affine[:3, 3]
    nearest = np.rint(nearest @ np.linalg.inv(volume.grid.affine[:3, :3]).T).astype(int)
    inside = np.all((nearest >= 0) & (nearest < volume.grid.shape), axis=1)
    reader = image_type(kind).matched(image, ReadOptions())
    points = np.full((len(index), 6), np.nan)
    points[inside] = reader.read_points(volume, volume.grid.index_of(nearest[inside])).values
    return points


def scan_to_scan_noise(folder):
    """(M, 6) residuals of five scans of one head in white matter, each in its mean's own axes."""
    grid, index = read_mask(folder / "ortho_mask.nii.gz")
    scans = ("ortho", "axis", "pitch", "roll", "yaw")
    points = np.stack(
        [_points(folder / f"{scan}_fsl.nii.gz", "tensor-fsl", grid, index) for scan in scans], 1
    )
    points = points[np.isfinite(points).all((1, 2))]
    points = points[~below_floor(points, 0.05 * np.median(mean_diffusivity(points))).any(1)]
    means = TENSORS.mean(TENSORS.unpack(points))
    white = fractional_anisotropy(TENSORS.pack(means)) > 0.4
    axes = np.linalg.eigh(means[white])[1][:, None, :, ::-1]
    turned = axes.mT @ TENSORS.unpack(points[white]) @ axes
    sample = Sample(TENSORS, TENSORS.pack(turned), np.ones(turned.shape[:2]))
    return sample.tangent()[1].reshape(-1, 6) * np.sqrt(len(scans) / (len(scans) - 1))


def ixi_slice(folder, height=21.0):
    """The table, the CDTs of the axial slice at this z in mm, and its voxels' coordinates."""
    frame, (grid, index) = (
        pd.read_csv(folder / "participants.csv"),
        read_mask(folder / "mask.nii.gz"),
    )
    index = index[np.abs(grid.positions(index)[:, 2] - height) < grid.zooms[2] / 2]
    points = np.stack([_points(folder / path, "warp-ants", grid, index) for path in frame.warp], 1)
    whole = np.isfinite(points).all((1, 2))
    table = {"age": frame.age.to_numpy(float), "sex": (frame.sex == "M").to_numpy(float)}
    sample = Sample(TENSORS, points[whole], np.ones((whole.sum(), len(frame))))
    return table, sample, grid.coordinates(index[whole])
