"""Whitening by Gram–Schmidt, which is many times faster than by principal components."""

import numpy as np

from voxstat.arrays import Array, whiten
from voxstat.compiled import summing_kernel

# Residuals count as well conditioned if their least variance is surely above this fraction of the
# total. `whiten` drops only far smaller components.
_LEAST_FRACTION = 1e-7


def whitened_whole(residuals: Array, floor: Array) -> Array:
    """(V, N, D) orthonormal columns that span what those of `whiten` do, in other axes."""
    out = np.array(residuals.mT, dtype=float, order="C").mT  # each column's rows lie together
    done = np.empty(len(residuals), dtype=bool)
    _whiten(out.mT, np.array(floor, dtype=float), done)
    if not done.all():
        out[~done] = whiten(residuals[~done], floor=floor[~done])
    return out


@summing_kernel
def _whiten(residuals: Array, floor: Array, done: Array) -> None:
    """Gram–Schmidt on (V, D, N) columns, in place. Tracking the inverse factor bounds the least
    variance, which is at least one over the sum of its squares."""
    _, dim, rows = residuals.shape
    inverse = np.empty((dim, dim))
    for v in range(len(residuals)):
        columns = residuals[v]
        total = 0.0
        for j in range(dim):
            for i in range(rows):
                total += columns[j, i] ** 2
        inverse_squares = 0.0
        for j in range(dim):
            for m in range(dim):
                inverse[j, m] = 1.0 if m == j else 0.0
            for k in range(j):
                overlap = 0.0
                for i in range(rows):
                    overlap += columns[j, i] * columns[k, i]
                for i in range(rows):
                    columns[j, i] -= overlap * columns[k, i]
                for m in range(k + 1):
                    inverse[j, m] -= overlap * inverse[k, m]
            squares = 0.0
            for i in range(rows):
                squares += columns[j, i] ** 2
            scale = 1 / np.sqrt(squares)
            for i in range(rows):
                columns[j, i] *= scale
            for m in range(j + 1):
                inverse[j, m] *= scale
                inverse_squares += inverse[j, m] ** 2
        # NaN, where a column vanished, fails this too.
        done[v] = 1 / inverse_squares > max(_LEAST_FRACTION * total, floor[v])
