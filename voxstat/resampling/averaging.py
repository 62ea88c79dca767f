"""What `smooth` and `resample` share: one image on its manifold, and means of its voxels."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from voxstat.arrays import Array, weighted_mean
from voxstat.declarations import flag
from voxstat.doubts.base import Doubt
from voxstat.errors import InputError, counted
from voxstat.io.components import open_as
from voxstat.io.conventions import image_type
from voxstat.io.conventions.axes_messages import check_fibres, report_sidecars
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.mixtures import from_mixture
from voxstat.io.conventions.new_sidecars import check_new_sidecar, write_sidecar
from voxstat.io.conventions.odfs import read_options
from voxstat.io.conventions.plausibility import checked_points
from voxstat.io.doubts import check_headers
from voxstat.io.fill import without_fill
from voxstat.io.grid import Grid
from voxstat.io.images import ImageFile, Volume
from voxstat.io.masks import read_mask_on
from voxstat.manifolds.filtering import Neighbours, PointField, VoxelSet
from voxstat.messages import Log
from voxstat.mixtures.field import MixtureField
from voxstat.options.images import Averaging
from voxstat.resampling.filters import filter_for

OPTIONS_OF_SOME_TYPES = (
    "intrinsic",
    "components",
    "method",
    "eig_floor",
    "odf_order",
    "directions",
    "keep_zeros",
)


@dataclass(frozen=True, eq=False)
class InputImage:
    """The voxels of an image that hold data.

    An ODF or a mixture is a density times a total, such as a fibre density. The density is
    averaged on its manifold, and the total beside it as a scalar.
    """

    kind: ImageType
    grid: Grid
    index: Array
    field: PointField | MixtureField
    totals: Array | None
    repaired: int

    def averaged(
        self, neighbourhoods: Iterable[Neighbours], count: int, quiet: bool
    ) -> tuple[Array, Array | None]:
        """The points and totals of `count` output voxels."""
        points = []
        totals = []
        with tqdm(total=count, unit="voxel", delay=2, disable=quiet, dynamic_ncols=True) as bar:
            for around in neighbourhoods:
                means = self.field.means(around)
                points.append(means if isinstance(means, np.ndarray) else from_mixture(means))
                if self.totals is not None:
                    totals.append(weighted_mean(self.totals[around.rows], around.weights))
                bar.update(len(around.rows))
        return np.concatenate(points), np.concatenate(totals) if totals else None

    def interpolated(
        self, voxels: VoxelSet, coordinates: Array, quiet: bool
    ) -> tuple[Array, Array | None]:
        """The points and totals at fractional voxel coordinates."""
        if not isinstance(self.field, PointField) or self.field.intrinsic:
            neighbourhoods = voxels.boxes(self.field, coordinates)
            return self.averaged(neighbourhoods, len(coordinates), quiet)
        totals = None if self.totals is None else voxels.interpolate(self.totals, coordinates)
        return self.field.interpolated(voxels, coordinates), totals

    def write_means(
        self, path: Path, grid: Grid, index: Array, points: Array, totals: Array | None
    ) -> None:
        kind = self.kind.stored_as
        kind.write_world(path, grid, index, world_values(kind, points, totals))
        write_sidecar(path, kind, self.kind, is_moved=not grid.is_identical(self.grid))


def world_values(kind: ImageType, points: Array, totals: Array | None) -> Array:
    world = kind.from_points(points)
    return world if totals is None else filter_for(kind).with_totals(world, totals)


def open_input(asked: Averaging) -> tuple[ImageFile, ImageType]:
    """Check the options against the file's header."""
    kind = image_type(asked.type).with_axes(asked.axes_by_image("IN").get("IN"))
    file = open_as(asked.image, kind)
    # Any directions support the lowest order. `adapted_type` then sets the one to use.
    options = read_options(odf_order=2, directions=asked.directions, keep_zeros=asked.keep_zeros)
    kind = kind.matched(file, options)
    for name in OPTIONS_OF_SOME_TYPES:
        if asked.gives(name) and name not in kind.filter_options:
            raise InputError(f"{flag(name)} does not apply to --type {kind.name}. Leave it out.")
    return file, filter_for(kind).adapted_type(asked)


def read_input(
    asked: Averaging,
    file: ImageFile,
    kind: ImageType,
    log: Log,
    excluded: Array | None = None,
    harmless: tuple[type[Doubt], ...] = (),
) -> InputImage:
    """Read the voxels, and repair and count those that are off their manifold.

    `excluded` flags voxels that count as background. `harmless` is as in `check_headers`.
    """
    check_new_sidecar(asked.out, kind.stored_as, kind)
    check_headers([file], log, [kind], harmless)
    in_mask = read_mask_on(asked.mask, file, log)
    volume = without_fill(kind, file.read(), in_mask, file.path, log)
    if excluded is not None:
        in_mask = in_mask[~excluded[in_mask]]
        if not np.any(volume.values[in_mask]):
            raise InputError(
                f"--exclude leaves nothing of {asked.image}. Its mask must be 0 outside the lesion."
            )
    index, points, clipped = _usable_voxels(asked, kind, volume, in_mask, log)
    report_sidecars([kind], log)
    check_fibres(kind, volume, file.path, log)
    as_read = points.copy()
    field = filter_for(kind).field(points, asked, log)
    return InputImage(
        kind=kind,
        grid=file.grid,
        index=index,
        field=field,
        totals=filter_for(kind).totals(volume, index),
        repaired=clipped + int((points != as_read).any(1).sum()),
    )


def _usable_voxels(
    asked: Averaging, kind: ImageType, volume: Volume, in_mask: Array, log: Log
) -> tuple[Array, Array, int]:
    """The index and the points of the voxels that hold data, and how many were clipped."""
    index = in_mask
    if kind.stored_as.category != kind.category:
        log.note(f"{asked.out} will hold the deformation tensors of this {kind.category}, as cdt.")
    elif not asked.keep_zeros:
        index = index[np.any(volume.values[index], axis=1)]  # spares converting the background
    if not len(index):
        raise _no_data(asked)
    points = checked_points(kind, volume, index, asked.image)
    present = np.isfinite(points.values).all(1)
    if not present.any():
        raise _no_data(asked)
    expected = len(in_mask) if asked.mask else len(index)
    if unused := expected - present.sum():
        log.warn(
            f"There is no usable data in {counted(unused, 'voxel')}. That counts as background."
        )
    clipped = 0 if points.repaired is None else int(points.repaired[present].sum())
    if clipped:
        log.note(f"Repaired {clipped:,} of {present.sum():,} voxels by clipping negative lobes.")
    return index[present], points.values[present], clipped


def _no_data(asked: Averaging) -> InputError:
    where = f" inside {asked.mask}" if asked.mask else ""
    return InputError(f"{asked.image} holds no usable data{where}. Check how it was made.")
