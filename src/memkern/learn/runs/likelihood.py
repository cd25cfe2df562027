"""Counts as residuals, whose squares sum to −2 times the logarithm of their likelihood."""

import numpy as np

from memkern._checks import Array

# Below an expected count of this size the logarithm is continued by a parabola. A fit may then
# pass through predictions beyond ±1, at a steep cost, and a stray count costs a finite amount.
_LEAST_COUNT = 0.3
_LEAST_PROBABILITY = 0.005  # the same for few shots, where 0.3 of a count is no small probability
_LEAST_RESIDUAL = 1e-6  # the square of a smaller one is lost in the round-off of the deviance
_OUTCOMES = np.array([1, -1])  # the eigenvalues that the two columns of counts belong to


def _least_count(shots: Array) -> Array:
    """The expected count below which the likelihood of so many `shots` is extrapolated."""
    return np.minimum(_LEAST_COUNT, _LEAST_PROBABILITY * shots)


def _deviance_terms(expected: Array, counts: Array, least: Array) -> tuple[Array, Array, Array]:
    """Each outcome's term D in the deviance, its slope dD/dμ, and half its curvature.

    For an `expected` count μ and an observed count k, D = 2(μ − k + k ln(k/μ)). Below the `least`
    expected count it is continued by a parabola. All arrays are (M, 2), or broadcast to that.
    """
    clipped = np.maximum(expected, least)
    occurred = counts > 0
    relative_excess = (clipped - counts) / np.maximum(counts, 1)
    # For k = 0 the parabola has its minimum, which equals `least`, at μ = 0. That is subtracted.
    terms = np.where(
        occurred, 2 * counts * (relative_excess - np.log1p(relative_excess)), 2 * clipped - least
    )
    slopes = 2 * (1 - counts / clipped)
    half_curvatures = np.where(occurred, counts / clipped**2, 1 / least)

    shortfall = expected - clipped  # zero, unless the parabola applies
    slope_change = half_curvatures * shortfall
    terms += (slopes + slope_change) * shortfall
    return terms, slopes + 2 * slope_change, half_curvatures


def signed_deviance(means: Array, counts: Array) -> tuple[Array, Array]:
    """The deviance residuals ±√D of binomial counts, and their derivatives by the means.

    D is twice the log-likelihood by which the prediction falls short of a perfect one. For many
    shots the residual is the error of the prediction in standard errors. Unlike that ratio, it
    stays right for few shots, and for means near ±1.

    Parameters
    ----------
    means : (M,) array
        The predicted expectation values. Of n shots, n(1 ± mean)/2 should give the outcome ±1.
    counts : (M, 2) array
        How often the outcomes +1 and −1 occurred.
    """
    shots = counts.sum(axis=1, keepdims=True)
    half_shots = shots / 2
    count_by_mean = half_shots * _OUTCOMES  # the derivative of each expected count
    expected = half_shots + count_by_mean * means[:, None]
    terms, slopes, half_curvatures = _deviance_terms(expected, counts, least=_least_count(shots))

    magnitudes = np.sqrt(terms.sum(axis=1).clip(0))
    deviance_slopes = np.vecdot(slopes, count_by_mean)
    # d√D = dD/(2√D), which tends to the root of half the curvature where D passes through zero.
    residual_slopes = np.sqrt(np.vecdot(half_curvatures, count_by_mean**2))
    resolved = magnitudes > _LEAST_RESIDUAL
    np.divide(np.abs(deviance_slopes), 2 * magnitudes, out=residual_slopes, where=resolved)
    return np.sign(deviance_slopes) * magnitudes, residual_slopes


def fisher_slopes(means: Array, shots: Array) -> Array:
    """One over the standard error of a mean of so many `shots` (M,), if the `means` (M,) are true.

    That is √(n/(4p(1 − p))) for n shots and the probability p = (1 + mean)/2, kept from 0 and 1.
    """
    least_probability = _least_count(shots) / shots
    probability = np.clip((1 + means) / 2, least_probability, 1 - least_probability)
    return np.sqrt(shots / (4 * probability * (1 - probability)))
