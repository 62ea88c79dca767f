"""The images of a study, read, screened and smoothed: the source of every Sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxstat.arrays import Array, Span, spans
from voxstat.execution import checkpoints
from voxstat.execution.resources import check_disk
from voxstat.execution.workers import Workers
from voxstat.io.conventions.base import ImageType
from voxstat.io.grid import Grid
from voxstat.manifolds.filtering import smooth_points
from voxstat.models.data import Sample
from voxstat.study.axes_check import check_axes
from voxstat.study.cohort_warnings import report_screening
from voxstat.study.read import (
    StoredImages,
    allowed_missing,
    read_all,
    reading_bytes,
    usable_voxels,
    with_inflated_stack,
)
from voxstat.study.screen import Screening, ScreeningTask, screen_all
from voxstat.study.study import CohortRequest

_VALUES_PER_TILE = 2**18.5
# Stored images above this size make way for the scores, and are read a second time for the tables.
MOST_KEPT_BYTES = 2**31


@dataclass(frozen=True, eq=False)
class Cohort:
    stored: list[StoredImages]  # the response, then any predictor
    candidates: Array  # the mask's voxels
    screening: Screening
    folded: Array
    positions: Array  # of the analysed voxels in the stored images
    floors: Array | None  # of the analysed voxels; None once the stored images are repaired
    seed: int
    makes_way: bool  # whether a voxelwise fit should release the voxels that it has done

    @property
    def grid(self) -> Grid:
        return self.stored[0].images.grid

    @property
    def index(self) -> Array:
        """The analysed voxels."""
        return self.stored[0].index[self.positions]

    @property
    def values_per_voxel(self) -> int:
        return sum(len(stored) * stored.images.kind.space.size for stored in self.stored)

    @property
    def stored_bytes(self) -> int:
        return 4 * len(self.positions) * self.values_per_voxel

    def release_from(self, voxel: int) -> None:
        """Free the disk space of the analysed voxels from this one on, until they are read anew."""
        for stored in self.stored:
            stored.release_from(int(self.positions[voxel]))

    @property
    def tile_size(self) -> int:
        return self.tile_size_for(self.values_per_voxel)

    def tile_size_for(self, values_per_voxel: int) -> int:
        power = round(np.clip(np.log2(_VALUES_PER_TILE / values_per_voxel), 4, 11))
        return int(min(2**power, len(self.positions)))

    def tiles(self) -> list[Span]:
        """Voxels are always computed in these groups, so no result depends on the shards."""
        return spans(len(self.positions), self.tile_size)

    def samples(self, groups: list[Array]) -> Iterator[Sample]:
        """A Sample for each group of analysed voxels, from one pass over the stored images."""
        positions = self.positions[np.concatenate(groups)]
        chosen: Array | slice = positions
        if np.all(np.diff(positions) == 1):
            chosen = slice(positions[0], positions[-1] + 1)  # faster to read
        gathered = [stored.gather(chosen) for stored in self.stored]
        assert all(len(points) == len(positions) for points in gathered), "released too early"
        measures = self.stored[0].gather_measures(chosen)
        start = 0
        for group in groups:
            part = slice(start, start + len(group))
            response, *predictor = (
                self._sample(number, points[part], group) for number, points in enumerate(gathered)
            )
            yield replace(
                response,
                predictor=predictor[0] if predictor else None,
                measures={name: values[part] for name, values in measures.items()},
            )
            start += len(group)

    def _sample(self, number: int, points: Array, group: Array) -> Sample:
        floor = None if self.floors is None else self.floors[group, number]
        sample = as_sample(self.stored[number].images.kind, points, floor)
        return replace(sample, seed=(self.seed, int(group[0])))

    def all_samples(self) -> Iterator[Sample]:
        return self.samples([np.arange(*tile) for tile in self.tiles()])

    def spread_sample(self, count: int) -> Sample:
        """Voxels spaced evenly over the mask."""
        return next(self.samples([self._spread(count)]))

    def spread_measure(self, count: int, measure: str) -> Sample:
        """One measure of `spread_sample`, which is never all in memory at once."""
        kind = self.stored[0].images.kind
        chosen = self._spread(count)
        groups = (chosen[start:stop] for start, stop in spans(len(chosen), 4 * self.tile_size))
        return _joined(
            [kind.measuring.of_sample(next(self.samples([group])), measure) for group in groups]
        )

    def _spread(self, count: int) -> Array:
        return np.unique(np.linspace(0, len(self.positions) - 1, count).round().astype(int))

    def measure_reader(self, measures: tuple[str, ...]) -> Callable[[int, Array], Array]:
        """For a row and some of the analysed voxels, the response's (measures, v) values."""
        response = self.stored[0]
        kind = response.images.kind

        def read(row: int, voxels: Array) -> Array:
            stored, exact = response.row(row, self.positions[voxels])
            points = stored.astype(float)
            if self.floors is not None:
                kind.repair.apply(points, self.floors[voxels, 0])
            return kind.measuring.values(measures, points, exact)

        return read

    def missing(self, row: int) -> Array:
        """Which of the analysed voxels one image of the response lacks."""
        return np.isnan(checkpoints.load(self.stored[0].path(row))["points"][self.positions, 0])


def _joined(samples: list[Sample]) -> Sample:
    predictors = [sample.predictor for sample in samples if sample.predictor]
    return replace(
        samples[0],
        points=np.concatenate([sample.points for sample in samples]),
        present=np.concatenate([sample.present for sample in samples]),
        predictor=_joined(predictors) if predictors else None,
    )


def as_sample(kind: ImageType, stored: Array, floor: Array | None) -> Sample:
    """(v, N, size) stored points in double precision, repaired, with missing rows filled."""
    points = np.array(stored, dtype=float, order="C")
    present = ~np.isnan(points[..., 0])
    if floor is not None:
        kind.repair.apply(points, floor[:, None])
    if not present.all():
        voxels, rows = np.nonzero(~present)
        points[voxels, rows] = points[voxels, present.argmax(1)[voxels]]
    points = kind.space.without_rounding(points)
    return Sample(kind.space, points, present.astype(float), origin=kind.origin)


def smoothed(
    kind: ImageType, points: Array, floor: Array, grid: Grid, index: Array, fwhm: float
) -> Array:
    """One image's (v, size) points, repaired and then smoothed within `index`."""
    points = points.astype(float)
    kind.repair.apply(points, floor)
    return smooth_points(kind.space, points, grid.coordinates(index), grid.zooms, fwhm)


def read_cohort(request: CohortRequest, work: Path, workers: Workers) -> Cohort:
    handling = request.handling
    work.mkdir(exist_ok=True)
    image_sets = [
        with_inflated_stack(variable.images, work / f"stack{number}")
        for number, variable in enumerate(request.variables)
    ]
    candidates = request.variables[0].mask
    if candidates is None:
        candidates = usable_voxels(image_sets[0], handling.max_missing)
    all_stored = [
        StoredImages(images, candidates, work / f"image{number}")
        for number, images in enumerate(image_sets)
    ]
    unread = sum(len(stored.pending_rows()) for stored in all_stored)
    image_bytes = 4 * len(candidates) * image_sets[0].kind.space.size
    is_large = image_bytes * len(request.ids) > MOST_KEPT_BYTES
    # Only tests have scores. Dask may repeat a finished shard, which then needs its voxels again.
    makes_way = is_large and request.tests > 0 and not workers.cluster
    # The least that the scores take; the trial of the fit finds out more.
    scores = 0 if makes_way else request.tests / 2
    check_disk({work: image_bytes * unread * (1 + bool(handling.smooth) + scores)})
    folded = np.sum([read_all(stored, workers) for stored in all_stored], axis=0)
    check_axes(image_sets, request.response, workers.log)

    task = ScreeningTask(
        stored=all_stored,
        design=request.design_matrix,
        allowed_missing=allowed_missing(handling.max_missing, len(request.ids)),
        eig_floor=handling.eig_floor,
        prefix=work / "screen",
    )
    screening = screen_all(task, workers)
    report_screening(request, screening, folded, workers.log)
    kept = np.flatnonzero(screening.excluded == 0)
    cohort = Cohort(
        stored=all_stored,
        candidates=candidates,
        screening=screening,
        folded=folded,
        positions=kept,
        floors=screening.floors[kept],
        seed=request.seed,
        makes_way=makes_way,
    )
    return _smooth(cohort, handling.smooth, work, workers) if handling.smooth else cohort


def _smooth(cohort: Cohort, fwhm: float, work: Path, workers: Workers) -> Cohort:
    targets = [
        StoredImages(stored.images, cohort.index, work / f"smooth{number}")
        for number, stored in enumerate(cohort.stored)
    ]
    shards = [(n, row) for n, target in enumerate(targets) for row in target.pending_rows()]
    memory = max(reading_bytes(target.images, len(target.index)) for target in targets)
    jobs = workers.budget.allocate(memory).workers
    workers.map("Smoothing", _smooth_image, (cohort, targets, fwhm), shards, jobs)
    return replace(cohort, stored=targets, positions=np.arange(len(cohort.positions)), floors=None)


def _smooth_image(
    context: tuple[Cohort, list[StoredImages], float], shard: tuple[int, int]
) -> None:
    cohort, targets, fwhm = context
    number, row = shard
    assert cohort.floors is not None
    source = cohort.stored[number]
    points = checkpoints.load(source.path(row))["points"][cohort.positions]
    floor = cohort.floors[:, number]
    result = smoothed(source.images.kind, points, floor, cohort.grid, cohort.index, fwhm)
    checkpoints.save(targets[number].path(row), {"points": result.astype(np.float32)})
