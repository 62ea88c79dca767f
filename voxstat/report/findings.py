"""What was found: slices for the first screen, and each test's details."""

from collections.abc import Iterator

from voxstat.errors import listing
from voxstat.report import anatomy
from voxstat.report.blocks import Block, Table, Text
from voxstat.report.peak_plots import peak_picture
from voxstat.report.slices import map_overlay, slices, z_overlay
from voxstat.report.source import Source
from voxstat.report.summary import CORRECTIONS, Record, counted, number, p_text, place, surviving
from voxstat.report.viewer import untested_maps

MOST_ROWS = 15


def overview(source: Source) -> Iterator[Block]:
    over = anatomy.described(source)
    for test in source.run["tests"]:
        words = f"z in the voxels that survive correction, over {over}."
        if not surviving(test):
            words = "nothing is significant. This is the whole z map, with no threshold."
        yield slices(source, z_overlay(source, test), f"{test['label']}: {words}")
    for name, mask, label in [] if source.run["tests"] else untested_maps(source):
        meaning = source.meaning(name)
        if "region" in source.run:
            meaning = f"The weight of each voxel in the score, over {over}"
        yield slices(
            source,
            map_overlay(source, label, source.first_volume(name), mask),
            f"{meaning} ({name}).",
        )


def clusters(source: Source, test: Record) -> Iterator[Block]:
    names = CORRECTIONS | {"fdr": "false discovery rate"}
    counts = [f"{count:,} by {names[key]}" for key, count in test["significant"].items()]
    yield Text(f"Voxels with corrected p ≤ {source.settings['alpha']:g}: {listing(counts)}.")
    if test["significant"]["fdr"] < test["significant"]["fwe"]:
        yield Text("The false discovery rate needs many more shuffles to detect so few voxels.")
    if not surviving(test):
        yield Text(
            "This does not show that there is no effect, only that these data do not establish "
            "one at this level."
        )
        return
    name = f"test-{test['name']}_clusters"
    table = source.table(name).head(MOST_ROWS)
    corrected = {key: f"p_{key.replace('-', '_')}" for key in test["significant"] if key != "fdr"}
    rows = [
        [
            str(row["cluster"]),
            f"{row['voxels']:,}",
            f"{row['volume_mm3']:,.0f}",
            number(row["peak_z"], ".2f"),
            number(row["peak_stat"], ".3g"),
            *(p_text(row[column]) for column in corrected.values()),
            place([row[axis] for axis in "xyz"]),
        ]
        for row in table.to_dict("records")
    ]
    header = ["Cluster", "Voxels", "mm³", "Peak z", test["statistic"]]
    header += [*(f"p, {CORRECTIONS[key]}" for key in corrected), "Peak"]
    which = f"The {len(rows)} largest of " if len(rows) < test["clusters"] else ""
    caption = f"{which}{counted(test['clusters'], 'cluster')} ({name}.tsv); p is at the peak."
    if not test["pareto_tail"]:
        caption += f" With {test['shuffles']:,} shuffles, none is below "
        caption += f"{p_text(1 / test['shuffles'])}."
    if test["correction"] != "fwe":
        caption += " A cluster that survives holds an effect, but not surely in each voxel."
    yield Table(caption, header, rows, test["name"], table[["x", "y", "z"]].to_numpy().tolist())


def peaks(source: Source, test: Record | None) -> Iterator[Block]:
    """Without a test, the voxel that the model fits best."""
    found = source.peaks.get(test["name"] if test else "", [])
    for rank, peak in enumerate(found, 1):
        if test is None:
            title = "Highest R²"
        else:
            title = f"Peak {rank}" if surviving(test) else "Not significant"
        yield peak_picture(peak, title)
    if found:
        yield Text(
            "A peak is picked for its strength, so its plot overstates the effect; the strongest "
            "of many voxels looks convincing even in pure noise."
        )
