"""Finding each row's image: a path column, a pattern, or one stacked file."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from voxstat.errors import InputError, raise_all
from voxstat.io.conventions.base import ImageType, ReadOptions
from voxstat.io.grid import Grid
from voxstat.io.nifti import ImageFile, open_image
from voxstat.io.table import Table

_FIELD = re.compile(r"\{([^{}]+)\}")


@dataclass(frozen=True, eq=False)
class ImageSet:
    """One image for each row, all on one grid."""

    name: str
    kinds: list[ImageType]  # the type as each file's header completes it
    files: list[ImageFile]
    grid: Grid
    stacked: bool
    readable: list[ImageFile] | None = None  # the same images in an uncompressed copy

    @property
    def kind(self) -> ImageType:
        return self.kinds[0]

    def label(self, row: int) -> str:
        path = self.files[row].path
        return f"{path} (image {row + 1})" if self.stacked else str(path)


def source_columns(name: str, source: str | None) -> list[str]:
    """The table columns that locate these images."""
    return [name] if source is None else _FIELD.findall(source)


def is_stack(source: str | None) -> bool:
    return source is not None and not _FIELD.search(source)


def _existing(text: str, *folders: Path) -> Path:
    """The path under the first folder that has it. A table made on Windows may use backslashes."""
    spellings = [Path(spelling).expanduser() for spelling in (text, text.replace("\\", "/"))]
    candidates = [folder / spelling for folder in folders for spelling in spellings]
    return next((path for path in candidates if path.exists()), candidates[0]).absolute()


def _filled_in(pattern: str, table: Table, row: int) -> str:
    return _FIELD.sub(lambda field: table.cells(field[1])[row], pattern)


def find_images(
    name: str,
    source: str | None,
    kind: ImageType,
    options: ReadOptions,
    table: Table,
    rows: list[int],
    reference: tuple[Grid, str] | None,
) -> ImageSet:
    """Open the images of these rows, and list every problem that their headers show.

    `reference` is the grid that they must share, with its owner; by default the first image's.
    """
    problems: list[str] = []
    files: list[ImageFile] = []
    if source is not None and is_stack(source):
        stack = open_image(_existing(source, Path(), table.folder)).unstack(len(table))
        files = [stack[row] for row in rows]
    else:
        pattern = "{" + name + "}" if source is None else source
        folders = [table.folder] if source is None else [table.folder, Path()]
        rows_of_file = defaultdict(list)
        for row in rows:
            path = _existing(_filled_in(pattern, table, row), *folders)
            rows_of_file[path.resolve()].append(row)
            try:
                files.append(open_image(path))
            except InputError as error:
                problems.append(f"{table.source}, {table.where([row])}: {error}")
        problems += [
            f"{path} is listed more than once, in {table.where(twice)}. Give each row its own image."
            for path, twice in rows_of_file.items()
            if len(twice) > 1
        ]
    kinds = []
    for image in files:
        reference = reference or (image.grid, str(image.path))
        try:
            kinds.append(kind.matched(image, options))
            if kinds[-1].components != kinds[0].components:
                raise InputError(
                    f"{image.path} has {image.components} volumes and the first image "
                    f"{kinds[0].components}. Process all subjects alike."
                )
        except InputError as error:
            problems.append(str(error))
            continue
        try:
            reference[0].mapping_to(image.grid)
        except InputError as error:
            problems.append(
                f"{image.path} is not on the grid of {reference[1]}: {error}. Register it, or use "
                "'voxstat resample --like'."
            )
    raise_all(problems)
    assert reference is not None
    return ImageSet(name, kinds, files, reference[0], is_stack(source))
