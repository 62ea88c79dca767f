"""What the reader of a container format provides."""

import enum
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from isal import igzip, isal_zlib

from voxstat.arrays import Array
from voxstat.doubts.base import Doubt
from voxstat.errors import InputError
from voxstat.io.grid import Grid

# The lower levels of ISA-L now and then give other bytes for the same data.
GZIP_LEVEL = 3
# What libraries raise on a damaged file. A reader may let these pass; the caller words them.
GZIP_ERRORS: tuple[Any, ...] = (igzip.BadGzipFile, EOFError, isal_zlib.error)
READ_ERRORS: tuple[Any, ...] = (OSError, ValueError, OverflowError, *GZIP_ERRORS)


class Intent(enum.Enum):
    """What a header says that its components are."""

    NONE = enum.auto()
    SYMMETRIC_MATRIX = enum.auto()
    DISPLACEMENT = enum.auto()  # ITK keeps these in RAS
    VECTOR = enum.auto()  # ITK keeps these in LPS
    FNIRT_FIELD = enum.auto()
    FNIRT_COEFFICIENTS = enum.auto()
    OTHER = enum.auto()


@dataclass(frozen=True)
class Content:
    """What a file says that it holds, and the only image types that read it right."""

    words: str
    types: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Header:
    """A file's layout, with the three spatial axes first whatever their order on disk."""

    grid: Grid
    trailing: tuple[int, ...] = ()  # the sizes of the other axes
    intent: Intent = Intent.NONE
    # NIfTI's free text and three numbers, by which some writers mark their files.
    intent_name: str = ""
    intent_parameters: tuple[float, ...] = (0.0, 0.0, 0.0)
    content: Content | None = None
    # The notes and the doubts' evidence are worded to follow "In FILE, ", and end in a full stop.
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    storage_doubt: Doubt | None = None  # it concerns only components in voxel axes


class Format(ABC):
    """A reader. It knows where a file keeps its numbers, and only what the file says of them."""

    suffixes: ClassVar[tuple[str, ...]]  # in lower case

    @abstractmethod
    def read_header(self, path: Path) -> Header:
        """Check what can be checked without reading the voxels."""

    @abstractmethod
    def read_volumes(self, path: Path, volumes: range) -> Array:
        """(voxels, len(volumes)) real numbers, with any scaling applied.

        Voxels are numbered over the header's grid, and volumes over its trailing axes, each with
        the first axis fastest.
        """

    def each_volume(self, path: Path, count: int) -> Iterator[Array]:
        """The (voxels, 1) values of all `count` volumes in turn, with only one in memory."""
        with tempfile.TemporaryDirectory(prefix="voxstat-") as folder:
            plain = self.inflate(path, Path(folder) / "volumes") if count > 1 else path
            for volume in range(count):
                yield self.read_volumes(plain, range(volume, volume + 1))

    def values_path(self, path: Path) -> Path:
        """The file that holds the values: this one, or the one that it names."""
        return path

    def inflate(self, path: Path, stem: Path) -> Path:
        """A file whose volumes can be read one by one: this one, or a copy named after `stem`."""
        return path


def not_real(path: Path) -> InputError:
    return InputError(f"{path} does not hold real numbers. Save it as floats or integers.")


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged or cut short ({cause}). Copy or create it again.")


def inverse_field(path: Path) -> InputError:
    return InputError(
        f"{path} is an inverse field, as 3D Slicer saves one, and would move the image the wrong "
        "way. In Slicer's Transforms module, convert it to a grid transform on the template, and "
        "save that."
    )
