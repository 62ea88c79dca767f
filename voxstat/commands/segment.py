"""The spatial mode of the Dirichlet mixture (Kim's thesis, 5.4.1): rows are an image's voxels."""

import numpy as np

from voxstat.compiled import tell_of_compiling
from voxstat.errors import InputError, counted
from voxstat.execution.resources import duration_text
from voxstat.io.conventions import image_type
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.conventions.plausibility import checked_points
from voxstat.io.images import check_new_image, open_image, write_scalars
from voxstat.io.masks import read_mask_on
from voxstat.models.curves.dirichlet import Dirichlet
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import explained
from voxstat.models.registry import build_model
from voxstat.options.groups import HandlingOptions
from voxstat.options.images import Segmentation

_SWEEP_SECONDS_PER_VOXEL = 6e-6
_FEWEST_VOXELS = 10


def write_clusters(asked: Segmentation) -> None:
    image, out, mask = asked.image, asked.out, asked.mask
    log = asked.log()
    tell_of_compiling(log.say)
    model_options = {"iterations": asked.iterations, "concentration": asked.concentration}
    model = build_model("dirichlet", model_options)
    assert isinstance(model, Dirichlet)
    file = open_image(image)
    kind = image_type(asked.type).matched(file, ReadOptions())
    space = kind.space
    index = read_mask_on(mask, file, log)
    check_new_image(out, asked.overwrite, [image, mask])
    points = checked_points(kind, file.read(), index, image).values
    present = np.isfinite(points[:, 0])
    if present.sum() < _FEWEST_VOXELS:
        raise InputError(
            f"{image} has data in fewer than {_FEWEST_VOXELS} voxels. Check the image and the mask."
        )
    if mask and not present.all():
        voxels = counted(np.sum(~present), "voxel")
        log.warn(f"There is no data in {voxels} of the mask. The label there is 0.")
    points = points[present]
    index = index[present]
    kind.repair.apply_alone(points, HandlingOptions.eig_floor, log)

    coordinates = file.grid.coordinates(index).astype(float)
    varying = np.ptp(coordinates, axis=0) > 0  # a single slice has only two such axes
    positions = (coordinates - coordinates.mean(0))[:, varying]
    sample = Sample(space, points[None], np.ones((1, len(points))), seed=(asked.seed,))
    seconds = model.iterations * len(points) * _SWEEP_SECONDS_PER_VOXEL * (1 + space.dim / 6)
    log.say(f"{len(points):,} voxels, {model.iterations} sweeps: about {duration_text(seconds)}.")
    fit = model.fit(sample, Covariates(positions))
    assert fit.residuals is not None
    labels = fit.maps["assignment"].values[0]
    write_scalars(out, file.grid, index, labels)

    r_squared = explained(sample, sample.sum_of_squares(fit.residuals))[0]
    acceptance = fit.maps["acceptance"].values[0]
    r_hat = fit.maps["r-hat"].values[0]
    log.say(
        f"{labels.max():.0f} clusters, R² {r_squared:.2f}, acceptance {acceptance:.0%}, "
        f"split R̂ {r_hat:.2f}."
    )
    if not fit.converged[0]:
        log.warn("The chain has not settled, so the labels depend on --seed. Raise --iterations.")
