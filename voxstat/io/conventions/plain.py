"""Scalars, vectors of channels and undirected axes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, norms
from voxstat.io.conventions.base import ImageType, Points
from voxstat.io.conventions.tensors import dyads, without_trace
from voxstat.io.grid import Grid
from voxstat.manifolds import Axes, Euclidean
from voxstat.models.data import Sample
from voxstat.models.fitted import Map

_GLYPH_THICKNESS = 0.02


@dataclass(frozen=True, eq=False)
class Vector(ImageType):
    """Channels with no spatial meaning, so they are never reoriented."""

    family = "vector"
    noun = "vectors"
    zero_may_be_data = True
    largest_size_ratio = 50.0
    filter_options = ("intrinsic", "keep_zeros")

    @property
    def space(self) -> Euclidean:
        return Euclidean(self.components)

    @property
    def origin(self) -> Array:
        return np.zeros(self.components)

    def expected_components(self, found: int) -> str | None:
        return None

    def summary_measures(self, asked: tuple[str, ...]) -> tuple[str, ...]:
        if self.is_single_number:
            return ("value",)
        return tuple(f"value{number + 1}" for number in range(self.components))

    def measure_values(
        self, names: tuple[str, ...], points: Array, exact: Mapping[str, Array]
    ) -> Array:
        return points.T


@dataclass(frozen=True, eq=False)
class Scalar(Vector):
    family = "scalar"
    noun = "scalars"
    is_single_number = True

    components: int = 1

    def expected_components(self, found: int) -> str | None:
        return None if found == 1 else "one volume"

    def background(self, sample: Sample, base: Array) -> Map:
        return Map(base[:, 0], "Fitted mean")


@dataclass(frozen=True, eq=False)
class Direction(ImageType):
    family = "direction"
    noun = "axes"
    has_axes = True
    has_fibres = True

    components: int = 3

    @property
    def space(self) -> Axes:
        return Axes(2)

    def to_world(self, values: Array, grid: Grid) -> Array:
        return values @ grid.rotation(self.frame).T

    def from_world(self, world: Array, grid: Grid) -> Array:
        return world @ grid.rotation(self.frame)

    def to_points(self, world: Array) -> Points:
        # One sign for each axis, so that v and −v give the same numbers throughout.
        largest = np.take_along_axis(world, np.abs(world).argmax(1)[:, None], 1)
        return Points(world / np.copysign(norms(world)[:, None], largest))

    def rotated(self, points: Array, rotations: Array) -> Array:
        return (rotations @ points[:, :, None])[:, :, 0]

    def fibre_tensors(self, world: Array) -> Array:
        # A length, where the file has one, is a measure such as FA.
        return without_trace(dyads(world)) / norms(world)[:, None]

    def glyphs(self, points: Array) -> Array:
        """Thin cigars."""
        return points[:, :, None] * points[:, None] + _GLYPH_THICKNESS * np.eye(3)
