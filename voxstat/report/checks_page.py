"""The page of checks that `prepare` writes: a strip of slices for each scan, the worst first."""

from dataclasses import dataclass
from typing import Any

from voxstat.io.conventions.base import ImageType
from voxstat.report.formatting import millimetres
from voxstat.report.strips import Strip
from voxstat.report.templates import template


@dataclass(frozen=True)
class CheckedScan:
    row: dict[str, Any]  # of scans.tsv
    messages: list[str]
    picture: bytes


def checks_page(
    scans: list[CheckedScan],
    strip: Strip,
    mean_picture: bytes,
    outline: bytes,
    kind: ImageType,
    warnings: list[str],
) -> str:
    return template("checks_page.html").render(
        scans=scans,
        cuts=[(f"{cut.axis} = {millimetres(cut.mm)}", cut.width) for cut in strip.cuts],
        grid=strip.grid,
        mean_picture=mean_picture,
        outline=outline,
        kind=kind,
        warnings=warnings,
    )
