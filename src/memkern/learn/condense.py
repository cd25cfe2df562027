"""Many samples made few, with nearly the same sum of squares for any model worth fitting.

A hundred thousand times say no more about a smooth curve than its values at a few hundred, each
known precisely, and a thousand trajectories no more about a linear map than d² combinations of
them. What is left over is noise, which adds the same to every model's misfit.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from memkern._checks import Array
from memkern.learn.thresholds import EXACT

MOST_TIMES = 600
"""Up to this many times are fitted as they are."""

MANY = 8
"""Trajectories for each independent one, past which their combinations are nearly uncorrelated."""

_NODES = 6  # in a panel: enough for most of a cycle, and few enough for a quintic to be tame
_FIRST_PANELS = 24  # they give about as many nodes as an ordinary experiment has times
_LEAST_PANEL = 4 * _NODES  # samples; fewer do not show their own noise
_MOST_OVERLAP = 0.2  # correlation between two nodes, which is neglected; it costs 4% in variance


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted `values` (K, N, C) at N `times`. A weight of zero marks a gap.

    Attributes
    ----------
    counts : (C,) array
        How many measured values they stand for.
    rest : (C,) array
        The part of the sum of squares that they leave out.
    """

    times: Array
    values: Array
    weights: Array
    counts: Array
    rest: Array


def _panel(times: Array, values: Array, weights: Array) -> tuple[Array, Array, Array, Array] | None:
    """Series (S, N) replaced by the polynomials that fit them, sampled at Gauss's nodes.

    Returns the nodes, the values and weights there, and the weighted residuals; or None if the
    polynomials miss something. Gauss's rule integrates the product of any two of them exactly, so
    the values at its nodes are independent, and their squares sum as those of the samples do.
    """
    half = np.ptp(times) / 2 * len(times) / (len(times) - 1)
    middle, nodes = (times[0] + times[-1]) / 2, leggauss(_NODES)[0]
    legendre = legvander((times - middle) / half, _NODES + 1)
    cardinal = legendre[:, :_NODES] @ np.linalg.inv(legvander(nodes, _NODES - 1))
    squares, counts = weights**2, np.count_nonzero(weights, axis=1)
    products = (cardinal[:, :, None] * cardinal[:, None, :]).reshape(len(times), -1)
    grams = (squares @ products).reshape(-1, _NODES, _NODES)
    grams[counts == 0] = np.eye(_NODES)
    sizes = np.sqrt(grams.diagonal(axis1=1, axis2=2))
    overlaps = grams / (sizes[:, :, None] * sizes[:, None, :] + 1e-300) - np.eye(_NODES)
    if np.abs(overlaps).max() > _MOST_OVERLAP or np.any((counts > 0) & (counts < _LEAST_PANEL)):
        return None  # gaps, or weights that change quickly
    fitted = np.linalg.solve(grams, ((squares * values) @ cardinal)[..., None])[..., 0]
    left = weights * (values - fitted @ cardinal.T)
    # The next two Legendre polynomials must find only noise: χ² within four standard deviations.
    higher = legendre[:, _NODES:]
    gains = ((weights * left) @ higher) ** 2 / (squares @ higher**2 + 1e-300)
    variances = np.sum(left**2, axis=1) / np.maximum(counts - _NODES, 1)
    variances += counts * (EXACT / 10) ** 2  # so that exact data stay exact
    freedom = 2 * np.count_nonzero(counts)
    if np.sum(gains / (variances[:, None] + 1e-300)) > freedom + 4 * np.sqrt(2 * freedom):
        return None
    return middle + half * nodes, fitted, sizes * (counts > 0)[:, None], left


def _panels(times: Array, values: Array, weights: Array) -> list[tuple[Array, Array, Array, Array]]:
    """One panel if that will do, or else those of each half, down to the samples themselves."""
    if len(times) < _LEAST_PANEL:
        return [(times, values, weights, np.zeros_like(values))]
    if whole := _panel(times, values, weights):
        return [whole]
    halves = slice(len(times) // 2), slice(len(times) // 2, None)
    return [one for h in halves for one in _panels(times[h], values[:, h], weights[:, h])]


def _has_line(times: Array, left: Array) -> bool:
    """Whether residuals (S, N) hold an oscillation, perhaps too weak to show in any one panel."""
    versions, length = [left], len(times)
    # Random times scramble the phase of a line, until they are sorted into even bins.
    bins = np.rint((times - times[0]) / np.ptp(times) * (length - 1)).astype(int)
    if not np.array_equal(bins, np.arange(length)):
        versions.append(np.array([np.bincount(bins, row, length) for row in left]))
    for series in versions:
        powers = np.abs(np.fft.rfft(series)) ** 2
        # Each power of white noise is exponentially distributed, and passes this once in 10,000.
        limits = powers.mean(axis=1) * np.log(1e4 * powers.size) + (length * EXACT) ** 2
        if np.any(powers.max(axis=1) > limits):
            return True
    return False


def over_times(samples: Samples) -> Samples:
    """A long record at fewer times, where it is sampled more densely than it changes."""
    times, (count, length, width) = samples.times, samples.values.shape
    if length <= MOST_TIMES:
        return samples
    values, weights = (one.mT.reshape(-1, length) for one in (samples.values, samples.weights))
    panels = _FIRST_PANELS
    while panels * _LEAST_PANEL < length:
        # The first and the last sample stay, and with them the start and the window.
        borders = [0, *np.linspace(1, length - 1, panels + 1).astype(int), length]
        found = [
            one
            for start, stop in pairwise(borders)
            for one in _panels(times[start:stop], values[:, start:stop], weights[:, start:stop])
        ]
        nodes, *series, left = (np.hstack(part) for part in zip(*found, strict=True))
        if 2 * len(nodes) > length:
            break
        if not _has_line(times, left):
            fitted, sizes = (one.reshape(count, width, -1).mT.copy() for one in series)
            rest = np.sum(left.reshape(count, width, -1) ** 2, axis=(0, 2))
            return Samples(nodes, fitted, sizes, samples.counts, samples.rest + rest)
        panels *= 2
    return samples


def over_trajectories(basis: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Trajectories (K, ...) as r combinations, for models in the span of the columns of `basis`.

    `basis` (K, r) is orthonormal. Returns the values and the weights (r, ...) of the combinations,
    and the weighted residuals (K, ...) outside that span. With weights that all trajectories share
    nothing is lost. Otherwise the combinations are a little correlated, and that is neglected.
    """
    rank, shape = basis.shape[1], (basis.shape[1], *values.shape[1:])
    flat, squares = values.reshape(len(values), -1), weights.reshape(len(values), -1) ** 2
    if np.all(squares == squares[0]):
        inside, sizes = basis.T @ flat, weights[:rank]
    else:
        products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
        grams = (squares.T @ products).reshape(-1, rank, rank)
        # What no trajectory measured gets a weight of next to nothing, and not a singular matrix.
        inverses = np.linalg.inv(grams + 1e-12 * squares.max() * np.eye(rank))
        inside = (inverses @ ((squares * flat).T @ basis)[..., None])[..., 0].T
        sizes = (squares.any(axis=0) / np.sqrt(inverses.diagonal(axis1=1, axis2=2).T)).reshape(
            shape
        )
    return inside.reshape(shape), sizes, weights * (values - (basis @ inside).reshape(values.shape))
