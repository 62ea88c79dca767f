"""ℓ2 means and paths within the K-component mixtures, by gradient descent (sections 7.3, 7.4).

The thesis projects weights and covariances back after each step. Here they are a softmax and a
Cholesky factor, so no step can leave the manifold, and L-BFGS chooses the steps.
"""

from collections.abc import Callable

import numpy as np

from voxstat.arrays import Array
from voxstat.errors import InputError
from voxstat.mixtures.mixture import Mixture, checked, in_canonical_order, inner, overlaps

# A Mixture also carries gradients: one array for each of its three parts.
Objective = Callable[[Mixture], tuple[float, Mixture]]


def inner_gradient(first: Mixture, second: Mixture) -> Mixture:
    """The gradient of ⟨first, second⟩ with respect to `first` (eq. 7.11 to 7.13)."""
    inverses = np.linalg.inv(
        first.covariances[..., :, None, :, :] + second.covariances[..., None, :, :, :]
    )
    gaps = first.means[..., :, None, :] - second.means[..., None, :, :]
    pulls = (inverses @ gaps[..., None])[..., 0]
    terms = overlaps(first, second) * second.weights[..., None, :]
    weighted = terms * first.weights[..., None]
    curvature = pulls[..., :, None] * pulls[..., None, :] - inverses
    return Mixture(
        terms.sum(-1),
        -np.einsum("...kl,...kld->...kd", weighted, pulls),
        np.einsum("...kl,...klde->...kde", weighted, curvature) / 2,
    )


def _combined(*terms: tuple[float, Mixture]) -> Mixture:
    parts = ("weights", "means", "covariances")
    return Mixture(*(sum(scale * getattr(term, part) for scale, term in terms) for part in parts))


def misfit(mixture: Mixture, target: Mixture) -> tuple[float, Mixture]:
    """‖mixture − target‖² and its gradient, less the constant ‖target‖², which would cost L²."""
    value = inner(mixture, mixture) - 2 * inner(mixture, target)
    gradient = _combined(
        (2, inner_gradient(mixture, mixture)), (-2, inner_gradient(mixture, target))
    )
    return float(value.sum()), gradient


def path_energy(between: Mixture, start: Mixture, end: Mixture) -> tuple[float, Mixture]:
    """Eq. 7.19 for (T, K) mixtures between two ends, and its gradient."""
    whole = _stacked(start[None], between, end[None])
    value = misfit(whole[1:], whole[:-1])[0] + inner(whole[:-1], whole[:-1]).sum()
    towards = (misfit(between, side)[1] for side in (whole[:-2], whole[2:]))
    return value, _combined(*((1, gradient) for gradient in towards))


def _stacked(*mixtures: Mixture) -> Mixture:
    parts = ("weights", "means", "covariances")
    return Mixture(*(np.concatenate([getattr(one, part) for one in mixtures]) for part in parts))


def _minimise(objective: Objective, start: Mixture) -> Mixture:
    from scipy.optimize import minimize
    from scipy.special import softmax

    # Parameters are relative to the starting factors, which makes them free of units.
    roots, size = np.linalg.cholesky(start.covariances), float(inner(start, start).sum())
    logits, dim = np.log(np.maximum(start.weights, 1e-12)), start.means.shape[-1]

    def unpack(flat: Array) -> tuple[Mixture, Array, Array]:
        """The mixture, its factors, and the slopes of the triangles' entries."""
        table = flat.reshape(*start.weights.shape, -1)
        entries = table[..., 1 + dim :].reshape(roots.shape)
        # An exponential diagonal keeps every factor invertible.
        diagonal = np.exp(entries * np.eye(dim)) * np.eye(dim)
        factors = roots @ (diagonal + np.tril(entries, -1))
        means = start.means + (roots @ table[..., 1 : 1 + dim, None])[..., 0]
        mixture = Mixture(softmax(logits + table[..., 0], axis=-1), means, factors @ factors.mT)
        return mixture, factors, diagonal + np.tri(dim, k=-1)

    def evaluate(flat: Array) -> tuple[float, Array]:
        mixture, factors, slopes = unpack(flat)
        value, gradient = objective(mixture)
        by_weight = mixture.weights * gradient.weights
        parts = [
            (by_weight - mixture.weights * by_weight.sum(-1, keepdims=True))[..., None],
            (roots.mT @ gradient.means[..., None])[..., 0],
            (2 * roots.mT @ gradient.covariances @ factors * slopes).reshape(*by_weight.shape, -1),
        ]
        return value / size, np.concatenate(parts, axis=-1).ravel() / size

    zero = np.zeros(start.weights.size * (1 + dim + dim**2))
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 2000}
    return unpack(minimize(evaluate, zero, jac=True, method="L-BFGS-B", options=options).x)[0]


def closest_in_l2(target: Mixture, start: Mixture) -> Mixture:
    """The local minimum of eq. 7.10 that lies downhill from `start`."""
    return _minimise(lambda mixture: misfit(mixture, target), start)


def path(start: Mixture, end: Mixture, steps: int = 10) -> Mixture:
    """(steps + 2, K) mixtures along the shortest ℓ2 path that keeps K components."""
    from scipy.optimize import linear_sum_assignment

    if start.weights.ndim != 1 or start.means.shape != end.means.shape or steps < 1:
        raise InputError("A path needs two single mixtures of equal K, and at least one step.")
    start, end = (in_canonical_order(checked(one)[None])[0] for one in (start, end))
    # The straight line that starts the descent joins each component to its nearest partner.
    cost = np.diag(overlaps(start, start))[:, None] + np.diag(overlaps(end, end))
    end = end[linear_sum_assignment(cost - 2 * overlaps(start, end))[1]]
    times = np.linspace(0, 1, steps + 2)[1:-1]
    line = _stacked(*(_combined((1 - t, start), (t, end))[None] for t in times))
    between = _minimise(lambda middle: path_energy(middle, start, end), line)
    return _stacked(start[None], between, end[None])
