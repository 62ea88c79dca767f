"""What a model returns, and the maps that are made of it."""

from dataclasses import dataclass, field

from voxstat.arrays import Array, norms, ratio
from voxstat.manifolds import Manifold
from voxstat.models.data import Covariates, Sample


@dataclass(frozen=True, eq=False)
class Map:
    """One output: (V,) or (V, K) numbers, or (V, size) or (V, K, size) points or vectors."""

    values: Array
    meaning: str
    kind: str = "scalar"  # or "point", or "tangent"
    at: Array | None = None  # (V, size) points that tangent vectors are attached to
    of_predictor: bool = False

    @property
    def is_stack(self) -> bool:
        """Whether it has K volumes, points or vectors at each voxel."""
        return self.values.ndim == (2 if self.kind == "scalar" else 3)


@dataclass(frozen=True, eq=False)
class Fit:
    """A model's answer at V voxels. `standard_maps` makes the output files from it."""

    frames: Array  # at the base points
    converged: Array  # (V,)
    residuals: Array | None = None  # (V, N, dim), transported to the base frames
    slopes: Array | None = None  # (V, P, dim), per unit of each column
    weights: Array | None = None  # (V, N) robust weights
    maps: dict[str, Map] = field(default_factory=dict)
    state: dict[str, Array] = field(default_factory=dict)  # (V, …) arrays that `predict` needs


@dataclass(frozen=True)
class Reduction:
    """Only the leading principal components of an image are used."""

    image: str  # "response" or "predictor"
    kept: int
    dimensions: int


def linear_state(space: Manifold, frames: Array, slopes: Array) -> dict[str, Array]:
    """The state that the default `Model.predict` reads."""
    return {"base": space.points(frames), "coef": space.vectors(frames, slopes)}


def standard_maps(sample: Sample, fit: Fit, covariates: Covariates) -> dict[str, Map]:
    """The maps that every model gives, followed by its own."""
    base = sample.space.points(fit.frames)
    maps = {"base": Map(base, "Fitted point at the covariates' means", "point")}
    if fit.slopes is not None:
        vectors = sample.space.vectors(fit.frames, fit.slopes)
        lengths = norms(fit.slopes)
        for index, name in enumerate(covariates.names):
            meaning = f"Tangent vector at base per unit of {name}"
            maps[f"coef-{name}"] = Map(vectors[:, index], meaning, "tangent", at=base)
            maps[f"coef-{name}_norm"] = Map(lengths[:, index], f"Distance per unit of {name}")
    if fit.residuals is not None:
        rss = sample.sum_of_squares(fit.residuals)
        maps["rss"] = Map(rss, "Sum of squared geodesic residuals")
        maps["r2"] = Map(explained(sample, rss), "1 − rss / (sum of squares about the mean)")
    maps["converged"] = Map(fit.converged, "1 where the solver converged")
    return maps | fit.maps


def explained(sample: Sample, squares: Array) -> Array:
    """R², for a residual sum of squares."""
    return ratio(sample.total_squares() - squares, sample.total_squares())
