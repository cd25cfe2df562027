"""Samples that break the continuity of a series.

A state moves continuously, so the way into a bad sample, or into a stretch of failed preparations,
is a jump. A *series* is one component of one trajectory, without its gaps.
"""

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from memkern._checks import Array
from memkern.data.noise import noise_level, robust_std
from memkern.data.trajectories import Trajectories
from memkern.learn.thresholds import EXACT

FAR = 4.5
"""A value this many standard deviations out is no noise: one Gaussian value in 150,000 is."""

HARMLESS = 0.02
"""A coordinate that is off by less than this is never called bad, however small the noise."""

_DOUBTFUL = 3.5  # standard deviations, from which a value next to an outlier is one too
_FALSE_ALARMS = 0.002  # the fraction of sound data sets in which noise may pass for an outlier
_LEAST_SAMPLES = 12  # a shorter series does not show what its noise is like
_SLOPE_WINDOW = 5  # steps; their median ignores the two jumps around a lone outlier
_ROUGHNESS_WINDOW = 21  # steps; they tell how rough a series is around one place
_ISOLATION = 3  # a jump is this many times the roughness: five standard deviations of the noise
_NOISE_QUANTILE = 0.8  # the median would be too low where half the counts are unanimous


def outlier_limit(count: int) -> float:
    """The number of standard deviations that none of `count` Gaussian values is likely to reach."""
    return max(FAR, float(-ndtri(_FALSE_ALARMS / (2 * count))))


def residual_noise(data: Trajectories, residuals: Array) -> Array:
    """The standard deviation (K, N, d²) of each residual, undisturbed by outliers.

    It is the stated error, raised by as much as the residuals of that series, or of all series
    together, exceed their errors. Without stated errors, it is their scatter.

    `residuals` (K, N, d²) are the `data` minus a fit, with NaN in the gaps. A series is one
    component of one trajectory. The scatter is estimated from a quantile of the absolute values.
    """
    if data.errors is None:
        errors = np.ones_like(residuals)
        least_factor = EXACT
    else:
        # An error estimated from shots that all agree is too small, so none may be far below
        # the median.
        errors = np.maximum(data.errors, np.median(data.errors[data.measured]) / 2)
        least_factor = 1.0
    ratios = residuals / errors
    overall_factor = max(robust_std(ratios, _NOISE_QUANTILE), least_factor)
    series_factors = np.apply_along_axis(robust_std, 1, ratios, _NOISE_QUANTILE)
    return errors * np.maximum(series_factors[:, None], overall_factor)


def find_jumps(times: Array, values: Array, least_jump: Array) -> Array:
    """A mask (N − 1,) of the steps in a series that neither its slope nor its noise explains.

    A step is compared with the median slope around it. It is a jump if the difference exceeds the
    noise, several times the local roughness, and a fixed size below which no fault matters.

    Parameters
    ----------
    times, values : (N,) arrays
        One series, without gaps.
    least_jump : (N,) array
        The size that a step must exceed, at each of its ends, to be more than noise.
    """
    intervals = np.diff(times)
    slopes = np.diff(values) / intervals
    local_slopes = ndimage.median_filter(slopes, _SLOPE_WINDOW, mode="mirror")
    unexplained = np.abs(slopes - local_slopes) * intervals
    # Over an unusually long interval, the curvature explains more, as the square of its length.
    local_intervals = ndimage.median_filter(intervals, _SLOPE_WINDOW, mode="mirror")
    unexplained /= np.maximum(intervals / local_intervals, 1) ** 2

    # Second differences measure the curvature and the noise together, wherever either is large.
    second_differences = np.abs(np.diff(slopes, prepend=slopes[0])) * intervals
    roughness = ndimage.median_filter(second_differences, _ROUGHNESS_WINDOW)
    thresholds = [least_jump[:-1], least_jump[1:], _ISOLATION * roughness]
    return np.asarray(unexplained > np.max(thresholds, axis=0, initial=HARMLESS))


def between_jumps(jumps: Array) -> Array:
    """A mask (N,) of the short stretches that the `jumps` (N − 1,) cut off from a series.

    A stretch between two jumps is at most a quarter of the series, so that the other samples still
    determine the curve. One jump is less sure, and cuts off at most an eighth at either end.

    >>> np.flatnonzero(between_jumps(np.isin(np.arange(19), [3, 6, 18])))
    array([ 4,  5,  6, 19])
    """
    length = len(jumps) + 1
    quarter = length // 4
    eighth = max(quarter // 2, 3)  # a short series can lose three samples
    mask = np.zeros(length, dtype=bool)
    borders = (np.flatnonzero(jumps) + 1).tolist()  # the first sample after each jump
    while borders:
        border = borders.pop(0)
        if borders and borders[0] - border <= quarter:
            mask[border : borders.pop(0)] = True
        elif border <= eighth:
            mask[:border] = True
        elif length - border <= eighth:
            mask[border:] = True
        else:
            # The second jump is hidden, as when the curve passes through the faulty value there.
            mask[border - eighth : border + eighth] = True
    return mask


def find_suspects(data: Trajectories) -> Array:
    """A mask (K, N, d²) of the values that may be bad samples, found without any model.

    A state moves continuously. So in each series, which is one component of one trajectory, the
    steps too large for the slope and the noise are found, and the short stretches that they cut off
    are marked. A series too short to show its noise is skipped.
    """
    measured = data.measured
    values = np.where(measured, data.coordinates, np.nan)
    noise = np.full(values.shape, noise_level(data.times, values.mT))
    if data.errors is not None:
        noise = np.maximum(noise, data.errors)
    # A step is the difference of two noisy values, so its noise is √2 times theirs.
    least_jump = outlier_limit(measured.sum()) * np.sqrt(2) * noise

    suspects = np.zeros_like(measured)
    for trajectory, component in np.argwhere(measured.sum(axis=1) >= _LEAST_SAMPLES):
        samples = measured[trajectory, :, component]
        series = (trajectory, samples, component)
        jumps = find_jumps(data.times[samples], values[series], least_jump[series])
        suspects[series] = between_jumps(jumps)
    return suspects


def flag_outliers(data: Trajectories, residuals: Array, suspects: Array | bool = False) -> Array:
    """A mask (K, N, d²) of the values that lie far from a fit, and not because it is a poor one.

    An outlier has a residual beyond :func:`outlier_limit`. A poor model leaves large residuals
    too, but smooth ones, so an outlier must also be next to a jump in the residuals. The doubtful
    values that adjoin it, directly or through other `suspects`, are flagged with it, and so are the
    doubtful suspects at the same times.

    Parameters
    ----------
    residuals : (K, N, d²) array
        Data minus fit, with NaN where nothing was measured.
    suspects : (K, N, d²) mask, optional
        The values that were left out of the fit.
    """
    measured = data.measured
    noise = residual_noise(data, np.where(suspects, np.nan, residuals))
    sizes = np.abs(residuals)
    far = sizes > np.maximum(outlier_limit(measured.sum()) * noise, HARMLESS)
    # A doubtful value is too large for typical noise, but no outlier on its own evidence.
    doubtful = sizes > _DOUBTFUL * noise
    connecting = doubtful | suspects

    outliers = np.zeros_like(measured)
    long_enough = measured.sum(axis=1) >= _LEAST_SAMPLES
    for trajectory, component in np.argwhere(far.any(axis=1) & long_enough):
        samples = measured[trajectory, :, component]
        series = (trajectory, samples, component)
        jumps = find_jumps(data.times[samples], residuals[series], FAR * noise[series])
        # Step n joins samples n and n + 1, so a jump marks both.
        next_to_jump = np.append(jumps, False) | np.append(False, jumps)
        certain = far[series] & next_to_jump
        outliers[series] = ndimage.binary_propagation(certain, mask=connecting[series])
    suspects_at_same_times = suspects & outliers.any(axis=(0, 2), keepdims=True)
    return (outliers | suspects_at_same_times) & doubtful


def worst_times(sizes: Array) -> Array:
    """A mask (K, N, C) of the doubtful residuals at the three times that have the largest.

    `sizes` (K, N, C) are absolute residuals in units of their noise, with zero in the gaps.

    A residual is doubtful if it exceeds `_DOUBTFUL` standard deviations. The axes are trajectories,
    times and components. A short record gives fewer than three times.
    """
    largest_by_time = sizes.max(axis=(0, 2))
    count = min(3, 2 * len(largest_by_time) // _LEAST_SAMPLES)  # at most one time in six
    times = np.argsort(-largest_by_time)[:count]
    mask = np.zeros(sizes.shape, dtype=bool)
    mask[:, times] = sizes[:, times] > _DOUBTFUL
    return mask
