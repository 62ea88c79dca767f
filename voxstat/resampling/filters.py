"""How each kind of image is averaged."""

from dataclasses import dataclass, replace

from voxstat.arrays import Array
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.mixtures import (
    VOLUMES_PER_GAUSSIAN,
    as_mixture,
    from_mixture,
    repaired_mixtures,
    total_weights,
)
from voxstat.io.conventions.odfs import Odf
from voxstat.io.images import Volume
from voxstat.manifolds.filtering import PointField
from voxstat.messages import Log
from voxstat.mixtures.field import MixtureField
from voxstat.mixtures.reduction import check_request
from voxstat.options.images import Averaging

# The root of an ODF of order 4 needs order 8 to give the ODF back within 0.1%.
_LEAST_ODF_ORDER = 8


@dataclass(frozen=True, eq=False)
class Filter:
    kind: ImageType

    def adapted_type(self, asked: Averaging) -> ImageType:
        """The type as the filters read it. Refuses options that do not suit the file."""
        return self.kind

    def field(self, points: Array, asked: Averaging, log: Log) -> PointField | MixtureField:
        """The points of the image, repaired and ready to be averaged."""
        self.kind.repair.apply_alone(points, asked.eig_floor_or_default, log)
        return PointField(self.kind.space, points, asked.intrinsic)

    def totals(self, volume: Volume, index: Array) -> Array | None:
        """(v, 1) sizes, if the points are densities that leave them out."""
        return None

    def with_totals(self, world: Array, totals: Array) -> Array:
        """The world values of densities, scaled to these `totals`."""
        raise NotImplementedError


class OdfFilter(Filter):
    kind: Odf

    def adapted_type(self, asked: Averaging) -> ImageType:
        order = asked.odf_order or max(self.kind.order, _LEAST_ODF_ORDER)
        return replace(self.kind, options=replace(self.kind.options, odf_order=order))

    def totals(self, volume: Volume, index: Array) -> Array | None:
        # The other harmonics integrate to zero.
        return None if self.kind.holds_roots else self.kind.read_world(volume, index)[:, :1]

    def with_totals(self, world: Array, totals: Array) -> Array:
        return world * (totals / world[:, :1])


class MixtureFilter(Filter):
    def adapted_type(self, asked: Averaging) -> ImageType:
        held = self.kind.components // VOLUMES_PER_GAUSSIAN
        kept = held if asked.components is None else asked.components
        check_request(held, kept, asked.method)
        return self.kind

    def field(self, points: Array, asked: Averaging, log: Log) -> MixtureField:
        mixtures = repaired_mixtures(points, asked.eig_floor_or_default, asked.image, log)
        kept = asked.components or mixtures.weights.shape[1]
        return MixtureField(mixtures, kept, asked.method)

    def totals(self, volume: Volume, index: Array) -> Array:
        return total_weights(self.kind.read_world(volume, index))

    def with_totals(self, world: Array, totals: Array) -> Array:
        mixtures = as_mixture(world)
        return from_mixture(replace(mixtures, weights=mixtures.weights * totals))


def filter_for(kind: ImageType) -> Filter:
    return {"odf": OdfFilter, "mixture": MixtureFilter}.get(kind.category, Filter)(kind)
