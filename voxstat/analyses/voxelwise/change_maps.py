"""Each voxel's estimate of what a test compares, with its standard error."""

import functools

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.findings.effects import Comparison
from voxstat.inference.schemes.base import Test
from voxstat.io.parts.tested_values import Values
from voxstat.models.base import Model
from voxstat.models.data import Sample
from voxstat.models.fitted import Map


def change_maps(fit: TiledFit, values: Values, test: Test, images: Sample) -> dict[str, Map]:
    comparison = Comparison.of(test, has_image_term=fit.study.predictor is not None)
    if comparison is None:
        return {}
    changes = functools.partial(
        _changes, comparison, fit.estimators[values.measure], images.present
    )
    maps = values.change_maps(images, changes, len(comparison.names))
    return {f"test-{test.hypothesis.name}_{ending}": one for ending, one in maps.items()}


def _changes(
    comparison: Comparison, model: Model, present: Array, values: Array
) -> tuple[Array, Array]:
    """(V, q, D) estimates and errors from (V, N, D) values; both are 0 where there is none."""
    voxels, rows, dim = values.shape
    by_row = np.where(present[..., None], values, np.nan).swapaxes(0, 1).reshape(rows, -1)
    found = comparison.changes(model, by_row, is_tuned=True)
    estimate, error = (
        np.nan_to_num(one).reshape(-1, voxels, dim).swapaxes(0, 1)
        for one in (found.estimate, found.error)
    )
    return estimate, error
