"""Tables of how much each measure changes in clusters and in atlas regions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

from voxstat.findings.turns import TURN
from voxstat.io.parts.measuring import EIGENVALUES, ORIENTATION
from voxstat.report.elements import CaptionedTable, Element
from voxstat.report.formatting import counted, interval, joined, number, p_text
from voxstat.report.measures import per_column
from voxstat.report.reported_result import ReportedResult
from voxstat.report.vocabulary import is_volume, measure_name, response_words
from voxstat.results.record import Json, TestRecord

MOST_ROWS = 15
_MOST_CLUSTERS = 5
_OPTIMISTIC = (
    "Clusters were selected for their effect, so their changes and intervals are optimistic."
)
SELECTED = "These 95% intervals are optimistic, as the cluster was selected."
_NOT_SELECTED = (
    "Atlas regions were fixed beforehand, so unlike those of clusters their intervals are not "
    "optimistic; only picking the best of them is."
)


@dataclass(frozen=True)
class Effect:
    """Where the tables of a test keep one measure's change with one column."""

    measure: str
    noun: str
    per: str
    prefix: str
    only_percent: bool

    def change(self, row: Json) -> str:
        return "" if self.only_percent else self._interval(row, "change", "", "")

    def percent(self, row: Json) -> str:
        return self._interval(row, "percent", "percent_", "%")

    def briefly(self, row: Json) -> str:
        # The percent of a tensor's log det is that of the determinant, which needs saying.
        in_percent = self.only_percent or self.measure != "logdet"
        return (in_percent and self.percent(row)) or self.change(row)

    def _interval(self, row: Json, estimate: str, bounds: str, unit: str) -> str:
        keys = (estimate, f"{bounds}low", f"{bounds}high")
        value, low, high = (row[self.prefix + key] for key in keys)
        return "" if math.isnan(value) else interval(value, low, high, unit)


def effects_of(result: ReportedResult, test: TestRecord) -> list[Effect]:
    stored = test.effects
    if not stored:
        return []
    columns = stored.columns
    return [
        Effect(
            measure=measure,
            noun=measure_name(result.record, measure),
            per=per_column(result, column),
            prefix=f"{column}_{measure}_" if len(columns) > 1 else f"{measure}_",
            only_percent=is_volume(result.record, measure),
        )
        for column in columns
        for measure in stored.measures
    ]


def sizes_in(result: ReportedResult, test: TestRecord, row: Json) -> str:
    """The changes in one row of a table, for the first tested column."""
    effects = effects_of(result, test)
    per = effects[0].per
    sizes = [
        f"{effect.noun} {text}"
        for effect in effects
        if effect.per == per and (text := effect.briefly(row))
    ]
    return f"({per}): {', '.join(sizes)}" if sizes else ""


def turns_in(result: ReportedResult, test: TestRecord, row: Json) -> list[tuple[str, str]]:
    """What each tested column compares, and its angle in one row of a test of orientation."""
    columns = test.effects.columns if test.effects else []
    keys = [f"{column}_{TURN}" for column in columns] if len(columns) > 1 else [TURN]
    return [
        (per_column(result, column), f"{row[key]:.2g}°")
        for column, key in zip(columns, keys, strict=False)
        if key in row
    ]


def largest_cluster(result: ReportedResult, test: TestRecord) -> Json:
    return result.table(f"test-{test.name}_clusters").to_dict("records")[0]


def joint_changes(result: ReportedResult, test: TestRecord) -> dict[str, str]:
    """Tests of eigenvalues and of orientation have no sign. By their names, what they found."""
    found = {}
    own = test.measures.get(EIGENVALUES)
    if own and own.clusters and own.effects:
        sizes = sizes_in(result, own, largest_cluster(result, own))
        found[own.name] = sizes and f"In the eigenvalues' largest cluster {sizes}. {SELECTED}"
    own = test.measures.get(ORIENTATION)
    if own and own.clusters and (turns := turns_in(result, own, largest_cluster(result, own))):
        what = "principal axes" if response_words(result.record).is_deformation else "fibres"
        angles = joined([f"{angle} ({per})" for per, angle in turns])
        found[own.name] = f"The {what} turn by {angles} in the orientation's largest cluster."
    return found


def cluster_effects(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    if not test.clusters or not (effects := effects_of(result, test)):
        return
    name = f"test-{test.name}_clusters"
    rows = [
        [str(row["cluster"]), one.noun, one.per, _mean(row, one), one.change(row), one.percent(row)]
        for row in result.table(name).head(_MOST_CLUSTERS).to_dict("records")
        for one in effects
    ]
    header = ["Cluster", "Measure", "Compared", "Mean", "Change", "Change in percent"]
    caption = (
        f"Each measure's mean over the largest clusters ({name}.tsv has all), in the units of the "
        f"images, with 95% intervals. {_OPTIMISTIC} Rises and falls within a cluster "
        "cancel."
    )
    filled = [any(cells) for cells in zip(*rows, strict=True)]
    header, *rows = (list(compress(cells, filled)) for cells in (header, *rows))
    yield CaptionedTable(caption, header, rows)


def _mean(row: Json, effect: Effect) -> str:
    mean = row[f"{effect.measure}_mean"]
    return "" if effect.only_percent or math.isnan(mean) else number(mean, ".3g")


def ranked_regions(result: ReportedResult, test: TestRecord) -> list[Json]:
    """The atlas' regions, the strongest evidence first."""
    name = f"test-{test.name}_regions"
    if not result.has(name, ".tsv"):
        return []
    table = result.table(name)
    if "p_fwe" in table:
        table = table.sort_values(["p_fwe", "statistic"], ascending=[True, False])
    return table.to_dict("records")


def region_effects(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    if not (regions := ranked_regions(result, test)):
        return
    effects = effects_of(result, test)
    comparisons = list(dict.fromkeys(effect.per for effect in effects))
    rows = [
        [
            row["name"],
            f"{row['voxels']:,}",
            _p_cell(row.get("p_fwe", math.nan)),
            *(effect.briefly(row).replace(" (", "\n(") for effect in effects),
        ]
        for row in regions[:MOST_ROWS]
    ]
    header = ["Region", "Voxels", "p, over regions"]
    header += [f"{one.noun}, {one.per}" if len(comparisons) > 1 else one.noun for one in effects]
    which = f"The first {len(rows)} of " if len(rows) < len(regions) else ""
    caption = f"{which}{counted(len(regions), 'atlas region')} (test-{test.name}_regions.tsv)."
    if effects:
        caption += f" Changes ({'; '.join(comparisons)}) have 95% intervals. {_NOT_SELECTED}"
    yield CaptionedTable(caption, header, rows)


def _p_cell(p: float) -> str:
    return "not tested" if math.isnan(p) else p_text(p)
