"""Shuffles, statistics and p values, against other libraries and against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tfce
from scipy import ndimage, stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.multitest import multipletests

from simulations import cohorts
from simulations.analysis import analyse, cube, planned_tests
from simulations.cohorts import SCALARS, cross_section, longitudinal
from voxstat import InputError
from voxstat.inference import p_values, tallies
from voxstat.inference.adjacency import Lattice
from voxstat.inference.enhancement import TFCE_PRESETS, Tfce, lattice_enhancements
from voxstat.inference.shuffles import Permutations
from voxstat.manifolds import Euclidean
from voxstat.models.data import Sample

FULL = "age + sex + group"


def flat(values):
    """A sample of (voxels, rows, dim) numbers."""
    dim = values.shape[-1]
    return Sample(Euclidean(dim), values, np.ones(values.shape[:2]), origin=np.zeros(dim))


def plan(table, sample, right=FULL, test="group", **options):
    return next(planned_tests(table, sample, right, test, **options))


def observed(table, sample, *words, **options):
    """The reported statistic and z."""
    test = plan(table, sample, *words, **options)
    found = tallies.observe(test, [test.summarise(sample)], [])
    return found.statistic, found.z


def p_map(table, sample, right=FULL, test="group", kind="p", **options):
    return analyse(table, sample, right, test=test, **options)[""][kind]


def test_t_f_and_z_agree_with_statsmodels(rng):
    table, sample = cross_section(rng, space=SCALARS, side=2)
    right = f"{FULL} + site"
    (t, t_z), (f, f_z) = (
        observed(table, sample, right, term, shuffle="permute") for term in ("age", "site")
    )
    for voxel, y in enumerate(sample.points[..., 0]):
        fit = smf.ols(f"y ~ {right}", pd.DataFrame(table | {"y": y})).fit()
        joint = fit.f_test("site[T.B] = 0, site[T.C] = 0")
        expected = [fit.tvalues["age"], stats.norm.isf(fit.pvalues["age"] / 2), joint.fvalue]
        assert [t[voxel], abs(t_z[voxel]), f[voxel]] == pytest.approx(expected, rel=1e-3)
        assert f_z[voxel] == pytest.approx(stats.norm.isf(joint.pvalue), abs=1e-3)


@pytest.mark.parametrize("term", ["group", "site"])
def test_pillai_agrees_with_manova(rng, term):
    table, values = cohorts.subjects(rng, 30), rng.normal(size=(1, 30, 3))
    frame = pd.DataFrame(table | dict(zip("abc", values[0].T, strict=True)))
    manova = MANOVA.from_formula(f"a + b + c ~ {FULL} + site", frame).mv_test()
    expected = manova[term]["stat"].loc["Pillai's trace"]
    trace, z = observed(table, flat(values), f"{FULL} + site", term, shuffle="permute")
    assert trace[0] == pytest.approx(expected["Value"], rel=1e-4)
    assert z[0] == pytest.approx(stats.norm.isf(expected["Pr > F"]), abs=1e-3)


def test_a_voxel_is_unaffected_by_gaps_in_its_neighbours(rng):
    table, whole = cohorts.subjects(rng, 20), flat(rng.normal(size=(2, 20, 14)))
    gaps = replace(whole, present=np.array([np.ones(20), np.arange(20) % 3 > 0]))
    assert observed(table, gaps)[0][0] == pytest.approx(observed(table, whole)[0][0], rel=1e-5)


@pytest.mark.parametrize(("power", "neighbours"), [*TFCE_PRESETS.values(), (2, 6), (2 / 3, 26)])
def test_tfce_agrees_with_the_tfce_package(rng, power, neighbours):
    z = ndimage.gaussian_filter(rng.normal(0, 8, (9, 9, 9)), 1).astype(np.float32)
    z *= rng.random(z.shape) < 0.8
    inside = cube(9)[z.ravel("F") != 0]
    expected = tfce.tfce(z, connectivity=neighbours, E=power, H=2, two_sided=True)
    found = tallies.enhanced_maps(
        z[*inside.T], "two-sided", [Tfce(Lattice(inside, neighbours), power)]
    )
    np.testing.assert_allclose(found["tfce"], np.abs(expected[*inside.T]), rtol=1e-4, atol=1e-6)


def test_clusters_agree_with_scipy(rng):
    z = ndimage.gaussian_filter(rng.normal(0, 8, (9, 9, 9)), 1).astype(np.float32)
    labels = ndimage.label(z > 1.5, np.ones((3, 3, 3)))[0].ravel("F")
    found = tallies.enhanced_maps(z.ravel("F"), "greater", lattice_enhancements(cube(9), None, 1.5))
    for name, weights in {"extent": None, "mass": z.ravel("F")}.items():
        expected = np.bincount(labels, weights)[labels] * (labels > 0)
        np.testing.assert_allclose(found[name], expected, rtol=1e-5)


def test_fdr_agrees_with_statsmodels(rng):
    p = np.ceil(100 * rng.random(500) ** 3) / 100
    np.testing.assert_allclose(p_values.false_discovery(p), multipletests(p, method="fdr_bh")[1])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("kind", ["two-sample", "one-sample", "paired"])
def test_enumerated_p_values_are_exact_even_with_ties(rng, kind, alternative):
    values = rng.integers(-3, 6, (12, 10)) + 0.0
    table = {"group": np.arange(10) % 2.0, "pair": np.arange(10) // 2}
    after, before = values[:, 1::2], values[:, ::2]
    words, data, scheme = {
        "two-sample": ({"right": "group", "shuffle": "permute"}, (after, before), "independent"),
        "one-sample": ({"right": "1", "test": "1"}, (values,), "samples"),
        "paired": ({"right": "group", "blocks": "pair"}, (after - before,), "samples"),
    }[kind]
    fold = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]

    def statistic(first, second=None, axis=-1):
        return fold(first.sum(axis) - (0 if second is None else second.sum(axis)))

    expected = stats.permutation_test(
        data, statistic, permutation_type=scheme, alternative="greater", axis=-1, vectorized=True
    )
    found = p_map(
        table, flat(values[..., None]), solver="tangent", alternative=alternative, **words
    )
    np.testing.assert_allclose(found, expected.pvalue)


def test_cramer_p_value_is_that_of_the_energy_distance(rng):
    values, group = rng.normal(size=(9, 2)), np.arange(9) < 4
    distances = np.linalg.norm(values[:, None] - values, axis=-1)

    def energy(chosen):
        weights = np.where(np.isin(np.arange(9), chosen), 1 / 4, -1 / 5)
        return -weights @ distances @ weights

    energies = np.array([energy(chosen) for chosen in itertools.combinations(range(9), 4)])
    found = p_map({"group": group + 0.0}, flat(values[None]), "group", statistic="cramer")
    assert found[0] == pytest.approx(np.mean(energies >= energies[0]))


def test_enumeration_visits_each_arrangement_within_blocks_once():
    blocks, classes = np.array([1, 0, 1, 0, 1, 0, 1]), np.array([2, 0, 0, 1, 0, 0, 1])
    shuffles = Permutations(np.arange(7), 5000, 0, blocks, classes)
    orders = shuffles.orders(0, shuffles.count)
    every = {
        tuple(classes[list(order)])
        for order in itertools.permutations(range(7))
        if np.array_equal(blocks[list(order)], blocks)
    }
    assert sorted(map(tuple, classes[orders])) == sorted(every)
    assert orders[0].tolist() == list(range(7))


def test_random_shuffles_are_uniform_within_blocks_and_depend_on_their_number_alone():
    rows = np.arange(12)
    shuffles = Permutations(rows, 3000, 0, rows % 2, rows)
    orders = shuffles.orders(0, 3000)
    assert np.all(orders % 2 == rows % 2) and np.all(np.sort(orders) == rows)
    assert stats.chisquare(np.bincount(orders[:, 0] // 2)).pvalue > 0.001
    np.testing.assert_array_equal(replace(shuffles, requested=50).orders(20, 50), orders[20:50])


@pytest.mark.parametrize("options", [{"model": "mixed"}, {}, {"strata": "site"}], ids=str)
def test_visits_of_a_subject_are_flipped_together(rng, options):
    table, sample = longitudinal(rng, 12)
    shuffles = plan(table, sample, "time", "time", subject="subject", **options).shuffles
    signs = pd.DataFrame(shuffles.apply(np.ones((len(table["time"]), 1)), 0, 8)[..., 0].T)
    assert (signs.groupby(table["subject"]).nunique() == 1).all(axis=None)
    assert len(signs.T.drop_duplicates()) == 8


def test_blocks_give_the_paired_t(rng):
    table, values = cohorts.pairs(rng)[0], rng.normal(size=(1, 30, 1))
    frame = pd.DataFrame(table | {"y": values.ravel()})
    expected = smf.ols("y ~ motion + after + C(subject)", frame).fit().tvalues["after"]
    for how in ("score", "refit"):
        t = observed(table, flat(values), "motion + after", "after", blocks="subject", null=how)[0]
        assert t[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("model", ["mmglm", "huber", "palmr"])
def test_score_and_refit_p_values_agree(rng, model):
    table, sample = cross_section(rng, 40, noise="heavy", side=2)
    options = {"model": model, "statistic": "pillai", "shuffle": "permute", "permutations": 150}
    score, refit = (p_map(table, sample, null=how, **options) for how in ("score", "refit"))
    assert np.abs(score - refit).mean() < 0.05


def test_refitting_tests_a_dirichlet_mixture(rng):
    table, sample = cross_section(rng, side=1, acting=lambda table: [2 * table["age"]])
    options = {"model": "dirichlet", "iterations": 30, "null": "refit", "permutations": 10}
    assert p_map(table, sample, "age", "age", **options) == [0.1]


@pytest.mark.parametrize("law", [stats.gumbel_r(4, 0.3), stats.lognorm(0.5)], ids=["z", "tfce"])
def test_pareto_tail_recovers_small_p_values(rng, law):
    exact = np.array([0.5, 0.05, 0.01, 0.002])
    tails = [p_values.pareto_tail(law.isf(exact), law.rvs(1000, rng)) for _ in range(100)]
    fitted = np.array([tail for tail in tails if tail is not None])
    assert len(fitted) > 90 and np.all(np.diff(fitted) < 0)
    np.testing.assert_allclose(np.median(fitted, axis=0), exact, rtol=0.25)


def test_no_pareto_tail_is_fitted_to_few_or_tied_maxima(rng):
    for maxima in (rng.gumbel(size=60), rng.poisson(1, 1000) + 0.0):
        assert p_values.pareto_tail(np.array([9.0]), maxima) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shuffle": "permute"}, "not exchangeable"),
        ({"shuffle": "permute", "strata": "site", "test": "time"}, "not exchangeable"),
        ({"null": "refit"}, "only permutes rows"),
        ({"null": "refit", "model": "mixed-nonlinear", "time": "time"}, "not valid"),
        ({"null": "refit", "model": "kernel", "subject": None}, "not valid"),
        ({"null": "refit", "model": "dirichlet", "subject": None}, "for other terms"),
        ({"blocks": "time", "test": "time"}, "span several"),
        ({"strata": "group"}, "fully explained"),
        ({"right": "other + age", "test": "other", "solver": "tangent"}, "one row for each"),
        ({"statistic": "cramer"}, "cannot adjust"),
    ],
    ids=str,
)
def test_invalid_tests_are_refused(rng, options, message):
    table, sample = longitudinal(rng, 12)
    with pytest.raises(InputError, match=message):
        plan(table, sample, **{"right": "time + group", "subject": "subject"} | options)
