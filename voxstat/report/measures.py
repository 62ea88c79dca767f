"""The familiar scalars of a run's images, and the maps of how they change."""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.design.hypotheses import INTERCEPT
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report.formatting import number, shortened
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import surviving
from voxstat.report.vocabulary import MEASURES, is_volume, measure_name, response_words
from voxstat.results.record import Noise, TestRecord

_MOST_COLUMNS = 6


@dataclass(frozen=True)
class Change:
    """The map of one measure's change with one column of the design."""

    map: str
    column: str
    measure: str
    noun: str
    in_percent: bool
    per: str  # such as "per unit of age"

    @property
    def label(self) -> str:
        return (
            f"Δ {shortened(self.noun.partition(' of ')[0], 18)}{', %' if self.in_percent else ''}"
        )

    @property
    def title(self) -> str:
        return f"Change of {self.noun}{' in %' if self.in_percent else ''}, {self.per}"

    def values(self, result: ReportedResult) -> Array:
        values = result.array(self.map)
        return as_percent(values) if self.in_percent else values

    def text(self, value: float) -> str:
        return number(value, "+.2g") + ("%" if self.in_percent else "")


def as_percent(log_ratio: Array) -> Array:
    return 100 * np.expm1(np.minimum(log_ratio, 50))  # a unit of a column may be huge


def per_column(result: ReportedResult, column: str) -> str:
    """What a coefficient compares: "patient − control" for a level of a factor."""
    if column == INTERCEPT:
        return f"the mean against {response_words(result.record).no_effect}"
    if column not in result.table("design") and not result.has(f"coef-{column}"):
        return f"the contrast {column}"
    noise = result.record.noise or Noise({}, [])
    for factor in noise.columns:
        levels = [one.level for one in noise.levels if one.column == factor]
        coded = {level: f"{factor}.{level}" for level in levels}
        references = [level for level in levels if not result.has(f"coef-{coded[level]}")]
        for level in levels:
            if column == coded[level] and len(references) == 1:
                return f"{level} − {references[0]}"
    return f"per unit of {column}"


def fitted_columns(result: ReportedResult, test: TestRecord) -> list[str]:
    return [name for name in test.columns if result.has(f"coef-{name}")][:_MOST_COLUMNS]


def by_relevance(result: ReportedResult, test: TestRecord | None) -> list[str]:
    """Every measure: first those whose own test finds most, then the images' main one."""
    found = {key: surviving(own) for key, own in test.measures.items()} if test else {}
    main = response_words(result.record).main_measure
    return sorted(MEASURES, key=lambda key: (-found.get(key, 0), key != main))


def changes(result: ReportedResult, test: TestRecord) -> list[Change]:
    """For each column, its measures `by_relevance`. None if the fit may show another effect."""
    if test.fit_ignores_blocks:
        return []
    run = result.record
    suffixes = {key: f"_d{key}" for key in by_relevance(result, test)}
    if response_words(run).is_single_number:
        suffixes = {"value": ""}
    return [
        Change(
            map=f"coef-{column}{suffix}",
            column=column,
            measure=key,
            noun=measure_name(run, key),
            in_percent=is_volume(run, key),
            per=per_column(result, column),
        )
        for column in fitted_columns(result, test)
        for key, suffix in suffixes.items()
        if result.has(f"coef-{column}{suffix}")
    ]


def is_contrast(result: ReportedResult, test: TestRecord) -> bool:
    names = [entry.partition(":")[0].strip() for entry in result.settings.tests.contrast]
    return bool(result.settings.input.fsl_mat) or test.label in names


def main_change(result: ReportedResult, test: TestRecord) -> Change | None:
    """The one that can stand for a test. No coefficient does so for a contrast."""
    return None if is_contrast(result, test) else next(iter(changes(result, test)), None)


def shares(result: ReportedResult, column: str, region: Array) -> Array | None:
    """A region's mean share of each of the KINDS_OF_CHANGE, if the images have these."""
    names = [f"coef-{column}_{kind}" for kind in KINDS_OF_CHANGE]
    if not (result.has(names[0]) and region.any()):
        return None
    sums = np.array([result.array(name)[region].sum(dtype=float) for name in names])
    return ratio(sums, sums.sum())
