"""By how many degrees the fibres turn in a cluster or region."""

from collections.abc import Callable

import numpy as np

from voxstat.arrays import Array
from voxstat.findings.effects import Comparison
from voxstat.inference.multiplicity import Regions

# The endings of the maps of a test of orientation.
DEGREES, DEGREES_ERROR = "degrees", "degrees-chance"
TURN = "turn_degrees"


def turn_columns(
    comparison: Comparison, read: Callable[[str], Array], regions: Regions
) -> dict[str, Array]:
    """The root mean square angle in each region, less what chance adds to any angle.

    `read` gives the (V, …) values of the map with an ending.
    """
    squares = read(DEGREES).astype(float) ** 2 - read(DEGREES_ERROR).astype(float) ** 2
    means = regions.means(squares.reshape(len(squares), -1))
    names = [comparison.column_of(name, TURN) for name in comparison.names]
    return dict(zip(names, np.sqrt(np.maximum(means, 0)).T, strict=True))
