"""Gaussian mixtures against quadrature, finite differences and the thesis' phantoms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal, wishart

from simulations import mixture_phantoms
from voxstat import InputError
from voxstat.mixtures import Mixture, descent, distance, em, mean, normalized_distance, path, reduce
from voxstat.mixtures.reduction import METHODS

PARTS = ("weights", "means", "covariances")
FIBRES = np.array([np.diag([1.7, 0.3, 0.3]), np.diag([0.3, 1.7, 0.3])]) * 1e-3


def some(rng, *shape, dim=2, centred=False):
    roots = rng.normal(0, 0.4, (*shape, dim, dim))
    return Mixture(
        rng.dirichlet(np.full(shape[-1], 4.0), shape[:-1]),
        rng.normal(0, 1.0 - centred, (*shape, dim)),
        roots @ roots.mT + 0.4 * np.eye(dim),
    )


def lattice(dim):
    """Points and their cell volume. For Gaussians this rule converges exponentially."""
    axis = np.arange(-11, 11, 0.4)
    return np.array(list(itertools.product(axis, repeat=dim))), 0.4**dim


def gaussians(mixture, points):
    pairs = zip(mixture.means, mixture.covariances, strict=True)
    return np.array([multivariate_normal(*pair).pdf(points) for pair in pairs])


def density(mixture, points):
    return mixture.weights @ gaussians(mixture, points)


def assert_same(first, second, tolerance=1e-12):
    for part in PARTS:
        np.testing.assert_allclose(getattr(first, part), getattr(second, part), atol=tolerance)


@pytest.mark.parametrize(("dim", "centred"), [(1, False), (2, False), (3, False), (3, True)])
def test_distances_match_quadrature(rng, dim, centred):
    first, second = (some(rng, count, dim=dim, centred=centred) for count in (2, 3))
    points, cell = lattice(dim)
    f, g = density(first, points), density(second, points)
    assert distance(first, second) == pytest.approx(np.sqrt(np.sum((f - g) ** 2) * cell))
    f, g = f / np.linalg.norm(f), g / np.linalg.norm(g)
    assert normalized_distance(first, second) == pytest.approx(np.sum((f - g) ** 2))
    assert normalized_distance(first, second, geodesic=True) == pytest.approx(np.arccos(f @ g))


def test_e_steps_match_quadrature(rng):
    target, model, last = some(rng, 4), some(rng, 2), rng.dirichlet([1, 1], 4)
    points, cell = lattice(2)
    f, g = gaussians(target, points), gaussians(model, points)
    arguments = (target[None], model[None], last[None])
    expected = softmax(np.log(model.weights) + f @ np.log(g).T * cell, axis=1)
    np.testing.assert_allclose(em.by_cross_entropy(*arguments)[0], expected, atol=1e-8)

    squared = np.sum((f[:, None] - g) ** 2, axis=-1) * cell
    widths = np.sqrt(target.weights @ (last * squared) / (target.weights @ last))
    expected = softmax(np.log(model.weights / widths) - squared / (2 * widths**2), axis=1)
    np.testing.assert_allclose(em.by_l2_distance(*arguments)[0], expected, atol=1e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("objective", ["mean", "path"])
def test_gradients_match_finite_differences(rng, dim, objective):
    first, second = some(rng, 2, dim=dim), some(rng, 2, dim=dim)
    at = some(rng, 3, dim=dim) if objective == "mean" else some(rng, 3, 2, dim=dim)

    def evaluate(mixture):
        if objective == "mean":
            return descent.misfit(mixture, first)
        return descent.path_energy(mixture, first, second)

    gradient = evaluate(at)[1]
    for part in PARTS * 3:
        values = getattr(at, part)
        step = 1e-6 * rng.standard_normal(values.shape)
        step = step + step.mT if part == "covariances" else step
        ahead, behind = (evaluate(replace(at, **{part: values + s}))[0] for s in (step, -step))
        expected = np.sum(getattr(gradient, part) * step)
        assert (ahead - behind) / 2 == pytest.approx(expected, rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("method", [None, "cross-entropy", "propagator", "propagator-soft"])
def test_one_component_has_the_moments_of_the_whole(rng, method):
    """Lemma 7.2."""
    mixtures, shares = some(rng, 3, 2), np.array([0.5, 0.2, 0.3])
    points, _ = lattice(2)
    whole = shares @ [density(mixtures[row], points) for row in range(3)]
    expected = Mixture(
        [1.0], [np.average(points, 0, whole)], [np.cov(points.T, aweights=whole, bias=True)]
    )
    assert_same(mean(mixtures, 7 * shares, 1, method), expected, 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("centred", [False, True])
def test_order_of_components_does_not_matter(rng, method, centred):
    mixtures = some(rng, 4, 3, dim=3, centred=centred)
    # Ties within and between the mixtures, and a sum that rounds differently in each order.
    mixtures = replace(mixtures, weights=np.array([[0.1, 0.2, 0.7]] * 3 + [[1 / 3] * 3]))
    expected = mean(mixtures, components=2, method=method)
    for _ in range(3):
        order = rng.permuted(np.tile(np.arange(3), (4, 1)), axis=1)
        shuffled = mixtures[rng.permutation(4)[:, None], order]
        assert_same(mean(shuffled, components=2, method=method), expected)


@pytest.mark.parametrize("method", METHODS)
def test_separate_groups_are_found(rng, method):
    truth = Mixture([0.7, 0.3], [[-6.0, 0], [6, 1]], [np.eye(2), np.diag([2.0, 0.5])])
    copies = truth[np.tile([0, 1], (20, 1))]
    jittered = replace(copies, means=copies.means + rng.normal(0, 0.02, copies.means.shape))
    assert_same(mean(jittered, method=method), truth, 0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_mixture_of_few_enough_components_is_unchanged(method):
    crossing = Mixture([0.6, 0.4, 0], np.zeros((3, 3)), FIBRES[[0, 1, 1]])
    assert_same(reduce(crossing, 2, method), crossing[:2])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_noisy_crossing_fibres_stay_apart_in_any_unit(rng, unit):
    draws = np.stack([wishart(20, fibre / 20).rvs(200, rng) for fibre in FIBRES], axis=1)
    found = mean(Mixture(np.tile([0.6, 0.4], (200, 1)), np.zeros((200, 2, 3)), unit * draws))
    np.testing.assert_allclose(found.weights, [0.6, 0.4], atol=0.01)
    np.testing.assert_allclose(found.covariances / unit, FIBRES, atol=1.5e-4)  # 4 standard errors


@pytest.mark.parametrize("centred", [False, True])
def test_the_mean_of_copies_is_the_mixture(rng, centred):
    mixture = some(rng, 3, centred=centred)
    assert distance(mean(mixture[np.tile(np.arange(3), (4, 1))]), mixture) < 1e-7


def test_components_that_do_not_overlap_join_their_neighbours():
    apart = Mixture([0.5, 0.3, 0.2], [[0], [1000], [1030]], np.ones((3, 1, 1)))
    np.testing.assert_allclose(np.sort(reduce(apart, 2).means[:, 0]), [0, 1012], atol=1e-3)


def test_many_at_once_equal_one_at_a_time(rng):
    mixtures = some(rng, 2, 3, 6)
    mixtures.means[0] = 0
    together = reduce(mixtures, 2)
    for index in np.ndindex(2, 3):
        assert_same(together[index], reduce(mixtures[index], 2))


@pytest.mark.parametrize(("dim", "count", "centred"), [(2, 2, False), (3, 2, True), (1, 1, True)])
def test_l2_mean_minimises_the_squared_distances(rng, dim, count, centred):
    mixtures = some(rng, 4, count, dim=dim, centred=centred)

    def cost(candidate):
        return np.sum(distance(candidate, mixtures) ** 2)

    best = mean(mixtures, method="l2")
    assert cost(best) < cost(mean(mixtures))
    for part in PARTS * 10:
        step = rng.normal(0, 1e-3, getattr(best, part).shape)
        step = step + step.mT if part == "covariances" else step
        assert cost(replace(best, **{part: getattr(best, part) + step})) > cost(best) - 1e-14


def test_path_between_reweighted_mixtures_is_the_straight_line(rng):
    start = replace(some(rng, 2), weights=np.array([9.0, 1]))
    end = replace(start, weights=np.array([2.0, 8]))[::-1]
    np.testing.assert_allclose(
        path(start, end, 6).weights[:, 0], np.linspace(0.9, 0.2, 8), atol=1e-6
    )


def test_path_has_even_steps_and_lengthens_towards_the_geodesic(rng):
    start, end = some(rng, 2), some(rng, 2)
    lengths = [distance(start, end)]
    for steps in (1, 7):
        found = path(start, end, steps)
        assert distance(found[0], start) < 1e-7 and distance(found[-1], end) < 1e-7
        chords = distance(found[1:], found[:-1])
        lengths.append(chords.sum())
    assert lengths == sorted(lengths)
    assert chords.std() < 0.02 * chords.mean()
    assert_same(path(start[::-1], end[::-1], 7), found)


def test_path_between_gaussians_has_the_known_length():
    # At one mean, ds = c·σ^(−3/2)·dσ with c² = 3/(8√π); symmetry keeps the mean still.
    found = path(Mixture([1], [[0]], [[[1]]]), Mixture([1], [[0]], [[[16]]]), 30)
    expected = np.sqrt(3 / (8 * np.sqrt(np.pi))) * 2 * (1 - 4**-0.5)
    assert distance(found[1:], found[:-1]).sum() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [1.5, -0.5]}, "non-negative"),
        ({"weights": [0, 0]}, "not all zero"),
        ({"weights": [np.nan, 1]}, "NaN"),
        ({"weights": [1.0]}, "needs shapes"),
        ({"covariances": [np.diag([-1.0, -1, 1])] * 2}, "positive definite"),
        ({"covariances": [np.tri(3) + np.eye(3)] * 2}, "symmetric"),
    ],
)
def test_what_is_not_a_density_is_refused(rng, change, message):
    good = some(rng, 2, dim=3)
    for use in (distance, normalized_distance, path, lambda _, bad: reduce(bad, 1)):
        with pytest.raises(InputError, match=message):
            use(good, replace(good, **change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "1 to 6"),
        ({"method": "l3"}, "Unknown method"),
        ({"weights": [1, 2]}, "shape"),
        ({"weights": [1, -2, 3]}, "non-negative"),
    ],
)
def test_bad_requests_are_refused(rng, options, message):
    with pytest.raises(InputError, match=message):
        mean(some(rng, 3, 2), **options)


@pytest.mark.parametrize("name", ["crossing", "curving"])
def test_phantom_peaks_are_within_the_thesis_error_and_beat_plain_averaging(name):
    methods = ("edge-preserving", "plain ℓ2 average")
    found = mixture_phantoms.errors(name, freedom=5, repeats=2, methods=methods)
    filtered, plain = (found[method].mean() for method in methods)
    assert filtered < 10 < plain
