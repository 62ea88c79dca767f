"""The first screen: for each test, what changed and where."""

from collections.abc import Iterator

import numpy as np

from voxstat.errors import listing
from voxstat.io.grid import transform
from voxstat.io.parts.measuring import EIGENVALUES
from voxstat.manifolds.eigensystems import KINDS_OF_CHANGE
from voxstat.report import anatomy
from voxstat.report.effects import (
    SELECTED,
    effects_of,
    joint_changes,
    largest_cluster,
    ranked_regions,
    sizes_in,
)
from voxstat.report.elements import CaptionedTable, Element, Finding, Picture
from voxstat.report.formatting import counted, p_text, place
from voxstat.report.measures import Change, main_change, shares
from voxstat.report.overlays import change_overlay, map_overlay, z_overlay
from voxstat.report.reported_result import ReportedResult
from voxstat.report.slices import slices
from voxstat.report.summary import finding, surviving
from voxstat.report.vocabulary import measure_name
from voxstat.results.record import TestRecord

_MOST_NAMES = 5
_NEARLY_ALL = 0.95
_LEAST_MIXED = 0.2


def findings(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    """The verdict comes first, since it needs no file and so cannot fail."""
    yield Finding(test.label, finding(test, result.record), bool(surviving(test)))
    survives = any(map(surviving, (test, *test.measures.values())))
    for title, describe in (("What", _what), ("Where", _where)):
        if sentences := describe(result, test):
            yield Finding(title, " ".join(sentences), survives, is_detail=True)


def _what(result: ReportedResult, test: TestRecord) -> list[str]:
    sentences = []
    effects = effects_of(result, test)
    if test.measures:
        verdicts = [_verdict(result, key, own) for key, own in test.measures.items()]
        comparisons = {effect.per for effect in effects}
        per = f" ({comparisons.pop()})" if len(comparisons) == 1 else ""
        sentences.append(f"Tested on their own{per}, {'; '.join(verdicts)}.")
        sentences += filter(None, joint_changes(result, test).values())
    if not surviving(test):
        return sentences
    main = main_change(result, test)
    if main:
        sentences += _kind(result, test, main.column)
    if main and not test.measures:
        sentences.append(_directions(result, test, main))
    has_sizes = effects and not (main and _cancels(result, test, main))
    if has_sizes and (sizes := sizes_in(result, test, largest_cluster(result, test))):
        whose = "whole images' " if test.measures else ""
        sentences.append(f"In the {whose}largest cluster {sizes}. {SELECTED}")
    return sentences


def _kind(result: ReportedResult, test: TestRecord, column: str) -> Iterator[str]:
    """Above all for a change of orientation, which no scalar shows."""
    survivors = result.survivors(test)
    found = shares(result, column, survivors)
    elsewhere = shares(result, column, result.mask & ~survivors)
    if found is None or elsewhere is None:
        return
    most = found.argmax()
    if found[most] > max(0.5, elsewhere[most]):
        yield (
            f"The change is mostly one of {KINDS_OF_CHANGE[most]} ({found[most]:.0%}, against "
            f"{elsewhere[most]:.0%} in the rest of the mask)."
        )


def _cancels(result: ReportedResult, test: TestRecord, change: Change) -> bool:
    """Whether the largest cluster holds both rises and falls, so that its mean says little."""
    largest = result.array(f"test-{test.name}_clusters") == 1
    rising = np.mean(change.values(result)[largest] > 0)
    return bool(_LEAST_MIXED < rising < 1 - _LEAST_MIXED)


def _signs(result: ReportedResult, own: TestRecord) -> tuple[int, int] | None:
    """The surviving voxels in which a measure rises and falls, if the test's sign tells that."""
    if own.alternative == "unsigned" or own.quantity or len(own.columns) > 1:
        return None
    z = result.array(f"test-{own.name}_z")[result.survivors(own)]
    return int(np.sum(z > 0)), int(np.sum(z < 0))


def _verdict(result: ReportedResult, measure: str, own: TestRecord) -> str:
    name = measure_name(result.record, measure)
    ending = "" if measure == EIGENVALUES else "s"
    if not surviving(own):
        return f"{name} show{ending} no significant change"
    signs = _signs(result, own)
    counts = (
        zip(("rises", "falls"), signs, strict=True)
        if signs
        else [(f"differ{ending}", surviving(own))]
    )
    moves = [f"{verb} in {counted(count, 'voxel')}" for verb, count in counts if count]
    return f"{name} {' and '.join(moves)}"


def _directions(result: ReportedResult, test: TestRecord, change: Change) -> str:
    survivors = result.survivors(test)
    values = change.values(result)[survivors]
    points = transform(result.volume("mask").affine, np.argwhere(survivors))
    moves = []
    ways = [("rises", 1), ("falls", -1)]
    for verb, sign in ways if np.median(values) > 0 else reversed(ways):
        share = np.mean(sign * values > 0)
        if share > 1 - _NEARLY_ALL:
            most = (sign * values).argmax()
            extreme = f"{change.text(values[most])} at {place(points[most])}"
            moves.append(f"{verb} in {share:.0%} of these voxels, by up to {extreme}")
    return f"The fitted {change.noun} ({change.per}) {', and '.join(moves) or 'stays the same'}."


def _where(result: ReportedResult, test: TestRecord) -> list[str]:
    sentences = []
    clusters = result.table(f"test-{test.name}_clusters") if surviving(test) else {}
    if "regions" in clusters and clusters["regions"][0] not in ("", "n/a"):
        sentences.append(f"The largest cluster lies in {clusters['regions'][0]}.")
    regions = ranked_regions(result, test)
    if names := [row["name"] for row in regions if row.get("p_fwe", 1) <= result.alpha]:
        sentences.append(f"Significant as whole regions: {listing(names, _MOST_NAMES)}.")
    return sentences


def maps(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    """The change of the main measure, which has a sign and a unit, and then the evidence."""
    if surviving(test) and (main := main_change(result, test)):
        yield change_picture(result, test, main)
    yield z_picture(result, test, test.label)


def change_picture(result: ReportedResult, test: TestRecord, change: Change) -> Picture:
    caption = f"{change.title}{_over(result)} ({change.map})."
    name = f"test-{test.name}_{change.map}"
    return slices(result, change_overlay(result, test, change), caption, name)


def z_picture(result: ReportedResult, test: TestRecord, label: str) -> Picture:
    words = f"z{_over(result)}."
    if not surviving(test):
        words = "nothing is significant. This is the whole z map, with no threshold."
    return slices(result, z_overlay(result, test), f"{label}: {words}", f"test-{test.name}_z")


def _over(result: ReportedResult) -> str:
    if result.is_line("mask"):
        return ", along the line of voxels"
    return f", over {anatomy.grey_image_name(result)}"


def untested_maps(result: ReportedResult) -> Iterator[Element]:
    for name, mask, label in result.untested_maps():
        meaning = result.meaning(name)
        if name.startswith("weights-"):
            meaning = (
                f"The weight of each voxel in the score, over {anatomy.grey_image_name(result)}"
            )
        overlay = map_overlay(result, label, result.first_volume(name), mask=mask)
        yield slices(result, overlay, f"{meaning} ({name}).", name)


def measure_tests(result: ReportedResult, test: TestRecord) -> Iterator[Element]:
    """The test of whole images beside those of its measures, and maps of those that survive."""
    if not test.measures:
        return
    named = {measure_name(result.record, key): own for key, own in test.measures.items()}
    rows = []
    for name, own in {"Whole image": test, **named}.items():
        assert own.joint is not None  # a run with measures has several tests
        signs = None if own is test else _signs(result, own)
        rows.append(
            [
                name,
                f"{surviving(own):,}",
                *([f"{count:,}" for count in signs] if signs else ["", ""]),
                p_text(own.smallest_p),
                f"{own.joint.significant[own.correction]:,}",
                p_text(own.joint.smallest_p),
                place(own.peak_mm),
            ]
        )
    header = ["Test of", "Voxels", "Rising", "Falling", "Smallest p"]
    header += ["Voxels, joint", "Smallest p, joint", "Peak"]
    caption = (
        "Voxels that survive correction over their own test, and jointly over all "
        f"{len(result.record.all_tests)} tests of the run. Report the joint result for a measure "
        "that was not chosen beforehand."
    )
    yield CaptionedTable(caption, header, rows)
    for name, own in named.items():
        if surviving(own):
            yield z_picture(result, own, f"{test.label}, {name}")
