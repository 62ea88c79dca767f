"""The images of a formula: which names stand for them, and their headers and masks."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from voxstat.declarations import split_name, values_by_name
from voxstat.design.formula import Term
from voxstat.errors import InputError, collecting, raise_all, suggest
from voxstat.io.conventions import TYPES, image_type
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.odfs import read_options
from voxstat.io.masks import read_mask
from voxstat.messages import Log
from voxstat.options.groups import HandlingOptions, InputOptions
from voxstat.study.axes_check import check_files
from voxstat.study.sources import ImageSet, find_images, source_columns, with_exclusions
from voxstat.study.study import ImageVariable
from voxstat.tables.table import Table


def separate_images(
    terms: list[Term], response: str, options: InputOptions
) -> tuple[list[Term], list[str]]:
    """The terms made of table columns, and the names of the images, the response first."""
    typed = {name for name, _ in map(split_name, options.type)} | {response}
    names = [response]
    of_columns = []
    for term in terms:
        images = [name for factor in term for name in factor.variables if name in typed]
        if not images:
            of_columns.append(term)
            continue
        stands_alone = len(term) == 1 and term[0].use == "bare"
        if not stands_alone or len(names) > 1 or response in images:
            raise InputError(
                f"The image '{images[0]}' cannot stand there in the formula. The right side may "
                "hold one other image, as a term of its own."
            )
        names.append(images[0])
    return of_columns, names


def image_columns(names: list[str], options: InputOptions) -> list[str]:
    """The table columns that locate these images."""
    sources = values_by_name(options.images, "--images", names)
    return [column for name in names for column in source_columns(name, sources.get(name))]


def image_sources(names: list[str], options: InputOptions) -> list[tuple[str, ImageType]]:
    """Each --images with its type. A type that is absent or unknown is refused on opening them."""
    sources = values_by_name(options.images, "--images", names)
    types = values_by_name(options.type, "--type", names)
    found = []
    for name in (name for name in sources if name in types):
        with contextlib.suppress(InputError):
            found.append((sources[name], image_type(types[name])))
    return found


def open_image_variables(
    names: list[str],
    table: Table,
    rows: list[int],
    options: InputOptions,
    handling: HandlingOptions,
    log: Log,
) -> list[ImageVariable]:
    sources = values_by_name(options.images, "--images", names)
    types = values_by_name(options.type, "--type", names)
    axes = values_by_name(options.axes, "--axes", names)
    masks = values_by_name(options.mask, "--mask", names)
    if names[0] not in types:
        raise InputError(f"Say what the images hold with --type. {suggest('', TYPES)}")
    reading = read_options(handling.odf_order, options.directions, handling.keep_zeros)
    variables: list[ImageVariable] = []
    problems: list[str] = []
    for name in names:
        # One mask serves both images.
        mask_path = masks.get(name, next(iter(masks.values()), None))
        mask = None
        reference = None  # the grid that the images must have, and its owner
        with collecting(problems):
            if mask_path:
                grid, mask = read_mask(Path(mask_path), log)
                reference = grid, f"the mask {mask_path}"
            elif variables:
                reference = variables[0].images.grid, variables[0].images.label(0)
        with collecting(problems):
            kind = image_type(types[name]).with_axes(axes.get(name))
            images = find_images(
                name,
                source=sources.get(name),
                kind=kind,
                options=reading,
                table=table,
                rows=rows,
                reference=reference,
            )
            images.kind.space  # noqa: B018  (refuses a type that cannot be analysed)
            if variables and not handling.keep_zeros and _are_masks(images):
                log.explain(f"The images of '{name}' hold only 0 and 1, so their zeros are data.")
                kinds = [
                    replace(one, options=replace(reading, keep_zeros=True)) for one in images.kinds
                ]
                images = replace(images, kinds=kinds)
            if options.exclude:
                images = with_exclusions(images, options.exclude, table.select(rows))
            check_files(images, log)
            variables.append(ImageVariable(images, mask))
    raise_all(problems)
    return variables


def _are_masks(images: ImageSet) -> bool:
    """By the first image that is not empty."""
    if not images.kind.is_single_number:
        return False
    volumes = (file.read().values for file in images.files)
    first = next((values for values in volumes if values.any()), None)
    return first is not None and bool(np.isin(first, (0, 1)).all())
