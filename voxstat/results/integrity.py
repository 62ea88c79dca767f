"""Whether the files of a finished run are still as it wrote them."""

import gzip
import zipfile
import zlib
from pathlib import Path

import numpy as np

from voxstat.io.files import checksum, read_json
from voxstat.results.record import Run

REMEDY = "Restore it from a copy, or repeat the fit with --overwrite."
READ_FAILURES = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error)


def _is_internal(name: str) -> bool:
    """Maps and tables are the user's to edit. What voxstat reads back is not."""
    return name.startswith("model/")


def model_checksums(folder: Path, outputs: dict[str, str]) -> dict[str, str]:
    return {name: checksum(folder / name) for name in outputs if _is_internal(name)}


def fault(folder: Path, run: Run, name: str) -> str | None:
    """What is wrong with one of the run's outputs, if anything."""
    path = folder / name
    if not path.exists():
        return f"{path} has been removed"
    if not _is_internal(name):
        return None
    expected = (run.checksums or {}).get(name)
    try:
        intact = checksum(path) == expected if expected else _opens(path)
    except PermissionError:
        return f"{path} may not be read by you"
    except READ_FAILURES:
        intact = False
    return None if intact else f"{path} is damaged or has been altered"


def _opens(path: Path) -> bool:
    """For format 1, which has no checksums."""
    if path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    if path.suffix == ".gz":
        return bool(gzip.decompress(path.read_bytes()))
    if path.suffix == ".npy":
        return isinstance(np.load(path, mmap_mode="r"), np.ndarray)
    return isinstance(read_json(path), dict)
