"""The familiar scalars of each kind of point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds import Euclidean, harmonics, tensors
from voxstat.models.data import Sample

Measure = Callable[[Array], Array]  # of (…, size) points


@dataclass(frozen=True, eq=False)
class Measuring:
    functions: Mapping[str, Measure] = field(default_factory=dict)
    usual: tuple[str, ...] = ()  # whose changes every fit maps
    tabulated: tuple[str, ...] = ()  # and tabulates
    signed: tuple[str, ...] = ()  # that are 0 at the origin, and vary about it
    anisotropy: str = ""  # the one that shows the tracts
    splits_change: bool = False  # into size, shape and orientation

    def of_sample(self, sample: Sample, measure: str) -> Sample:
        """One scalar of each point, as a sample of scalar images."""

        def compute() -> Sample:
            values = sample.measures.get(measure)
            if values is None:
                values = self.functions[measure](sample.points)
            # Rounded as an image of it would be; NaN stands only in rows that are missing.
            points = np.nan_to_num(values.astype(np.float32)).astype(float)[..., None]
            return replace(
                sample, space=Euclidean(1), points=points, origin=np.zeros(1), measures={}
            )

        return sample.remember(("measure", measure), compute)

    def in_tables(self, asked: tuple[str, ...], components: int) -> tuple[str, ...]:
        """What the tables of clusters and regions average."""
        return tuple(dict.fromkeys([*self.tabulated, *asked]))

    def values(self, names: tuple[str, ...], points: Array, exact: Mapping[str, Array]) -> Array:
        """(names, v) of (v, size) points, NaN where missing. Any `exact` values are preferred."""
        values = [exact[name] if name in exact else self.functions[name](points) for name in names]
        return np.where(np.isnan(points[:, 0]), np.nan, values)


class Channels(Measuring):
    """Scalars and vectors are tabulated as they are."""

    def in_tables(self, asked: tuple[str, ...], components: int) -> tuple[str, ...]:
        if self.tabulated:
            return self.tabulated
        return tuple(f"value{number + 1}" for number in range(components))

    def values(self, names: tuple[str, ...], points: Array, exact: Mapping[str, Array]) -> Array:
        return points.T


OF_TENSORS = Measuring(
    functions={
        "fa": tensors.fractional_anisotropy,
        "md": tensors.mean_diffusivity,
        "rd": tensors.radial_diffusivity,
        "ad": tensors.axial_diffusivity,
        "mode": tensors.anisotropy_mode,
        "logdet": tensors.log_determinant,
    },
    usual=("fa", "md", "logdet"),
    tabulated=("fa", "md", "rd", "ad"),
    anisotropy="fa",
    splits_change=True,
)
OF_DEFORMATIONS = Measuring(
    functions={"logdet": tensors.log_determinant, "fa": tensors.fractional_anisotropy},
    usual=("logdet", "fa"),
    tabulated=("logdet",),
    signed=("logdet",),
    splits_change=True,
)
OF_ODFS = Measuring(
    functions={"gfa": harmonics.density_anisotropy},
    usual=("gfa",),
    tabulated=("gfa",),
    anisotropy="gfa",
)
