"""Other names for the levels of a factor that are IDs or dates.

Levels end up in the names of files, in tables and in figures, all of which may be shared.
"""

import numpy as np

from voxstat.arrays import Array, constant_within
from voxstat.tables.dates import holds_dates
from voxstat.tables.table import Table


def aliases_of(labels: Array, table: Table, subject: str | None) -> dict[str, str]:
    """Each level by the first line of the table that has it. Empty for ordinary levels."""
    levels, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    people = [
        np.unique(table.cells(column), return_inverse=True)[1]
        for column in filter(None, [table.id_column, subject])
    ]
    are_people = any(constant_within(one, codes) and constant_within(codes, one) for one in people)
    if not (are_people or holds_dates(labels.tolist())):
        return {}
    lines = [f"line{table.lines[row]}" for row in first_rows]
    return dict(zip(levels.tolist(), lines, strict=True))
