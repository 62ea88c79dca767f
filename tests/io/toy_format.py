"""All that a new container format takes: NumPy's .npz, with the values and an affine."""

import numpy as np

from voxstat.io.formats.base import Format, Header
from voxstat.io.grid import Grid


class Npz(Format):
    suffixes = (".npz",)

    def read_header(self, path):
        with np.load(path) as stored:
            shape = stored["values"].shape
            grid = Grid(shape[:3], stored["affine"])
            return Header(grid, trailing=shape[3:])

    def read_volumes(self, path, volumes):
        with np.load(path) as stored:
            values = stored["values"]
        return values.reshape(np.prod(values.shape[:3]), -1, order="F")[:, volumes]
