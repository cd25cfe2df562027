"""Local polynomial interpolation from a uniform grid to any times."""

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_count, as_times
from memkern.errors import InputError


def interpolation_matrix(count: int, step: float, times: ArrayLike, order: int = 8) -> Array:
    """The matrix (len(times), count) that takes values at ``k * step`` to values at `times`.

    Each row interpolates on the `order` nearest grid points, so its error is of that order, and
    a time on the grid gets that grid value. Apply it to maps and to their derivatives alike.

    >>> cubes = np.arange(6.0) ** 3
    >>> (interpolation_matrix(6, 1.0, [0.5, 4.0], order=4) @ cubes).round(12)
    array([ 0.125, 64.   ])
    """
    points = min(as_count(order, "order"), as_count(count, "count"))
    if not 0 < step < np.inf:
        raise InputError(f"step must be positive and finite, but is {step!r}.")
    positions = as_times(times) / step
    if positions.max() > (count - 1) * (1 + 1e-9):
        raise InputError(
            f"times reach {positions.max() * step:g}, but the grid ends at {(count - 1) * step:g}. "
            "Extend the grid."
        )
    first = np.clip(np.ceil(positions - points / 2).astype(int), 0, count - points)
    nodes = np.arange(points)
    offsets = (positions - first)[:, None] - nodes
    matrix = np.zeros((len(positions), count))
    for j in nodes:
        others = nodes != j
        lagrange = np.prod(offsets[:, others] / (j - nodes[others]), axis=1)
        matrix[np.arange(len(positions)), first + j] = lagrange
    return matrix
