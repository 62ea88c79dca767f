"""The files of a chain of transforms, in the order in which they move an image."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError, counted, listing, suggest
from voxstat.io.affines import holds_affine, is_itk, read_affine
from voxstat.io.conventions import TYPES
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.conventions.warps import Warp, refuse_full_warp, type_in_header
from voxstat.io.grid import Grid
from voxstat.io.images import ImageFile, open_image
from voxstat.options.transforms import TransformFiles

WARP_TYPES = {name: kind for name, kind in TYPES.items() if isinstance(kind, Warp)}
ORDER = (
    "Transforms are given in the order in which they move the scan towards the template, which is "
    "the reverse of that of antsApplyTransforms."
)


def check_chain(files: TransformFiles) -> None:
    """Refuse options that contradict each other, before any file is opened."""
    if files.transform and (files.affine or files.warp):
        raise InputError(
            "Give each file of the chain as --transform, or none; else its order is unknown."
        )
    for option in ("affine", "warp"):
        if getattr(files, f"{option}_type") and not (getattr(files, option) or files.transform):
            raise InputError(f"--{option}-type describes --{option} FILE. Give the file too.")
    for name in files.warp_type:
        if name not in WARP_TYPES:
            raise InputError(f"Unknown --warp-type '{name}'. {suggest(name, WARP_TYPES)}")


@dataclass(frozen=True, eq=False)
class AffineStep:
    matrix: Array  # 4×4, from world coordinates onwards
    convention: str = ""
    path: Path | None = None  # none where it only leads between a header's two forms


@dataclass(frozen=True, eq=False)
class WarpStep:
    file: ImageFile
    kind: Warp

    @property
    def convention(self) -> str | None:
        return self.kind.affine_type

    @property
    def path(self) -> Path:
        return self.file.path


Step = AffineStep | WarpStep


def open_steps(files: TransformFiles, image: ImageFile, like: ImageFile | None) -> list[Step]:
    """From headers and matrices alone."""
    steps = list(_own_steps(files, image.grid, like.grid if like else None))
    # ITK may place an image by its qform where other programs take the sform.
    if steps and steps[0].convention == "ants" and image.itk_grid:
        steps.insert(0, AffineStep(image.itk_grid.affine @ np.linalg.inv(image.grid.affine)))
    if steps and steps[-1].convention == "ants" and like and like.itk_grid:
        steps.append(AffineStep(like.grid.affine @ np.linalg.inv(like.itk_grid.affine)))
    return steps


def _own_steps(files: TransformFiles, source: Grid, like: Grid | None) -> Iterator[Step]:
    """FSL's coordinates belong to an image, and no file tells the grid of one between two affines.

    But it cancels, so the last known grid stands in for it.
    """
    paths = files.paths
    is_affine = [
        path in files.affine or (path not in files.warp and holds_affine(path)) for path in paths
    ]
    affine_types = _types("--affine-type", files.affine_type, sum(is_affine))
    warp_types = _types("--warp-type", files.warp_type, len(paths) - sum(is_affine))
    warps = {
        place: _open_warp(path, warp_types.pop(0))
        for place, path in enumerate(paths)
        if not is_affine[place]
    }
    grid = source
    previous: Step | None = None
    for place, path in enumerate(paths):
        step: Step
        if place in warps:
            step = replace(warps[place], kind=replace(warps[place].kind, moving=grid))
            grid = step.file.grid
        else:
            convention = affine_types.pop(0) or _likely_convention(path, place, warps)
            target = like if place == len(paths) - 1 else grid
            step = AffineStep(read_affine(path, convention, grid, target), str(convention), path)
        _check_pair(previous, step)
        previous = step
        yield step


def _types(flag: str, given: tuple[str, ...], count: int) -> list[str | None]:
    if len(set(given)) <= 1:
        return [next(iter(given), None)] * count
    if len(given) != count:
        raise InputError(
            f"{flag} is given {len(given)} times, for {counted(count, 'such file')}. Give it once "
            "for all, or once for each in their order."
        )
    return list(given)


def _likely_convention(path: Path, place: int, warps: dict[int, WarpStep]) -> str | None:
    """ITK's files say what they are. Others are taken to be from the writer of the nearest warp."""
    if is_itk(path):
        return "ants"
    nearest = min(warps, key=lambda other: (other < place, abs(other - place)), default=None)
    return None if nearest is None else warps[nearest].convention


def _open_warp(path: Path, name: str | None) -> WarpStep:
    file = open_image(path)
    refuse_full_warp(file)
    name = name or type_in_header(file)
    if name is None:
        raise InputError(
            f"The header of {path} does not tell which program wrote it. Give --warp-type: "
            f"one of {listing(WARP_TYPES)}."
        )
    kind = WARP_TYPES[name].matched(file, ReadOptions())
    if kind.affine_type == "ants" and file.itk_grid:
        file = replace(file, grid=file.itk_grid)
    return WarpStep(file, kind)


def _check_pair(first: Step | None, second: Step) -> None:
    if isinstance(first, AffineStep) and (first.convention == "fsl") != (
        second.convention == "fsl"
    ):
        other = second.kind.name if isinstance(second, WarpStep) else second.path
        raise InputError(
            f"--affine-type {first.convention} cannot be composed with {other}: FSL's coordinates "
            "depend on the image between the two. Give the affine of the program that wrote the "
            "rest, or convert FLIRT's matrix with MRtrix3's 'transformconvert flirt_import'."
        )
