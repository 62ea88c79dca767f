"""How much each measure changes in a cluster or region: in its units, percent or degrees."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array, equal_rows, indicators, ratio
from voxstat.inference.intervals import Intervals, coefficient_intervals
from voxstat.inference.multiplicity import Regions
from voxstat.inference.schemes.base import Test
from voxstat.io.parts.tested_values import DEGREES, DEGREES_ERROR
from voxstat.models.base import Model
from voxstat.models.data import Covariates

COMPARISONS_FILE = "model/comparisons.npz"
TURN = "turn_degrees"
_IS_A_LOGARITHM = "logdet"  # of a volume, whose change is then given in percent
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Comparison:
    """A test's null model as a regression on the rows, in the arrays that a result stores."""

    names: Array  # of the tested columns
    tested: Array
    null_columns: Array
    blocks: Array  # whose means are adjusted for; empty if there are none
    units: Array  # rows of different units are independent
    spreads: Array  # as the test's weights have them
    # As in `Covariates`, and empty where those are None.
    subjects: Array
    families: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    slopes: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, test: Test, has_image_term: bool) -> "Comparison | None":
        """None for a test that is no regression of the images on columns of the table."""
        hypothesis = test.hypothesis
        if has_image_term or hypothesis.on_subjects:
            return None
        null = test.null
        covariates = null.covariates
        count = hypothesis.tested.shape[1]
        if np.array_equal(hypothesis.tested, covariates.matrix[:, list(hypothesis.columns)]):
            names = [covariates.names[column] for column in hypothesis.columns]
        elif count == 1:
            names = [hypothesis.name]
        else:
            names = [f"{hypothesis.name}.{number}" for number in range(1, count + 1)]
        none = np.empty(0, dtype=int)
        return cls(
            names=np.array(names),
            tested=hypothesis.tested,
            null_columns=null.span,
            blocks=null.matched.codes if null.matched else none,
            units=null.units,
            spreads=np.ones(len(hypothesis.tested))
            if test.row_weights is None
            else 1 / test.row_weights,
            subjects=none if covariates.subject is None else covariates.subject,
            families=none if covariates.family is None else covariates.family,
            slopes=none if covariates.slope is None else covariates.slope,
        )

    def table_columns(
        self, model: Model, measures: tuple[str, ...], means: Array
    ) -> dict[str, Array]:
        """For (measures, rows, K) means: K values for each column of a table; NaN for unknown."""
        columns = {}
        for measure, values in zip(measures, means, strict=True):
            found = self.changes(model, values)
            change, margin = found.estimate, found.margin
            known = np.isfinite(values)
            mean = np.where(known.any(0), ratio(np.nansum(values, 0), known.sum(0)), np.nan)
            columns[f"{measure}_mean"] = mean
            baseline = mean + self._reference @ change
            is_positive = ~np.any(values <= 0, axis=0) & (baseline > 0) & self._has_intercept
            for name, middle, half in zip(self.names, change, margin, strict=True):
                prefix = self.column_of(name, measure)
                bounds = np.array([middle, middle - half, middle + half])
                if measure == _IS_A_LOGARITHM:
                    percent = 100 * np.expm1(bounds)
                else:
                    percent = 100 * bounds / np.where(is_positive, baseline, np.nan)
                endings = ("change", "low", "high", "percent", "percent_low", "percent_high")
                keys = [f"{prefix}_{ending}" for ending in endings]
                columns |= dict(zip(keys, [*bounds, *percent], strict=True))
        return columns

    def turn_columns(self, read: Callable[[str], Array], regions: Regions) -> dict[str, Array]:
        """The root mean square angle in each region, less what chance adds to any angle.

        `read` gives the (V, …) values of the map with an ending.
        """
        squares = read(DEGREES).astype(float) ** 2 - read(DEGREES_ERROR).astype(float) ** 2
        means = regions.means(squares.reshape(len(squares), -1))
        names = [self.column_of(name, TURN) for name in self.names]
        return dict(zip(names, np.sqrt(np.maximum(means, 0)).T, strict=True))

    def column_of(self, name: str, what: str) -> str:
        """Where several columns are tested, each has its own in a table."""
        return f"{name}_{what}" if len(self.names) > 1 else what

    @property
    def _has_intercept(self) -> bool:
        return bool(np.any(np.all(self.null_columns == 1, axis=0)))

    @property
    def _reference(self) -> Array:
        """Where a percentage starts from: an indicator's reference level, or a number's mean."""
        scaled = np.round(self.tested / np.abs(self.tested).max(0), _DECIMALS)
        is_indicator = [len(np.unique(column)) == 2 for column in scaled.T]
        return is_indicator * (self.tested.min(0) - self.tested.mean(0))

    def changes(self, model: Model, values: Array, is_tuned: bool = False) -> Intervals:
        """Of (N, K) values, each from the images that have it.

        Unless the model `is_tuned` to such values, each of the K gets variances of its own.
        """
        subject, family, slope = (
            one if len(one) else None for one in (self.subjects, self.families, self.slopes)
        )
        means_of_blocks = [indicators(self.blocks)] if len(self.blocks) else []
        design = np.hstack([self.tested, self.null_columns, *means_of_blocks])
        covariates = Covariates(design, subject=subject, family=family, slope=slope)
        count = self.tested.shape[1]
        estimate, error, margin = np.full((3, count, values.shape[1]), np.nan)
        for rows, regions in _fitted_together(
            values, model.traits.repeated_measures and not is_tuned
        ):
            if rows.sum() <= count + self.null_columns.shape[1]:
                continue
            chosen = values[rows][:, regions]
            working, columns = model.as_least_squares(chosen, covariates.rows(rows), is_tuned)
            tested, nuisance = np.split(columns, [count], axis=1)
            found = coefficient_intervals(
                working, tested, nuisance, self.units[rows], self.spreads[rows]
            )
            estimate[:, regions] = found.estimate
            error[:, regions] = found.error
            margin[:, regions] = found.margin
        return Intervals(estimate, error, margin)


def _fitted_together(values: Array, apart: bool) -> Iterator[tuple[Array, Array]]:
    """Flags of the rows that have some of the regions, and the numbers of those regions."""
    has_region = np.isfinite(values).T
    if apart:
        return ((rows, np.array([region])) for region, rows in enumerate(has_region))
    if has_region.size and has_region.all():  # sorting them would take longer than the fit
        return iter([(has_region[0], np.arange(len(has_region)))])
    return equal_rows(has_region)


def save_by_test(path: Path, by_test: dict[str, dict[str, Array]]) -> None:
    """Named arrays for each test. Their names have no space."""
    arrays: dict[str, Any] = {
        f"{key} {name}": array for name, own in by_test.items() for key, array in own.items()
    }
    np.savez_compressed(path, **arrays)


def load_by_test(path: Path) -> dict[str, dict[str, Array]]:
    by_test: dict[str, dict[str, Array]] = {}
    with np.load(path) as stored:
        for entry in stored:
            key, _, name = entry.partition(" ")
            by_test.setdefault(name, {})[key] = stored[entry]
    return by_test


def save_comparisons(path: Path, comparisons: dict[str, Comparison]) -> None:
    save_by_test(path, {name: vars(one) for name, one in comparisons.items()})


def load_comparisons(path: Path) -> dict[str, Comparison]:
    return {name: Comparison(**arrays) for name, arrays in load_by_test(path).items()}
