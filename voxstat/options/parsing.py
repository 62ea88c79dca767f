"""From what users give, on the command line, in a TOML file or in Python, to Settings."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxstat.declarations import flag, key_of
from voxstat.errors import InputError, suggest
from voxstat.options.settings import Settings, all_options

# Configs have one format. Its number is 1, but users also copy that of run.json.
_CONFIG_VERSIONS = (1, 2, 3, 4, "1", "2", "3", "4")


def resolve(
    table: Any, config: str | Path | None, given: Mapping[str, Any]
) -> tuple[Any, Settings]:
    """The table and the settings. What is `given` wins over the config file."""
    options: dict[str, Any] = {}
    if config is not None:
        stored_table, options = _read_config(Path(config))
        if table is None:
            table = stored_table
    settings = Settings.of(**options | parse_options(given, Path()))
    return table, replace(settings, config_file=None if config is None else Path(config))


def parse_options(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Checked values under their Python names, with paths taken from `folder`.

    None means "not given".
    """
    options = all_options()
    name_of_key = {key_of(name): name for name in options}
    parsed = {}
    for word, value in given.items():
        key = key_of(word)
        negated = key.removeprefix("no-")
        if key not in name_of_key and negated in name_of_key and isinstance(value, bool):
            key = negated
            value = not value
        if key not in name_of_key:
            raise InputError(f"Unknown option '{word}'. {suggest(key, name_of_key)}")
        if value is not None:
            name = name_of_key[key]
            option = options[name]
            parsed[name] = option.type.anchored(option.parse(value, flag(name)), folder)
    return parsed


def _read_config(path: Path) -> tuple[Path | None, dict[str, Any]]:
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. See configs/ for examples.") from None
    version = stored.pop("format_version", 1)
    if version not in _CONFIG_VERSIONS:
        raise InputError(
            f"{path} has format_version {version!r}, which this voxstat does not know. "
            "Write format_version = 1, or upgrade."
        )
    table = stored.pop("table", None)
    try:
        options = parse_options(stored, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if table is None:
        return None, options
    return path.parent / Path(str(table)).expanduser(), options
