"""From what users give, on the command line, in a TOML file or in Python, to checked values."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxstat.declarations import REQUIRED, Option, PathValue, flag, key_of
from voxstat.errors import InputError, raise_all, suggest
from voxstat.options.configs import read_config
from voxstat.options.settings import Settings, all_options

_TABLE = Option(PathValue("TABLE"), help="", is_argument=True, default=None)


def options_of_fit() -> dict[str, Option]:
    """The table, and every setting."""
    return {"table": _TABLE} | all_options()


def resolve(
    table: Any, config: str | Path | None, given: Mapping[str, Any]
) -> tuple[Any, Settings]:
    """The table and the settings of a fit."""
    values = checked_values(options_of_fit(), config, given)
    named_table = values.pop("table", None)
    settings = replace(Settings.of(**values), config_file=None if config is None else Path(config))
    return named_table if table is None else table, settings


def checked_values(
    options: Mapping[str, Option], config: str | Path | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The values of any command's options. What is `given` wins over the config file."""
    stored = {} if config is None else _config_values(Path(config), options)
    values = stored | _parsed(given, options, Path())
    raise_all(
        [
            f"Give {spelling(name, option)}. {option.help}".strip()
            for name, option in options.items()
            if option.default is REQUIRED and name not in values
        ]
    )
    return values


def spelling(name: str, option: Option) -> str:
    """How the command line names an option."""
    return option.type.metavar if option.is_argument else flag(name)


def _parsed(
    given: Mapping[str, Any], options: Mapping[str, Option], folder: Path
) -> dict[str, Any]:
    """Checked values under their Python names, with paths taken from `folder`.

    None means "not given".
    """
    name_of_key = {key_of(name): name for name in options}
    parsed: dict[str, Any] = {}
    for word, value in given.items():
        key = key_of(word)
        if key not in name_of_key:
            raise InputError(f"Unknown option '{word}'. {suggest(key, name_of_key)}")
        if value is not None:
            name = name_of_key[key]
            option = options[name]
            own = option.type.anchored(option.parse(value, flag(name)), folder)
            if parsed.setdefault(name, own) != own:
                raise InputError(f"'{key}' is given twice, in two spellings. Keep one of them.")
    return parsed


def _config_values(path: Path, options: Mapping[str, Option]) -> dict[str, Any]:
    stored = read_config(path, options)
    try:
        return _parsed(stored, options, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
