"""The pieces that sections and panels are made of. The page escapes all their text."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Picture:
    caption: str
    name: str  # of its files in figures/
    png: bytes
    svg: bytes
    jpeg: bytes | None  # for the page, where that is much smaller
    width: int  # in CSS pixels


@dataclass(frozen=True)
class CaptionedTable:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    layer: str = ""  # a map of the viewer
    places: Sequence[Sequence[float]] = ()  # for each row, where in mm a click on it leads


@dataclass(frozen=True)
class Finding:
    label: str
    sentence: str
    survives: bool
    is_detail: bool = False  # of the finding before it


Element = Paragraph | Picture | CaptionedTable | Finding
