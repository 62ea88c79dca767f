"""Values at world positions, looked up through the affine so that any grid is drawn upright."""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.io.grid import transform


@dataclass(frozen=True, eq=False)
class Volume:
    values: Array
    affine: Array

    @property
    def zooms(self) -> Array:
        """About how far apart voxels lie along each world axis."""
        return np.abs(self.affine[:3, :3]).max(1)

    def positions(self) -> Array:
        """(v, 3) world coordinates of the voxels that are not 0."""
        # Each axis in one piece, since their ranges are then found ten times faster.
        return (self.affine[:3, :3] @ np.nonzero(self.values) + self.affine[:3, 3:]).T

    def at(self, points: Array, smooth: bool = False) -> Array:
        """The values at (…, 3) points: the nearest, or interpolated. They are 0 off the grid."""
        if smooth:
            from scipy import ndimage

            by_axis = np.moveaxis(transform(np.linalg.inv(self.affine), points), -1, 0)
            return ndimage.map_coordinates(self.values, by_axis, order=1, mode="grid-constant")
        voxels, is_on_grid = self.nearest(points)
        return self.values[voxels] * is_on_grid

    def nearest(self, points: Array) -> tuple[tuple[Array, ...], Array]:
        """An index of the voxel nearest to each point, and whether the point is on the grid."""
        voxels = np.floor(transform(np.linalg.inv(self.affine), points) + 0.5).astype(int)
        clipped = np.clip(voxels, 0, np.array(self.values.shape) - 1)
        return tuple(np.moveaxis(clipped, -1, 0)), (voxels == clipped).all(-1)

    def cropped(self, start: Array, stop: Array) -> "Volume":
        moved = self.affine.copy()
        moved[:3, 3] = transform(self.affine, start)
        return Volume(self.values[tuple(map(slice, start, stop))], moved)


def box_around(values: Array) -> tuple[Array, Array]:
    """The first voxel of the box that holds all that is not 0, and the one past its last."""
    filled = np.argwhere(values) if values.any() else np.zeros((1, 3), int)
    return filled.min(0), filled.max(0) + 1
