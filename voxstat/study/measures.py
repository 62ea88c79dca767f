"""`--measures`: the tests of a study again, on measures of each image."""

from dataclasses import replace

from voxstat.errors import InputError, listing
from voxstat.io.conventions.base import ImageType
from voxstat.io.parts.measuring import AUTO
from voxstat.messages import Log
from voxstat.models.base import Model
from voxstat.models.data import Covariates
from voxstat.models.null_model import Hypothesis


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
    return [
        replace(
            test,
            name=f"{test.name}_measure-{measure}",
            label=f"{test.label}, {measure_title(measure, kind)}",
            measure=measure,
        )
        for whole in asked
        for measure in measures
        for test in model.expand(whole, covariates, kind.measuring.space_of(measure))
    ]


def whole_name(hypothesis: Hypothesis) -> str:
    """The name of the test of whole images that a measure's test stands beside, or its own."""
    return hypothesis.name.removesuffix(f"_measure-{hypothesis.measure}")


def measure_title(measure: str, kind: ImageType) -> str:
    if measure == "fa" and not kind.turning.has_fibres:  # of a deformation
        return "anisotropy"
    if measure in ("mode", *kind.measuring.joint):
        return measure
    return "log det" if measure == "logdet" else measure.upper()


def check_measure(measure: str, kind: ImageType) -> None:
    known = [*kind.measuring.functions, *kind.measuring.joint]
    if measure not in known:
        remedy = f"They have {listing(known)}." if known else "Drop the option."
        raise InputError(f"--measures: {kind.noun} have no '{measure}'. {remedy}")


def _check_one_sample(measure: str, kind: ImageType, asked: list[Hypothesis]) -> None:
    if measure not in kind.measuring.signed and not all(test.intercept for test in asked):
        raise InputError(
            f"--measures: '{measure}' does not vary about zero, so a one-sample test of it would "
            "always reject. Drop it."
        )


def asked_measures(asked: tuple[str, ...], kind: ImageType, log: Log) -> tuple[str, ...]:
    if AUTO in asked and not kind.measuring.recommended:
        log.explain(f"--measures auto adds no test, since {kind.noun} have no measures.")
    return kind.measuring.without_auto(asked)
