"""From p maps to tables with the amounts of change. `fit` and `report --alpha` both call this."""

from dataclasses import replace
from typing import NamedTuple

from voxstat.findings.finding_tables import Clustered, FindingTables, Tested
from voxstat.findings.noise_check import MAY_EXPLAIN, Checked, Places, check_noise, run_caution
from voxstat.findings.parts import PARTS_FILE, PARTS_MEANING, Parts, find_parts, save_parts
from voxstat.findings.region_means import (
    MEANS_FILE,
    MEANS_MEANING,
    OF_ATLAS,
    Averaged,
    MeasuredImages,
    RegionMeans,
)
from voxstat.inference.multiplicity import Regions
from voxstat.io.parts.measuring import Measuring


class Tabulated(NamedTuple):
    found: list[Clustered]
    caution: str | None  # empty unless noise may explain a finding, and None without a check


def tabulate(
    tables: FindingTables,
    tests: list[Tested],
    images: MeasuredImages | None,
    measuring: Measuring,
    atlas: Regions | None = None,
    known: RegionMeans | None = None,
) -> Tabulated:
    """Write each test's tables and the means behind them, and complete its record.

    The `images` give the means in the clusters and in any `atlas` that was tested. Means that
    are `known` stand in for those that they do not give. A table with neither has no amounts.
    """
    found = [tables.clustered(test) for test in tests]
    means = known
    if images:
        parts = _parts(tables, found, images)
        noise = _noise(tables, found, parts, images, measuring)
        means = _measure(tables, found, parts, noise, images, atlas)
        means = replace(means, by_name=(known.by_name if known else {}) | means.by_name)
    if means:
        means.save(tables.outputs.file(MEANS_FILE, MEANS_MEANING))
    for one in found:
        tables.add_clusters(one, means)
        if atlas:
            tables.add_regions(one.test, means)
    return Tabulated(found, means.caution if means else None)


def _parts(
    tables: FindingTables, found: list[Clustered], images: MeasuredImages
) -> dict[str, Parts]:
    parts = {}
    for test, findings in found:
        if test.comparison and test.may_change_both_ways:
            read = images.reader(test.record.values.unsmoothed)
            if own := find_parts(read, test.comparison, findings, tables.lattice, images.workers):
                parts[test.name] = own
    return parts


def _noise(
    tables: FindingTables,
    found: list[Clustered],
    parts: dict[str, Parts],
    images: MeasuredImages,
    measuring: Measuring,
) -> dict[str, list[Checked]]:
    """For each test that noise biases: the columns of its clusters, and then of any parts."""
    asked = {}
    for test, findings in found:
        if test.comparison and measuring.is_biased_by_noise(test.record.values.measure):
            asked[test.name] = [Places(test.comparison, findings.cluster_of_voxel)]
            if own := parts.get(test.name):
                asked[test.name].append(Places(test.comparison, own.part_of_voxel))
    places = [one for own in asked.values() for one in own]
    positions = tables.grid.positions(tables.index)
    checked = iter(check_noise(places, images, measuring, positions, tables.model))
    return {name: [next(checked) for _ in own] for name, own in asked.items()}


def _measure(
    tables: FindingTables,
    found: list[Clustered],
    parts: dict[str, Parts],
    noise: dict[str, list[Checked]],
    images: MeasuredImages,
    atlas: Regions | None,
) -> RegionMeans:
    """Average the images in all clusters, parts and regions at once, and store the parts."""
    in_clusters, in_parts, in_regions = {}, {}, {}
    for test, findings in found:
        name, unsmoothed = test.name, test.record.values.unsmoothed
        in_clusters[name] = Averaged(Regions(findings.cluster_of_voxel), unsmoothed)
        if atlas:
            in_regions[name] = Averaged(atlas, unsmoothed)
        if name in parts:
            in_parts[name] = Averaged(Regions(parts[name].part_of_voxel), unsmoothed)
    stored = dict(in_clusters)
    if atlas:
        stored[OF_ATLAS] = Averaged.for_extract(atlas, [test.record for test, _ in found])
    means = images.means([*stored.values(), *in_parts.values(), *in_regions.values()])

    with_amounts = {}
    for test, _ in found:
        if test.comparison and (own := parts.get(test.name)):
            of_parts = means[in_parts[test.name]]
            amounts = test.comparison.table_columns(tables.model, images.measures, of_parts)
            checked = noise[test.name][1] if test.name in noise else {}
            with_amounts[test.name] = replace(own, columns=own.columns | amounts | checked)
    save_parts(tables.outputs.file(PARTS_FILE, PARTS_MEANING), with_amounts)
    doubted = [
        test.record.label
        for test, _ in found
        if any(one[MAY_EXPLAIN].any() for one in noise.get(test.name, []))
    ]
    return RegionMeans(
        images.measures,
        by_name={name: means[one] for name, one in stored.items()},
        in_regions={name: means[one] for name, one in in_regions.items()},
        noise={name: own[0] for name, own in noise.items()},
        caution=run_caution(doubted) if doubted else "",
    )
