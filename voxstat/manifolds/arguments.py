"""Checks of what users pass to the array API. Each error names the argument at fault."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from voxstat.arrays import Array
from voxstat.declarations import Integer
from voxstat.errors import InputError


def real_array(values: ArrayLike, name: str) -> Array:
    """The values in double precision."""
    try:
        # NumPy would drop an imaginary part.
        if not np.iscomplexobj(values):
            return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a rectangular array of real numbers.")


def require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; remove those entries first.")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    return int(Integer(least).parse(value, name))


def checked_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """The weights of a mean over the last axis, broadcast to `shape`. None makes them equal."""
    array = real_array(1.0 if weights is None else weights, "weights")
    require_finite(array, "weights")
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"weights must have the shape {shape}, not {array.shape}.") from None
    if np.any(array < 0) or np.any(array.sum(-1) == 0):
        raise InputError("weights must be non-negative and not all zero.")
    return array


def common_batch(**arrays: Array) -> tuple[int, ...]:
    """The shape that all axes but the last broadcast to."""
    batches = {name: array.shape[:-1] for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        found = " and ".join(f"{name} {batch}" for name, batch in batches.items())
        raise InputError(f"The leading axes of {found} do not broadcast together.") from None
