"""FreeSurfer's .mgh, and its compressed form .mgz."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHError, MGHHeader, header_dtype
from nibabel.spatialimages import HeaderDataError

from voxstat.arrays import Array
from voxstat.io.formats.base import Format, Header
from voxstat.io.formats.limits import check_shape
from voxstat.io.formats.storage import Storage, chosen_volumes
from voxstat.io.grid import SCANNER, UNPLACED, Grid


class Mgh(Format):
    suffixes = (".mgz", ".mgh")

    def read_header(self, path: Path) -> Header:
        fields, is_placed = _fields(path)
        shape = _shape(fields)
        check_shape(path, shape)
        Storage.by_suffix(path).check_length(_length(fields))
        x, y, z, frames = shape
        grid = Grid(
            (x, y, z), fields.get_affine().astype(float), SCANNER if is_placed else UNPLACED
        )
        return Header(grid, trailing=(frames,) if frames > 1 else ())

    def read_volumes(self, path: Path, volumes: range) -> Array:
        fields, _ = _fields(path)
        image = Storage.by_suffix(path).array(DATA_OFFSET, fields.get_data_dtype(), _shape(fields))
        return chosen_volumes(image, volumes)

    def inflate(self, path: Path, stem: Path) -> Path:
        fields, _ = _fields(path)
        return Storage.by_suffix(path).inflate(stem.with_suffix(".mgh"), _length(fields))


def _fields(path: Path) -> tuple[Any, bool]:
    """The header, and whether it says where the image lies; nibabel would fill in a default."""
    with Storage.by_suffix(path).open() as stream:
        start = stream.read(header_dtype.itemsize)
    is_placed = np.frombuffer(start, header_dtype, 1)["goodRASFlag"][0] != 0
    try:
        # The version's first three bytes hold an intent, such as labels, which nibabel refuses.
        fields = MGHHeader(bytes(3) + start[3:])
        fields.get_data_dtype()
    except (HeaderDataError, MGHError, KeyError) as error:
        raise ValueError(error) from None
    return fields, bool(is_placed)


def _shape(fields: Any) -> list[int]:
    return fields["dims"].tolist()


def _length(fields: Any) -> int:
    return DATA_OFFSET + math.prod(_shape(fields)) * fields.get_data_dtype().itemsize
