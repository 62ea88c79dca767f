"""The default test, against a plain statement of its steps and against known spreads."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from simulations import cohorts
from simulations.analysis import planned_tests
from simulations.cohorts import cross_section, longitudinal, noisier
from simulations.designs import TWICE, last_site
from voxstat.inference import tallies
from voxstat.inference.shuffles import HADAMARD_ORDER, HadamardFlips
from voxstat.manifolds import Euclidean
from voxstat.models.data import Sample

FULL = "age + sex + group"


def flat(values, present=None):
    present = np.ones(values.shape[:2]) if present is None else present
    return Sample(Euclidean(values.shape[-1]), values, present)


def plan(table, sample, right=FULL, test="group", **options):
    return next(planned_tests(table, sample, right, test, **options))


def statistics(test, sample, count):
    return test.explained(test.summarise(sample), test.shuffled(0, count, 16))


def residuals(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]


@pytest.mark.parametrize("term", ["group", "site"])
def test_the_statistic_is_that_of_the_four_steps(rng, term):
    table = cohorts.subjects(rng, 45, patients=0.3)
    values = rng.normal(size=(20, 45, 3)) * (1 + table["group"])[:, None]
    values[:5, table["site"] == "C"] *= 3
    sites = np.column_stack([table["site"] == "B", table["site"] == "C"]) + 0.0
    x, other = (table["group"][:, None], sites)[:: 1 if term == "group" else -1]
    z = np.column_stack([np.ones(45), table["age"], other])

    def leverage(columns):
        return np.diag(columns @ np.linalg.pinv(columns))

    w = np.ones((45, 1))
    for _ in range(3):
        squares = np.array([np.sum(residuals(w * y, w * z) ** 2, axis=1) for y in values])
        pooled = (squares / squares.mean(1, keepdims=True)).mean(0) / (1 - leverage(w * z))
        fitted = sm.OLS(np.log(pooled), np.hstack([z, x])).fit().fittedvalues
        w *= np.exp(-fitted / 2)[:, None]

    test = plan(table, flat(values), "age + site + group", term)
    np.testing.assert_allclose(test.row_weights, w[:, 0] / stats.gmean(w[:, 0]), rtol=1e-6)
    q = linalg.orth(residuals(w * x, w * z))

    def sandwich(r):
        terms = np.sum(q**2, axis=1) * np.sum(r**2, axis=1) / (1 - leverage(w * z))
        return (45 - z.shape[1]) / (q.shape[1] * r.shape[1]) * terms.sum()

    for y, found in zip(values, statistics(test, flat(values), 8).T, strict=True):
        r = linalg.orth(residuals(w * y, w * z))
        flipped = [residuals(signs[:, None] * q, w * z) for signs in test.shuffles.signs(0, 8)]
        plain = np.array([np.sum((linalg.orth(columns).T @ r) ** 2) for columns in flipped])
        divisors = np.maximum(sandwich(r) - (sandwich(q) - 1) * plain / 3, 1)
        overlaps = 1 - np.sum(np.square(flipped), axis=(1, 2)) / q.shape[1]
        expected = plain / divisors * (1 + overlaps * (1 - 1 / divisors))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_large_effect_does_not_pass_for_noise(rng):
    """Divided by its whole sandwich ratio, no effect of a normal variable passes 1/3."""
    table = cohorts.subjects(rng, 30)
    sample = flat(rng.normal(size=(500, 30, 1)))
    sample.points[:50, :, 0] += 20 * table["age"]
    assert np.median(statistics(plan(table, sample, "age", "age"), sample, 1)[0, :50]) > 0.8


@pytest.mark.parametrize("model", ["mmglm", "huber", "palmr", "kernel"])
def test_weights_undo_known_spreads(rng, model):
    def spread(table, noise):
        return noisier(last_site, 1.5)(table, TWICE(table, noise))

    table, sample = cross_section(rng, 60, 0.3, spread=spread)
    weights = plan(table, sample, model=model, strata="site").row_weights
    sd = (1 + table["group"]) * (1 + 0.5 * last_site(table))
    np.testing.assert_allclose(weights * sd / stats.gmean(sd), 1, atol=0.08)


def test_missing_rows_do_not_pass_for_quiet_ones(rng):
    table = cohorts.subjects(rng, 40)
    present = rng.random((300, 40)) > 0.3 * table["group"]
    weights = plan(table, flat(rng.normal(size=(300, 40, 3)), present + 0.0)).row_weights
    np.testing.assert_allclose(weights, 1, atol=0.05)


def test_a_row_that_the_nuisance_fits_exactly_does_no_harm(rng):
    table = cohorts.subjects(rng, 30, sites=(15, 14, 1))
    weights = plan(table, flat(rng.normal(size=(200, 30, 3))), f"site + {FULL}").row_weights
    np.testing.assert_allclose(weights, 1, atol=0.1)


@pytest.mark.parametrize("options", [{}, {"strata": "site"}, {"statistic": "pseudo-f"}], ids=str)
def test_the_reported_statistic_is_that_of_permuting(rng, options):
    table, sample = cohorts.with_gaps(lambda rng: cross_section(rng, 40, spread=TWICE), rng)
    flipped, permuted = (
        tallies.observe(test, [test.summarise(sample)], []).statistic
        for test in (plan(table, sample, shuffle=how, **options) for how in ("auto", "permute"))
    )
    np.testing.assert_allclose(flipped, permuted, rtol=1e-5)


def test_units_and_origins_change_nothing(rng):
    table = cohorts.subjects(rng, 30)
    values = rng.normal(size=(30, 30, 3)) * (1 + table["group"])[:, None]
    moved = table | {"age": 12 * table["age"] + 600}
    other = flat(1e-4 * values + 7)
    np.testing.assert_allclose(
        statistics(plan(moved, other), other, 8),
        statistics(plan(table, flat(values)), flat(values), 8),
        rtol=1e-3,
    )


@pytest.mark.parametrize(("patients", "scheme"), [(1, "score"), (3, "score"), (6, "weighted-flip")])
def test_a_handful_of_rows_are_permuted(rng, patients, scheme):
    table, sample = cross_section(rng, 30, patients / 30, side=2)
    test = plan(table, sample, "group")
    assert (test.scheme, bool(test.too_few_to_flip)) == (scheme, scheme == "score")


def test_sites_are_flipped_by_row_and_pairs_whole(rng):
    assert plan(*cross_section(rng, 30, side=2), strata="site").shuffles.units == 30
    assert plan(*cohorts.pairs(rng, 15), "after", "after", blocks="subject").shuffles.units == 15
    mixed = {"model": "mixed", "subject": "subject", "strata": "site"}
    test = plan(*longitudinal(rng, 30, side=2), "time * group", "time:group", **mixed)
    assert test.shuffles.units == 30 and test.null.strata


@pytest.mark.parametrize("units", [12, 40, 700])
def test_each_batch_of_flips_is_a_coset_of_one_group(units):
    flips = HadamardFlips(np.arange(units), requested=1000, seed=3)
    batches = flips.signs(0, 3 * HADAMARD_ORDER).reshape(3, HADAMARD_ORDER, units)
    group = {tuple(signs) for signs in batches[0]}
    assert np.all(batches[0, 0] == 1)
    assert {tuple(batches[0, 5] * signs) for signs in batches[0]} == group
    for batch in batches[1:]:
        assert {tuple(batch[0] * signs) for signs in batch} == group
    # Codes are spread evenly, so no two units share their signs while codes are left.
    shared = np.unique(batches[0], axis=1, return_counts=True)[1]
    assert shared.max() == -(-units // HADAMARD_ORDER)
    np.testing.assert_array_equal(
        replace(flips, requested=300).signs(250, 300), flips.signs(0, 300)[250:]
    )


@pytest.mark.parametrize("count", [20, 100, 300])
def test_a_part_batch_keeps_the_level(rng, count):
    """On symmetric values the rank of the unflipped sum is uniform."""
    ranks = []
    for seed in range(300):
        signs = HadamardFlips(np.arange(20), count, seed).signs(0, count)
        sums = signs @ (rng.standard_t(3, (20, 100)) * np.geomspace(1, 3, 20)[:, None])
        ranks.append(np.mean(sums >= sums[0], axis=0))
    for level in (0.05, 0.2):
        assert np.mean(np.array(ranks) <= level) == pytest.approx(level, rel=0.08)


def test_a_rare_level_or_a_curve_does_not_make_the_whole_test_permute(rng):
    table, sample = cross_section(rng, 42, side=2, sites=(30, 10, 2))
    assert plan(table, sample, "site", "site").scheme == "weighted-flip"
    assert plan(table, sample, "age", "age", model="local").scheme == "weighted-flip"


def test_a_few_small_sites_are_flipped_by_row(rng):
    table, sample = cross_section(rng, 36, side=2)
    assert plan(table | {"small": np.arange(36) // 6}, sample, strata="small").shuffles.units == 36


def test_the_weights_of_one_voxel_are_not_left_to_chance(rng):
    table = cohorts.subjects(rng, 40) | {"ten": np.resize([*"abcdefghij"], 40)}
    tests = [plan(table, flat(rng.normal(size=(1, 40, 1))), "ten + group") for _ in range(30)]
    assert np.median([np.log(test.row_weights).std() for test in tests]) < 0.1
