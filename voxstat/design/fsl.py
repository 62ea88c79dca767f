"""FSL's design.mat, .con, .fts and .grp, or PALM's as CSV, so that an analysis carries over."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from voxstat.arrays import (
    MOST_COLUMNS,
    Array,
    classes_of,
    column_scales,
    independent_columns,
    orthonormal_basis,
    project_out,
    unit,
    with_intercept,
)
from voxstat.design.hypotheses import partition
from voxstat.errors import InputError, listing
from voxstat.io.text import read_text
from voxstat.messages import Log
from voxstat.models.null_model import Hypothesis

FSL_GROUPS = "the FSL groups"  # what the blocks of design.grp are called
FSL_GROUPS_COLUMN = "fsl_grp"  # and their column in the table, which --strata can name
_ROUNDING = 1e-6  # FSL writes seven digits
_MOST_CODES = 3  # of an EV that marks rows: 0 and 1, or also −1
_LEAST_WEIGHT = 1e-4  # of an EV that is part of the intercept


def read_vest(path: Path, columns: int | None = None, rows: int | None = None) -> Array:
    """A matrix in FSL's text format, with or without its header, or as CSV."""
    try:
        header, _, body = read_text(path).rpartition("/Matrix")
        separator = "," if "," in body else None
        lines = filter(None, (line.strip().rstrip(",") for line in body.splitlines()))
        cells = [[float(cell) for cell in line.split(separator)] for line in lines]
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is not a matrix in FSL's format or as CSV ({error}). It should hold only "
            "numbers, with decimal points and without column names."
        ) from None
    if len(set(map(len, cells))) > 1:
        raise InputError(f"The rows of {path} differ in length. Correct it.")
    matrix = np.array(cells)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError(f"{path} holds no matrix of finite numbers.")
    entries = [line.split() for line in header.splitlines()]
    declared = {words[0]: words[1] for words in entries if len(words) > 1}
    checks = [
        ("columns", matrix.shape[1], [declared.get("/NumWaves"), columns]),
        ("rows", len(matrix), [declared.get("/NumPoints"), declared.get("/NumContrasts"), rows]),
    ]
    for what, found, sizes in checks:
        for size in sizes:
            if size is not None and str(size) != str(found):
                raise InputError(f"{path} has {found} {what} where {size} are needed. Correct it.")
    return matrix


def read_blocks(path: Path, rows: int, log: Log) -> Array:
    """Each row's label, from design.grp or PALM's -eb file."""
    labels = read_vest(path, rows=rows)
    if labels.shape[1] > 1:
        raise InputError(
            f"{path} has {labels.shape[1]} columns, and multi-level blocks are not supported. Give "
            "one column, with the same number for all rows of a subject or family."
        )
    if labels.any() and not labels.all():
        log.note(f"Block 0 of {path} is shuffled like the others; randomise would leave it still.")
    return labels[:, 0]


def levels_of_evs(evs: Array) -> Iterator[Array]:
    """Codes for each way in which the EVs give sets of rows their own means, the finest first.

    With an EV for each person or site, in any coding, one of them is those people or sites.
    """
    basis = orthonormal_basis(with_intercept(evs))

    def has_own_mean(rows: Array) -> bool:
        return bool(rows.sum() > 1 and np.abs(project_out(rows[:, None], basis)).max() < _ROUNDING)

    classes = (classes_of(column[:, None]) for column in evs.T)
    marked = [one == code for one in classes if one.max() < _MOST_CODES for code in np.unique(one)]
    unused = sorted(filter(has_own_mean, marked), key=np.sum)
    while unused:
        codes = np.full(len(evs), -1)
        for rows in unused:
            if has_own_mean(rest := rows & (codes < 0)):
                codes[rest] = codes.max() + 1
        codes = np.unique(codes, return_inverse=True)[1]
        yield codes
        unused = [rows for rows in unused[1:] if np.isin(codes[rows], codes[~rows]).any()]


def _spans_constant(columns: Array) -> bool:
    ones = np.ones((len(columns), 1))
    return bool(np.abs(project_out(ones, orthonormal_basis(columns))).max() < _ROUNDING)


@dataclass(frozen=True, eq=False)
class FslDesign:
    path: Path
    matrix: Array

    def __post_init__(self) -> None:
        if len(self.names) > MOST_COLUMNS:
            raise InputError(
                f"{self.path} has {len(self.names):,} EVs, and the limit is {MOST_COLUMNS:,}. In "
                "place of an EV for each person, use a table and --model mixed --subject COL."
            )

    @property
    def names(self) -> list[str]:
        return [f"EV{number}" for number in range(1, self.matrix.shape[1] + 1)]

    @cached_property
    def independent(self) -> list[int]:
        """The EVs that do not follow from earlier ones."""
        rank = orthonormal_basis(self.matrix).shape[1]
        if rank == len(self.names):
            return list(range(rank))
        scaled = self.matrix / column_scales(self.matrix)
        return independent_columns(scaled, given=scaled[:, :0], tolerance=_ROUNDING)

    @property
    def redundant(self) -> list[str]:
        return list(np.delete(self.names, self.independent))

    @cached_property
    def _dependencies(self) -> Array:
        """Orthonormal rows of weights, with which the scaled EVs add up to zero."""
        scaled = self.matrix / column_scales(self.matrix)
        return np.linalg.svd(np.linalg.qr(scaled, mode="r")).Vh[len(self.independent) :]

    def collinear(self, consequence: str) -> InputError:
        involved = (np.abs(self._dependencies) > _LEAST_WEIGHT).any(0)
        return InputError(
            f"{listing(np.array(self.names)[involved], 20)} of {self.path} are collinear or "
            f"empty, so {consequence}. Drop {listing(self.redundant)}, or give --fsl-con alone, "
            "with contrasts that the design determines, such as differences between groups."
        )

    def _check_estimable(self, name: str, rows: Array) -> None:
        if not self.redundant:
            return
        scaled = unit(rows / column_scales(self.matrix))
        if np.abs(scaled @ self._dependencies.T).max() > _ROUNDING:
            raise self.collinear(f"the contrast {name} has no single value")

    def slope_columns(self) -> list[int]:
        """The independent EVs, but for the first of those that add up to the intercept."""
        slopes = list(self.independent)
        matrix = self.matrix[:, slopes]
        if _spans_constant(matrix):
            weights = np.linalg.lstsq(matrix / column_scales(matrix), np.ones(len(matrix)))[0]
            del slopes[int(np.argmax(np.abs(weights) > _LEAST_WEIGHT))]
        return slopes

    def hypotheses(self, con: Path, fts: Path | None, log: Log) -> list[Hypothesis]:
        """c1, c2, … for the t contrasts, one-sided as in randomise, then f1, f2, …"""
        contrasts = _read_contrasts(con, fts, len(self.names), log)
        for name, rows in contrasts.items():
            self._check_estimable(name, rows)
        kept = self.independent
        if self.redundant:
            log.explain(
                f"Left out {listing(self.redundant)} of the design, which the other EVs already "
                "span. The tests are unchanged; the coefficients are those of the smaller design."
            )
        titles = _contrast_titles(con)
        demeaned = not _spans_constant(self.matrix)
        if demeaned:
            log.note(f"{self.path} has no constant, so one is added, as by randomise -D.")
        slopes = self.slope_columns()
        if not demeaned:
            (absorbed,) = (self.names[column] for column in set(kept) - set(slopes))
            log.explain(
                f"The intercept takes the place of {absorbed}. The tests are unchanged, but the "
                "coefficient of another group's EV is its difference from that one."
            )
        return [
            self._hypothesis(name, titles.get(name), rows, demeaned)
            for name, rows in contrasts.items()
        ]

    def _hypothesis(self, name: str, title: str | None, rows: Array, demeaned: bool) -> Hypothesis:
        evs = self.matrix[:, self.independent]
        weights = rows[:, self.independent]
        tested, remainder = partition(evs, weights, name)
        nuisance = np.hstack([remainder, evs[:, ~weights.any(0)]])
        intercept = demeaned or _spans_constant(nuisance)
        slopes = self.slope_columns()
        involved = rows[:, slopes].any(0)
        # Without an intercept, the centred columns of the design cannot stand for the EVs.
        as_they_are = ~involved & intercept
        if intercept:
            scaled = nuisance / column_scales(nuisance)
            given = with_intercept(self.matrix[:, slopes][:, as_they_are])
            nuisance = (scaled - scaled.mean(0))[:, independent_columns(scaled, given, _ROUNDING)]
        return Hypothesis(
            name=name,
            label=f"{name} ({title})" if title else name,
            tested=tested,
            columns=tuple(np.flatnonzero(involved).tolist()),
            others=tuple(np.flatnonzero(as_they_are).tolist()),
            remainder=nuisance,
            intercept=intercept,
            one_sided=name.startswith("c"),
        )


def _contrast_titles(con: Path) -> dict[str, str]:
    """What the user called c1, c2, …"""
    found = re.findall(r"^/ContrastName(\d+)[ \t]+(.*)", read_text(con), re.MULTILINE)
    return {f"c{number}": title.strip().strip('"').strip() for number, title in found}


def _read_contrasts(con: Path, fts: Path | None, columns: int, log: Log) -> dict[str, Array]:
    """The rows of each t contrast and each F test, by name."""
    t_contrasts = read_vest(con, columns=columns)
    named = {f"c{number}": row[None] for number, row in enumerate(t_contrasts, 1)}
    if fts:
        for number, selection in enumerate(read_vest(fts, columns=len(t_contrasts)), 1):
            place = f"Line {number} of the matrix in {fts}"
            if not np.any(selection == 1):
                raise InputError(f"{place} selects no contrast. Write 1 for each one to include.")
            if not np.isin(selection, (0, 1)).all():
                log.note(
                    f"{place} has entries other than 0 and 1. As in randomise, only a 1 selects "
                    "a contrast."
                )
            named[f"f{number}"] = t_contrasts[selection == 1]
    return named
