"""What was found: each test's clusters and peaks."""

from collections.abc import Iterator

from voxstat.errors import listing
from voxstat.report.effects import MOST_ROWS
from voxstat.report.elements import CaptionedTable, Element, Paragraph
from voxstat.report.formatting import counted, number, p_text, place
from voxstat.report.measures import by_relevance, changes
from voxstat.report.peak_plots import peak_picture
from voxstat.report.reported_result import ReportedResult
from voxstat.report.sampling import Volume
from voxstat.report.summary import surviving
from voxstat.report.vocabulary import correction_name
from voxstat.results.record import TestRecord

_MOST_PEAKS = 10
_MOST_CHANGES = 2


def clusters(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    counts = [f"{count:,} by {correction_name(key)}" for key, count in test.significant.items()]
    yield Paragraph(f"Voxels with corrected p ≤ {result.alpha:g}: {listing(counts)}.")
    if test.significant["fdr"] < test.significant["fwe"]:
        yield Paragraph(
            "The false discovery rate needs many more shuffles to detect so few voxels."
        )
    if surviving(test):
        yield _cluster_table(result, test)
    else:
        yield Paragraph(
            "This does not show that there is no effect, only that these data do not establish "
            "one at this level."
        )


def _p_column(correction: str) -> str:
    return f"p_{correction.replace('-', '_')}"


def _cluster_table(result: ReportedResult, test: TestRecord) -> CaptionedTable:
    name = f"test-{test.name}_clusters"
    table = result.table(name).head(MOST_ROWS)
    corrected = {key: _p_column(key) for key in test.significant if key != "fdr"}
    names = ["peak_region"] if "peak_region" in table else []
    rows = [
        [
            str(row["cluster"]),
            f"{row['voxels']:,}",
            f"{row['volume_mm3']:,.0f}",
            number(row["peak_z"], ".2f"),
            number(row["peak_stat"], ".3g"),
            *(p_text(row[column]) for column in corrected.values()),
            *(row[column] for column in names),
            place([row[axis] for axis in "xyz"]),
        ]
        for row in table.to_dict("records")
    ]
    header = ["Cluster", "Voxels", "mm³", "Peak z", test.statistic]
    header += [*(f"p, {correction_name(key)}" for key in corrected)]
    header += ["Region of the peak"] * len(names) + ["Peak"]
    which = f"The {len(rows)} largest of " if len(rows) < test.clusters else ""
    caption = f"{which}{counted(test.clusters, 'cluster')} ({name}.tsv); p is at the peak."
    if not test.pareto_tail:
        caption += f" With {test.shuffles:,} shuffles, none is below "
        caption += f"{p_text(1 / test.shuffles)}."
    if test.correction != "fwe":
        caption += " A cluster that survives holds an effect, but not surely in each voxel."
    places = table[["x", "y", "z"]].to_numpy().tolist()
    return CaptionedTable(caption, header, rows, layer=test.name, places=places)


def local_peaks(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    """Only where a cluster has several, since the table of clusters gives the highest."""
    name = f"test-{test.name}_peaks"
    if not result.has(name, ".tsv") or len(table := result.table(name)) <= test.clusters:
        return
    highest = table.loc[table["peak_z"].abs().nlargest(_MOST_PEAKS).index]
    names = ["region"] if "region" in table else []
    found = changes(result, test)[:_MOST_CHANGES]
    places = highest[["x", "y", "z"]].to_numpy()
    affine = result.image("mask").affine
    rates = [map(one.text, Volume(one.values(result), affine).at(places)) for one in found]
    rows = [
        [
            str(row["cluster"]),
            *(row[column] for column in names),
            number(row["peak_z"], ".2f"),
            p_text(row[_p_column(test.correction)]),
            *cells,
            place(mm),
        ]
        for row, mm, *cells in zip(highest.to_dict("records"), places, *rates, strict=True)
    ]
    header = ["Cluster", *map(str.capitalize, names), "z", "Corrected p"]
    header += [*(f"Δ {change.noun}, {change.per}" for change in found), "Peak"]
    which = f"The {len(rows)} highest of " if len(rows) < len(table) else ""
    caption = f"{which}{counted(len(table), 'local peak')} ({name}.tsv)."
    yield CaptionedTable(caption, header, rows, layer=test.name, places=places.tolist())


def peaks(result: ReportedResult, test: TestRecord | None) -> Iterator[Element]:
    """Without a test, the voxel that the model fits best."""
    found = result.peaks.get(test.name if test else "", [])
    for rank, peak in enumerate(found, 1):
        title, name = f"Highest R²: {place(peak['mm'])}", "best-fit"
        if test:
            p = result.p_at(test, peak["mm"])
            verdict = f"Peak {rank}" if p <= result.alpha else "Not significant"
            title = f"{verdict}: {place(peak['mm'])}, corrected p = {p_text(p)}"
            name = f"test-{test.name}_peak-{rank}"
        yield peak_picture(result, peak, by_relevance(result, test), title, name)
    if found:
        yield Paragraph(
            "A peak is picked for its strength, so its plot overstates the effect; the strongest "
            "of many voxels looks convincing even in pure noise."
        )
