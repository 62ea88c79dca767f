"""Label images and masks, moved by nearest neighbour."""

from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.io.grid import Grid
from voxstat.io.images import ImageFile, write_volumes
from voxstat.resampling.moving import NOTHING_ARRIVES
from voxstat.resampling.transforms import Pull

LABELS = "labels"  # in place of an image type


def nearest_voxels(pull: Pull, source: Grid) -> tuple[Array, Array]:
    """The output voxels that fall on the source's grid, and the nearest of its voxels to each."""
    return source.nearest(pull.coordinates(source, np.arange(pull.grid.size)))


def write_moved_labels(path: Path, file: ImageFile, pull: Pull) -> int:
    """Returns the number of voxels that have a label."""
    index, nearest = nearest_voxels(pull, file.grid)
    stored = np.nan_to_num(file.read().values)
    values = stored[nearest]
    if not len(values) or (stored.any() and not values.any()):
        raise InputError(NOTHING_ARRIVES)
    # A float32 holds only seven digits, and some atlases' labels have nine.
    is_whole = np.array_equal(values, np.rint(values)) and np.abs(values).max() < 2**31
    dtype = np.int32 if is_whole else np.float32
    write_volumes(path, pull.grid, index, values.T, file.trailing, dtype=dtype)
    return int(np.count_nonzero(values.any(1)))
