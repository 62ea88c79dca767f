"""From p maps to tables with the amounts of change. `fit` and `report --alpha` both call this."""

from dataclasses import replace

from voxstat.findings.finding_tables import Clustered, FindingTables, Tested
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, find_parts, save_parts
from voxstat.findings.region_means import (
    MEANS_FILE,
    MEANS_MEANING,
    OF_ATLAS,
    Averaged,
    MeasuredImages,
    RegionMeans,
)
from voxstat.inference.multiplicity import Regions


def tabulate(
    tables: FindingTables,
    tests: list[Tested],
    images: MeasuredImages | None,
    atlas: Regions | None = None,
    known: RegionMeans | None = None,
) -> list[Clustered]:
    """Write each test's tables and the means behind them, and complete its record.

    The `images` give the means in the clusters and in any `atlas` that was tested. Means that
    are `known` stand in for those that they do not give. A table with neither has no amounts.
    """
    found = [tables.clustered(test) for test in tests]
    means = known
    if images:
        means = _measure(tables, found, images, atlas)
        means = replace(means, by_name=(known.by_name if known else {}) | means.by_name)
    if means:
        means.save(tables.outputs.file(MEANS_FILE, MEANS_MEANING))
    for one in found:
        tables.add_clusters(one, means)
        if atlas:
            tables.add_regions(one.test, means)
    return found


def _measure(
    tables: FindingTables, found: list[Clustered], images: MeasuredImages, atlas: Regions | None
) -> RegionMeans:
    """Average the images in all clusters, parts and regions at once, and store the parts."""
    in_clusters, in_parts, in_regions, parts = {}, {}, {}, {}
    for test, findings in found:
        name, unsmoothed = test.name, test.record.values.unsmoothed
        in_clusters[name] = Averaged(Regions(findings.cluster_of_voxel), unsmoothed)
        if atlas:
            in_regions[name] = Averaged(atlas, unsmoothed)
        if test.comparison and test.may_change_both_ways:
            read = images.reader(unsmoothed)
            if own := find_parts(read, test.comparison, findings, tables.lattice, images.workers):
                parts[name] = own, test.comparison
                in_parts[name] = Averaged(Regions(own.part_of_voxel), unsmoothed)
    stored = dict(in_clusters)
    if atlas:
        stored[OF_ATLAS] = Averaged.for_extract(atlas, [test.record for test, _ in found])
    means = images.means([*stored.values(), *in_parts.values(), *in_regions.values()])

    with_amounts = {}
    for name, (own, comparison) in parts.items():
        amounts = comparison.table_columns(tables.model, images.measures, means[in_parts[name]])
        with_amounts[name] = replace(own, columns=own.columns | amounts)
    save_parts(tables.outputs.file(PARTS_FILE, PARTS_MEANING), with_amounts)
    return RegionMeans(
        images.measures,
        by_name={name: means[one] for name, one in stored.items()},
        in_regions={name: means[one] for name, one in in_regions.items()},
    )
