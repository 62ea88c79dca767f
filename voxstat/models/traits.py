"""What a model can do, as data."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    # What it takes
    solvers: tuple[str, ...] = ("geodesic", "tangent")  # the default first
    slow_solvers: tuple[str, ...] = ()  # for the array API only
    refused_options: tuple[str, ...] = ()  # of `fit`, by their Python names
    allows_missing_rows: bool = True
    repeated_measures: bool = False
    takes_random_slope: bool = False
    takes_image: bool = False
    takes_parts: bool = False  # its tests are linear regressions, so they can be combined

    # What it does
    is_geodesic: bool = False  # Exp(base, Σ x·coef), for independent rows
    has_local_minima: bool = False  # of its loss
    fits_time_alone: bool = False  # its curve follows `time`, and no other column
    correlates: bool = False  # with one tested set; its state holds both sets' "scores"
    relates_regions: bool = False
    predicts_from_regions: bool = False  # a column of numbers, or another region
    has_scores: bool = True
    predicts: bool = True
    slow: bool = False

    # What is said of it
    citations: tuple[str, ...] = ()  # keys of report/citations.toml
    panel: str = ""  # a module of report/panels
    prediction_note: str = ""
