"""Which axis of an array is the time, where its shape does not say."""

from collections.abc import Sequence

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.io.options import Account, option

_CLEARLY_SMOOTHER = 0.5  # a ratio of roughness that chance does not give two unordered axes


def _roughness(array: Array, axis: int, times: Array | None) -> float:
    """Squared steps along `axis` over the variance along it: 2 for values in random order."""
    values = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    values = values if times is None else values[np.argsort(times, kind="stable")]
    complete = values[:, np.isfinite(values).all(axis=0)] + 0.0
    complete = complete / (np.abs(complete).max(initial=0) or 1)
    if len(values) < limits.LEAST_TIMES:
        return np.inf
    if not complete.size or not (variance := complete.var(axis=0).mean()):
        return 2.0
    return float(np.mean(np.abs(np.diff(complete, axis=0)) ** 2) / variance)


def choose_time_axis(
    array: Array, axes: Sequence[int], times: Array | None, source: str, account: Account
) -> int:
    """The one of `axes` along which the values run smoothly, or else the longest, or the first.

    A choice that rests on smoothness alone, or on custom alone, gets a warning.
    """
    axes = list(dict.fromkeys(axes))
    axes = [axis for axis in axes if array.shape[axis] >= limits.LEAST_TIMES] or axes[:1]
    if len(axes) == 1:
        return axes[0]
    rough = {axis: _roughness(array, axis, times) for axis in axes}
    smoothest, second = sorted(axes, key=rough.__getitem__)[:2]
    longest = max(axes, key=array.shape.__getitem__)
    clear = rough[smoothest] < _CLEARLY_SMOOTHER * rough[second]
    if clear and smoothest in (axes[0], longest):
        return smoothest
    chosen = smoothest if clear else longest
    why = "the values run smoothly along it" if clear else "that is the custom"
    account.doubt(
        f"{source}: the shape {array.shape} does not tell times from trajectories. Axis {chosen} "
        f"(counted from 0) was taken for the time, as {why}. Confirm or change it with "
        f"{option('time_axis')}."
    )
    return chosen


def spread_over(values: Array, shape: tuple[int, ...]) -> list[Array]:
    """Each way to repeat errors or shots over data of `shape` (K, N, ...), the likeliest first.

    They may be one number, or be given for each time, sample, trajectory or component.
    """
    tail = (2,) if len(shape) == 3 else ()  # a lone matrix is more likely an operator than errors
    ways = []
    for axes in ((), (1,), (0, 1), (1, 0), (0,), tail, (1, *tail), (0, *tail)):
        if tuple(shape[axis] for axis in axes) == values.shape:
            sizes = [size if axis in axes else 1 for axis, size in enumerate(shape)]
            ways.append(np.broadcast_to(values.transpose(np.argsort(axes)).reshape(sizes), shape))
    return ways
