"""A model: how it is fitted, and how it predicts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from voxstat.arrays import Array
from voxstat.declarations import Text, option
from voxstat.errors import InputError
from voxstat.manifolds import Manifold
from voxstat.models.data import Covariates, Sample
from voxstat.models.diagnosing import Diagnosing
from voxstat.models.fitted import Fit
from voxstat.models.null_model import Hypothesis
from voxstat.models.scoring import Scoring
from voxstat.models.traits import Traits


@dataclass(frozen=True)
class Model(Scoring, Diagnosing, ABC):
    """A new model needs `describe`, `fit` and a line in registry.py; the rest has defaults.

    It declares its options as dataclass fields, with `option`. All fields are stored in result
    folders under their names. A run calls `bind` on the design, `tune` on some of the voxels, and
    then `fit` and `scores` on each tile.
    """

    traits: ClassVar[Traits] = Traits()

    solver: str = option(
        "geodesic",
        Text("NAME"),
        "geodesic fits on the manifold, and is the default where a model has it. tangent "
        "fits in the flat space at the mean, which is faster.",
    )

    @abstractmethod
    def describe(self) -> str:
        """The model as a clause for the methods paragraph."""

    @abstractmethod
    def fit(self, sample: Sample, covariates: Covariates) -> Fit: ...

    @property
    def uses_subjects(self) -> bool:
        """Whether its fit depends on whose rows they are, be it only through folds."""
        return self.traits.repeated_measures

    def bind(self, covariates: Covariates, hypotheses: list[Hypothesis], image: bool) -> Self:
        """Check the design before any image is read, and adapt to it."""
        if image and not self.traits.takes_image:
            raise InputError(
                "This model cannot take an image as a term. Use --model rcca, --model kernel, "
                "or --model mmglm."
            )
        return self

    def flat_columns(self, covariates: Covariates) -> Array:
        """Columns on which a linear regression comes near to this model."""
        return covariates.matrix

    def for_regions(self) -> "Model":
        """If it `predicts_from_regions`, the `RegionPredictor` that does so."""
        return self

    def tune(self, pilot: Sample, covariates: Covariates) -> Self:
        """Settle what the whole mask shares, from a spread of its voxels.

        For a test, `covariates` are the nuisance columns alone.
        """
        return self

    def predict(
        self,
        space: Manifold,
        state: dict[str, Array],
        training: Covariates,
        new: Covariates,
        predictor: Sample | None = None,
    ) -> Array:
        """(V, M, size) points for new rows. By default, Exp(base, Σ x·coef)."""
        frames = space.frames(state["base"])
        return space.points_at(frames, new.matrix @ space.components(frames, state["coef"]))
