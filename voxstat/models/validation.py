"""Cross-validation that keeps each subject's visits, each family and each block in one fold."""

from dataclasses import replace

import numpy as np

from voxstat.arrays import Array
from voxstat.models.base import Model
from voxstat.models.block_means import fit_within_blocks
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Map, explained

TUNING_FOLDS = 5  # wherever a model chooses a setting of its own by cross-validation


def assign_folds(covariates: Covariates, folds: int, seed: int) -> Array:
    """The fold of each row. It depends on the seed alone, so all models and voxels share it."""
    unit_of_row = covariates.independent_units
    rng = np.random.default_rng([seed, folds])
    fold_of_unit = rng.permutation(unit_of_row.max() + 1) % folds
    return fold_of_unit[unit_of_row]


def held_out_distances(model: Model, sample: Sample, covariates: Covariates, folds: int) -> Array:
    """(V, N) distances of the points from predictions that did not see them."""
    fold_of_row = assign_folds(covariates, folds, sample.seed[0])
    distances = np.zeros(sample.present.shape)
    for fold in np.unique(fold_of_row):
        held = fold_of_row == fold
        centred = replace(covariates, matrix=covariates.matrix - covariates.matrix[~held].mean(0))
        training = centred.rows(~held)
        held_out = sample.rows(held)
        state = fit_within_blocks(model, sample.rows(~held), training).state
        predicted = model.predict(
            sample.space, state, training, centred.rows(held), held_out.predictor
        )
        distances[:, held] = sample.space.packed_distance(predicted, held_out.points)
    return distances


def validation_maps(
    model: Model, sample: Sample, covariates: Covariates, folds: int
) -> dict[str, Map]:
    # What the tests keep beside the images need not have a value for each row.
    distances = held_out_distances(model, replace(sample, measures={}), covariates, folds)
    squares = (sample.present * distances**2).sum(1)
    error = np.sqrt(squares / sample.present.sum(1))
    return {
        "cv-error": Map(error, f"Root mean square held-out geodesic error, {folds} folds"),
        "cv-r2": Map(explained(sample, squares), f"Held-out R², {folds} folds"),
    }
