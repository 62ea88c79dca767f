"""Scalars, vectors of channels and undirected axes."""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, norms
from voxstat.io.conventions.base import ImageType, Points
from voxstat.io.grid import Grid
from voxstat.io.parts.drawing import DirectionDrawing, ScalarDrawing
from voxstat.io.parts.measuring import Channels
from voxstat.io.parts.turning import DirectionTurning
from voxstat.manifolds import Axes, Euclidean


@dataclass(frozen=True, eq=False)
class Vector(ImageType):
    """Channels with no spatial meaning, so they are never reoriented."""

    category = "vector"
    noun = "vectors"
    measuring = Channels()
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


@dataclass(frozen=True, eq=False)
class Scalar(Vector):
    category = "scalar"
    noun = "scalars"
    measuring = Channels(tabulated=("value",))
    drawing = ScalarDrawing()
    is_single_number = True

    components: int = 1

    def expected_components(self, found: int) -> str | None:
        return None if found == 1 else "one volume"


@dataclass(frozen=True, eq=False)
class Direction(ImageType):
    category = "direction"
    noun = "axes"
    has_axes = True
    turning = DirectionTurning()
    drawing = DirectionDrawing()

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
