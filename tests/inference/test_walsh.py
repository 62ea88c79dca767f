"""The transform against the matrix product, and the largest TFCE against the whole map."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from voxstat.inference import walsh
from voxstat.inference.adjacency import Lattice
from voxstat.inference.enhancement import Tfce
from voxstat.inference.shuffles import HadamardFlips
from voxstat.inference.sorting import LOW_HALF, sorted_keys


@pytest.mark.parametrize(("units", "requested"), [(5, 100), (10, 2000), (40, 700), (600, 700)])
@pytest.mark.parametrize(("columns", "dim", "signed"), [(1, 1, True), (1, 6, False), (3, 2, False)])
def test_the_transform_gives_each_flips_product(rng, units, requested, columns, dim, signed):
    unit_of_row = rng.permutation(np.arange(units + 7) % units)
    flips = HadamardFlips(unit_of_row, requested, seed=3)
    tested = rng.normal(size=(len(unit_of_row), columns))
    scores = rng.normal(size=(45, len(unit_of_row), dim)) * np.logspace(-6, 6, 45)[:, None, None]
    scores[0] = 0
    summary = walsh.packed(scores, may_round=not signed)  # as scalar images are not
    for start, stop in [(0, min(flips.count, 256)), (flips.count - 9, flips.count)]:
        signs, codes, rows = flips.batch(start, stop)
        mixing = rng.normal(size=(stop - start, columns, columns))
        signed_columns = np.float32(signs[unit_of_row] * tested.T).copy()
        batch = walsh.Batch(signed_columns, codes[unit_of_row], rows, np.float32(mixing))
        if signed:
            mixing = np.abs(mixing)
        sums = np.einsum(
            "bkq,bnq,vnd->bvkd", mixing, flips.apply(tested, start, stop), scores, optimize=True
        )
        expected = np.sum(sums * (np.abs(sums) if signed else sums), axis=(2, 3))
        sizes = np.abs(expected).max(0) + 1e-300
        assert_allclose(
            walsh.explained(summary, batch, signed) / sizes, expected / sizes, atol=2e-4
        )


@pytest.mark.parametrize(("power", "neighbours"), [(0.5, 6), (1, 26), (2, 6)])
def test_the_largest_tfce_is_that_of_the_map(rng, power, neighbours):
    coordinates = np.argwhere(rng.random((12, 11, 10)) < 0.8)[:, ::-1]
    enhancement = Tfce(Lattice(coordinates, neighbours), power)
    for z in np.float32([*rng.normal(size=(5, len(coordinates))), -np.ones(len(coordinates))]):
        for values in (z, z.round()):  # with ties
            expected = enhancement.enhance(values)[1][0].max(initial=0)
            assert enhancement.maxima(values) == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize("floor", [0, 0.5])
def test_voxels_are_sorted_as_by_numpy(rng, floor):
    sizes = np.float32(rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000))
    values = np.concatenate([sizes, np.float32(rng.normal(size=3000).round(1))])  # with ties
    places = np.arange(len(values), dtype=np.uint32)
    keys = sorted_keys(values, np.float32(floor), places, np.empty((2, len(values) + 1), np.uint64))
    falling = np.argsort(-values, kind="stable")
    assert np.array_equal(keys & LOW_HALF, falling[values[falling] > floor])
