"""The options of `resample` and `prepare` that say where an image goes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from voxstat.declarations import Choice, PathValue, Text, Texts, ValueType, option

FINITE_STRAIN, PRINCIPAL_DIRECTION = "finite-strain", "principal-direction"
_BRACKETED = re.compile(r"\[\s*(.+?)\s*(?:,\s*([01])\s*)?\]")


class Link(NamedTuple):
    """One file of a chain."""

    path: Path
    inverted: bool = False


def split_inversion(entry: str) -> tuple[str, bool]:
    """FILE, and whether to invert it, from FILE or from ANTs' [FILE,0] and [FILE,1]."""
    parts = _BRACKETED.fullmatch(entry.strip())
    return (parts[1], parts[2] == "1") if parts else (entry, False)


@dataclass(frozen=True)
class Links(Texts):
    """The files of a chain, each of which may be written as [FILE,1]."""

    is_path = True

    def parse(self, value: Any, name: str) -> Any:
        entries = map(split_inversion, super().parse(value, name))
        return tuple(Link(PathValue().parse(text, name), inverted) for text, inverted in entries)

    def anchored(self, value: tuple[Link, ...], folder: Path) -> tuple[Link, ...]:
        return tuple(Link(folder / path, inverted) for path, inverted in value)


_FILES = Links("FILE")


def affines(type: ValueType) -> Any:
    return option(
        (),
        type,
        "A matrix, which moves the scan before any warp. Repeat it for several, in the order "
        "in which they move the scan: the reverse of that of antsApplyTransforms. "
        "Write '[FILE,1]' for its inverse.",
    )


def warps(type: ValueType) -> Any:
    return option(
        (),
        type,
        "A field that points from the template into the scan. Repeat it for several, in the "
        "order in which they move the scan.",
    )


def transforms(type: ValueType) -> Any:
    return option(
        (),
        type,
        "Use this in place of --affine and --warp if those alternate. Give every file, in "
        "the order in which they move the scan.",
    )


@dataclass(frozen=True, kw_only=True)
class TransformTypes:
    """Which programs wrote the files of a chain."""

    warp_type: tuple[str, ...] = option(
        (),
        Texts("TYPE"),
        "The type of the warps, such as warp-ants, warp-fsl or warp-mrtrix. It is needed "
        "where the header does not tell. Give one for all warps, or one for each.",
    )
    affine_type: tuple[str, ...] = option(
        (),
        Texts("NAME"),
        "Which program wrote the affines: fsl, ants or mrtrix. For a plain matrix in RAS "
        "mm, give its direction: in-to-out or out-to-in. The default is ants for ITK's "
        "files, and otherwise the program of the warp. Give one for all affines, or one for each.",
    )


@dataclass(frozen=True, kw_only=True)
class TransformFiles(TransformTypes):
    """Affines and then warps; or else `transform`, in which they may alternate."""

    affine: tuple[Link, ...] = affines(_FILES)
    warp: tuple[Link, ...] = warps(_FILES)
    transform: tuple[Link, ...] = transforms(_FILES)

    @property
    def links(self) -> list[Link]:
        return [*self.affine, *self.warp, *self.transform]

    @property
    def paths(self) -> list[Path]:
        return [link.path for link in self.links]

    def in_reverse(self) -> "TransformFiles":
        return TransformFiles(**{name: values[::-1] for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class Destination:
    """The output grid, and how to turn what arrives there."""

    like: Path | None = option(
        None, PathValue("IMAGE"), "Write on the grid of this image, and not on that of the warp."
    )
    voxel_size: str | None = option(
        None,
        Text("MM"),
        "The size of the new voxels in mm, or three sizes as in 1,1,2. The field of view is kept.",
    )
    reorient: str | None = option(
        None,
        Choice((FINITE_STRAIN, PRINCIPAL_DIRECTION)),
        "finite-strain turns each voxel by the local rotation of the transform. "
        "principal-direction follows the main fibre. The second is the default for ODFs in "
        "a warp, and the first for all else.",
    )
