"""The sidecar of an output, which must describe the new image since it decides how that is read."""

from pathlib import Path
from typing import Any

from voxstat.errors import InputError
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.sidecars import (
    AXES_KEY,
    BASIS_KEY,
    EARLIER_AXES_KEY,
    ENCODING,
    FRAMES,
    read_sidecar,
    sidecar_entries,
    sidecar_path,
)
from voxstat.io.files import write_json
from voxstat.io.formats import FORMATS
from voxstat.io.images import open_image

_UNITS_KEY = "Units"
_UNITS = {1.0: "mm^2/s", 1e-3: "um^2/ms", 1e-6: "um^2/s"}  # by `ImageType.unit`
_KEYS_OF_VALUES = (ENCODING, EARLIER_AXES_KEY, BASIS_KEY, _UNITS_KEY)
_KEYS_OF_GRID = ("SpatialReference", "Resolution")


def check_new_sidecar(out: Path, kind: ImageType, source: ImageType) -> None:
    """Refuse an output that would be misread by a sidecar which is not its own to replace."""
    path = sidecar_path(out)
    if source.sidecar and path.is_dir():
        raise InputError(f"The sidecar of {out} would be {path}, a folder. Choose another name.")
    if not kind.has_axes or not (owner := _other_owner(out)):
        return
    stated = read_sidecar(out)
    if stated is None:
        # No sidecar can be written, so the output must be right without one.
        misleads = kind.sidecar is not None or (source.sidecar is not None and path.exists())
    else:
        read_as = kind.with_sidecar(stated)
        same = stated.frame in (None, kind.frame) and read_as.basis_name == kind.basis_name
        misleads = bool(stated.fault) or not same
    if misleads:
        raise InputError(
            f"{out} would share the sidecar {path} with {owner}, and that does not describe it. "
            "Choose another name."
        )


def write_sidecar(out: Path, kind: ImageType, source: ImageType, is_moved: bool = False) -> None:
    """Describe the image just written, if its `source` had a sidecar or a stale one lies beside it.

    Entries about other things are kept, from both.
    """
    path = sidecar_path(out)
    inherits = source.sidecar is not None and kind.has_axes
    if not (inherits or read_sidecar(out)) or _other_owner(out):
        return
    inherited = (sidecar_entries(source.sidecar.path) if inherits and source.sidecar else {}) or {}
    outdated = (*_KEYS_OF_VALUES, *(_KEYS_OF_GRID if is_moved else ()))
    entries = (sidecar_entries(path) or {}) | inherited
    entries = {key: value for key, value in entries.items() if key not in outdated}
    if kind.has_axes:
        own = inherited.get(ENCODING) if kind.name == source.name else None
        entries[ENCODING] = _encoding(out, kind, own if isinstance(own, dict) else {})
    if _UNITS_KEY in inherited and kind.holds_roots == source.holds_roots:
        is_rescaled = kind.unit != source.unit
        entries[_UNITS_KEY] = _UNITS[kind.unit] if is_rescaled else inherited[_UNITS_KEY]
    write_json(path, entries)


def _encoding(out: Path, kind: ImageType, inherited: dict[str, Any]) -> dict[str, Any]:
    image = open_image(out)
    encoding = {key: value for key, value in inherited.items() if key not in (AXES_KEY, BASIS_KEY)}
    encoding |= kind.encoding(image.components)
    encoding["EncodingAxis"] = 2 + len(image.trailing)
    words = {frame: word for word, frame in FRAMES.items()}
    if kind.frame in words:  # BEP016 has none for AFNI's
        encoding[AXES_KEY] = words[kind.frame]
    return encoding


def _other_owner(out: Path) -> Path | None:
    """An image whose name differs only in its suffix, and which so has the same sidecar."""
    path = sidecar_path(out)
    others = (path.with_suffix(suffix) for one in FORMATS.values() for suffix in one.suffixes)
    return next((other for other in others if other != out and other.exists()), None)
