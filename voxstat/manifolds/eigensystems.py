"""Packed 3×3 tensors split into their eigenvalues and the directions of their axes."""

import numpy as np

from voxstat.arrays import TINY, Array, norms, ratio, squared_norms, unit, weighted_mean
from voxstat.manifolds.tensors import TENSORS

KINDS_OF_CHANGE = ("size", "shape", "orientation")
_NO_CHANGE = 1e-10  # a shorter step, such as a slope that a penalty zeroed, is all rounding


def log_eigenvalues(packed: Array) -> Array:
    """(…, 3), the largest first."""
    values = np.sort(np.abs(TENSORS.eigh(packed)[0]), axis=-1)[..., ::-1]
    return np.log(np.maximum(values, TINY))


def orientations(packed: Array, present: Array) -> Array:
    """(V, N, 3) turns of (V, N, 6) tensors about each of the axes of their mean.

    These are the off-diagonal entries, in those axes, of each log tensor once it has been given
    the voxel's mean eigenvalues. Its own would let a change of shape pass for a turn.
    """
    logs, axes = _in_mean_axes(packed, present)
    first, second = [0, 0, 1], [1, 2, 2]
    return np.einsum("va,vnak,vnak->vnk", logs, axes[..., first], axes[..., second])


def tilts_in_degrees(packed: Array, present: Array) -> Array:
    """(V, N, 2) from the mean's principal axis to each tensor's, along the mean's other axes."""
    principal = _in_mean_axes(packed, present)[1][:, :, 0]
    along, across = principal[..., 0], principal[..., 1:]
    angles = np.copysign(np.arctan2(norms(across), np.abs(along)), along)
    return np.degrees(angles)[..., None] * unit(across)


def _in_mean_axes(packed: Array, present: Array) -> tuple[Array, Array]:
    """The (V, 3) mean log eigenvalues about 0, and each tensor's axes as rows, in the mean's."""
    values, axes = _sorted_eigh(packed)
    logs = weighted_mean(np.log(np.maximum(values, TINY)), present)
    logs -= logs.mean(1, keepdims=True)
    # The sum over rows and axes of log λ·e·eᵀ.
    all_axes = axes.reshape(len(axes), -1, 3)
    weights = (present[..., None] * logs[:, None]).reshape(len(axes), -1, 1)
    mean_axes = np.linalg.eigh(all_axes.mT @ (weights * all_axes))[1][..., ::-1]
    return logs, (all_axes @ mean_axes).reshape(axes.shape)


def _sorted_eigh(packed: Array) -> tuple[Array, Array]:
    values, axes = TENSORS.eigh(packed)
    order = np.argsort(-values, axis=-1)
    return np.take_along_axis(values, order, -1), np.take_along_axis(axes, order[..., None], -2)


def change_fractions(start: Array, ends: Array) -> Array:
    """(3, V) fractions of the mean squared distance from `start` to the (V, K, 6) `ends`.

    Size is the change of determinant, shape the rest of the change of the sorted eigenvalues, and
    orientation what no change of eigenvalues explains. A finite step keeps this stable at a round
    start, where any change is one of shape because there is no orientation to turn.
    Without a change, all three are 0.
    """
    gaps = log_eigenvalues(ends) - log_eigenvalues(start[:, None])
    total = squared_norms(TENSORS.coordinates(TENSORS.frames(start), ends)).mean(1)
    # Scaling moves the log eigenvalues along (1, 1, 1)/√3, so size is the part along that.
    size = (gaps.sum(-1) ** 2 / 3).mean(1)
    eigenvalues = squared_norms(gaps).mean(1)
    parts = np.maximum([size, eigenvalues - size, total - eigenvalues], 0)
    return ratio(parts, parts.sum(0)) * (total > _NO_CHANGE**2)
