"""The response of a linear system at arbitrary times."""

import numpy as np
from scipy.linalg import expm

from memkern._checks import Array

_TERMS = 24  # 2**24 / 24! is below round-off


class Response:
    """``out @ expm(matrix * t) @ into`` for many t ≥ 0, at a small cost for each.

    The state is stepped to the nearest node of an even grid, and a Taylor series of the output
    covers the remainder. No eigenvectors are used, because a damped Liouvillian has nearly
    parallel ones and is defective at critical damping.
    """

    def __init__(self, out: Array, matrix: Array, into: Array) -> None:
        self.into = into
        self.step = 4 / (np.linalg.norm(matrix, 1) or 1.0)
        self.propagator = expm(matrix * self.step)
        series = [out]
        for k in range(1, _TERMS):
            series.append(series[-1] @ matrix * (self.step / k))
        self.series = np.vstack(series)

    def __call__(self, times: Array) -> Array:
        order = np.argsort(times, kind="stable")
        position = times[order] / self.step
        nearest = np.rint(position)
        nodes, firsts = np.unique(nearest, return_index=True)
        squares, state, states = [self.propagator], self.into, []
        for gap in map(int, np.diff(nodes, prepend=0)):
            while gap >> len(squares):
                squares.append(squares[-1] @ squares[-1])
            for bit, square in enumerate(squares):
                if gap >> bit & 1:
                    state = square @ state
            states.append(state)
        coefficients = (self.series @ np.array(states)).reshape(len(nodes), _TERMS, -1)
        powers = np.vander(position - nearest, _TERMS, increasing=True)
        values = np.empty((len(times), coefficients.shape[-1]), coefficients.dtype)
        for first, last, taylor in zip(firsts, [*firsts[1:], None], coefficients, strict=True):
            values[order[first:last]] = powers[first:last] @ taylor
        return values.reshape(len(times), -1, self.into.shape[1])
