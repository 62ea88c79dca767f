"""An atlas with the names of its regions."""

from dataclasses import dataclass
from pathlib import Path

from voxstat.io.atlas import Atlas, read_atlas
from voxstat.messages import Log
from voxstat.tables.region_names import read_region_names


@dataclass(frozen=True, eq=False)
class NamedAtlas:
    image: Atlas
    names: dict[int, str]  # by the label; empty if none were given


def read_named_atlas(path: str | Path, names: str | Path | None, log: Log) -> NamedAtlas:
    image = read_atlas(Path(path), log)
    return NamedAtlas(image, read_region_names(Path(names), image, log) if names else {})
