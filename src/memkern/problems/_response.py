"""The response of a linear system at arbitrary times."""

import numpy as np
from scipy.linalg import expm

from memkern._checks import Array

_TERMS = 24  # 2**24 / 24! is below round-off
_MOST_NODES = 2048  # that are remembered between calls


class Response:
    """``out @ expm(matrix * t) @ into`` for many t ≥ 0, at a small cost for each.

    The state is stepped to the nearest node of an even grid, and a Taylor series of the output
    covers the remainder. No eigenvectors are used, because a damped Liouvillian has nearly
    parallel ones and is defective at critical damping.
    """

    def __init__(self, out: Array, matrix: Array, into: Array) -> None:
        self.step = 4 / (np.linalg.norm(matrix, 1) or 1.0)
        series = [out]
        for k in range(1, _TERMS):
            series.append(series[-1] @ matrix * (self.step / k))
        self._series = np.vstack(series)
        self._squares = {0: expm(matrix * self.step)}
        self._nodes = {0: (into, self._series @ into)}

    def _square(self, bit: int) -> Array:
        """The propagator over 2**bit steps."""
        if bit not in self._squares:
            self._squares[bit] = np.linalg.matrix_power(self._square(bit - 1), 2)
        return self._squares[bit]

    def _at(self, node: int) -> tuple[Array, Array]:
        """The state at a node and its Taylor coefficients, the same whatever was asked before."""
        if node in self._nodes:
            return self._nodes[node]
        last = node & -node
        state = self._square(last.bit_length() - 1) @ self._at(node - last)[0]
        found = state, self._series @ state
        if len(self._nodes) < _MOST_NODES:
            self._nodes[node] = found
        return found

    def __call__(self, times: Array) -> Array:
        order = np.argsort(times, kind="stable")
        position = times[order] / self.step
        nearest = np.rint(position)
        nodes, firsts = np.unique(nearest, return_index=True)
        powers = np.vander(position - nearest, _TERMS, increasing=True)
        parts = [
            rows @ self._at(int(node))[1].reshape(_TERMS, -1)
            for node, rows in zip(nodes, np.split(powers, firsts[1:]), strict=True)
        ]
        values = np.concatenate(parts)[np.argsort(order)]
        return values.reshape(len(times), len(self._series) // _TERMS, -1)
