"""The sums of all 256 flips of a batch, by one fast Walsh–Hadamard transform.

Flip b gives row i the sign dᵢ·H[b, codeᵢ]. So the rows are first added into 256 buckets by their
codes, and the sums of all flips are H times the buckets. That is 8 + N/256 additions for each
flip, where a matrix product takes N multiplications.

With many rows, reading the scores is the cost. They are therefore kept as 16-bit integers with a
scale for each voxel, which moves a z score by about 0.00003. That would split the exact ties that
counts and other scalars can have, so scalars, and studies too small to gain, keep 32-bit floats.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.compiled import aligned_zeros, inlined, kernel
from voxstat.inference.shuffles import HADAMARD_ORDER

LANES = 32  # voxels that are transformed together; their buckets fill the first cache
_BUCKETS = HADAMARD_ORDER * LANES
_LARGEST_INTEGER = np.iinfo(np.int16).max
_FEWEST_ROWS_FOR_INTEGERS = 64


@dataclass(frozen=True, eq=False)
class Batch:
    """B flips of one batch, for n rows of scores and q tested columns."""

    columns: Array  # (q, n) float32, with the batch's own signs d
    codes: Array  # (n,)
    rows: Array  # (B,) of H
    mixing: Array  # (B, q, q) float32, which makes each flip's columns orthonormal again


def packed(scores: Array, may_round: bool = True) -> dict[str, Array]:
    """(v, n, D) scores as (groups, D, n, LANES) numbers, and their (v,) scales."""
    voxels, rows, dim = scores.shape
    scales = np.empty(voxels, np.float32)
    rounds = may_round and rows >= _FEWEST_ROWS_FOR_INTEGERS
    out = np.zeros((-(-voxels // LANES), dim, rows, LANES), np.int16 if rounds else np.float32)
    _pack(np.ascontiguousarray(scores.mT), rounds, scales, out)
    return {"packed scores": out, "scales": scales}


def explained(summary: Mapping[str, Array], batch: Batch, signed: bool) -> Array:
    """(B, v) float32 values of ‖Q_FᵀR‖², with the sign of Q_FᵀR if `signed`."""
    scales = summary["scales"]
    out = np.empty((len(batch.rows), len(scales)), dtype=np.float32)
    # Always read-only, as they are in a checkpoint, so that the kernel is compiled once.
    scores, scales = summary["packed scores"].view(), scales.view()
    scores.flags.writeable = scales.flags.writeable = False
    _explain(scores, scales, batch.columns, batch.codes, batch.rows, batch.mixing, signed, out)
    return out


def packed_own(own_nuisance: Array) -> dict[str, Array]:
    """The (v, n, m) orthonormal nuisance columns U that some voxels have to themselves."""
    return {f"own {key}": array for key, array in packed(own_nuisance, may_round=False).items()}


def allow_for_own(values: Array, summary: Mapping[str, Array], batch: Batch) -> None:
    """Correct the (B, v) values of one tested column, at the voxels with columns of their own.

    The scores are orthogonal to U, so U only shortens Q_F, to a squared length of 1 − ‖Q_FᵀU‖².
    """
    own = {key: summary[f"own {key}"] for key in ("packed scores", "scales")}
    _lengthen(values, np.array(summary["partial"]), explained(own, batch, signed=False))


@kernel
def _lengthen(values: Array, voxels: Array, overlaps: Array) -> None:
    for flip in range(len(values)):
        for at in range(len(voxels)):
            left = np.float32(1) - overlaps[flip, at]
            values[flip, voxels[at]] /= max(left, np.float32(1e-5))


@kernel
def _pack(scores: Array, rounds: bool, scales: Array, out: Array) -> None:
    for v in range(len(scores)):
        largest = 0.0
        for value in scores[v].ravel():
            largest = max(largest, abs(value))
        scales[v] = largest / _LARGEST_INTEGER
        factor = 1 / np.float64(scales[v]) if scales[v] else 0.0
        group, lane = divmod(v, LANES)
        for axis in range(scores.shape[1]):
            for row in range(scores.shape[2]):
                value = scores[v, axis, row] * factor
                out[group, axis, row, lane] = np.rint(value) if rounds else value


# The loops over lanes take their length from an array. One of a short, constant length would be
# unrolled before it could be vectorised, and run ten times slower.


@inlined
def _butterflies(buckets: Array, rows: int, lanes: int) -> None:
    """Two steps of the transform at once, between buckets that lie a constant `rows` apart."""
    stride = rows * LANES
    for start in range(0, _BUCKETS, 4 * stride):
        for offset in range(rows * lanes):
            first = np.uint64(start + offset)
            second = first + np.uint64(stride)
            third = first + np.uint64(2 * stride)
            fourth = first + np.uint64(3 * stride)
            low_sum, low_gap = buckets[first] + buckets[second], buckets[first] - buckets[second]
            high_sum, high_gap = buckets[third] + buckets[fourth], buckets[third] - buckets[fourth]
            buckets[first] = low_sum + high_sum
            buckets[second] = low_gap + high_gap
            buckets[third] = low_sum - high_sum
            buckets[fourth] = low_gap - high_gap


@kernel
def _transform(scores: Array, column: Array, codes: Array, buckets: Array) -> None:
    """The sums of one coordinate's (n, LANES) scores under all flips, LANES for each row of H."""
    lanes = scores.shape[1]
    for at in range(_BUCKETS):
        buckets[at] = 0
    for row in range(len(codes)):
        weight = column[row]
        if weight != 0:
            target = np.uint64(codes[row] * LANES)
            for lane in range(np.uint64(lanes)):
                buckets[target + lane] += weight * np.float32(scores[row, lane])
    _butterflies(buckets, 1, lanes)
    _butterflies(buckets, 4, lanes)
    _butterflies(buckets, 16, lanes)
    _butterflies(buckets, 64, lanes)


@kernel
def _explain(
    scores: Array,
    scales: Array,
    columns: Array,
    codes: Array,
    rows: Array,
    mixing: Array,
    signed: bool,
    out: Array,
) -> None:
    count = len(columns)
    sums = aligned_zeros(count * _BUCKETS, np.float32).reshape(count, _BUCKETS)
    squares = aligned_zeros(_BUCKETS, np.float32)
    mixed = np.empty(LANES, np.float32)
    for group in range(len(scores)):
        for at in range(_BUCKETS):
            squares[at] = 0
        for axis in range(scores.shape[1]):
            for column in range(count):
                _transform(scores[group, axis], columns[column], codes, sums[column])
            if count > 1:
                _add_mixed_squares(sums, rows, mixing, mixed, squares)
                continue
            # One column's mixing is a factor, which can wait.
            own = sums[0]
            for at in range(_BUCKETS):
                squares[at] += own[at] * (abs(own[at]) if signed else own[at])
        first = np.uint64(group * LANES)
        own_scales = scales[group * LANES : (group + 1) * LANES]
        for flip in range(len(rows)):
            factor = mixing[flip, 0, 0] ** 2 if count == 1 else np.float32(1)
            source = np.uint64(rows[flip] * LANES)
            for lane in range(np.uint64(len(own_scales))):
                scale = own_scales[lane]
                out[flip, first + lane] = squares[source + lane] * factor * scale * scale


@kernel
def _add_mixed_squares(
    sums: Array, rows: Array, mixing: Array, mixed: Array, squares: Array
) -> None:
    for flip in range(len(rows)):
        start = np.uint64(rows[flip] * LANES)
        for turned in range(len(sums)):
            mixed[:] = 0
            for column in range(len(sums)):
                weight = mixing[flip, turned, column]
                for lane in range(np.uint64(len(mixed))):
                    mixed[lane] += weight * sums[column, start + lane]
            for lane in range(np.uint64(len(mixed))):
                squares[start + lane] += mixed[lane] * mixed[lane]
