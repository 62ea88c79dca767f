"""The losses of robust regression, as functions of a row's distance from its fit."""

from dataclasses import dataclass, field

import numpy as np

from voxstat.arrays import Array, norms

# The kinds of loss are integers, so that compiled code can tell them apart.
SQUARED, HUBER, TUKEY = 0, 1, 2
# The columns of `Loss.parameters`.
FLOOR, MULTIPLE, PENALTY = 0, 1, 2

# L1 is Huber's loss with a cutoff this small beside the data's spread.
L1_SMOOTHING = 1e-6
SMALLEST_DISTANCE = 1e-150  # its square is still above zero


@dataclass(frozen=True, eq=False)
class Loss:
    """Σ ρ(distance) + penalty·Σ‖slope‖.

    ρ's cutoff is the larger of `floor` and `multiple` times the median distance. Each of the
    three is one number, or one for each voxel.
    """

    kind: int = SQUARED
    floor: Array | float = 0.0
    multiple: Array | float = 0.0
    penalty: Array | float = 0.0
    start: "Loss | None" = field(default=None, repr=False)  # a convex loss to minimise first

    def parameters(self, voxels: int) -> Array:
        """The three numbers as a (V, 3) table, for compiled code."""
        table = np.empty((voxels, 3))
        table[:, FLOOR] = self.floor
        table[:, MULTIPLE] = self.multiple
        table[:, PENALTY] = self.penalty
        return table


def l1_loss(spread: Array) -> Loss:
    return Loss(HUBER, floor=np.maximum(L1_SMOOTHING * spread, SMALLEST_DISTANCE))


def row_losses(kind: int, distances: Array, cutoff: Array) -> Array:
    """ρ(d) for (V, N) distances and (V,) cutoffs c."""
    if kind == SQUARED:
        return distances**2 / 2
    clipped = np.minimum(distances, cutoff[:, None])
    if kind == HUBER:
        return clipped * (distances - clipped / 2)
    # Tukey's c²/6·(1 − (1 − u)³) with u = (d/c)², multiplied out so that small d keep their digits.
    u = (clipped / cutoff[:, None]) ** 2
    return clipped**2 / 6 * (3 - u * (3 - u))


def robust_weights(kind: int, distances: Array, cutoff: Array) -> Array:
    """ρ′(d)/d of Huber's or Tukey's loss, for (V, N) distances and (V,) cutoffs."""
    scaled = distances / cutoff[:, None]
    if kind == HUBER:
        return 1 / np.maximum(scaled, 1)
    return (1 - np.minimum(scaled, 1) ** 2) ** 2


def median_distance(residuals: Array, weights: Array) -> Array:
    """Median length of each voxel's (N, D) residuals, over the rows with weight."""
    ordered = np.sort(np.where(weights > 0, norms(residuals), np.inf), axis=1)
    count = np.count_nonzero(weights, axis=1)
    voxels = np.arange(len(ordered))
    return (ordered[voxels, (count - 1) // 2] + ordered[voxels, count // 2]) / 2
