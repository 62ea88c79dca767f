"""`voxstat smooth`: Gaussian and edge-preserving filters that stay on the manifold."""

from voxstat.arrays import Array
from voxstat.compiled import tell_of_compiling
from voxstat.doubts.files import UnknownSides
from voxstat.errors import counted
from voxstat.io.components import paths_of
from voxstat.io.images import check_new_image
from voxstat.manifolds.filtering import PointField, VoxelSet, smooth_points
from voxstat.manifolds.gaussian import Gaussian
from voxstat.messages import Log
from voxstat.options.images import Averaging, Kernel
from voxstat.resampling.averaging import InputImage, open_input, read_input


def write_smoothed(asked: Averaging, kernel: Kernel) -> None:
    fwhm, edge_scale = kernel.fwhm, kernel.edge_scale
    log = asked.log()
    tell_of_compiling(log.say)
    file, kind = open_input(asked)
    check_new_image(asked.out, asked.overwrite, [*asked.inputs, *paths_of(file)])
    # Stored as the input was, the output leaves left and right as open as that does.
    harmless = (UnknownSides,) if kind.stored_as.category == kind.category else ()
    image = read_input(asked, file, kind, log, harmless=harmless)
    if fwhm < file.grid.zooms.min():
        log.warn(f"--fwhm {fwhm:g} mm is less than a voxel ({file.grid}), so little will change.")
    voxels = VoxelSet(file.grid.coordinates(image.index))
    if kernel.edge_preserving and edge_scale is None:
        edge_scale = voxels.typical_distance(image.field)
        log.say(f"Edge scale: {edge_scale:.3g}, the median distance between adjacent voxels.")
        if not edge_scale:
            log.warn(
                "Most adjacent voxels are equal, so every change is an edge and nothing is "
                "smoothed. Set --edge-scale."
            )
    points, totals = _smoothed(image, voxels, fwhm, edge_scale, log)
    image.write_means(asked.out, file.grid, image.index, points, totals)
    log.say(f"Wrote {asked.out}: {counted(len(image.index), 'voxel')} smoothed at {fwhm:g} mm.")


def _smoothed(
    image: InputImage, voxels: VoxelSet, fwhm: float, edge_scale: float | None, log: Log
) -> tuple[Array, Array | None]:
    field = image.field
    zooms = image.grid.zooms
    if edge_scale is None and isinstance(field, PointField) and not field.intrinsic:
        # These means are linear in the embedding, so a separable filter gives them much faster.
        gaussian = Gaussian.of(voxels.coordinates, fwhm / zooms)
        points = smooth_points(field.space, field.points, gaussian)
        if image.totals is None:
            return points, None
        return points, gaussian.smoothed(image.totals.astype(float))
    neighbourhoods = voxels.gaussian(field, zooms, fwhm, edge_scale)
    return image.averaged(neighbourhoods, len(image.index), log.quiet)
