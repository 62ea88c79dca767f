"""rcca between two regions: weights from some subjects, tests on the others.

The held-out subjects take no part in choosing the weights or their penalties, so a permutation
test of their scores is valid however much tuning was done.
"""

from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array, norms, orthonormal_basis, with_intercept
from voxstat.errors import InputError
from voxstat.inference.planning import Procedure, plan_test
from voxstat.io.design import build_design, slug
from voxstat.io.formula import parse_terms
from voxstat.io.log import Log
from voxstat.manifolds import Euclidean
from voxstat.models.base import Covariates, Hypothesis, Sample
from voxstat.models.mmglm import MMGLM
from voxstat.models.rcca import partial_correlation
from voxstat.models.region_cca import FOLDS, fit_regions
from voxstat.pipeline import fit_outputs, store
from voxstat.pipeline.cohort import Cohort, prepare_cohort
from voxstat.pipeline.outputs import Outputs
from voxstat.pipeline.study import Study
from voxstat.pipeline.workers import Workers

_COPIES_IN_MEMORY = 10


def prepare(study: Study, work: Path, workers: Workers) -> list[Cohort]:
    _moderators(study, workers.log)
    training, columns = _training_rows(study), study.covariates.matrix.shape[1]
    least = max(3 * FOLDS, columns + 10)
    if min(training.sum(), (~training).sum() + 5) < least:
        raise InputError(
            f"Too few subjects for rcca between regions: {training.sum()} to fit and "
            f"{(~training).sum()} to test, where {least} and {least - 5} are needed."
        )
    cohorts = [
        prepare_cohort(study, [side], work / f"side{n}", workers)
        for n, side in enumerate(study.sides)
    ]
    values = sum(len(cohort.positions) * cohort.values_per_voxel for cohort in cohorts)
    workers.budget.share(8 * _COPIES_IN_MEMORY * values)
    return cohorts


def planned_files(study: Study) -> list[str]:
    stems = ("mask-{}", "excluded-{}", "repaired-{}", "weights-{}", "weights-{}_norm")
    maps = [
        stem.format(slug(side.images.name)) + ".nii.gz" for stem in stems for side in study.sides
    ]
    return [*maps, "design.tsv", "scores.tsv", "null.tsv"]


def _training_rows(study: Study) -> Array:
    rows = len(study.ids)
    return np.random.default_rng(study.settings.seed).permutation(rows) >= round(
        study.settings.holdout * rows
    )


def _moderators(study: Study, log: Log) -> Array | None:
    if study.settings.interaction is None:
        return None
    terms = parse_terms(study.settings.interaction, study.table.columns)
    columns = build_design(terms, study.table, {}, log).centred(len(study.ids))
    held = with_intercept(columns[~_training_rows(study)])
    if (
        orthonormal_basis(held).shape[1] < held.shape[1]
        or len(held) < 2 * held.shape[1] + study.covariates.matrix.shape[1] + 2
    ):
        raise InputError(
            "The held-out subjects are too few to test --interaction "
            f"{study.settings.interaction}. Raise --holdout."
        )
    return columns


def _tangent_field(cohort: Cohort, training: Array) -> tuple[Array, Array]:
    """Frames at the training rows' means, and every row's (N, V, dim) coordinates in them."""
    frames, fields = [], []
    for sample in cohort.samples([np.arange(*tile) for tile in cohort.tiles()]):
        frames.append(sample.rows(training).tangent()[0])
        fields.append(sample.space.coordinates(frames[-1], sample.points))
    return np.concatenate(frames), np.concatenate(fields).swapaxes(0, 1).copy()


def _shuffled_shares(y: Array, tested: Array, nuisance: Array, study: Study) -> Array:
    """The signed share of y's variance that `tested` explains, for each shuffle."""
    covariates, space = Covariates(nuisance), Euclidean(1)
    procedure = Procedure(study.settings.permutations, study.settings.seed)
    test = plan_test(
        Hypothesis("", "scores", tested, nuisance), MMGLM("tangent"), covariates, space, procedure
    )
    summary = test.summarise(Sample(space, y[None, :, None], np.ones((1, len(y)))))
    spans = store.spans(test.shuffles.count, 128)
    return np.concatenate([test.shares(summary, test.shuffled(*span, 128))[:, 0] for span in spans])


def _p_value(shuffled: Array) -> float:
    return float(np.mean(shuffled >= shuffled[0] - 1e-6))


def compute(
    study: Study, cohorts: list[Cohort], outputs: Outputs, workers: Workers
) -> dict[str, Any]:
    training, nuisance = _training_rows(study), study.covariates.matrix
    workers.log.say("Choosing the penalties by cross-validation ...")
    with workers.timed("Fitting"):
        frames, fields = zip(*(_tangent_field(cohort, training) for cohort in cohorts), strict=True)
        fit = fit_regions(fields[0], fields[1], nuisance, training, study.settings.seed)
    names, counts = [slug(side.images.name) for side in study.sides], []
    growth = np.sum(fit.weights[0] * cohorts[0].sides[0].images.kind.space.growth(frames[0]))
    sign = -1.0 if growth < 0 else 1.0
    for name, cohort, frame, weights in zip(names, cohorts, frames, fit.weights, strict=True):
        counts.append(fit_outputs.add_masks(outputs, cohort, cohort.screening.excluded, f"-{name}"))
        _add_weights(outputs, name, cohort, frame, sign * weights)
    scores, held = sign * fit.scores, ~training
    fit_outputs.add_design(outputs, study)
    outputs.table(
        "scores",
        "Each row's canonical scores, and whether it was held out of the fit",
        ["id", "held_out", *names],
        ([name, int(out), *pair] for name, out, pair in zip(study.ids, held, scores, strict=True)),
    )
    y, x = scores[held].T
    basis = orthonormal_basis(with_intercept(nuisance[held]))
    region: dict[str, Any] = {
        "sides": names,
        "voxels": counts,
        "voxels_kept": [int(np.count_nonzero(norms(weights))) for weights in fit.weights],
        "ridge": fit.ridge,
        "training_rows": int(training.sum()),
        "held_out_rows": int(held.sum()),
        "held_out_correlation": float(partial_correlation(y[None], x[None], basis)[0]),
    }
    if study.settings.permutations:
        shares = _shuffled_shares(y, x[:, None], nuisance[held], study)
        correlations = np.sign(shares) * np.sqrt(np.abs(shares))
        outputs.table(
            "null",
            "The held-out correlation of each shuffle",
            ["shuffle", "correlation"],
            enumerate(correlations),
        )
        region |= {"p": _p_value(shares), "shuffles": len(shares)}
        if (moderators := _moderators(study, workers.log)) is not None:
            lower_order = np.hstack([nuisance[held], moderators[held], x[:, None]])
            shares = np.abs(_shuffled_shares(y, moderators[held] * x[:, None], lower_order, study))
            region["interaction"] = {
                "column": study.settings.interaction,
                "partial_r2": float(shares[0]),
                "p": _p_value(shares),
            }
    outputs.flush(workers, 0)
    return {"region": region, "tests": []}


def _add_weights(
    outputs: Outputs, name: str, cohort: Cohort, frames: Array, weights: Array
) -> None:
    kind = cohort.sides[0].images.kind.stored_as
    world = kind.from_vectors(
        kind.space.vectors(frames, weights[:, None])[:, 0], kind.space.points(frames)
    )
    meaning = "The canonical direction: a tangent vector at each voxel's mean"
    outputs.image(
        f"weights-{name}",
        meaning,
        lambda path: kind.write_world(path, cohort.grid, cohort.index, world),
    )
    outputs.scalars(
        f"weights-{name}_norm",
        "Its length; 0 at voxels left out",
        cohort.grid,
        cohort.index,
        norms(weights),
    )
