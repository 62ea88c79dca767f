"""The familiar scalars of a run's images, and the maps of how they change."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.io.conventions import TYPES
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report.comparisons import Compared
from voxstat.report.formatting import number, shortened
from voxstat.report.reported_result import ReportedResult
from voxstat.report.summary import surviving
from voxstat.report.vocabulary import MEASURES, is_volume, measure_name, response_words
from voxstat.results.record import TestRecord

_MOST_COLUMNS = 6
_DIFFUSIVITIES = ("md", "rd", "ad")
_SHOWN_DIFFUSIVITY = 1e-3  # µm²/ms, in mm²/s
# In µm²/ms. A mean diffusivity outside these is not in the unit that its type implies.
_PLAUSIBLE = (0.05, 5)


@dataclass(frozen=True)
class Quantity:
    """A measure as it is shown."""

    key: str
    noun: str
    unit: str = ""
    scale: float = 1  # from the unit of the images

    @property
    def is_volume(self) -> bool:
        return self.unit == "%"

    @property
    def suffix(self) -> str:
        """What follows a number."""
        return self.unit if self.is_volume or not self.unit else f" {self.unit}"

    @property
    def stored_unit(self) -> str:
        """How its maps differ from what is shown."""
        if self.is_volume:
            return "as the change of its logarithm"
        return "in the unit of the images" if self.unit else ""

    @property
    def label(self) -> str:
        if self.is_volume:
            return "Volume against\nthe template (%)"
        return shortened(self.noun, 20) + (f" ({self.unit})" if self.unit else "")

    @property
    def change_label(self) -> str:
        return f"Change of {shortened(self.noun, 20)}" + (f" ({self.unit})" if self.unit else "")

    def shown(self, values: Any) -> Array:
        if self.is_volume:
            return 100 * np.expm1(np.minimum(values, 50))  # a unit of a column may be huge
        return self.scale * np.asarray(values)


def quantity(result: ReportedResult, measure: str) -> Quantity:
    noun = measure_name(result.record, measure)
    if is_volume(result.record, measure):
        return Quantity(measure, noun, "%")
    if measure in _DIFFUSIVITIES and (scale := _diffusivity_scale(result)):
        return Quantity(measure, noun, "µm²/ms", scale)
    return Quantity(measure, noun)


def _diffusivity_scale(result: ReportedResult) -> float | None:
    """No file states its unit, so that of its type must agree with the values at a peak."""
    curves = [peak.curves[0] for peaks in result.peaks.values() for peak in peaks]
    seen = [value for curve in curves for value in curve.measures.get("md", [])]
    kind = TYPES.get(result.stored_model.images[0].type) if result.stored_model else None
    if not (seen and kind):
        return None
    scale = kind.unit / _SHOWN_DIFFUSIVITY
    return scale if _PLAUSIBLE[0] < scale * np.median(seen) < _PLAUSIBLE[1] else None


@dataclass(frozen=True)
class Change:
    """The map of one measure's change with one column of the design, or with a contrast."""

    map: str
    column: str
    quantity: Quantity
    compared: Compared

    @property
    def title(self) -> str:
        return f"The change of {self.quantity.noun}, {self.compared.label}"

    def values(self, result: ReportedResult) -> Array:
        return self.quantity.shown(result.array(self.map))

    def at_voxels(self, result: ReportedResult) -> Array:
        return self.quantity.shown(result.at_voxels(self.map))

    def text(self, value: float) -> str:
        return number(value, "+.2g") + self.quantity.suffix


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
    suffixes = {key: f"_d{key}" for key in by_relevance(result, test)}
    if response_words(result.record).is_single_number:
        suffixes = {"value": ""}
    return [
        Change(f"coef-{column}{suffix}", column, quantity(result, key), result.of_column(column))
        for column in fitted_columns(result, test)
        for key, suffix in suffixes.items()
        if result.has(f"coef-{column}{suffix}")
    ]


def main_change(
    result: ReportedResult, whole: TestRecord, measure: str = "", column: str = ""
) -> Change | None:
    """The map that stands for a test, if possible of this measure and column.

    No coefficient does so for a contrast, but a test of scalars has a map of its own.
    """
    found = [] if result.is_contrast(whole) or whole.quantity else changes(result, whole)
    found.sort(key=lambda one: (one.column != column, one.quantity.key != measure))
    if found:
        return found[0]
    test = whole.measures.get(measure, whole)
    if not result.has(name := f"test-{test.name}_change"):
        return None
    return Change(name, column, quantity(result, test.measure or "value"), result.compared(test))


def shares(result: ReportedResult, column: str, voxels: Array) -> Array | None:
    """Some voxels' mean share of each of the KINDS_OF_CHANGE, if the images have these."""
    names = [f"coef-{column}_{kind}" for kind in KINDS_OF_CHANGE]
    if not (result.has(names[0]) and len(voxels)):
        return None
    sums = np.array([result.at_voxels(name)[voxels].sum(dtype=float) for name in names])
    return ratio(sums, sums.sum())
