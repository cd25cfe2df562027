"""The order in which a density matrix is laid out as a vector."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_square, levels


@cache
def entry_order(d: int) -> tuple[tuple[int, int], ...]:
    """The entries (i, j) in vector order: the diagonal, then (i, j) and (j, i) for each i < j.

    >>> entry_order(2)
    ((0, 0), (1, 1), (0, 1), (1, 0))
    """
    pairs = [entry for i in range(d) for j in range(i + 1, d) for entry in ((i, j), (j, i))]
    return (*((i, i) for i in range(d)), *pairs)


def _stacked_positions(d: int) -> Array:
    """Where each entry of our vector stands in a column-stacked one."""
    return np.array([i + d * j for i, j in entry_order(d)])


def vec(rho: ArrayLike) -> Array:
    """Turn matrices (..., d, d) into vectors (..., d²).

    >>> vec([[11, 12], [21, 22]])
    array([11., 22., 12., 21.])
    """
    matrices = as_square(rho, "rho", missing=True)
    rows, columns = np.transpose(entry_order(matrices.shape[-1]))
    return matrices[..., rows, columns]


def unvec(x: ArrayLike) -> Array:
    """Turn vectors (..., d²) back into matrices (..., d, d)."""
    x = np.atleast_1d(x)
    d = levels(x.shape[-1], "x")
    rows, columns = np.transpose(entry_order(d))
    rho = np.empty((*x.shape[:-1], d, d), dtype=x.dtype)
    rho[..., rows, columns] = x
    return rho


def from_column_stacking(superoperator: ArrayLike) -> Array:
    """Reorder superoperators (..., d², d²) from the column stacking of QuTiP and Qiskit to ours."""
    matrices = as_square(superoperator, "superoperator", missing=True)
    order = _stacked_positions(levels(matrices.shape[-1], "superoperator"))
    return matrices[..., order[:, None], order]


def to_column_stacking(superoperator: ArrayLike) -> Array:
    """Reorder superoperators (..., d², d²) from our order to that of QuTiP and Qiskit."""
    matrices = as_square(superoperator, "superoperator", missing=True)
    order = np.argsort(_stacked_positions(levels(matrices.shape[-1], "superoperator")))
    return matrices[..., order[:, None], order]


def sandwich(left: Array, right: Array) -> Array:
    """The superoperator of ρ ↦ left · ρ · right, for matrices or stacks of them."""
    rows, columns = np.transpose(entry_order(left.shape[-1]))
    return left[..., rows[:, None], rows] * right[..., columns, columns[:, None]]
