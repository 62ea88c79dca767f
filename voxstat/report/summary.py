"""The findings in plain sentences, for the terminal and the top of the report."""

from collections.abc import Sequence
from typing import Any

from voxstat.errors import listing

Record = dict[str, Any]

# By the suffix of each p map.
CORRECTIONS = {
    "tfce": "TFCE",
    "cluster-mass": "cluster mass",
    "cluster-extent": "cluster extent",
    "fwe": "maximum statistic",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float, form: str) -> str:
    """With a true minus sign."""
    text = format(value, form)
    return "−" + text[1:] if text.startswith("-") else text


def millimetres(value: float) -> str:
    return number(round(value, 1), "zg")


def place(mm: Sequence[float]) -> str:
    return f"({', '.join(map(millimetres, mm))}) mm"


def p_text(p: float) -> str:
    """Three digits, so that 0.0504 does not read as 0.05."""
    return f"{p:.3g}"


def study_line(run: Record) -> str:
    images = run["images"]
    size = f"{counted(images['rows'], 'image')} of {images['noun']}"
    if images["subjects"]:
        size += f" from {counted(images['subjects'], 'subject')}"
    if "region" in run:
        first, second = (side["analysed"] for side in run["region"]["voxels"])
        size = f"{counted(images['rows'], 'pair')} of images"
        return f"{size}, regions of {first:,} and {counted(second, 'voxel')}"
    return f"{size}, {counted(run['voxels']['analysed'], 'voxel')}"


def of_deformations(run: Record) -> bool:
    return run["images"]["family"] in ("cdt", "warp", "jacobian")


def surviving(test: Record) -> int:
    """Voxels that pass the correction that the cluster table uses."""
    return int(test["significant"][test["correction"]])


def finding(test: Record, run: Record) -> str:
    """What survived correction, in one sentence."""
    alpha, count = run["settings"]["alpha"], surviving(test)
    level = f"family-wise p ≤ {alpha:g}, {CORRECTIONS[test['correction']]}"
    if count:
        verb = "survives" if count == 1 else "survive"
        return (
            f"{counted(count, 'voxel')} in {counted(test['clusters'], 'cluster')} {verb} "
            f"correction ({level}); the map peaks at {place(test['peak_mm'])} with "
            f"z = {number(test['peak_z'], '.1f')}."
        )
    if test["shuffles"] * alpha < 1 and not test["pareto_tail"]:
        return (
            f"No voxel can survive correction ({level}), because {test['shuffles']:,} shuffles "
            f"give no p below {p_text(1 / test['shuffles'])}."
        )
    return (
        f"No voxel survives correction ({level}); the smallest corrected p is "
        f"{p_text(test['smallest_p'])}."
    )


def other_findings(run: Record) -> list[str]:
    """Results that are not voxelwise tests."""
    lines = []
    if region := run.get("region"):
        tested = f"p = {p_text(region['p'])}" if "p" in region else "not tested"
        lines.append(
            f"In the {region['held_out_rows']} held-out rows, the scores of "
            f"{' and '.join(region['sides'])} correlate at "
            f"r = {number(region['held_out_correlation'], 'z.2f')} ({tested})."
        )
        if interaction := region.get("interaction"):
            lines.append(
                f"Their interaction with {interaction['column']} has partial "
                f"R² = {interaction['partial_r2']:.2f} (p = {p_text(interaction['p'])})."
            )
    elif not run["tests"]:
        lines.append("The model was fitted, and no test was run.")
    if scores := run.get("cross_validation"):
        lines.append(
            f"Over the voxels, the median held-out error is {scores['median_error']:.3g} and "
            f"the median held-out R² is {number(scores['median_r2'], 'z.2f')}."
        )
    return lines


def cautions(run: Record) -> list[str]:
    """What to look into before believing the findings."""
    lines = []
    if outliers := run.get("outliers"):
        lines.append(f"Images that fit unusually badly: {listing(outliers)}.")
    if run["warnings"]:
        lines.append(f"The run gave {counted(len(run['warnings']), 'warning')}.")
    return lines


def summary_lines(run: Record) -> list[str]:
    """The end of a run in the terminal."""
    return [
        f"{run['settings']['model']}: {study_line(run)}.",
        *(f"{test['label']}: {finding(test, run)}" for test in run["tests"]),
        *other_findings(run),
        *cautions(run),
    ]
