"""The noise level of sampled curves, estimated with no model of the curves."""

import numpy as np
from scipy.special import ndtri

from memkern._checks import Array

USUAL_NOISE = 0.02
"""The noise of a thousand shots. It is assumed where the curves are too short to show theirs."""

_STENCIL = 7  # samples; their difference cancels any quintic, and so any well-sampled curve
_ENOUGH_DIFFERENCES = 20_000  # they give the noise to one per cent


def robust_std(values: Array, quantile: float = 0.5) -> float:
    """The standard deviation of Gaussian values with mean zero, undisturbed by outliers.

    It is a `quantile` of the absolute values, divided by the same quantile for a standard normal
    variable. A fraction ``1 − quantile`` of the values may be arbitrarily large. NaN is ignored,
    and with no values at all the result is zero.

    >>> round(robust_std(np.array([-0.6745, 0.1, 1000.0, np.nan])), 3)
    1.0
    """
    magnitudes = np.abs(values[~np.isnan(values)])
    if magnitudes.size == 0:
        return 0.0
    return float(np.quantile(magnitudes, quantile) / ndtri((1 + quantile) / 2))


def noise_level(times: Array, values: Array) -> float:
    """The standard deviation of white noise on smooth curves, from differences of neighbours.

    Each seven consecutive samples give the divided difference ``Σ_i c_i y_i``, with
    ``c_i ∝ 1 / Π_{j ≠ i} (t_i − t_j)`` and ``Σ c_i² = 1``. It is zero for a polynomial of degree
    five, and has the standard deviation of the noise. The result is the :func:`robust_std` of
    these differences. It is tiny for exact data, and too large for a curve that has fewer than
    about five samples to a cycle.

    Parameters
    ----------
    times : (N,) array
        In rising order, evenly spaced or not. Stencils that contain a repeated time are skipped.
    values : (..., N) array
        One or more curves with the same noise level. NaN marks a gap.

    Returns
    -------
    float
        The noise level, or :data:`USUAL_NOISE` if no curve has seven samples.

    Examples
    --------
    >>> times = np.linspace(0, 10, 2000)
    >>> noise = np.random.default_rng(0).normal(scale=0.03, size=2000)
    >>> round(noise_level(times, np.cos(times) + noise), 2)
    0.03
    """
    curves = values.reshape(-1, len(times))
    # List the measured samples curve after curve, so that a stencil steps over the gaps.
    curve_index, time_index = np.nonzero(~np.isnan(curves))
    stride = 1 + len(time_index) // _ENOUGH_DIFFERENCES
    first_samples = np.arange(0, len(time_index) - _STENCIL + 1, stride)
    stencils = first_samples[:, None] + np.arange(_STENCIL)

    within_one_curve = curve_index[stencils[:, 0]] == curve_index[stencils[:, -1]]
    distinct_times = np.all(np.diff(times[time_index[stencils]]) > 0, axis=1)
    stencils = stencils[within_one_curve & distinct_times]
    if len(stencils) == 0:
        return USUAL_NOISE

    nodes = times[time_index[stencils]]
    nodes = nodes / np.ptp(nodes, axis=1, keepdims=True)  # so that no unit of time overflows
    separations = nodes[:, :, None] - nodes[:, None, :] + np.eye(_STENCIL)
    coefficients = 1 / separations.prod(axis=2)
    coefficients /= np.linalg.norm(coefficients, axis=1, keepdims=True)
    samples = curves[curve_index[stencils], time_index[stencils]]
    return robust_std(np.sum(coefficients * samples, axis=1))
