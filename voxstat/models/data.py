"""What a model is given: the points at some voxels, and the covariates of their rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from voxstat.arrays import Array, squared_norms
from voxstat.manifolds import Manifold

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Sample:
    """N packed points at each of V voxels."""

    space: Manifold
    points: Array  # (V, N, size); a missing row holds any valid point
    present: Array  # (V, N) of 1.0 and 0.0
    predictor: "Sample | None" = None  # a second image on the right of the formula
    origin: Array | None = None  # the point that a one-sample test compares with
    seed: tuple[int, ...] = (0,)
    # (V, N, …) measures of the images that the points cannot give back exactly.
    measures: Mapping[str, Array] = field(default_factory=dict)
    _memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    def remember(self, key: object, compute: Callable[[], Value]) -> Value:
        """Share a result between the full fit and the null fits of these voxels."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def remember_latest(self, key: object, compute: Callable[[], Value]) -> Value:
        """Like `remember`, for results too large to keep more than one of."""
        if self._memo.get("latest key") != key:
            self._memo["latest"] = compute()
            self._memo["latest key"] = key
        return self._memo["latest"]

    def tangent(self) -> tuple[Array, Array]:
        """Frames at the Karcher means, and the (V, N, dim) coordinates of the points."""
        return self.remember("tangent", lambda: self.space.mean_frames(self.points, self.present))

    def frames_at_mean(self) -> Array:
        return self.tangent()[0]

    def coordinates(self) -> Array:
        """(V, N, dim) coordinates of the points as seen from their Karcher mean."""
        return self.tangent()[1]

    def total_squares(self) -> Array:
        """Sum of squared distances from the Karcher mean."""
        return self.remember("squares", lambda: self.sum_of_squares(self.coordinates()))

    def spread(self) -> Array:
        """Root mean square distance from the Karcher mean."""
        return np.sqrt(self.total_squares() / self.present.sum(1))

    def sum_of_squares(self, residuals: Array) -> Array:
        return np.einsum("vn,vn->v", self.present, squared_norms(residuals))

    def from_origin(self) -> Array:
        """Coordinates of the points as seen from the origin."""
        assert self.origin is not None
        frames = self.space.frames(np.tile(self.origin, (len(self.points), 1)))
        return self.space.coordinates(frames, self.points)

    def rows(self, chosen: Array) -> "Sample":
        return replace(
            self,
            points=np.ascontiguousarray(self.points[:, chosen]),
            present=np.ascontiguousarray(self.present[:, chosen]),
            predictor=self.predictor and self.predictor.rows(chosen),
            measures={name: values[:, chosen] for name, values in self.measures.items()},
        )


class TimeScale(NamedTuple):
    """How centred times relate to those of the table."""

    centre: float = 0.0
    since: str | None = None  # for dates, the one from which days are counted


@dataclass(frozen=True, eq=False)
class Covariates:
    """The design without its intercept. The base point lies where every column is 0."""

    matrix: Array  # (N, P)
    names: tuple[str, ...] = ()
    subject: Array | None = None  # (N,) codes 0, 1, …
    time: Array | None = None  # (N,), centred
    time_columns: tuple[int, ...] = ()  # those of `matrix` that involve the time
    family: Array | None = None  # (N,) codes of a level above the subjects
    slope: Array | None = None  # (N,) the variable on which each subject has a slope
    time_scale: TimeScale = field(default=TimeScale())
    interactions: tuple[int, ...] = ()  # the columns of `matrix` that are products
    unnamed: int = 0  # how many, at its end, adjust for strata or blocks; they get no maps
    blocks: Array | None = None  # (N,) codes of pairs or other blocks
    matched: bool = False  # whether each of those has a mean of its own

    @property
    def named(self) -> Array:
        return self.matrix[:, : self.matrix.shape[1] - self.unnamed]

    @property
    def adjusting(self) -> Array:
        return self.matrix[:, self.matrix.shape[1] - self.unnamed :]

    @property
    def units(self) -> Array | None:
        """The codes of the rows that depend on each other: families, or else subjects."""
        return self.subject if self.family is None else self.family

    @property
    def independent_units(self) -> Array:
        """The codes of the smallest sets of rows that keep each person, family and block whole."""
        return joined(len(self.matrix), self.units, self.blocks)

    def rows(self, chosen: Array) -> "Covariates":
        def numbers(values: Array | None) -> Array | None:
            return None if values is None else values[chosen]

        def codes(values: Array | None) -> Array | None:
            return None if values is None else np.unique(values[chosen], return_inverse=True)[1]

        return replace(
            self,
            matrix=self.matrix[chosen],
            subject=codes(self.subject),
            time=numbers(self.time),
            family=codes(self.family),
            slope=numbers(self.slope),
            blocks=codes(self.blocks),
        )

    def new_rows(self, named: Array, time: Array | None = None) -> "Covariates":
        """Rows to predict, in an average stratum."""
        matrix = np.pad(named, [(0, 0), (0, self.unnamed)])
        return Covariates(matrix, time=time, unnamed=self.unnamed)

    def with_columns(self, matrix: Array) -> "Covariates":
        names = tuple(map(str, range(matrix.shape[1])))
        return replace(
            self, matrix=matrix, names=names, time_columns=(), interactions=(), unnamed=0
        )


def joined(count: int, people: Array | None, blocks: Array | None) -> Array:
    """Codes for `count` rows, equal where a chain of people and blocks links two of them."""
    if blocks is None:
        return np.arange(count) if people is None else people
    if people is None:
        return blocks
    shared = sparse.csr_array((np.ones(count), (blocks, people)))
    return connected_components(shared @ shared.T, directed=False)[1][blocks]
