"""Corrections over tests and over regions."""

import numpy as np
import pytest

from voxstat.inference.multiplicity import Regions, jointly_corrected, region_tests
from voxstat.inference.p_values import family_wise


def test_independent_tests_get_sidaks_correction_whatever_their_scales(rng):
    maxima = [rng.gumbel(size=20_000), 1e4 * rng.lognormal(size=20_000), rng.random(20_000)]
    observed = [np.quantile(null, [0.9, 0.98]) for null in maxima]
    for p in jointly_corrected(observed, maxima):
        np.testing.assert_allclose(p, 1 - np.array([0.9, 0.98]) ** 3, rtol=0.05)


def test_copies_of_a_test_cost_nothing(rng):
    null = rng.gumbel(size=500)
    p, _ = jointly_corrected([null[:50], 3 * null[:50] + 9], [null, 3 * null + 9])
    np.testing.assert_allclose(p, family_wise(null[:50], null))


def test_a_joint_p_is_never_smaller_even_with_fewer_shuffles(rng):
    maxima = [rng.gumbel(size=64), rng.gumbel(size=1000)]
    for null, p in zip(maxima, jointly_corrected(maxima, maxima), strict=True):
        assert np.all(p >= family_wise(null, null) - 0.01)


def test_small_and_large_regions_have_the_same_chance_of_a_finding(rng):
    regions = Regions(np.repeat([0, -1, 1], [2, 10, 200]))
    found = [
        region_tests(regions.means(rng.normal(size=(212, 100))).T).p_fwe <= 0.2 for _ in range(1000)
    ]
    assert np.mean(found, axis=0) == pytest.approx([0.105, 0.105], abs=0.025)
    assert np.any(found, axis=1).mean() == pytest.approx(0.2, abs=0.035)
