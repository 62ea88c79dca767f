"""Config files. Only this module knows what earlier releases allowed in them."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from voxstat.declarations import key_of
from voxstat.errors import InputError
from voxstat.io.text import read_text

# Configs have one format. Its number is 1, but users also copy that of run.json.
_VERSIONS = (1, 2, 3, 4, 5, "1", "2", "3", "4", "5")
# Another method in the place of one of these would change a result without a word.
_REMOVED_METHODS = [("shuffle", "flip"), ("onset", "none")]


def read_config(path: Path, names: Collection[str]) -> dict[str, Any]:
    """The file's values in today's terms, for a command that has options of these names."""
    try:
        stored = tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. See configs/ for examples.") from None
    version = stored.pop("format_version", 1)
    if version not in _VERSIONS:
        raise InputError(
            f"{path} has format_version {version!r}, which this voxstat does not know. "
            "Write format_version = 1, or upgrade."
        )
    return _upgraded(stored, path, {key_of(name) for name in names})


def _upgraded(stored: dict[str, Any], path: Path, keys: set[str]) -> dict[str, Any]:
    """Refuse methods that were removed, and read `no-tfce = true` as `tfce = false`."""
    for key, value in _REMOVED_METHODS:
        if stored.get(key) == value:
            raise InputError(
                f'{path} has {key} = "{value}", a method that was removed. Delete that line to get '
                "the default, whose p values differ."
            )
    upgraded = dict(stored)
    for word, value in stored.items():
        switch = key_of(word).removeprefix("no-")
        if switch != key_of(word) and switch in keys and isinstance(value, bool):
            del upgraded[word]
            if upgraded.setdefault(switch, not value) == value:
                raise InputError(f"{path}: '{word}' contradicts '{switch}'. Keep one of them.")
    return upgraded
