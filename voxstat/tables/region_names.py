"""The names of an atlas' regions, in the layouts in which atlases ship them."""

import re
from pathlib import Path
from xml.etree import ElementTree

from voxstat.errors import InputError
from voxstat.io.atlas import Atlas
from voxstat.messages import Log
from voxstat.tables.cells import Line
from voxstat.tables.reading import read_lines

_INDEX_WORDS = ("index", "id", "idx", "no", "number", "value", "label")
_NAME_WORDS = ("name", "label", "region", "structure", "tract", "roi")
_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,10})(?:[.,]0*)?")
# After its name, a line of FreeSurfer has a colour, and one of AAL a code.
_TRAILING_NUMBERS = re.compile(r"(?:(?:\s+\d+){3,4}|\s+\d{4,})$")
_MOST_LINE_CHARACTERS = 500


def read_region_names(path: Path, atlas: Atlas, log: Log) -> dict[int, str]:
    """By the label of each region."""
    lines, separator, text = read_lines(path, log)
    if text.lstrip().startswith("<"):
        names = _of_xml(path, text)
    else:
        names = _by_header(lines) or _by_position(lines, separator, text)
    if not names:
        raise InputError(
            f"{path} holds no names of regions. Give a table with the columns index and name, a "
            "lookup table of FreeSurfer or ITK-SNAP, or an FSL atlas' XML."
        )
    return _counted_as_the_atlas(path, names, atlas)


def _counted_as_the_atlas(path: Path, names: dict[int, str], atlas: Atlas) -> dict[int, str]:
    labels = atlas.labels.tolist()
    last = labels[-1]
    if 0 not in names or last in names or any(label - 1 not in names for label in labels):
        return names
    if atlas.has_volumes:
        return {index + 1: name for index, name in names.items()}
    raise InputError(
        f"{path} seems to count the regions from 0, and {atlas.path} counts them from 1: index 0 "
        f"is '{names[0]}', and the highest label, {last}, has no name. Add 1 to each index. If 0 "
        f"is the background, add a name for {last} instead."
    )


def _of_xml(path: Path, text: str) -> dict[int, str]:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        # These types number their volumes from 0, and their label images keep 0 for nothing.
        kind = root.findtext("header/type", "").strip().lower()
        offset = int(kind.startswith(("prob", "stat")))
        return {
            int(label.get("index", "")) + offset: (label.text or "").strip()
            for label in root.iter("label")
        }
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} holds no names of regions that can be read ({error}).") from None


def _index(cell: str) -> int | None:
    whole = _WHOLE_NUMBER.fullmatch(cell)
    return int(whole[1]) if whole else None


def _by_header(lines: list[Line]) -> dict[int, str]:
    """Empty unless a line above the regions names the columns."""
    for place, line in enumerate(lines):
        if any(_index(cell) is not None for cell in line.cells):
            break
        header = [cell.lower() for cell in line.cells]
        number = next((header.index(word) for word in _INDEX_WORDS if word in header), None)
        others = [header.index(word) for word in _NAME_WORDS if word in header]
        name = next((column for column in others if column != number), None)
        if number is not None and name is not None:
            rows = [row.cells for row in lines[place + 1 :] if len(row.cells) > max(number, name)]
            found = [(_index(cells[number]), cells[name]) for cells in rows]
            return {index: text for index, text in found if index is not None and text}
    return {}


def _by_position(lines: list[Line], separator: str | None, text: str) -> dict[int, str]:
    """Lines that begin with an index. The name is the first text after it."""
    rows = [line.cells for line in lines]
    if separator is not None:
        # Comments and ragged lines keep a lookup table from showing its separator.
        raw = [line[:_MOST_LINE_CHARACTERS].strip() for line in text.splitlines()]
        spaced = [_spaced_cells(line) for line in raw if re.match(r"\d+\s", line)]
        rows = max(rows, spaced, key=lambda found: len(_named(found)) + (found is spaced) / 2)
    return _named(rows)


def _spaced_cells(line: str) -> list[str]:
    index, rest = line.split(None, 1)
    if quoted := re.fullmatch(r'[\d.\s]*"(.*)"', rest):  # ITK-SNAP's, after a colour and flags
        return [index, quoted[1]]
    cells = [cell.strip() for cell in rest.split("\t")]
    return [index, *(_TRAILING_NUMBERS.sub("", cell) for cell in cells)]


def _named(rows: list[list[str]]) -> dict[int, str]:
    names = {}
    for first, *others in rows:
        texts = [cell for cell in others if any(map(str.isalpha, cell))]
        if texts and (index := _index(first)) is not None:
            names[index] = texts[0]
    return names
