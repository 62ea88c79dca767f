"""Whether a stack was merged with a wildcard, which sorts its images otherwise than the table.

Such a stack may as well have been made row by row. That is believed only if the images show it,
because a wrong order can hide the very effect that would give it away.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from voxstat.arrays import Array
from voxstat.doubts.tables import StackOrder
from voxstat.errors import listing
from voxstat.messages import Log
from voxstat.models.data import Sample
from voxstat.study.cohort import Cohort

_MOST_VOXELS = 2000
_MOST_VALUES = 1_000_000  # of all images together
_RANDOM_ORDERS = 500


def doubt_stack_order(design: Array, cohort: Cohort, log: Log) -> None:
    """`design` is the (N, P) matrix of the rows in use."""
    for number, stored in enumerate(cohort.stored):
        images = stored.images
        if not images.stack_ids or not images.places or not design.size:
            continue
        ids = images.stack_ids
        basis = _in_places(_basis(design), images.places, len(ids))
        orders = [order for order in wildcard_orders(ids) if _changes(basis, order)]
        if not orders:
            continue
        voxels = min(_MOST_VOXELS, _MOST_VALUES // cohort.values_per_voxel + 1)
        sample = cohort.spread_sample(voxels)
        values = _standardised(sample.predictor if number and sample.predictor else sample)
        values = _in_places(values, images.places, len(ids))
        stack = images.files[0].path
        if confirms_the_table(basis, values, ids, orders):
            log.note(
                f"A wildcard sorts these IDs otherwise than the table, but the images of {stack} "
                "clearly fit the table's order, in which they are read."
            )
        else:
            likeliest = max(orders, key=lambda order: _merit(basis[order], values))
            log.doubt(StackOrder(_evidence(stack, ids, likeliest)))


def _evidence(stack: Path, ids: list[str], order: Array) -> str:
    first = next(place for place, row in enumerate(order) if ids[row] != ids[place])
    return (
        f"If {stack.name} was merged with a wildcard, its images are not in the order of the table, but "
        f"in the order {listing((ids[row] for row in order), 4)}. Image {first + 1} would then be "
        f"{ids[order[first]]}, and not {ids[first]}. The images do not rule that out."
    )


def wildcard_orders(ids: list[str]) -> list[Array]:
    """For each way in which a shell may sort files with these IDs, the row of each image.

    The C locale compares bytes, and others skip punctuation and case. What follows the ID in the
    file's name decides whether sub-1 comes before sub-10 or after sub-19.
    """
    in_locale = [re.sub(r"[\W_]", "", one.casefold()) for one in ids]
    keys = [(ids, "."), (ids, "_"), (in_locale, ""), (in_locale, "a")]
    orders = [np.argsort([one + end for one in names], kind="stable") for names, end in keys]
    return list(np.unique(orders, axis=0))


def confirms_the_table(basis: Array, values: Array, ids: list[str], orders: list[Array]) -> bool:
    """Whether the table's order explains the images better than these orders, and than chance.

    `basis` is (N, P) orthonormal columns of the design, and `values` is (N, V).
    """
    to_beat = _merit(basis, values)
    rivals = itertools.chain(orders, _random_orders(ids))
    return all(_merit(basis[rival], values) < to_beat for rival in rivals)


def _merit(basis: Array, values: Array) -> float:
    """The squares of the explained shares, so that a focal effect counts."""
    return float(np.sum(np.sum((basis.T @ values) ** 2, axis=0) ** 2))


def _random_orders(ids: list[str]) -> Iterator[Array]:
    """Like a wildcard, these keep each person's visits together."""
    person = np.unique(ids, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_ORDERS):
        yield np.argsort(rng.permutation(person.max() + 1)[person], kind="stable")


def _basis(design: Array) -> Array:
    return np.linalg.qr(design - design.mean(0))[0]


def _changes(basis: Array, order: Array) -> bool:
    return not np.allclose(basis[order], basis)


def _in_places(values: Array, places: list[int], rows: int) -> Array:
    """With zeros for the rows that were dropped."""
    padded = np.zeros((rows, values.shape[1]))
    padded[places] = values
    return padded


def _standardised(sample: Sample) -> Array:
    """(N, V) values, each column with a mean of 0 and a length of 1."""
    present = sample.present[..., None]
    means = np.sum(sample.points * present, 1, keepdims=True) / present.sum(1, keepdims=True)
    centred = np.hstack(list((sample.points - means) * present))
    lengths = np.linalg.norm(centred, axis=0)
    return centred[:, lengths > 0] / lengths[lengths > 0]
