"""p values from the tallies of the shuffles."""

import numpy as np

from voxstat.arrays import TINY, Array

# Shuffles that tie with the observed data in exact arithmetic must still count as ties.
TIE_TOLERANCE = 2e-5
_TAIL_FRACTIONS = (0.25, 0.2, 0.15, 0.1, 0.05)
_FEWEST_IN_TAIL = 25
# The 5% point of Anderson–Darling's A² for a fitted generalised Pareto of shape 0: Table 2 of
# Choulakian and Stephens (2001), as PALM quotes it.
_WORST_FIT = 0.974
_SMALLEST_P = 1e-30  # still above zero as a float32
_NEARLY_EXPONENTIAL = 1e-12  # stands in for a shape of 0, where the formula has only a limit


def tie_threshold(observed: Array) -> Array:
    return observed - TIE_TOLERANCE * (1 + np.abs(observed))


def family_wise(observed: Array, maxima: Array) -> Array:
    """The fraction of shuffles, the unshuffled data included, whose maximum is as large or more."""
    below = np.searchsorted(np.sort(maxima), tie_threshold(observed))
    return np.maximum(len(maxima) - below, 1) / len(maxima)


def false_discovery(p: Array) -> Array:
    """Benjamini–Hochberg adjusted p values."""
    from scipy.stats import false_discovery_control

    return false_discovery_control(p)


def pareto_tail(observed: Array, maxima: Array) -> Array | None:
    """`family_wise`, with a generalised Pareto tail (Winkler et al. 2016); None if none fits.

    The tail is fitted by moments to the shuffled maxima, shortened until Anderson and Darling's
    test accepts it. A tail with an end would give p = 0 beyond it, so p values smaller than the
    shuffles can resolve fall no faster than an exponential.
    """
    ordered = np.sort(maxima[1:])  # the first is that of the unshuffled data
    for fraction in _TAIL_FRACTIONS:
        count = int(fraction * len(ordered))
        if count < _FEWEST_IN_TAIL:
            break
        start = (ordered[-count] + ordered[-count - 1]) / 2
        excess = ordered[-count:] - start
        if excess.var() == 0:
            continue
        shape, scale = _fit_by_moments(excess)
        if _anderson_darling(excess, shape, scale) > _WORST_FIT:
            continue
        observed_excess = np.maximum(observed - start, 0)
        # A negative shape gives the tail an end. Follow it only to the second largest maximum.
        followed = np.minimum(observed_excess, excess[-2] if shape < 0 else np.inf)
        log_p = _log_survival(followed, shape, scale) - (observed_excess - followed) / scale
        tail = np.maximum(count / len(ordered) * np.exp(log_p), _SMALLEST_P)
        return np.where(observed > start, tail, family_wise(observed, maxima))
    return None


def _fit_by_moments(excess: Array) -> tuple[float, float]:
    """The shape ξ and scale σ, from mean = σ/(1 − ξ) and mean²/variance = 1 − 2ξ."""
    mean = excess.mean()
    moment_ratio = mean**2 / excess.var(ddof=1)
    return (1 - moment_ratio) / 2, mean * (moment_ratio + 1) / 2


def _anderson_darling(excess: Array, shape: float, scale: float) -> float:
    """A² = −n − mean of (2i − 1)·(log F(xᵢ) + log(1 − F(xₙ₊₁₋ᵢ))), for ascending excesses x."""
    count = len(excess)
    log_upper = _log_survival(excess, shape, scale)
    log_lower = np.log(np.maximum(-np.expm1(log_upper), TINY))
    odd_numbers = 2 * np.arange(count) + 1
    return float(-count - np.mean(odd_numbers * (log_lower + log_upper[::-1])))


def _log_survival(excess: Array, shape: float, scale: float) -> Array:
    """log (1 + ξx/σ)^(−1/ξ)."""
    shape = shape or _NEARLY_EXPONENTIAL
    return -np.log(np.maximum(1 + shape * excess / scale, TINY)) / shape
