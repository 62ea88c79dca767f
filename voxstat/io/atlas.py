"""The regions of a label image, or of a 4D image with a volume for each."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from voxstat.arrays import Array
from voxstat.errors import InputError, listing
from voxstat.io.grid import Grid, transform
from voxstat.io.images import open_image
from voxstat.messages import Log

MOST_REGIONS = 5000
_LEAST_PROBABILITY = 0.25  # as in the thresholded atlases that FSL ships
_LEAST_OVERLAP = 0.5


@dataclass(frozen=True, eq=False)
class Atlas:
    path: Path
    grid: Grid
    labels: Array  # of the regions, ascending; in a 4D image the first volume's is 1
    members: sparse.csr_array  # (voxels, regions) flags
    has_volumes: bool

    def members_at(self, grid: Grid, index: Array, log: Log) -> sparse.csr_array:
        """(v, regions) flags, from the nearest voxel. Refuses an atlas that lies elsewhere."""
        coordinates = transform(np.linalg.inv(self.grid.affine), grid.positions(index))
        inside, nearest = self.grid.nearest(coordinates)
        found = self.members[nearest].tocoo()
        if not found.nnz:
            raise InputError(
                f"No region of the atlas {self.path} lies in the mask. It must be in the space of "
                "the images' template, though it may have another grid."
            )
        self._warn_if_elsewhere(coordinates, log)
        shape = len(index), len(self.labels)
        return sparse.csr_array((found.data, (inside[found.row], found.col)), shape=shape)

    def _warn_if_elsewhere(self, mask: Array, log: Log) -> None:
        """A slab lies within its atlas, and one tract within its mask. Here neither does."""
        labelled = self.grid.coordinates(np.flatnonzero(np.diff(self.members.indptr)))
        margin = np.ptp(mask, axis=0).max() / len(mask) ** (1 / 3) / 2
        of_atlas = _fraction_in_box(labelled, mask, max(margin, 0.5))
        of_mask = _fraction_in_box(mask, labelled, 0.5)
        if max(of_atlas, of_mask) < _LEAST_OVERLAP:
            log.warn(
                f"The atlas {self.path} overlaps the images poorly: {1 - of_atlas:.0%} of it lies "
                f"outside them, and {1 - of_mask:.0%} of them outside it. If it is in another "
                "space, its regions and names are wrong. Move it to the template with 'voxstat "
                "resample --type labels'."
            )


def _fraction_in_box(points: Array, others: Array, margin: float) -> float:
    inside = (points >= others.min(0) - margin) & (points <= others.max(0) + margin)
    return float(inside.all(1).mean())


def read_atlas(path: Path, log: Log) -> Atlas:
    image = open_image(path)
    if image.components > MOST_REGIONS:
        raise InputError(f"The atlas {path} has more than {MOST_REGIONS:,} volumes. Split it.")
    values = image.read().values
    has_volumes = image.components > 1
    voxels, of_voxels = _of_volumes(path, values, log) if has_volumes else _of_labels(path, values)
    if not len(voxels):
        raise InputError(f"The atlas {path} is empty: it has no region. Give another.")
    labels = np.arange(1, image.components + 1) if has_volumes else np.unique(of_voxels)
    entries = np.ones(len(voxels), dtype=bool), (voxels, np.searchsorted(labels, of_voxels))
    members = sparse.csr_array(entries, shape=(image.grid.size, len(labels)))
    return Atlas(path, image.grid, labels, members, has_volumes)


def _of_labels(path: Path, values: Array) -> tuple[Array, Array]:
    """The voxels that are in a region, and their labels."""
    values = np.nan_to_num(np.asarray(values[:, 0], dtype=float))
    labels = np.rint(values)
    whole = np.abs(values - labels).max() < 1e-3 and np.abs(labels).max() < 2**31
    if not whole or len(np.unique(labels)) > MOST_REGIONS + 1:
        raise InputError(
            f"The atlas {path} is not a label image of whole numbers with at most "
            f"{MOST_REGIONS:,} regions. If it was resampled, use 'voxstat resample --type labels'."
        )
    voxels = np.flatnonzero(labels)
    return voxels, labels[voxels].astype(int)


def _of_volumes(path: Path, values: Array, log: Log) -> tuple[Array, Array]:
    """The same, with a voxel once for each of its regions."""
    voxels, volumes = np.nonzero(values > 0)
    found = values[voxels, volumes]
    highest = np.zeros(values.shape[1])
    np.maximum.at(highest, volumes, found)
    if np.any(found < highest[volumes]):
        # Interpolation overshoots a little.
        certain = 1 if highest.max() < 2 else max(100, highest.max())
        kept = found >= _LEAST_PROBABILITY * certain
        voxels, volumes = voxels[kept], volumes[kept]
        log.note(
            f"The atlas {path} holds probabilities. Each region is where its volume is "
            f"{_LEAST_PROBABILITY * certain:g} or more; for another limit, threshold it first."
        )
        if faint := [
            str(one + 1) for one in np.flatnonzero(highest < _LEAST_PROBABILITY * certain)
        ]:
            log.warn(
                f"These volumes of {path} never reach that, and are left out: {listing(faint)}."
            )
    return voxels, volumes + 1
