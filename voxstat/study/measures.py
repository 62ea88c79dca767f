"""`--measures`: the tests of a study again, on scalars of each image."""

from dataclasses import replace

from voxstat.errors import InputError, listing
from voxstat.io.conventions.base import ImageType
from voxstat.manifolds import Euclidean
from voxstat.models.base import Model
from voxstat.models.data import Covariates
from voxstat.models.null_model import Hypothesis

SCALARS = Euclidean(1)


def measure_hypotheses(
    asked: list[Hypothesis],
    measures: tuple[str, ...],
    kind: ImageType,
    model: Model,
    covariates: Covariates,
) -> list[Hypothesis]:
    """What a separate fit on each measure's images would test."""
    for measure in measures:
        check_measure(measure, kind)
        _check_one_sample(measure, kind, asked)
    on_scalars = [part for test in asked for part in model.expand(test, covariates, SCALARS)]
    return [
        replace(
            test,
            name=f"{test.name}_measure-{measure}",
            label=f"{test.label}, {measure_title(measure, kind)}",
            measure=measure,
        )
        for test in on_scalars
        for measure in measures
    ]


def whole_name(hypothesis: Hypothesis) -> str:
    """The name of the test of whole images that a measure's test stands beside, or its own."""
    return hypothesis.name.removesuffix(f"_measure-{hypothesis.measure}")


def measure_title(measure: str, kind: ImageType) -> str:
    if measure == "fa" and not kind.turning.has_fibres:  # of a deformation
        return "anisotropy"
    return {"logdet": "log det", "mode": "mode"}.get(measure, measure.upper())


def check_measure(measure: str, kind: ImageType) -> None:
    known = kind.measuring.functions
    if measure not in known:
        remedy = f"They have {listing(known)}." if known else "Drop the option."
        raise InputError(f"--measures: {kind.noun} have no '{measure}'. {remedy}")


def _check_one_sample(measure: str, kind: ImageType, asked: list[Hypothesis]) -> None:
    if measure not in kind.measuring.signed and not all(test.intercept for test in asked):
        raise InputError(
            f"--measures: '{measure}' does not vary about zero, so a one-sample test of it would "
            "always reject. Drop it."
        )
