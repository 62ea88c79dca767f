"""Voxel grids, and the frames that different packages attach to them."""

import itertools
from dataclasses import dataclass

import numpy as np
from nibabel.orientations import io_orientation

from voxstat.arrays import Array
from voxstat.errors import InputError

TOLERANCE_IN_VOXELS = 0.01
ALIGNED = 2  # the code of world coordinates that are aligned to some other image
SCANNER = (1, 1)  # a grid's codes, in formats that know only the scanner's coordinates
UNPLACED = (0, 0)
LPS_FROM_RAS = np.diag([-1.0, -1, 1, 1])  # and the reverse
_WORST_CONDITION = 1e6
_SAME_PLACE_VOXELS = 0.05  # a qform holds its rotation less exactly than an sform


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxels are numbered in NIfTI's order, the first axis fastest."""

    shape: tuple[int, int, int]
    affine: Array
    codes: tuple[int, int] = (ALIGNED, ALIGNED)  # NIfTI's, of the qform and the sform
    # Where NIfTI's qform and voxel sizes (pixdim) place the voxels, if not as `affine` does.
    qform: Array | None = None

    @property
    def is_placed(self) -> bool:
        """Whether the header says where the image lies."""
        return any(self.codes)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def zooms(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def stated_zooms(self) -> Array:
        """The voxel sizes that ITK and FSL use, even where the sform has others."""
        return self.zooms if self.qform is None else np.linalg.norm(self.qform[:3, :3], axis=0)

    @property
    def in_itk(self) -> "Grid | None":
        """Where ITK places these voxels, if that is elsewhere.

        It prefers the qform, unless the sform leads to the scanner and has no shear.
        """
        if self.qform is None:
            return None
        axes = self.axes("voxel")
        affine = self.qform
        if self.codes[1] == SCANNER[1] and np.allclose(axes.T @ axes, np.eye(3), atol=1e-4):
            affine = self.affine * [*(self.stated_zooms / self.zooms), 1]
        return Grid(self.shape, affine, self.codes) if self.is_moved_by(affine) else None

    def is_moved_by(self, affine: Array) -> bool:
        """Whether this affine puts some voxel elsewhere than the grid's own does."""
        gaps = np.abs(affine - self.affine)[:3] @ [*self.shape, 1]
        return bool(gaps.max() > _SAME_PLACE_VOXELS * self.zooms.min())

    def resized(self, shape: tuple[int, int, int], to_old: Array) -> "Grid":
        """Other voxels in the same space. `to_old` maps their coordinates to those of these."""
        qform = None if self.qform is None else self.qform @ to_old
        return Grid(shape, self.affine @ to_old, self.codes, qform)

    def is_identical(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.array_equal(self.affine, other.affine)

    def axes(self, frame: str) -> Array:
        """The unit axes of a frame, as columns in world (RAS) coordinates.

        "voxel" follows the storage order. "fsl" does too, but is always left-handed. "afni" takes
        the voxel axes nearest to left, posterior and superior, in that order and sense.
        """
        if frame == "world":
            return np.eye(3)
        axes = self.affine[:3, :3] / self.zooms
        if frame == "fsl" and np.linalg.det(axes) > 0:
            return axes * [-1, 1, 1]
        if frame == "afni":
            nearest, signs = io_orientation(self.affine).T
            return (axes * signs)[:, np.argsort(nearest)] @ LPS_FROM_RAS[:3, :3]
        return axes

    def rotation(self, frame: str) -> Array:
        """`axes` without any shear."""
        return nearest_rotation(self.axes(frame))

    def fsl_from_world(self) -> Array:
        """The 4×4 map from world coordinates to FSL's scaled-voxel millimetres."""
        zooms = self.stated_zooms
        scaled = np.diag([*zooms, 1.0])
        if np.linalg.det(self.affine) > 0:
            scaled[0] = [-zooms[0], 0, 0, zooms[0] * (self.shape[0] - 1)]
        return scaled @ np.linalg.inv(self.affine)

    def coordinates(self, index: Array) -> Array:
        """(v, 3) voxel coordinates."""
        return np.column_stack(np.unravel_index(index, self.shape, order="F"))

    def positions(self, index: Array) -> Array:
        """(v, 3) world coordinates in mm."""
        return transform(self.affine, self.coordinates(index))

    def all_positions(self) -> Array:
        """The `positions` of every voxel, several times faster."""
        x, y, z = (
            np.outer(np.arange(size), step)
            for size, step in zip(self.shape, self.affine[:3, :3].T, strict=True)
        )
        return (z[:, None, None] + (y[:, None] + x + self.affine[:3, 3])).reshape(-1, 3)

    def index_of(self, coordinates: Array) -> Array:
        return coordinates @ np.array([1, self.shape[0], self.shape[0] * self.shape[1]])

    def nearest(self, coordinates: Array) -> tuple[Array, Array]:
        """Which of these fractional voxel coordinates lie on the grid, and their nearest voxels."""
        rounded = np.floor(coordinates + 0.5)
        inside = np.flatnonzero(np.all((rounded >= 0) & (rounded < self.shape), axis=1))
        return inside, self.index_of(rounded[inside].astype(int))

    def volume(self, index: Array, values: Array, fill: float = 0) -> Array:
        """(X, Y, Z, …) with `values` at `index`."""
        flat = np.full((self.size, *values.shape[1:]), fill, dtype=values.dtype, order="F")
        flat[index] = values
        return flat.reshape((*self.shape, *values.shape[1:]), order="F")

    def locate(self, index: Array, other: "Grid") -> Array:
        """Where these voxels are in `other`, which differs at most in storage order."""
        mapping = self.mapping_to(other)
        if np.array_equal(mapping, np.eye(4)):
            return index
        return other.index_of(transform(mapping, self.coordinates(index)))

    def mismatch(self, other: "Grid") -> str | None:
        """How `other` differs, if by more than its storage order."""
        try:
            self.mapping_to(other)
        except InputError as error:
            return str(error)
        return None

    def mapping_to(self, other: "Grid") -> Array:
        """The 4×4 integer map from these voxel coordinates to `other`'s."""
        if self.is_identical(other):
            return np.eye(4, dtype=int)
        mapping = np.round(np.linalg.solve(other.affine, self.affine)).astype(int)
        corners = np.array(list(itertools.product(*[(0, size - 1) for size in self.shape])))
        mapped = transform(mapping, corners)
        permutes_axes = np.array_equal(mapping[:3, :3] @ mapping[:3, :3].T, np.eye(3))
        fills_other = np.array_equal([mapped.min(0), mapped.max(0) + 1], [(0, 0, 0), other.shape])
        same_box = permutes_axes and fills_other
        if not same_box and self.shape != other.shape:
            raise InputError(f"its grid is {other} and not {self}")
        counterparts = transform(other.affine, mapped if same_box else corners)
        gap = np.linalg.norm(transform(self.affine, corners) - counterparts, axis=1).max()
        if gap > TOLERANCE_IN_VOXELS * self.zooms.min():
            cause = ""
            if self.is_placed != other.is_placed:
                whose = "its" if self.is_placed else "the other's"
                cause = f", as {whose} header has no orientation (neither a qform nor an sform)"
            raise InputError(f"its voxels lie up to {gap:.3g} mm from where they should{cause}")
        return mapping if same_box else np.eye(4, dtype=int)

    def __str__(self) -> str:
        zooms = "×".join(f"{zoom:.3g}" for zoom in self.zooms)
        return f"{'×'.join(map(str, self.shape))} voxels of {zooms} mm"


def transform(affine: Array, points: Array) -> Array:
    return points @ affine[:3, :3].T + affine[:3, 3]


def is_invertible(affine: Array) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) <= _WORST_CONDITION)


def nearest_rotation(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right
