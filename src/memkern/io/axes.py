"""Which axis of an array is which, where its file does not say."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from memkern._checks import Array
from memkern.data import limits
from memkern.io.parts import Part
from memkern.io.variables import Variable

TIME = "dim time"
TRAJECTORY = "dim trajectory"
_CLEARLY_SMOOTHER = 0.5  # a ratio of roughness that chance does not give two unordered axes


def _roughness(array: Array, axis: int, times: Array | None) -> float:
    """Squared steps along `axis` over the variance along it: 2 for values in random order."""
    values = array if times is None else array.take(np.argsort(times), axis)
    with np.errstate(all="ignore"):
        ratio = np.nansum(np.abs(np.diff(values, axis=axis)) ** 2) / np.nansum(values.var(axis))
    return float(ratio / (array.shape[axis] - 1)) if np.isfinite(ratio) else 2.0


def choose_time_axis(array: Array, axes: Sequence[int], times: Array | None, part: Part) -> int:
    """The one of `axes` along which the values run smoothly, or else the longest, or the first.

    A choice that rests on smoothness alone, or on custom alone, gets a warning.
    """
    lengths = {axis: array.shape[axis] for axis in axes}
    usual, *others = [axis for axis, n in lengths.items() if n >= limits.LEAST_TIMES] or axes[:1]
    if not others:
        return usual
    ranked = sorted((_roughness(array, axis, times), axis) for axis in (usual, *others))
    (least, smoothest), (second, _), *_ = ranked
    longest = max(lengths, key=lengths.__getitem__)
    clear = least < _CLEARLY_SMOOTHER * second
    chosen = smoothest if clear else longest
    if not clear or chosen not in (usual, longest):
        why = "the values run smoothly along it" if clear else "that is the custom"
        part.doubt(
            f"the shape {array.shape} does not tell times from trajectories. Axis {chosen} "
            f"(counted from 0) was taken for the time, as {why}. Confirm or change it with "
            "time_axis= (--time-axis)."
        )
    return chosen


def fitting_dims(variable: Variable, lengths: Mapping[str, int]) -> list[tuple[str, ...]]:
    """Each choice among the axes `lengths` that a variable may run along, the likeliest first."""
    choices = [variable.dims] if variable.dims else permutations(lengths, variable.values.ndim)
    fitting = [dims for dims in choices if tuple(map(lengths.get, dims)) == variable.values.shape]
    labelling = variable.is_label
    return sorted(fitting, key=lambda dims: (TIME in dims) == labelling)
