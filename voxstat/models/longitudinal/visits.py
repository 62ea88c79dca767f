"""Repeated measures: the rows of each subject, and the subjects' means on the manifold."""

from collections.abc import Callable

import numpy as np

from voxstat.arrays import Array, column_scales, first_of_each, ratio
from voxstat.compiled import summing_kernel
from voxstat.errors import InputError
from voxstat.models.data import Covariates, Sample

CONSTANT_WITHIN = 1e-9  # relative to the size of a column


class Visits:
    """Which rows belong to which subject."""

    def __init__(self, covariates: Covariates) -> None:
        if covariates.subject is None:
            raise InputError("A mixed model needs --subject COL, the column that names subjects.")
        self.subject = covariates.subject
        self.counts = np.bincount(self.subject)
        if self.counts.max() < 2:
            raise InputError(
                "No subject appears twice in the --subject column, so there is nothing for a "
                "mixed model to estimate. Check the column; or use --model mmglm, and no term such "
                "as (1 | id)."
            )
        self.first_rows = first_of_each(self.subject)

    def sums(self, values: Array) -> Array:
        """(V, S, …) sums over each subject's visits of (V, N) or (V, N, C) values."""
        columns = np.atleast_3d(np.ascontiguousarray(values, dtype=float))
        out = np.zeros((len(values), len(self.counts), columns.shape[2]))
        _add_rows(columns, self.subject, out)
        return out.reshape(*out.shape[:2], *values.shape[2:])

    def means(self, values: Array, present: Array) -> Array:
        """(V, S, C) means over the visits present, of (V, N, C) or (N, C) values."""
        weights = ratio(present, self.sums(present)[:, self.subject])
        return self.sums(values * weights[..., None])

    def quasi_demean(self, values: Array, rates: Array) -> Array:
        """(N, C) or (V, N, C) values less each subject's rate times its mean."""
        batch = values if values.ndim == 3 else values[None]
        subtracted = self.sums(batch) * (rates / self.counts)[:, None]
        return (batch - subtracted[:, self.subject]).reshape(values.shape)

    def is_between(self, columns: Array) -> Array:
        """Which of the (N, P) columns are constant within every subject."""
        within = columns - columns[self.first_rows][self.subject]
        return np.abs(within).max(0, initial=0) <= CONSTANT_WITHIN * column_scales(columns)

    def by_count(self) -> list[tuple[Array, Array]]:
        """For each number n of visits: those subjects, and their (subjects, n) rows."""
        rows_by_subject = np.argsort(self.subject, kind="stable")
        starts = np.cumsum(self.counts) - self.counts
        groups = []
        for count in np.unique(self.counts):
            subjects = np.flatnonzero(self.counts == count)
            groups.append((subjects, rows_by_subject[starts[subjects, None] + np.arange(count)]))
        return groups


@summing_kernel
def _add_rows(values: Array, subject: Array, out: Array) -> None:
    for v in range(len(values)):
        for row in range(len(subject)):
            for column in range(values.shape[2]):
                out[v, subject[row], column] += values[v, row, column]


def subject_offsets(sample: Sample, visits: Visits) -> Array:
    """(V, S, dim) coordinates of each subject's Karcher mean, seen from the population's."""
    return sample.remember("subject offsets", lambda: _subject_offsets(sample, visits))


def _subject_offsets(sample: Sample, visits: Visits) -> Array:
    space = sample.space
    mean, coordinates = sample.tangent()
    offsets = visits.means(coordinates, sample.present)
    if space.flat:
        return offsets
    for subjects, rows in visits.by_count():
        if rows.shape[1] == 1:
            continue  # one visit is its own mean
        start = subject_frames(sample, _take(offsets, subjects)).reshape(-1, mean.shape[1])
        points = _grouped(sample.points, rows)
        weights = _grouped(sample.present, rows)
        frames = space.mean_frames(points, weights, start)[0]
        means = space.points(frames).reshape(len(mean), -1, space.size)
        offsets[:, subjects] = space.coordinates(mean, means)
    return offsets


def subject_frames(sample: Sample, offsets: Array) -> Array:
    """(V, S, F): the population's frame, carried to each subject's offset."""
    frames = np.repeat(sample.frames_at_mean(), offsets.shape[1], axis=0)
    moved = sample.space.move(frames, offsets.reshape(-1, sample.space.dim))
    return moved.reshape(*offsets.shape[:2], -1)


def row_coordinates(sample: Sample, visits: Visits, frames: Array) -> Array:
    """(V, N, dim) coordinates of each point in its subject's frame."""
    return _by_subject(sample.space.coordinates, visits, frames, sample.points)


def row_residuals(sample: Sample, visits: Visits, frames: Array, steps: Array) -> Array:
    """(V, N, dim) residuals of each point from Exp(its subject's frame, step)."""
    return _by_subject(sample.space.plain_residuals, visits, frames, steps, sample.points)


def _by_subject(
    operation: Callable[..., Array], visits: Visits, frames: Array, *by_row: Array
) -> Array:
    """A frame operation, applied to each subject's frame and visits."""
    groups = visits.by_count()
    parts = []
    for subjects, rows in groups:
        result = operation(_grouped(frames, subjects), *(_grouped(one, rows) for one in by_row))
        parts.append(result.reshape(len(frames), rows.size, -1))
    joined = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
    joined_rows = np.concatenate([rows.ravel() for _, rows in groups])
    return _take(joined, np.argsort(joined_rows))


def _take(values: Array, index: Array) -> Array:
    """values[:, index], without a copy where that changes nothing."""
    whole = np.array_equal(index, np.arange(values.shape[1]))
    return values if whole else np.take(values, index, axis=1)


def _grouped(values: Array, index: Array) -> Array:
    """values[:, index], with the voxels and the first axis of `index` merged."""
    return _take(values, index.ravel()).reshape(-1, *index.shape[1:], *values.shape[2:])
