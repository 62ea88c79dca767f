"""Each voxel's estimate of what a test compares, with its standard error."""

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array, norms
from voxstat.findings.effects import DEGREES, DEGREES_ERROR, Comparison
from voxstat.inference.schemes.base import Test
from voxstat.io.parts.measuring import ORIENTATION, in_mean_axes
from voxstat.manifolds.eigensystems import tilts_in_degrees
from voxstat.models.base import Model
from voxstat.models.data import Sample
from voxstat.models.fitted import Map


def change_maps(fit: TiledFit, test: Test, sample: Sample) -> dict[str, Map]:
    """For one column on scalars, and for orientation. `sample` holds the whole images."""
    study = fit.study
    model = fit.estimators[study.key_of_values(test.null)]
    comparison = Comparison.of(test, has_image_term=study.predictor is not None)
    if comparison is None:
        return {}
    prefix = f"test-{test.hypothesis.name}_"
    if test.hypothesis.measure == ORIENTATION:
        tilts = tilts_in_degrees(in_mean_axes(sample)[1])
        angles, errors = map(norms, _changes(comparison, model, tilts, sample.present))
        meaning = "The turn of the principal axis in degrees, for each tested column"
        return {
            prefix + DEGREES: Map(_as_volumes(angles), meaning),
            prefix + DEGREES_ERROR: Map(_as_volumes(errors), "The turn that chance alone gives"),
        }
    measured = study.sample_for(test.null, sample)
    if measured.space.size > 1 or len(comparison.names) > 1:
        return {}
    change, error = _changes(comparison, model, measured.points, sample.present)
    return {
        prefix + "change": Map(change[:, 0, 0], "The estimate of the tested column or contrast"),
        prefix + "se": Map(error[:, 0, 0], "Its standard error, which allows for unequal spreads"),
    }


def _changes(
    comparison: Comparison, model: Model, values: Array, present: Array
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


def _as_volumes(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values
