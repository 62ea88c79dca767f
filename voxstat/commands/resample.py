"""`voxstat resample`: one image on another grid, through any transforms."""

from voxstat.compiled import tell_of_compiling
from voxstat.errors import InputError
from voxstat.io.components import paths_of
from voxstat.io.images import check_new_image
from voxstat.messages import Log
from voxstat.resampling.averaging import Averaging, open_input, read_input
from voxstat.resampling.moving import Destination, plan_resampling, resampled
from voxstat.resampling.transforms import TransformFiles


def write_resampled(asked: Averaging, files: TransformFiles, destination: Destination) -> None:
    if not (destination.like or destination.voxel_size or files.affine or files.warp):
        raise InputError("Say where to resample to: give --like, --voxel-size, --affine or --warp.")
    files.check(has_warp=bool(files.warp), has_affine=bool(files.affine))
    log = Log(asked.quiet)
    tell_of_compiling(log.say)
    file, kind = open_input(asked)
    destination.check(kind)
    transform, grid = plan_resampling(file, files, destination, log)
    inputs = [*asked.inputs, *paths_of(file), destination.like, files.affine, files.warp]
    check_new_image(asked.out, asked.overwrite, inputs)

    image = read_input(asked, file, kind, log)
    result = resampled(image, transform.pull(grid, log), destination, log)
    if result.folded:
        log.warn(f"{files.warp} folds at {result.folded:,} voxels, which are left empty.")
    image.write_means(asked.out, grid, result.index, result.points, result.totals)
    log.say(f"Wrote {asked.out}: {grid}, {len(result.index):,} of them with data.")
