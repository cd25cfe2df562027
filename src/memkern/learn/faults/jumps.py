"""Samples that break the continuity of a series, found with no model.

A state moves continuously, so the way into a bad sample, or into a run of failed preparations,
is a jump. The same search serves for data and for the residuals of a fit.
"""

from itertools import pairwise

import numpy as np

from memkern._checks import Array

FAR = 4.5
"""A value this many standard deviations out is no noise: one Gaussian value in 150,000 is."""

HARMLESS = 0.02
"""A coordinate that is off by less than this is never called bad, however small the noise."""

LEAST_SAMPLES = 12
"""A shorter series does not show what its noise is like."""

_NEIGHBOURS = 10  # on each side; they tell how rough a series is around a place
_ISOLATION = 2.5  # a jump is this many times the upper quartile of its neighbours
_LONGEST_RUN = 0.25  # of a series; the rest must be able to vouch for the curve
_LONG_WAIT = 2.5  # in typical steps; across such a gap in the times a state may really jump


def spread(values: Array) -> float:
    """The standard deviation of Gaussian values about zero, undisturbed by a few wild ones."""
    # The 80% quantile, not the median, because counts near certainty are mostly equal.
    sizes = np.abs(values[~np.isnan(values)])
    place = int(0.8 * (len(sizes) - 1))
    return float(np.partition(sizes, place)[place] / 1.28) if len(sizes) else 0.0


def stands_out(sizes: Array, place: int) -> bool:
    """Whether one of the sizes is far above those around it, as it is not in a rough stretch."""
    start = int(np.clip(place - _NEIGHBOURS, 0, max(len(sizes) - 2 * _NEIGHBOURS - 1, 0)))
    around = np.delete(sizes[start : start + 2 * _NEIGHBOURS + 1], place - start)
    return bool(sizes[place] > _ISOLATION * np.quantile(around, 0.75))


def _jumps(times: Array, values: Array, errors: Array) -> list[int]:
    """Each i at which the series jumps from sample i − 1 to sample i."""
    steps, waits = np.diff(values), np.diff(times)
    noise = np.maximum(errors, spread(np.diff(steps)) / np.sqrt(6))
    least = np.maximum(FAR * np.hypot(noise[1:], noise[:-1]), HARMLESS)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, "reflect"), 5)
    sizes = np.abs(steps - np.partition(windows, 2)[:, 2])  # less the local slope
    found = []
    for i in np.flatnonzero(sizes > least).tolist():
        near = slice(max(i - 2, 0), i + 3)
        # A fast decay takes several large steps in a row, each a part of the one before.
        gradual = i < 2 and 0.4 < steps[i + 1] / (steps[i] or np.inf) < 1
        if stands_out(sizes, i) and not gradual and waits[i] < _LONG_WAIT * np.median(waits[near]):
            found.append(i + 1)
    return found


def _stretches(jumps: list[int], length: int) -> list[tuple[int, int]]:
    """The start and stop of the short stretches that the jumps cut off, the shortest first."""
    borders, longest = [0, *jumps, length], int(_LONGEST_RUN * length)
    unpaired, found = {*borders}, []
    for start, stop in sorted(pairwise(borders), key=lambda pair: pair[1] - pair[0]):
        if {start, stop} <= unpaired and stop - start <= longest:
            found.append((start, stop))
            unpaired -= {start, stop}
    # A run's other end is hidden if the curve passes through the faulty value just there.
    reach = longest // 2
    return found + [(max(i - reach, 0), i + reach) for i in jumps if i in unpaired]


def suspects(times: Array, values: Array, errors: Array | None) -> Array:
    """A mask of what jumps cut off from the series `values` (K, N, C), which have NaN in the gaps.

    A lone value is suspect by itself. In a longer run, so are the other components.
    """
    mask = np.zeros(values.shape, dtype=bool)
    known = ~np.isnan(values)
    for k, c in np.argwhere(known.sum(axis=1) >= LEAST_SAMPLES):
        places = np.flatnonzero(known[k, :, c])
        stated = np.zeros(len(places)) if errors is None else errors[k, places, c]
        if jumps := _jumps(times[places], values[k, places, c], stated):
            for start, stop in _stretches(jumps, len(places)):
                mask[k, places[start:stop], c if stop - start == 1 else slice(None)] = True
    return mask & known


def lone_values(residuals: Array, noise: Array) -> Array:
    """A mask of the residuals (K, N, C) that stand far above the noise and their neighbours."""
    sizes = np.abs(residuals) / noise
    far = (sizes > FAR) & (np.abs(residuals) > HARMLESS)
    for k, c in np.argwhere(far.any(axis=1)):
        places = np.flatnonzero(~np.isnan(sizes[k, :, c]))
        series = sizes[k, places, c]
        for i in np.flatnonzero(far[k, places, c]).tolist():
            far[k, places[i], c] = len(places) >= LEAST_SAMPLES and stands_out(series, i)
    return far


def runs_of(mask: Array) -> list[slice]:
    """The stretches in which a mask (N,) is true.

    >>> runs_of(np.array([True, True, False, True]))
    [slice(0, 2, None), slice(3, 4, None)]
    """
    borders = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(borders[::2], borders[1::2], strict=True)]
