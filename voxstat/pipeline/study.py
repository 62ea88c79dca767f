"""A study before any voxel is read: its rows, design, tests and image headers."""

from dataclasses import dataclass
from pathlib import Path

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.inference.planning import Procedure
from voxstat.io.conventions.base import ReadOptions
from voxstat.io.conventions.odfs import read_directions
from voxstat.io.design import Design
from voxstat.io.sources import ImageSet
from voxstat.io.table import Table
from voxstat.models.base import Covariates, Hypothesis, Model
from voxstat.pipeline.settings import Settings


@dataclass(frozen=True, eq=False)
class Side:
    """The images of one variable, with their mask if one was given."""

    images: ImageSet
    mask: Array | None


@dataclass(frozen=True, eq=False)
class Study:
    settings: Settings
    table: Table  # the rows used
    table_path: Path | None
    ids: list[str]
    subjects: list[str]
    design: Design
    covariates: Covariates
    time_centre: float
    model: Model
    hypotheses: list[Hypothesis]
    procedure: Procedure
    sides: list[Side]  # the response, then a predictor image if there is one

    @property
    def response(self) -> ImageSet:
        return self.sides[0].images

    @property
    def predictor(self) -> ImageSet | None:
        return self.sides[1].images if len(self.sides) > 1 else None

    @property
    def between_regions(self) -> bool:
        return len(self.settings.mask) > 1

    @property
    def tested(self) -> list[Hypothesis]:
        return self.hypotheses if self.settings.permutations else []


def row_names(table: Table, subject: str | None = None) -> list[str]:
    column = table.id_column or subject
    return table.cells(column) if column else [f"line {line}" for line in table.lines]


def read_options(
    odf_order: int, directions: str | Path | None, keep_zeros: bool = False
) -> ReadOptions:
    if odf_order % 2:
        raise InputError(f"--odf-order must be even, not {odf_order}.")
    return ReadOptions(
        odf_order, read_directions(Path(directions)) if directions else None, keep_zeros
    )
