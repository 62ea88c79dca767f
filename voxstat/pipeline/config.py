"""Config files: TOML with the options' own names."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from voxstat.errors import InputError
from voxstat.pipeline.settings import Settings, canonical, with_paths_under

CONFIG_VERSION = 1


def resolve(
    table: Any, config: str | Path | None, given: Mapping[str, Any]
) -> tuple[Any, Settings]:
    """The table and the settings. What is `given` wins over the config file."""
    options: dict[str, Any] = {}
    if config is not None:
        stored_table, options = _read(Path(config))
        table = stored_table if table is None else table
    return table, Settings(**(options | with_paths_under(Path(), canonical(given))))


def _read(path: Path) -> tuple[Path | None, dict[str, Any]]:
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. See configs/ for examples.") from None
    if (version := stored.pop("format_version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise InputError(
            f"{path} has format_version {version}; this voxstat reads {CONFIG_VERSION}."
        )
    table = stored.pop("table", None)
    try:
        options = with_paths_under(path.parent, canonical(stored))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return None if table is None else path.parent / Path(str(table)).expanduser(), options
