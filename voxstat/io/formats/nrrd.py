"""NRRD, with the header attached or detached.

pynrrd parses the header. It would inflate any amount of data and follow any path, so the values
are read here.
"""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.io.formats.base import Format, Header, damaged, inverse_field, not_real
from voxstat.io.formats.limits import MOST_HEADER_BYTES, check_header_size, check_shape
from voxstat.io.formats.nrrd_components import COMPONENT_KINDS, Components, components_of
from voxstat.io.formats.storage import Storage, beside, chosen_volumes
from voxstat.io.grid import SCANNER, Grid

_COMPRESSIONS = {"raw": None, "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_TEXT = ("ascii", "text", "txt")
_SIGNS_TO_RAS = {
    "right-anterior-superior": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "ras": (1, 1, 1),
    "las": (-1, 1, 1),
    "lps": (-1, -1, 1),
}
# The fields that say where the values are, without their optional spaces.
_PLACE_FIELDS = (b"encoding", b"datafile", b"lineskip", b"byteskip")


@dataclass(frozen=True, eq=False)
class _Layout:
    storage: Storage
    offset: int
    dtype: np.dtype
    is_text: bool
    sizes: list[int]
    axes: list[int]  # the spatial ones, then any others, and last that of the components
    grid: Grid
    components: Components

    @property
    def length(self) -> int:
        each = 1 if self.is_text else self.dtype.itemsize
        return self.offset + math.prod(self.sizes) * each

    def image(self) -> Array:
        if not self.is_text:
            return self.storage.array(self.offset, self.dtype, self.sizes).transpose(self.axes)
        with self.storage.open() as stream:
            text = stream.read()[self.offset :]
        if not text[-1:].isspace():
            raise ValueError("its last line has no end")
        values = np.array(text.replace(b",", b" ").split(), dtype=float)
        return values.reshape(self.sizes, order="F").transpose(self.axes)


class Nrrd(Format):
    suffixes = (".nrrd", ".nhdr")

    def read_header(self, path: Path) -> Header:
        layout = _layout(path)
        layout.storage.check_length(layout.length)
        trailing = tuple(layout.sizes[axis] for axis in layout.axes[3:])
        held = layout.components
        if held.operator is not None:
            trailing = (*trailing[:-1], held.operator.shape[1])
        return Header(layout.grid, trailing, held.intent, content=held.content, doubts=held.doubts)

    def read_volumes(self, path: Path, volumes: range) -> Array:
        layout = _layout(path)
        image = layout.image()
        if layout.components.operator is None:
            return chosen_volumes(image, volumes)
        # Each value depends on all the stored components of its image.
        images = math.prod(image.shape[3:-1])
        columns, rows = np.divmod(volumes, images)
        values = np.empty((layout.grid.size, len(volumes)), order="F")
        for row in np.unique(rows):
            stored = chosen_volumes(image, range(row, images * image.shape[-1], images))
            turned = layout.components.in_world(path, stored)
            values[:, rows == row] = turned[:, columns[rows == row]]
        return values

    def values_path(self, path: Path) -> Path:
        return _layout(path).storage.path

    def inflate(self, path: Path, stem: Path) -> Path:
        layout = _layout(path)
        if layout.storage.compression is None:
            return path
        kept = [
            line.rstrip()
            for line in Storage(path).header_lines(last=b"")
            if line.strip() and line.split(b":")[0].replace(b" ", b"") not in _PLACE_FIELDS
        ]
        header = b"\n".join([*kept, b"encoding: raw", b"byte skip: %d" % layout.offset, b"", b""])
        return layout.storage.inflate(stem.with_suffix(".nrrd"), layout.length, header)


def _layout(path: Path) -> _Layout:
    with path.open("rb") as file:
        if file.read(4) != b"NRRD":
            raise ValueError("not NRRD")
    lines = Storage(path).header_lines(last=b"")
    if any(line.split() == b"displacement field type:=modeling".split() for line in lines):
        raise inverse_field(path)
    # Other free "key:=value" pairs mean nothing here, and pynrrd would take them for fields.
    own = [line for line in lines if not line.partition(b":")[2].startswith(b"=")]
    try:
        fields = {key.replace(" ", ""): value for key, value in nrrd.read_header(own).items()}
        return _from_fields(path, fields, header_bytes=sum(map(len, lines)))
    except (nrrd.NRRDError, IndexError, TypeError) as error:
        raise damaged(path, error) from None
    except KeyError as error:
        raise damaged(path, f"its header lacks or misspells {error}") from None


def _from_fields(path: Path, fields: dict[str, Any], header_bytes: int) -> _Layout:
    sizes = fields["sizes"].tolist()
    kinds = [kind.lower() for kind in fields.get("kinds", ["none"] * len(sizes))]
    if not fields["dimension"] == len(sizes) == len(kinds):
        raise damaged(path, "its fields disagree on the number of axes")
    signs = _signs_to_ras(path, fields)
    spatial, grid = _grid(path, fields, signs)
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    axes = spatial + sorted(others, key=lambda axis: kinds[axis] in COMPONENT_KINDS)
    check_shape(path, [sizes[axis] for axis in axes])
    encoding = fields["encoding"].lower()
    if encoding not in (*_COMPRESSIONS, *_TEXT):
        raise InputError(f"{path} has the encoding '{encoding}'. Save it as raw or gzip.")
    kind, count = (kinds[axes[-1]], sizes[axes[-1]]) if others else ("scalar", 1)
    layout = _Layout(
        storage=_storage(path, fields, header_bytes, _COMPRESSIONS.get(encoding)),
        offset=0,
        dtype=np.dtype(float) if encoding in _TEXT else _dtype(path, fields),
        is_text=encoding in _TEXT,
        sizes=sizes,
        axes=axes,
        grid=grid,
        components=components_of(path, kind, count, fields.get("measurementframe"), signs, grid),
    )
    return replace(layout, offset=_offset(path, fields.get("byteskip", 0), layout))


def _signs_to_ras(path: Path, fields: dict[str, Any]) -> Array:
    space = fields.get("space", "").lower().removesuffix("-time").removesuffix("t")
    if not space and fields.get("spacedimension") == 4:
        space = "lps"  # ITK names no space in a 4D image
    if space not in _SIGNS_TO_RAS or not {"spacedirections", "spaceorigin"} <= fields.keys():
        raise InputError(
            f"{path} does not say where it lies in the body. Its header needs a 'space' that is "
            "RAS, LAS or LPS, with 'space directions' and 'space origin'."
        )
    if set(fields.get("spaceunits", [])[:3]) - {"mm", ""}:
        raise InputError(f"{path} has 'space units' other than mm. Save it in mm.")
    return np.array(_SIGNS_TO_RAS[space], dtype=float)


def _grid(path: Path, fields: dict[str, Any], signs: Array) -> tuple[list[int], Grid]:
    """Which axes are spatial, and their grid."""
    steps = {
        axis: step[:3]
        for axis, step in enumerate(fields["spacedirections"])
        if step is not None and np.nan_to_num(step[:3]).any()
    }
    if len(steps) != 3:
        raise InputError(f"{path} has {len(steps)} axes in space. Give a 3D image.")
    affine = np.eye(4)
    affine[:3] = signs[:, None] * np.column_stack([*steps.values(), fields["spaceorigin"][:3]])
    x, y, z = (int(fields["sizes"][axis]) for axis in steps)
    return list(steps), Grid((x, y, z), affine, SCANNER)


def _dtype(path: Path, fields: dict[str, Any]) -> np.dtype:
    if fields["type"] == "block":
        raise not_real(path)
    # pynrrd knows the many names of each type, and shows which is meant by reading one value.
    one: dict[str, Any] = {key: fields[key] for key in ("type", "endian") if key in fields}
    one |= {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
    return nrrd.read_data(one, io.BytesIO(bytes(8))).dtype


def _storage(path: Path, fields: dict[str, Any], start: int, compression: str | None) -> Storage:
    if "datafile" in fields:
        path, start = beside(path, fields["datafile"]), 0
    lines = fields.get("lineskip", 0)
    with path.open("rb") as file:
        file.seek(start)
        while lines > 0 and (byte := file.read(1)):
            lines -= byte == b"\n"
            start += 1
            check_header_size(path, start)
    if lines:
        raise damaged(path, "it lacks the lines that its header skips")
    return Storage(path, compression, start)


def _offset(path: Path, byte_skip: int, layout: _Layout) -> int:
    check_header_size(path, byte_skip)
    if byte_skip >= 0:
        return byte_skip
    storage = layout.storage
    if byte_skip != -1 or layout.is_text:
        raise InputError(f"{path} has a 'byte skip' that its encoding forbids. Save it again.")
    # The values are the end of the file.
    return max(storage.length(most=layout.length + MOST_HEADER_BYTES) - layout.length, 0)
