"""rcca between two regions: weights from some subjects, tests on the others.

The held-out subjects take no part in choosing the weights or their penalties, so a test of their
variates is valid however much tuning was done.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from voxstat.analyses import common_files
from voxstat.analyses.base import Analysis
from voxstat.arrays import Array, norms, orthonormal_basis, with_intercept
from voxstat.design.formula import parse_terms
from voxstat.design.matrix import build_design
from voxstat.errors import InputError
from voxstat.execution.workers import Workers
from voxstat.inference.assumptions import cautions
from voxstat.inference.held_out import HeldOutVariates, partial_r2, shuffled_correlations
from voxstat.inference.run import Inference
from voxstat.io.files import slug
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.messages import Log
from voxstat.models.base import Model
from voxstat.models.cca.rcca import partial_correlation
from voxstat.models.cca.regions import FOLDS, fit_regions, tangent_field, training_rows
from voxstat.options.groups import RegionOptions
from voxstat.results.outputs import Outputs
from voxstat.results.record import Interaction, Run, TwoRegions
from voxstat.study.cohort import Cohort
from voxstat.study.read_cohort import read_cohort
from voxstat.study.study import Study
from voxstat.study.validity import check_spreads_of_regions

_COPIES_IN_MEMORY = 10
_MAPS = ("mask-{}", "excluded-{}", "repaired-{}", "weights-{}", "weights-{}_norm")


@dataclass(frozen=True, eq=False)
class RegionAnalysis(Analysis):
    study: Study
    cohorts: list[Cohort]
    training: Array  # True for the rows that choose the weights
    interaction: str | None
    moderators: Array | None  # its columns
    workers: Workers

    @classmethod
    def prepare(cls, study: Study, options: RegionOptions, work: Path, workers: Workers) -> Self:
        training = training_rows(len(study.ids), options.holdout, study.procedure.seed)
        moderators = _moderators(study, options.interaction, training, workers.log)
        _check_split(training, study.covariates.matrix.shape[1])
        cohorts = [
            read_cohort(study, [variable], work / f"region{number}", workers)
            for number, variable in enumerate(study.image_variables)
        ]
        values = sum(len(cohort.positions) * cohort.values_per_voxel for cohort in cohorts)
        workers.budget.allocate(8 * _COPIES_IN_MEMORY * values)
        check_spreads_of_regions(study, cohorts, workers.log, moderators)
        return cls(study, cohorts, training, options.interaction, moderators, workers)

    @property
    def model(self) -> Model:
        return self.study.model

    @property
    def _names(self) -> list[str]:
        return [slug(variable.images.name) for variable in self.study.image_variables]

    def describe(self) -> list[str]:
        return ["Voxels: " + " and ".join(f"{len(cohort.positions):,}" for cohort in self.cohorts)]

    def planned_files(self) -> list[str]:
        maps = [f"{stem.format(name)}{OUTPUT_SUFFIX}" for stem in _MAPS for name in self._names]
        return [*maps, *common_files.planned_files(self.study), "scores.tsv", "null.tsv"]

    def compute(self, outputs: Outputs, run: Run, earlier: Path | None) -> None:
        study = self.study
        nuisance = study.covariates.matrix
        self.workers.log.say("Choosing the penalties by cross-validation ...")
        with self.workers.timed("Fitting"):
            tangents = [tangent_field(one.all_samples(), self.training) for one in self.cohorts]
            frames, fields = zip(*tangents, strict=True)
            fit = fit_regions(fields[0], fields[1], nuisance, self.training, study.procedure.seed)
        # The sign of a canonical pair is free; let the first region's variate rise with growth.
        growth = np.sum(fit.weights[0] * study.response.kind.space.growth(frames[0]))
        sign = -1.0 if growth < 0 else 1.0
        counts = []
        for number, (name, cohort) in enumerate(zip(self._names, self.cohorts, strict=True)):
            excluded = cohort.screening.excluded
            counts.append(common_files.add_masks(outputs, cohort, excluded, f"-{name}"))
            _add_weights(outputs, name, cohort, frames[number], sign * fit.weights[number])
        common_files.add_design(outputs, study)
        variates = sign * fit.variates
        self._add_variates(outputs, variates)

        held = ~self.training
        first, second = variates[held].T
        basis = orthonormal_basis(with_intercept(nuisance[held]))
        run.region = TwoRegions(
            sides=self._names,
            voxels=counts,
            voxels_kept=[int(np.count_nonzero(norms(weights))) for weights in fit.weights],
            ridge=fit.ridge,
            training_rows=int(self.training.sum()),
            held_out_rows=int(held.sum()),
            held_out_correlation=float(partial_correlation(first[None], second[None], basis)[0]),
        )
        if study.procedure.permutations:
            self._test(HeldOutVariates(first, second, nuisance[held]), outputs, run.region)
        outputs.flush(self.workers, 0)

    def _add_variates(self, outputs: Outputs, variates: Array) -> None:
        rows = zip(self.study.ids, self.training, variates, strict=True)
        outputs.table(
            "scores",
            "Each row's canonical scores, and whether it was held out of the fit",
            ["id", "held_out", *self._names],
            ([name, int(not fitted), *pair] for name, fitted, pair in rows),
        )

    def _test(self, held_out: HeldOutVariates, outputs: Outputs, record: TwoRegions) -> None:
        asked = self.study.procedure
        how = asked.permutations, asked.seed, asked.shuffle

        def described(inference: Inference) -> tuple[float, int, str]:
            test = inference.observed.test
            for caution in cautions(test):
                self.workers.log.caution(caution)
            return float(inference.p["p"][0]), test.shuffles.count, test.scheme

        correlation = held_out.correlation(*how)
        outputs.table(
            "null",
            "The held-out correlation of each shuffle, of weighted rows if signs were flipped",
            ["shuffle", "correlation"],
            enumerate(shuffled_correlations(correlation)),
        )
        record.p, record.shuffles, record.scheme = described(correlation)
        if self.interaction and self.moderators is not None:
            found = held_out.interaction(self.moderators[~self.training], *how)
            record.interaction = Interaction(*described(found), self.interaction, partial_r2(found))


def _check_split(training: Array, columns: int) -> None:
    to_fit = max(3 * FOLDS, columns + 10)
    to_test = to_fit - 5
    if training.sum() < to_fit or (~training).sum() < to_test:
        raise InputError(
            f"Too few subjects for rcca between regions: {training.sum()} to fit and "
            f"{(~training).sum()} to test, where {to_fit} and {to_test} are needed."
        )


def _moderators(study: Study, interaction: str | None, training: Array, log: Log) -> Array | None:
    if interaction is None:
        return None
    terms = parse_terms(interaction, study.table.columns)
    columns = build_design(terms, study.table, {}, log).centred(len(study.ids))
    held = with_intercept(columns[~training])
    all_levels_held = orthonormal_basis(held).shape[1] == held.shape[1]
    needed = 2 * held.shape[1] + study.covariates.matrix.shape[1] + 2
    if not all_levels_held or len(held) < needed:
        raise InputError(
            f"The held-out subjects are too few to test --interaction {interaction}. "
            "Raise --holdout."
        )
    return columns


def _add_weights(
    outputs: Outputs, name: str, cohort: Cohort, frames: Array, weights: Array
) -> None:
    kind = cohort.stored[0].images.kind.stored_as
    vectors = kind.space.vectors(frames, weights[:, None])[:, 0]
    world = kind.from_vectors(vectors, kind.space.points(frames))
    outputs.image(
        f"weights-{name}",
        "The canonical direction: a tangent vector at each voxel's mean",
        lambda path: kind.write_world(path, cohort.grid, cohort.index, world),
    )
    meaning = "Its length; 0 at voxels left out"
    outputs.scalars(f"weights-{name}_norm", meaning, cohort.grid, cohort.index, norms(weights))
