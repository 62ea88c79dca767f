"""`--smooth` in a study: each image, and the measures that are taken before it is smoothed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from voxstat.arrays import Array, weighted_mean
from voxstat.inference.bounded_scores import BoundedScores
from voxstat.io.conventions.base import ImageType
from voxstat.manifolds import Euclidean, Manifold
from voxstat.manifolds.filtering import smooth_points
from voxstat.models.data import Sample

POINTS = "points"


@dataclass(frozen=True, eq=False)
class EarlyMeasure:
    """One that is smoothed after it is taken. Smoothing tensors mixes the axes of their
    neighbours, and would so blur their eigenvalues."""

    measure: str
    null_basis: Array | None = None  # (N, r), if its bounded scores are smoothed in its place


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Of one image variable, within the analysed voxels."""

    kind: ImageType
    coordinates: Array
    zooms: Array
    fwhm: float
    floors: Array
    early: Mapping[str, EarlyMeasure] = field(default_factory=dict)  # by the key of its values
    of_cohort: Mapping[str, Array] = field(default_factory=dict)  # as `summarise` gives it

    def summarise(self, sample: Sample) -> dict[str, Array]:
        """What smoothing one image needs to know of all the others, at these voxels."""
        summary = {POINTS: weighted_mean(self.kind.space.embed(sample.points), sample.present)}
        for key, early in self.early.items():
            values = self.kind.measuring.before_smoothing[early.measure](sample.points)
            if early.null_basis is None:
                summary[key] = weighted_mean(values, sample.present)
                continue
            scores = BoundedScores.fitted(values, sample.present, early.null_basis)
            summary |= {f"{key} {name}": array for name, array in vars(scores).items()}
        return summary

    def smoothed(self, points: Array) -> Array:
        """One image's (v, size) points, NaN where it has none."""
        return self._smoothed(self.kind.space, self._repaired(points), POINTS)

    def measured(self, points: Array, row: int) -> dict[str, Array]:
        """The smoothed (v, D) values of each early measure, from the points as they were read."""
        found = {}
        missing = np.isnan(points[:, 0])
        for key, early in self.early.items():
            function = self.kind.measuring.before_smoothing[early.measure]
            values = function(np.nan_to_num(self._repaired(points)))
            if early.null_basis is not None:
                parts = (self.of_cohort[f"{key} {part.name}"] for part in fields(BoundedScores))
                values = BoundedScores(*parts).of_row(values, early.null_basis[row])
            values[missing] = np.nan
            found[key] = self._smoothed(Euclidean(values.shape[1]), values, key)
        return found

    def _repaired(self, points: Array) -> Array:
        points = points.astype(float)
        self.kind.repair.apply(points, self.floors)
        return points

    def _smoothed(self, space: Manifold, points: Array, key: str) -> Array:
        usual = self.of_cohort.get(key)
        return smooth_points(space, points, self.coordinates, self.zooms, self.fwhm, usual=usual)
