"""A user's text file, in whichever encoding their editor or spreadsheet saved it."""

import io
import re
from pathlib import Path

from voxstat.errors import InputError
from voxstat.messages import Log

_WINDOWS = "cp1252"
# With more to choose from, "Genève" would be read as "Genčve".
_NARROW = ["utf_8", _WINDOWS]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Nearly any bytes pass for Windows-1252. These are a zero, and UTF-8's mark and accented letters.
_NOT_OF_WINDOWS = re.compile(rb"\x00|\xef\xbb\xbf|[\xc3\xc5][\x80-\xbf]")


def read_text(path: Path) -> str:
    """The file's text, with plain line ends."""
    return io.StringIO(decoded(path.read_bytes(), path), newline=None).read()


def decoded(content: bytes, path: Path, log: Log | None = None) -> str:
    """The text of these bytes. A `log` is warned if they are not Unicode."""
    from charset_normalizer import from_bytes

    # Any even number of bytes may pass for UTF-16, but true UTF-16 has zeros in its line ends.
    encodings = _NARROW + _WIDE if 0 in content else _NARROW
    # Tables are no prose, so no reading is ruled out for looking untidy.
    readings = from_bytes(content, cp_isolation=encodings, threshold=float("inf"))
    # Text is never valid UTF-8 by chance, though "€" scores better as "â‚¬".
    as_utf8 = (one for one in readings if one.encoding == "utf_8" and 0 not in content)
    best = next(as_utf8, readings.best())
    if best is None or (best.encoding == _WINDOWS and _NOT_OF_WINDOWS.search(content)):
        raise InputError(f"{path} mixes encodings, is damaged or is no text. Save it as UTF-8.")
    if log and best.encoding == _WINDOWS:
        log.warn(f"{path} is not UTF-8, and was read as Windows-1252. Check accents.")
    return str(best)
