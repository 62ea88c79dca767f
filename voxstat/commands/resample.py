"""`voxstat resample`: one image on another grid, through any transforms."""

from dataclasses import replace

import numpy as np

from voxstat.arrays import unit
from voxstat.compiled import tell_of_compiling
from voxstat.declarations import flag
from voxstat.doubts.transforms import ReversedChain
from voxstat.errors import InputError, counted
from voxstat.io.components import paths_of
from voxstat.io.doubts import check_headers
from voxstat.io.images import ImageFile, check_new_image, open_image
from voxstat.messages import Log
from voxstat.options.images import Averaging
from voxstat.options.transforms import Destination, TransformFiles
from voxstat.resampling.anatomy import at_probes, is_better_in_reverse, native_anatomy, probes_of
from voxstat.resampling.averaging import OPTIONS_OF_SOME_TYPES, InputImage, open_input, read_input
from voxstat.resampling.chain_doubts import check_transform
from voxstat.resampling.chains import check_chain
from voxstat.resampling.labels import LABELS, write_moved_labels
from voxstat.resampling.moving import check_turning, plan_resampling, resampled
from voxstat.resampling.transforms import Pull


def write_resampled(asked: Averaging, files: TransformFiles, destination: Destination) -> None:
    if not (destination.like or destination.voxel_size or files.paths):
        raise InputError("Say where to resample to: give --like, --voxel-size, --affine or --warp.")
    check_chain(files)
    log = asked.log()
    tell_of_compiling(log.say)
    file, kind = (
        (_open_labels(asked, destination), None) if asked.type == LABELS else open_input(asked)
    )
    if kind:
        check_turning(destination, kind)
    with log.gathering_doubts():
        transform, grid = plan_resampling(file, files, destination, log)
        inputs = [*asked.inputs, *paths_of(file), destination.like, *files.paths]
        check_new_image(asked.out, asked.overwrite, inputs)
        check_transform(transform, log)
        image = read_input(asked, file, kind, log) if kind else None
        pull = transform.pull(grid, log)
        if image is None:
            check_headers([file], log)
        elif destination.like and (in_reverse := transform.pull_in_reverse(grid)):
            _check_order(image, pull, in_reverse, open_image(destination.like), log)
    if image is None:
        count = write_moved_labels(asked.out, file, pull)
        log.say(f"Wrote {asked.out}: {grid}, {count:,} of them with a label.")
        return

    result = resampled(image, pull, destination, log)
    if result.folded:
        warps = " with ".join(str(warp.path) for warp in transform.warps)
        log.warn(f"{warps} folds at {counted(result.folded, 'voxel')}, left empty.")
    image.write_means(asked.out, grid, result.index, result.points, result.totals)
    log.say(f"Wrote {asked.out}: {grid}, {len(result.index):,} of them with data.")


def _open_labels(asked: Averaging, destination: Destination) -> ImageFile:
    given = [name for name in ("mask", *OPTIONS_OF_SOME_TYPES) if asked.gives(name)]
    given += ["axes"] * bool(asked.axes) + ["reorient"] * bool(destination.reorient)
    if given:
        raise InputError(f"{flag(given[0])} does not apply to --type {LABELS}. Leave it out.")
    return open_image(asked.image)


def _check_order(
    image: InputImage, pull: Pull, in_reverse: Pull, like: ImageFile, log: Log
) -> None:
    """The template may have another contrast, or be a mask, so outlines are compared too."""
    if not like.grid.is_identical(pull.grid):
        return
    first_volume = replace(like, volumes=like.volumes[:1]).read().values[:, 0]
    template = np.abs(np.nan_to_num(first_volume[probes_of(like.grid)], posinf=0, neginf=0))
    anatomy = native_anatomy(image)
    samples = np.array(
        [template, *(at_probes(anatomy, image.grid, one) for one in (pull, in_reverse))]
    )
    correlations = []
    for values in (samples, 1.0 * (samples != 0)):
        target, *moved = unit(values - values.mean(1, keepdims=True))
        correlations.append([float(one @ target) for one in moved])
    if any(is_better_in_reverse(reverse, given) for given, reverse in correlations):
        return  # one of the two clearly favours the order given
    for given, reverse in correlations:
        if is_better_in_reverse(given, reverse):
            evidence = (
                f"The transforms fit {like.path} clearly better in the reverse order "
                f"(r = {reverse:.2f}, against {given:.2f})."
            )
            log.doubt(ReversedChain(evidence))
            return
