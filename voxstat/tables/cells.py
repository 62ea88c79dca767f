"""A line of a table, and the text of its cells."""

import re
from typing import NamedTuple

from voxstat.io.files import without_text_mark

_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff\x1a\x00]")


class Line(NamedTuple):
    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def clean(cell: object) -> str:
    """Text without stray spaces and invisible characters."""
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = _INVISIBLE.sub("", str(cell)).strip()
    if text.startswith('="') and text[2:].endswith('"'):  # Excel's way to keep text
        text = text[2:-1]
    return without_text_mark(text)
