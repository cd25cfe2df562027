"""Counts as residuals, whose squares sum to −2 times the logarithm of their likelihood."""

import numpy as np

from memkern._checks import Array

# Below an expected count of this size the logarithm is continued by a parabola. A fit may then
# pass through predictions beyond ±1, at a steep price, and a stray count costs a finite amount.
_LEAST_COUNT = 0.3
_LEAST_PROBABILITY = 0.005  # the same for few shots, where 0.3 of a count is no small probability


def _floor(shots: Array) -> Array:
    return np.minimum(_LEAST_COUNT, _LEAST_PROBABILITY * shots)


def signed_deviance(means: Array, counts: Array) -> tuple[Array, Array]:
    """The residuals of predicted `means` (M,) against `counts` (M, 2), and their slopes.

    For many shots a residual is the miss in standard errors. Unlike that, it stays right for few.
    """
    shots = counts.sum(axis=1, keepdims=True)
    pull = shots * np.array([0.5, -0.5])  # of the mean on each expected count
    expected, floor = shots / 2 + pull * means[:, None], _floor(shots)
    safe = np.maximum(expected, floor)
    below = expected - safe
    # Each outcome adds 2(μ − k + k ln(k/μ)) for an expected count μ and a found count k.
    excess = (safe - counts) / np.maximum(counts, 1)
    terms = np.where(counts > 0, 2 * counts * (excess - np.log1p(excess)), 2 * safe)
    slopes, curvatures = 2 * (1 - counts / safe), np.where(counts > 0, counts / safe**2, 1 / floor)
    terms += slopes * below + curvatures * below**2
    slopes += 2 * curvatures * below
    # An outcome that never came has its least term, one floor, at μ = 0. That is taken as zero.
    terms -= np.where(counts > 0, 0, floor)
    deviance, slope = terms.sum(axis=1).clip(0), (slopes * pull).sum(axis=1)
    size = np.sqrt(deviance)
    # Where the residual passes through zero, its slope is the root of the curvature.
    at_zero = np.sqrt((curvatures * pull**2).sum(axis=1))
    steepness = np.where(size > 1e-6, np.abs(slope) / (2 * np.maximum(size, 1e-6)), at_zero)
    return np.sign(slope) * size, steepness


def fisher_slopes(means: Array, shots: Array) -> Array:
    """One over the standard error that `shots` would have if the predicted `means` were true."""
    least = _floor(shots) / shots
    probability = np.clip((1 + means) / 2, least, 1 - least)
    return np.asarray(np.sqrt(shots / (4 * probability * (1 - probability))))
