"""Many samples made few, with nearly the same sum of squares for any model worth fitting.

A hundred thousand times say no more about a smooth curve than its values at a few hundred, each
known precisely, and a thousand trajectories no more about a linear map than d² combinations of
them. What is left over is noise, which adds the same to every model's misfit.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from memkern._checks import Array
from memkern.learn.normal import gram_matrices
from memkern.learn.thresholds import EXACT

MOST_TIMES = 600
"""Up to this many times are fitted as they are."""

MANY = 8
"""Trajectories for each independent one, past which their combinations are nearly uncorrelated."""

_NODES = 6  # in a panel: enough for most of a cycle, and few enough for a quintic to be tame
_FIRST_PANELS = 24  # they give about as many nodes as an ordinary experiment has times
_LEAST_PANEL = 4 * _NODES  # samples; fewer do not show their own noise
_MOST_OVERLAP = 0.2  # correlation between two nodes, which is neglected; it costs 4% in variance
_FALSE_ALARMS = 1e-4  # the chance that white noise is taken for an oscillation
_RIDGE = 1e-12  # relative; it gives what was never measured a tiny weight, not a singular matrix


@dataclass(frozen=True, eq=False)
class WeightedSamples:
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


class _Panel(NamedTuple):
    """S series over a stretch of N times, replaced by `values` and `weights` (S, n) at n `nodes`.

    `residuals` (S, N) are the weighted parts of the samples that those values leave out.
    """

    nodes: Array
    values: Array
    weights: Array
    residuals: Array


def over_times(samples: WeightedSamples) -> WeightedSamples:
    """A long record at fewer times, where it is sampled more densely than it changes.

    The times are cut into panels, and the samples in each are replaced by a few values of the
    polynomial that fits them. If that drops a weak oscillation, the panels are halved. A record
    that would not shrink by half is returned as it is.

    The `samples` are K trajectories of C components at N times. The sum of squares that the
    polynomials leave out is added to their `rest`, so that a smooth model keeps its χ².
    """
    times = samples.times
    trajectories, length, components = samples.values.shape
    if length <= MOST_TIMES:
        return samples
    values = samples.values.mT.reshape(-1, length)
    weights = samples.weights.mT.reshape(-1, length)

    def by_trajectory(series: Array) -> Array:
        """Rearrange K·C `series` of n values each as (K, n, C)."""
        return series.reshape(trajectories, components, -1).mT.copy()

    panel_count = _FIRST_PANELS
    while panel_count * _LEAST_PANEL < length:
        # The first and the last sample stay, and with them the start and the window.
        borders = [0, *np.linspace(1, length - 1, panel_count + 1, dtype=int), length]
        panels = []
        for start, stop in pairwise(borders):
            panels += _split(times, values, weights, start, stop)
        # Each field of the panels is joined along the axis of time.
        joined = _Panel(*map(np.hstack, zip(*panels, strict=True)))
        if 2 * len(joined.nodes) > length:
            break
        if not _has_oscillation(times, joined.residuals):
            rest = samples.rest + np.sum(by_trajectory(joined.residuals) ** 2, axis=(0, 1))
            node_values = by_trajectory(joined.values)
            node_weights = by_trajectory(joined.weights)
            return WeightedSamples(joined.nodes, node_values, node_weights, samples.counts, rest)
        panel_count *= 2
    return samples


def _split(times: Array, values: Array, weights: Array, start: int, stop: int) -> list[_Panel]:
    """Panels for the samples `start` to `stop` of the series `values` (S, N) with their `weights`.

    That is one panel if a polynomial will do, or else those of each half, down to the samples.
    """
    part = (times[start:stop], values[:, start:stop], weights[:, start:stop])
    if stop - start < _LEAST_PANEL:
        return [_Panel(*part, np.zeros((len(values), stop - start)))]
    panel = _polynomial_panel(*part)
    if panel is not None:
        return [panel]
    middle = (start + stop) // 2
    first_half = _split(times, values, weights, start, middle)
    return first_half + _split(times, values, weights, middle, stop)


def _polynomial_panel(times: Array, values: Array, weights: Array) -> _Panel | None:
    """The polynomials that fit the series `values` (S, N), sampled at the Gauss–Legendre nodes.

    Gauss's rule integrates the product of any two such polynomials exactly. So the values at its
    nodes are independent, and their squares sum as those of the samples do. The result is None if
    gaps or uneven `weights` (S, N) spoil that, or if the polynomials leave more than noise.
    """
    counts = np.count_nonzero(weights, axis=1)
    measured = counts > 0
    if np.any(measured & (counts < _LEAST_PANEL)):
        return None
    middle = (times[0] + times[-1]) / 2
    half_width = np.ptp(times) / 2 * len(times) / (len(times) - 1)  # half a step beyond each end
    nodes, _ = leggauss(_NODES)
    legendre = legvander((times - middle) / half_width, _NODES + 1)
    # Column j is the polynomial that is 1 at node j and 0 at the others.
    lagrange = legendre[:, :_NODES] @ np.linalg.inv(legvander(nodes, _NODES - 1))

    squares = weights**2
    # These are the normal matrices of each series for its values at the nodes. Their diagonal gives
    # the weights of those values, and the rest their overlaps, which must be small.
    grams = gram_matrices(lagrange, squares)
    grams[~measured] = np.eye(_NODES)
    node_weights = np.sqrt(grams.diagonal(axis1=1, axis2=2))
    most_overlaps = _MOST_OVERLAP * np.einsum("si,sj->sij", node_weights, node_weights)
    if np.any(np.abs(np.triu(grams, 1)) > most_overlaps):
        return None
    node_values = np.linalg.solve(grams, ((squares * values) @ lagrange)[..., None])[..., 0]
    residuals = weights * (values - node_values @ lagrange.T)

    # The next two Legendre polynomials must find only noise: χ² within four standard deviations.
    higher = legendre[:, _NODES:]
    gains = ((weights * residuals)[measured] @ higher) ** 2 / (squares[measured] @ higher**2)
    variances = np.sum(residuals**2, axis=1) / np.maximum(counts - _NODES, 1)
    variances += counts * (EXACT / 10) ** 2  # a gain below round-off does not count
    if np.sum(gains.T / variances[measured]) > gains.size + 4 * np.sqrt(2 * gains.size):
        return None
    return _Panel(
        middle + half_width * nodes, node_values, node_weights * measured[:, None], residuals
    )


def _has_oscillation(times: Array, residuals: Array) -> bool:
    """Whether the `residuals` (S, N) hold an oscillation, perhaps too weak to show in one panel.

    The periodogram of each of the S series, over the N `times`, is searched for a peak that white
    noise would reach only with the probability `_FALSE_ALARMS`, and that is above round-off.
    """
    length = len(times)
    # Uneven times would scramble its phase, so the residuals are summed in even bins.
    bins = np.rint((times - times[0]) / np.ptp(times) * (length - 1)).astype(int)
    binned = [np.bincount(bins, series, length) for series in residuals]
    powers = np.abs(np.fft.rfft(binned)) ** 2
    # Each power of white noise is exponentially distributed.
    limits = powers.mean(axis=1) * np.log(powers.size / _FALSE_ALARMS) + (length * EXACT) ** 2
    return bool(np.any(powers.max(axis=1) > limits))


def over_trajectories(basis: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """K trajectories as r combinations, for models that lie in the span of a `basis`.

    With weights that all trajectories share, nothing is lost. Otherwise the combinations are a
    little correlated, and that is neglected.

    Parameters
    ----------
    basis : (K, r) array
        Orthonormal columns.
    values, weights : (K, ...) arrays

    Returns
    -------
    combinations, combination_weights : (r, ...) arrays
        The weighted least-squares coefficients of the values in the basis, and their weights.
    residuals : (K, ...) array
        The weighted part of the values that lies outside the span.
    """
    count, rank = basis.shape
    if np.all(weights == weights[0]):
        combinations = np.tensordot(basis.T, values, axes=1)
        combination_weights = weights[:rank]
    else:
        # Each measured value m has a least-squares problem of its own, with the covariance (basisᵀ
        # W basis)⁻¹ for its squared weights W.
        shape = (rank, *values.shape[1:])
        squares = weights.reshape(count, -1).T ** 2
        ridge = _RIDGE * squares.max() * np.eye(rank)
        covariances = np.linalg.inv(gram_matrices(basis, squares) + ridge)
        projections = (squares * values.reshape(count, -1).T) @ basis
        combinations = np.einsum("mij,mj->im", covariances, projections).reshape(shape)
        variances = np.einsum("mii->im", covariances).reshape(shape)
        combination_weights = weights.any(axis=0) / np.sqrt(variances)
    residuals = weights * (values - np.tensordot(basis, combinations, axes=1))
    return combinations, combination_weights, residuals
