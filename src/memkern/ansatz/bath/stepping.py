"""The exponential of a hierarchy, by matrix products alone.

That is several times quicker than diagonalising it. And the hierarchy of a hot or strongly coupled
bath is so far from normal that its eigenvectors are useless.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from memkern._checks import Array
from memkern.ansatz import dual
from memkern.ansatz.flow import Flow

_MOST_VALUES = 1e7  # held at once


def _march(propagator: Array, start: Array, count: int) -> Array:
    """``propagatorᵏ @ start`` for k below `count`, as (M, count, columns), by doubling."""
    states, width = np.empty((len(start), count * start.shape[1])), start.shape[1]
    states[:, :width], filled = start, width
    while (more := min(filled, states.shape[1] - filled)) > 0:
        states[:, filled : filled + more] = propagator @ states[:, :more]
        filled += more
        if filled < states.shape[1]:
            propagator = propagator @ propagator
    return states.reshape(len(start), count, width)


def _places(times: Array) -> tuple[float, Array] | None:
    """The step of an even grid from zero that holds all the times, and their places on it."""
    gaps = np.diff(times, prepend=0)
    if not gaps.max() > 0 or (step := gaps[gaps > 0].min()) * 4 * len(times) < times.max():
        return None
    places = np.round(times / step).astype(int)
    step = times.max() / places.max()
    return (step, places) if np.abs(places * step - times).max() < 1e-12 * times.max() else None


@lru_cache(maxsize=8)  # a descent asks for the same times at every step, on a few windows
def _requests(packed_times: bytes, width: int) -> dual.Requests:
    """Each of `width` vectors at each time."""
    times = np.frombuffer(packed_times)
    return dual.Requests(np.tile(np.arange(width), len(times)), np.repeat(times, width))


def advanced(generator: Array, left: Array, right: Array, times: Array) -> Array:
    """``left @ exp(L t) @ right`` and its changes, (1 + P, N, rows, columns).

    `generator` is L followed by P tangents to it, (1 + P, M, M).
    """
    width, rows = right.shape[1], int(np.flatnonzero(left.any(axis=0)).max(initial=0)) + 1
    vectors = np.zeros((width, len(generator), len(right)))
    vectors[:, 0] = right.T
    even = _places(times)
    flow = dual.Exponentials(generator, times, even[0] if even else times.max() or 1.0)
    parts = []
    for some in np.array_split(times, 1 + int(len(times) * vectors.size / _MOST_VALUES)):
        requests = _requests(some.astype(float).tobytes(), width)
        parts.append(flow.advance(vectors, requests, rows) @ left[:, :rows].T)
    return (
        np.concatenate(parts).reshape(len(times), width, len(generator), -1).transpose(2, 0, 3, 1)
    )


class SteppedFlow(Flow):
    """``exp(L t)`` for a real matrix L. Only its derivatives need the eigenvectors."""

    def __call__(self, left: Array, right: Array, times: Array) -> Array:
        even = _places(times)
        if even is None or len(times) * right.size > _MOST_VALUES:
            return advanced(self.matrix[None], left, right, times)[0]
        states = _march(expm(self.matrix * even[0]), right, even[1].max() + 1)
        return np.tensordot(left, states, axes=1).swapaxes(0, 1)[even[1]]
