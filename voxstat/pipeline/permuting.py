"""Stage four: blocks of shuffles, each over the whole mask."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.inference import null
from voxstat.inference.enhancement import Lattice
from voxstat.inference.test import Summary
from voxstat.pipeline import store
from voxstat.pipeline.fitting import Analysis, Span
from voxstat.pipeline.workers import Workers


@dataclass(frozen=True, eq=False)
class Null:
    """The tallies of the first len(maxima) shuffles."""

    counts: Array
    maxima: Array


@dataclass(frozen=True, eq=False)
class Observed:
    """One test on the unshuffled data, and the context of its shuffles."""

    analysis: Analysis
    number: int
    corrections: null.Corrections
    coordinates: Array
    statistic: Array
    z: Array

    def path(self, span: Span) -> Path:
        # Enumerated shuffles are not the random ones, so their tallies must never be mixed.
        drawn = "all" if self.analysis.tests[self.number].shuffles.exhaustive else "random"
        return self.analysis.work / f"null{self.number}-{span[0]}-{span[1]}-{drawn}"


def _summaries(analysis: Analysis, number: int) -> Iterator[Summary]:
    return (store.load(analysis.summary_path(number, tile)) for tile in analysis.cohort.tiles())


def observe(analysis: Analysis, number: int) -> Observed:
    cohort, settings, test = analysis.cohort, analysis.study.settings, analysis.tests[number]
    statistic, z = null.observe(test, _summaries(analysis, number), len(cohort.positions))
    if not (np.isfinite(statistic).all() and np.isfinite(z).all()):
        raise FloatingPointError(f"The statistic of '{test.hypothesis.label}' is not finite.")
    corrections = null.Corrections(
        settings.tfce_preset if settings.tfce else None, settings.cluster_z
    )
    return Observed(
        analysis, number, corrections, cohort.grid.coordinates(cohort.index), statistic, z
    )


def _shuffle(observed: Observed, spans: list[Span]) -> None:
    test, lattice = observed.analysis.tests[observed.number], Lattice(observed.coordinates)
    maps = null.z_maps(test, _summaries(observed.analysis, observed.number), len(observed.z), spans)
    for span, z in zip(spans, maps, strict=True):
        counts, maxima = null.tally(z, observed.z, test.alternative, lattice, observed.corrections)
        store.save(observed.path(span), {"counts": counts.astype(np.uint8), "maxima": maxima})


def shuffle_all(
    observed: Observed, earlier: Null | None, share: tuple[int, int], workers: Workers
) -> Null:
    """The tallies of all the test's shuffles, going on from those of an earlier run."""
    test, (jobs, most) = observed.analysis.tests[observed.number], share
    earlier = earlier or Null(
        np.zeros(len(observed.z), int), np.empty((0, len(observed.corrections.names)))
    )
    spans = store.spans(
        test.shuffles.count, null.block_width(test, len(observed.z)), len(earlier.maxima)
    )
    pending = [span for span in spans if not observed.path(span).exists()]
    each = int(np.clip(len(pending) // (8 * jobs), 1, most))
    shards = [pending[start : start + each] for start in range(0, len(pending), each)]
    workers.map(f"Shuffling {test.hypothesis.name}", _shuffle, observed, shards, jobs)
    counts, maxima = earlier.counts.astype(int), [earlier.maxima]
    for span in spans:
        part = store.load(observed.path(span))
        counts += part["counts"]
        maxima.append(np.array(part["maxima"]))
    return Null(counts, np.concatenate(maxima))
