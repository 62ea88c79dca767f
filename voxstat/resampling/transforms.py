"""A warp and an affine, composed into one map from the output grid back into the image.

ANTs, FSL's applywarp --premat and MRtrix3 all move the image by the affine first. Seen from the
output, a voxel is displaced by the warp, and then taken through the affine's inverse.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxstat.arrays import Array, squared_norms, with_intercept
from voxstat.errors import InputError, listing, suggest
from voxstat.io.affines import read_affine
from voxstat.io.conventions import TYPES
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.conventions.warps import Warp, deformation_tensors, jacobians_at, type_in_header
from voxstat.io.doubts import warn_of_headers
from voxstat.io.grid import Grid, transform
from voxstat.io.images import ImageFile, open_image
from voxstat.messages import Log

WARP_TYPES = {name: kind for name, kind in TYPES.items() if isinstance(kind, Warp)}
_VOXELS_TO_JUDGE = 20_000
# A warp includes an affine that moves points this far, if its trend comes this near to it.
_LEAST_MOVEMENT_MM = 3
_NEAR = 0.3


@dataclass(frozen=True, kw_only=True)
class TransformFiles:
    warp: Path | None = None
    warp_type: str | None = None
    affine: Path | None = None
    affine_type: str | None = None

    def check(self, has_warp: bool, has_affine: bool) -> None:
        if self.affine_type and not has_affine:
            raise InputError("--affine-type describes --affine FILE. Give the file too.")
        if self.warp_type and not has_warp:
            raise InputError("--warp-type describes --warp FILE. Give the file too.")
        if self.warp_type and self.warp_type not in WARP_TYPES:
            remedy = suggest(self.warp_type, WARP_TYPES)
            raise InputError(f"Unknown --warp-type '{self.warp_type}'. {remedy}")


@dataclass(frozen=True, eq=False)
class Pull:
    """Where each voxel of `grid` takes its value from: `back` of its displaced position."""

    grid: Grid
    back: Array  # 4×4, in world coordinates
    displacement: Array | None  # (voxels, 3), NaN where the warp is undefined

    def coordinates(self, source: Grid, index: Array) -> Array:
        """(v, 3) fractional voxel coordinates in the source."""
        to_source = np.linalg.solve(source.affine, self.back)
        coordinates = transform(to_source @ self.grid.affine, self.grid.coordinates(index))
        if self.displacement is not None:
            coordinates += self.displacement[index] @ to_source[:3, :3].T
        return coordinates

    def jacobians(self, index: Array) -> Array:
        """(v, 3, 3) in world axes; without a warp, (1, 3, 3) for all voxels."""
        linear = np.ascontiguousarray(self.back[None, :3, :3])
        if self.displacement is None:
            return linear
        return linear @ jacobians_at(self.displacement, self.grid, index)

    def trend(self, index: Array, among: Array | bool = True) -> Array:
        """(v, 3) values of the affine that is nearest to the displacement, `among` these voxels."""
        assert self.displacement is not None
        design = with_intercept(self.grid.positions(index))
        known = np.isfinite(self.displacement[index, 0]) & among
        return design @ np.linalg.lstsq(design[known], self.displacement[index[known]])[0]


@dataclass(frozen=True, eq=False)
class Transform:
    """Files whose headers have been checked against the image that they move."""

    files: TransformFiles
    movement: Array  # 4×4, from the image's world coordinates onwards
    warp: ImageFile | None
    kind: Warp | None

    def pull(self, grid: Grid, log: Log) -> Pull:
        back = np.linalg.inv(self.movement)
        if np.linalg.det(back) < 0:
            log.warn(f"{self.files.affine} mirrors the image, which exchanges left and right.")
        if self.warp is None or self.kind is None:
            return Pull(grid, back, None)
        warn_of_headers([self.warp], log, self.kind.frame)
        if doubt := self.kind.doubt(self.warp):
            log.warn(doubt)
        volume = self.warp.read()
        some = np.arange(0, volume.grid.size, volume.grid.size // _VOXELS_TO_JUDGE + 1)
        own = Pull(volume.grid, back, self.kind.displacement(volume))
        assert own.displacement is not None
        if np.isnan(own.displacement[some]).all():
            raise InputError(f"{self.warp.path} is undefined everywhere. Check how it was made.")
        stretches = deformation_tensors(jacobians_at(own.displacement, volume.grid, some))
        if reason := self.kind.implausibility(stretches, volume, some, WARP_TYPES):
            raise InputError(f"{self.warp.path}: {reason}")
        if self.files.affine and self._includes_affine(own, some):
            log.warn(
                f"{self.warp.path} seems to include {self.files.affine} already, as the fields of "
                "fnirt --fout and ANTs' composite files do. If so it acts twice; drop --affine."
            )
        if not self.files.affine and (affine := _affine_beside(self.warp.path)):
            log.warn(
                f"ANTs wrote {affine} with this warp, which does not include it. Unless the image "
                "has been moved by it already, give it as --affine."
            )
        return Pull(grid, back, _on_grid(own.displacement, volume.grid, grid))

    def _includes_affine(self, pull: Pull, index: Array) -> bool:
        assert self.kind is not None
        here = pull.grid.positions(index)
        unmoved = transform(self.kind.without_movement(pull.grid), here)
        by_affine = transform(pull.back, unmoved)
        movement = _root_mean_square(by_affine - unmoved)
        gap = _root_mean_square(by_affine - here - pull.trend(index))
        return movement > _LEAST_MOVEMENT_MM and gap < _NEAR * movement


def open_transform(files: TransformFiles, source: Grid, like: Grid | None) -> Transform:
    warp = open_image(files.warp) if files.warp else None
    kind = _warp_kind(warp, files.warp_type, source) if warp else None
    movement = np.eye(4)
    if files.affine and kind:
        convention = files.affine_type or kind.affine_type
        _check_pair(convention, kind)
        # FSL's warps are read as pointing into the image's own FSL coordinates, so its matrix
        # is too. The image between the two, whose grid neither file tells, then cancels.
        movement = read_affine(files.affine, convention, source, source)
    elif files.affine:
        movement = read_affine(files.affine, files.affine_type, source, like)
    return Transform(files, movement, warp, kind)


def _warp_kind(warp: ImageFile, name: str | None, source: Grid) -> Warp:
    name = name or type_in_header(warp)
    if name is None:
        raise InputError(
            f"The header of {warp.path} does not tell which program wrote it. Give --warp-type: "
            f"one of {listing(WARP_TYPES)}."
        )
    return replace(WARP_TYPES[name], moving=source).matched(warp, ReadOptions())


def _affine_beside(warp: Path) -> Path | None:
    """Nothing in a field tells that an affine goes with it, but ANTs names the two alike."""
    prefix, found, _ = warp.name.rpartition("1Warp.nii")
    affine = warp.with_name(f"{prefix}0GenericAffine.mat")
    return affine if found and affine.exists() else None


def _check_pair(convention: str | None, kind: Warp) -> None:
    if convention and (convention == "fsl") != (kind.frame == "fsl"):
        raise InputError(
            f"--affine-type {convention} cannot be composed with {kind.name}: FSL's coordinates "
            "depend on the image between the two. Give the affine of the program that wrote the "
            "warp, or convert FLIRT's matrix with MRtrix3's 'transformconvert flirt_import'."
        )


def _on_grid(displacement: Array, own: Grid, grid: Grid) -> Array:
    """Linear between voxels and for half a voxel beyond the edge, as in ITK; NaN further out."""
    if grid.is_identical(own):
        return displacement
    from scipy import ndimage

    at = transform(np.linalg.inv(own.affine), grid.all_positions())
    inside = ((at >= -0.5) & (at <= np.subtract(own.shape, 0.5))).all(1)
    result = np.full((grid.size, 3), np.nan)
    for axis, values in enumerate(displacement.T):
        volume = values.reshape(own.shape, order="F")
        result[inside, axis] = ndimage.map_coordinates(
            volume, at[inside].T, order=1, mode="nearest"
        )
    return result


def _root_mean_square(vectors: Array) -> float:
    return float(np.sqrt(squared_norms(vectors).mean()))
