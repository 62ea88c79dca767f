"""A voxelwise run in miniature, which shows what the whole one will write and cost."""

import time
from dataclasses import dataclass

from voxstat.analyses.voxelwise.fitting import fit_sample
from voxstat.analyses.voxelwise.shuffling import Chunks, plan_chunks
from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.execution.estimates import Estimate, peak_bytes, seconds_taken
from voxstat.execution.resources import Budget
from voxstat.inference.tallies import chunk_width
from voxstat.models.fitted import Map
from voxstat.study.read import VOXELS_PER_GATHER

TFCE_SECONDS_PER_VOXEL = 20e-9
_LATTICE_BYTES_PER_VOXEL = 120
_P_MAP_BYTES_PER_VOXEL = 48
_TALLY_BYTES_PER_VOXEL = 1 / 64  # for each shuffle


@dataclass(frozen=True, eq=False)
class Trial:
    maps: dict[str, Map]  # of the trial voxels: the names and shapes of what will be written
    state: dict[str, Array]
    estimate: Estimate
    chunks: list[Chunks]  # for each test


@dataclass(frozen=True)
class _CostPerVoxel:
    fitting_seconds: float
    shuffling_seconds: float
    fit_bytes: float
    score_bytes: float


def run_trial(fit: TiledFit, budget: Budget) -> Trial:
    cohort = fit.cohort
    voxels = len(cohort.positions)
    tile = cohort.tile_size
    example = fit_sample(fit, cohort.spread_sample(2))
    _cost(fit, 2)  # compiles whatever is left, so that only the work is measured below
    few = min(16, tile)
    working = peak_bytes(lambda: _cost(fit, few)) * tile / few
    cost = _cost(fit, min(32 if fit.model.traits.slow else 128, tile))

    gathered = 8 * tile * cohort.gathered_per_voxel
    fitting = budget.allocate(working, gathered, max(1, VOXELS_PER_GATHER // tile))
    lattice = _LATTICE_BYTES_PER_VOXEL * voxels
    chunks = [plan_chunks(test, voxels, budget, working + lattice) for test in fit.tests]
    allocations = [fitting, *(plan.allocation for plan in chunks)]

    shuffles = sum(test.shuffles.count for test in fit.tests)
    shuffling_seconds = cost.shuffling_seconds
    if fit.correction.tfce:
        shuffling_seconds += shuffles * TFCE_SECONDS_PER_VOXEL
    seconds = cost.fitting_seconds / fitting.workers + shuffling_seconds / allocations[-1].workers
    released = cohort.stored_bytes / voxels if cohort.makes_way else 0
    score_bytes = max(cost.score_bytes - released, 0)
    scratch_bytes = cost.fit_bytes + score_bytes + shuffles * _TALLY_BYTES_PER_VOXEL
    estimate = Estimate(
        seconds=voxels * seconds,
        memory=budget.held + max(allocation.memory for allocation in allocations),
        scratch_bytes=voxels * scratch_bytes,
        output_bytes=voxels * (cost.fit_bytes + _P_MAP_BYTES_PER_VOXEL * len(fit.tests)),
        fitting=fitting,
    )
    return Trial(example.maps, example.state, estimate, chunks)


def _cost(fit: TiledFit, count: int) -> _CostPerVoxel:
    sample = fit.cohort.spread_sample(count)
    start = time.perf_counter()
    summaries = [test.summarise(fit.study.sample_for(test.null, sample)) for test in fit.tests]
    stored = fit_sample(fit, sample).as_stored()
    fitting_seconds = time.perf_counter() - start

    shuffling_seconds = 0.0
    for test, summary in zip(fit.tests, summaries, strict=True):
        width = chunk_width(test, len(fit.cohort.positions))
        # Only tests that refit have narrow chunks, and one such shuffle is slow enough.
        tried = min(width if width > 8 else 1, test.shuffles.count)
        seconds = seconds_taken(test.explained, summary, test.shuffled(0, tried, width))
        shuffling_seconds += seconds * test.shuffles.count / tried

    voxels = len(sample.points)
    return _CostPerVoxel(
        fitting_seconds=fitting_seconds / voxels,
        shuffling_seconds=shuffling_seconds / voxels,
        fit_bytes=_size(stored) / voxels,
        score_bytes=sum(map(_size, summaries)) / voxels,
    )


def _size(arrays: dict[str, Array]) -> int:
    return sum(array.nbytes for array in arrays.values())
