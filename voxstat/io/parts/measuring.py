"""The familiar scalars of each kind of point, and the sets of numbers that are tested as one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from voxstat.arrays import Array
from voxstat.manifolds import Euclidean, eigensystems, harmonics, tensors
from voxstat.models.data import Sample

Measure = Callable[[Array], Array]  # of (…, size) points

EIGENVALUES, ORIENTATION, AUTO = "eigenvalues", "orientation", "auto"
_JOINT_DIMENSION = 3


@dataclass(frozen=True, eq=False)
class Measuring:
    functions: Mapping[str, Measure] = field(default_factory=dict)
    usual: tuple[str, ...] = ()  # whose changes every fit maps
    tabulated: tuple[str, ...] = ()  # and tabulates
    signed: tuple[str, ...] = ()  # that are 0 at the origin, and vary about it
    anisotropy: str = ""  # the one that shows the tracts
    splits_change: bool = False  # into size, shape and orientation
    recommended: tuple[str, ...] = ()  # what `auto` stands for
    of_eigenvalues: tuple[str, ...] = ()  # the scalars that say which way those have moved
    biased_by_noise: tuple[str, ...] = ()

    @property
    def joint(self) -> tuple[str, ...]:
        """The measures that are several numbers."""
        return (EIGENVALUES, ORIENTATION) if self.of_eigenvalues else ()

    @property
    def before_smoothing(self) -> Mapping[str, Measure]:
        """The measures that are smoothed after they are taken."""
        return {EIGENVALUES: eigensystems.log_eigenvalues} if self.joint else {}

    @property
    def of_each_point(self) -> Mapping[str, Measure]:
        """All the measures that need no other image."""
        return {**self.functions, **self.before_smoothing}

    def space_of(self, measure: str) -> Euclidean:
        return Euclidean(_JOINT_DIMENSION if measure in self.joint else 1)

    def without_auto(self, asked: Iterable[str]) -> tuple[str, ...]:
        names = (name for one in asked for name in (self.recommended if one == AUTO else [one]))
        return tuple(dict.fromkeys(names))

    def as_scalars(self, asked: Iterable[str]) -> tuple[str, ...]:
        """Those in whose terms the findings of these measures are given."""
        asked = self.without_auto(asked)
        of_joint = self.of_eigenvalues if EIGENVALUES in asked else ()
        return tuple(dict.fromkeys(name for name in (*of_joint, *asked) if name in self.functions))

    def of_sample(self, sample: Sample, measure: str, key: str = "") -> Sample:
        """One measure of each point, as a sample of its own.

        Values that the sample keeps under `key`, by default the measure's name, are preferred.
        """
        key = key or measure

        def compute() -> Sample:
            values = sample.measures.get(key)
            if values is None:
                values = self._computed(sample, measure)
            # Rounded as an image of it would be; NaN stands only in rows that are missing.
            points = np.atleast_3d(np.nan_to_num(values.astype(np.float32)).astype(float, "C"))
            space = self.space_of(measure)
            origin = np.zeros(space.dim)
            return replace(sample, space=space, points=points, origin=origin, measures={})

        return sample.remember(("measure", key), compute)

    def _computed(self, sample: Sample, measure: str) -> Array:
        if measure == ORIENTATION:
            return eigensystems.orientations(*in_mean_axes(sample))
        return self.of_each_point[measure](sample.points)

    def in_tables(self, asked: tuple[str, ...], components: int) -> tuple[str, ...]:
        """What the tables of clusters and regions average."""
        return tuple(dict.fromkeys([*self.tabulated, *self.as_scalars(asked)]))

    def values(self, names: tuple[str, ...], points: Array, exact: Mapping[str, Array]) -> Array:
        """(names, v) of (v, size) points, NaN where missing. Any `exact` values are preferred."""
        values = [exact[name] if name in exact else self.functions[name](points) for name in names]
        return np.where(np.isnan(points[:, 0]), np.nan, values)


def in_mean_axes(sample: Sample) -> tuple[Array, Array]:
    """A test of orientation and its angles share this."""
    return sample.remember("axes", lambda: eigensystems.in_mean_axes(sample.points, sample.present))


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
    recommended=(EIGENVALUES, ORIENTATION),
    of_eigenvalues=("fa", "md", "rd", "ad"),
    biased_by_noise=(EIGENVALUES, "fa", "rd", "ad", "mode"),
    splits_change=True,
)
OF_DEFORMATIONS = Measuring(
    functions={"logdet": tensors.log_determinant, "fa": tensors.fractional_anisotropy},
    usual=("logdet", "fa"),
    tabulated=("logdet",),
    signed=("logdet",),
    recommended=("logdet",),
    of_eigenvalues=("logdet", "fa"),
    biased_by_noise=(EIGENVALUES, "fa"),
    splits_change=True,
)
OF_ODFS = Measuring(
    functions={"gfa": harmonics.density_anisotropy},
    usual=("gfa",),
    tabulated=("gfa",),
    anisotropy="gfa",
    recommended=("gfa",),
    biased_by_noise=("gfa",),
)
