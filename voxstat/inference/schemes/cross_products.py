"""‖AᵀPB‖² at every voxel for many permutations P: the inner loop of a test of two images.

A and B differ by voxel, so this is no single matrix product. Instead each lane of a vector
register takes a voxel, and AᵀPB is summed in small squares that stay in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from voxstat.arrays import Array
from voxstat.compiled import kernel

LANES = 8  # voxels in one vector register
SIDE = 3  # 3×3 accumulators and their operands fill the sixteen registers of AVX2
_ALIGNMENT = 4  # bytes; an array is aligned for one float32, not for a vector of them


def in_lanes(values: Array) -> Array:
    """(v, n, D) values as float32 (v/LANES, D/SIDE, n, SIDE, LANES), padded with zeros."""
    voxels, rows, dim = values.shape
    padded = np.pad(values, [(0, -voxels % LANES), (0, 0), (0, -dim % SIDE)])
    squares = padded.reshape(-1, LANES, rows, padded.shape[2] // SIDE, SIDE)
    return np.ascontiguousarray(squares.transpose(0, 3, 2, 4, 1), dtype=np.float32)


def squared_cross_products(first: Array, second: Array, orders: Array, voxels: int) -> Array:
    """(B, v) float32 ‖firstᵀ·second[order]‖², for (B, n) orders and two results of `in_lanes`."""
    out = np.zeros((len(orders), len(first) * LANES), dtype=np.float32)
    # `_add_square` reads raw memory and knows nothing of strides.
    _add_squares(
        np.array(first, dtype=np.float32, order="C"),
        np.array(second, dtype=np.float32, order="C"),
        np.ascontiguousarray(orders),
        out,
    )
    return np.ascontiguousarray(out[:, :voxels])


@intrinsic
def _add_square(typing_context: Any, first: Any, second: Any, order: Any, out: Any) -> Any:
    """out[:LANES] += Σ_ab (Σ_i first[i, a]·second[order[i], b])², for (n, SIDE, LANES) squares.

    Written in LLVM's IR because its vectoriser cannot keep the nine sums in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)
        first_array, second_array, order_array, out_array = (
            context.make_array(array_type)(context, builder, value)
            for array_type, value in zip(signature.args, arguments, strict=True)
        )
        first_vectors = builder.bitcast(first_array.data, vector.as_pointer())
        second_vectors = builder.bitcast(second_array.data, vector.as_pointer())
        out_vector = builder.bitcast(out_array.data, vector.as_pointer())

        def load_row(vectors: Any, row: Any) -> list[Any]:
            start = builder.mul(row, row.type(SIDE))
            indices = [builder.add(start, row.type(k)) for k in range(SIDE)]
            return [builder.load(builder.gep(vectors, [i]), align=_ALIGNMENT) for i in indices]

        def add_product(address: Any, a: Any, b: Any) -> None:
            # "contract" lets the two operations fuse into one.
            product = builder.fmul(a, b, flags=["contract"])
            before = builder.load(address, align=_ALIGNMENT)
            after = builder.fadd(before, product, flags=["contract"])
            builder.store(after, address, align=_ALIGNMENT)

        sums = [cgutils.alloca_once_value(builder, vector([0.0] * LANES)) for _ in range(SIDE**2)]
        with cgutils.for_range(builder, order_array.nitems) as loop:
            shuffled_row = builder.load(builder.gep(order_array.data, [loop.index]))
            a = load_row(first_vectors, loop.index)
            b = load_row(second_vectors, shuffled_row)
            for index, address in enumerate(sums):
                add_product(address, a[index // SIDE], b[index % SIDE])
        for address in sums:
            total = builder.load(address)
            add_product(out_vector, total, total)
        return context.get_dummy_value()

    return types.void(first, second, order, out), generate


@kernel
def _add_squares(first: Array, second: Array, orders: Array, out: Array) -> None:
    for group in range(len(first)):
        for a in range(first.shape[1]):
            for b in range(second.shape[1]):
                left = first[group, a]
                right = second[group, b]
                for shuffle in range(len(orders)):
                    _add_square(left, right, orders[shuffle], out[shuffle, group * LANES :])
