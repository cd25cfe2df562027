"""Samples that break the continuity of a series, found with no model.

A state moves continuously, so the way into a bad sample, or into a run of failed preparations,
is a jump. The same search serves for data and for the residuals of a fit.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from memkern._checks import Array

FAR = 4.5
"""A value this many standard deviations out is no noise: one Gaussian value in 150,000 is."""

HARMLESS = 0.02
"""A coordinate that is off by less than this is never called bad, however small the noise."""

LEAST_SAMPLES = 12
"""A shorter series does not show what its noise is like."""

_NEIGHBOURS = 10  # on each side; they tell how rough a series is around a place
_ISOLATION = 2.5  # a jump is this many times the upper quartile of its neighbours
_LONE = 3.5  # and a lone value this many: four standard deviations of the noise just there
_LONGEST_RUN = 0.25  # of a series; the rest must be able to vouch for the curve
_AT_AN_END = 4  # one jump marks a stretch off less surely than two, so it counts as longer
_LARGE = 10_000  # values, from which a pilot fit takes seconds
_FALSE_ALARMS = 0.002  # the share of sound data sets that may have a value called lone


def lone_limit(count: int) -> float:
    """The standard deviations that none of `count` Gaussian values is likely to reach."""
    return max(FAR, float(-ndtri(_FALSE_ALARMS / (2 * count))))


def spread(values: Array, share: float = 0.8) -> float:
    """The standard deviation of Gaussian values about zero, undisturbed by a few wild ones.

    It is read off the quantile `share`. The median can be zero for counts near certainty.
    """
    sizes = np.abs(values[~np.isnan(values)])
    place = int(share * (len(sizes) - 1))
    return float(np.partition(sizes, place)[place] / ndtri((1 + share) / 2)) if len(sizes) else 0.0


def stands_out(sizes: Array, place: int, factor: float = _ISOLATION) -> bool:
    """Whether one of the sizes is far above those around it, as it is not in a rough stretch."""
    start = int(np.clip(place - _NEIGHBOURS, 0, max(len(sizes) - 2 * _NEIGHBOURS - 1, 0)))
    around = np.delete(sizes[start : start + 2 * _NEIGHBOURS + 1], place - start)
    return bool(sizes[place] > factor * np.quantile(around, 0.75))


def _running_median(values: Array) -> Array:
    """The median of each value and two neighbours on each side, mirrored at the ends."""
    return np.sort(sliding_window_view(np.pad(values, 2, mode="reflect"), 5))[:, 2]


def _jumps(times: Array, values: Array, errors: Array, limit: float, level: bool) -> list[int]:
    """Each i at which the series jumps by `limit` times its noise, from sample i − 1 to i."""
    steps, waits = np.diff(values), np.diff(times)
    # Each jump spoils two second differences, which in a short series is a large share. So the
    # noise is read off a low quantile, and raised for the scatter of that estimate.
    noise = np.maximum(errors, 1.15 * spread(np.diff(steps), 0.65) / np.sqrt(6))
    least = np.maximum(limit * np.hypot(noise[1:], noise[:-1]), HARMLESS)
    if level:
        # The means of three samples on each side show a shift that one step alone cannot.
        shifts = np.abs(np.convolve(steps, [1, 2, 3, 2, 1], "same")) / 3
        least = np.where(shifts > least / np.sqrt(3), np.maximum(least * 0.6, HARMLESS), least)
        sizes = np.abs(steps)
    else:
        # The local slope explains part of a step, and over a long wait the curvature explains more.
        sizes = np.abs(steps - waits * _running_median(steps / waits))
        sizes /= np.maximum(waits / _running_median(waits), 1) ** 2
    found = []
    for i in np.flatnonzero(sizes > least).tolist():
        # A fast decay takes several large steps in a row, each a part of the one before.
        gradual = i < 2 and 0.4 < steps[i + 1] / (steps[i] or np.inf) < 1
        if stands_out(sizes, i) and not gradual:
            found.append(i + 1)
    return found


def _stretches(jumps: list[int], length: int) -> list[tuple[int, int]]:
    """The start and stop of the short stretches that the jumps cut off, the shortest first."""
    borders, longest = [0, *jumps, length], int(_LONGEST_RUN * length)
    unpaired, found = {*borders}, []

    def extent(pair: tuple[int, int]) -> int:
        return (pair[1] - pair[0]) * (_AT_AN_END if pair[0] == 0 or pair[1] == length else 1)

    for start, stop in sorted(pairwise(borders), key=extent):
        if {start, stop} <= unpaired and stop - start <= longest:
            found.append((start, stop))
            unpaired -= {start, stop}
    # A run's other end is hidden if the curve passes through the faulty value just there.
    reach = longest // 2
    return found + [(max(i - reach, 0), i + reach) for i in jumps if i in unpaired]


def suspects(times: Array, values: Array, errors: Array | None, level: bool = False) -> Array:
    """A mask of what jumps cut off from the series `values` (K, N, C), which have NaN in the gaps.

    A lone value is suspect by itself. In a longer run, so are the other components. With
    `level`, the series have no slope of their own, and smaller jumps can be found.
    """
    mask = np.zeros(values.shape, dtype=bool)
    known = ~np.isnan(values)
    limit = lone_limit(max(int(known.sum()) // 4, 1))  # a false suspect costs only time
    if known.sum() > _LARGE:  # much time; and a step less its running median has heavier tails
        limit *= 1.3
    floors = np.zeros(values.shape[2])
    if len(values) > LEAST_SAMPLES:  # among many series, some look quiet by chance
        floors += [spread(np.diff(one, 2), 0.65) / np.sqrt(6) for one in np.moveaxis(values, 2, 0)]
    for k in range(len(values)):
        borders = set()  # of runs; one component may show the way in, and another the way out
        for c in np.flatnonzero(known[k].sum(axis=0) >= LEAST_SAMPLES):
            places = np.flatnonzero(known[k, :, c])
            stated = np.zeros(len(places)) if errors is None else errors[k, places, c]
            jumps = _jumps(
                times[places], values[k, places, c], np.maximum(stated, floors[c]), limit, level
            )
            lone = [start for start, stop in _stretches(jumps, len(places)) if stop == start + 1]
            mask[k, places[lone], c] = True
            borders |= {int(places[i]) for i in jumps if i not in lone and i - 1 not in lone}
        for start, stop in _stretches(sorted(borders), len(times)):
            mask[k, start:stop] = True
    return mask & known


def lone_values(residuals: Array, noise: Array) -> Array:
    """A mask of the residuals (K, N, C) that stand far above the noise and their neighbours."""
    sizes = np.abs(residuals) / noise
    far = (sizes > lone_limit(sizes.size)) & (np.abs(residuals) > HARMLESS)
    for k, c in np.argwhere(far.any(axis=1)):
        places = np.flatnonzero(~np.isnan(sizes[k, :, c]))
        series = sizes[k, places, c]
        for i in np.flatnonzero(far[k, places, c]).tolist():
            far[k, places[i], c] = len(places) >= LEAST_SAMPLES and stands_out(series, i, _LONE)
    return far


def runs_of(mask: Array) -> list[slice]:
    """The stretches in which a mask (N,) is true.

    >>> runs_of(np.array([True, True, False, True]))
    [slice(0, 2, None), slice(3, 4, None)]
    """
    borders = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(borders[::2], borders[1::2], strict=True)]
