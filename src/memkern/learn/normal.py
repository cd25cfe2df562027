"""Normal equations whose unknowns are a few shared ones and many small independent groups."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from memkern._checks import Array

Solver = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """JᵀJ and Jᵀr, for S shared unknowns followed by K groups of m.

    A group is the initial state of one trajectory. It moves no other trajectory, so JᵀJ has no
    entries between groups. Eliminating them (a Schur complement) costs a time linear in K, where
    a dense solve would cost K³.

    Attributes
    ----------
    shared : (S, S) array
    gradient : (S + K·m,) array
    cross : (K, S, m) array
    local : (K, m, m) array
    transposed : callable, optional
        Multiplies any vector of residuals by Jᵀ.
    """

    shared: Array
    gradient: Array
    cross: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))
    local: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))
    transposed: Solver | None = None

    @property
    def diagonal(self) -> Array:
        return np.append(self.shared.diagonal(), self.local.diagonal(axis1=1, axis2=2))

    def _split(self, vector: Array) -> tuple[Array, Array]:
        """The shared part (S,), and the groups as columns (K, m, 1)."""
        size = len(self.shared)
        return vector[:size], vector[size:].reshape(*self.local.shape[:2], 1)

    def times(self, step: Array) -> Array:
        """JᵀJ times a vector."""
        head, groups = self._split(step)
        if not groups.size:
            return self.shared @ head
        top = self.shared @ head + (self.cross @ groups).sum(axis=0)[:, 0]
        return np.append(top, head @ self.cross + (self.local @ groups)[..., 0])

    def eliminated(self, shift: Array) -> tuple[Array, Array, Array]:
        """The groups eliminated from JᵀJ + diag(`shift`).

        Returns the Schur complement (S, S), the inverse of each group's block (K, m, m), and the
        cross terms times that inverse (K, S, m).
        """
        head, groups = self._split(shift)
        matrix = self.shared + np.diag(head)
        if not groups.size:
            return matrix, self.local, self.cross
        inverses = np.linalg.inv(self.local + groups * np.eye(groups.shape[1]))
        carried = self.cross @ inverses
        return matrix - np.tensordot(carried, self.cross, ((0, 2), (0, 2))), inverses, carried

    def solver(self, shift: Array, held: Array) -> Solver | None:
        """Solves with JᵀJ + diag(`shift`), or None if that is not positive definite.

        The shared unknowns in the mask `held` are kept at zero.
        """
        matrix, inverses, carried = self.eliminated(shift)
        if held.any():
            matrix[held], matrix[:, held], matrix[held, held] = 0, 0, 1
        factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=True, clean=False)

        def solve(right: Array) -> Array:
            head, groups = self._split(right)
            if groups.size:
                head = head - (carried @ groups).sum(axis=0)[:, 0]
            head = lapack.dpotrs(factor, np.where(held, 0, head), lower=1)[0]
            if not groups.size:
                return head
            return np.append(head, (inverses @ groups)[..., 0] - head @ carried)

        return None if failed else solve

    def determined(self, variance: float) -> float:
        """How many unknowns the residuals fix better than a prior of width one does.

        This is Σ λ/(λ + `variance`) over the eigenvalues λ of JᵀJ, for noise of that variance.
        """
        # Eigenvalues below this are the round-off of the largest.
        variance = max(variance, 1e-13 * self.diagonal.sum())
        matrix, inverses, carried = self.eliminated(np.full(len(self.gradient), variance))
        inverse = np.linalg.inv(matrix)
        trace = np.trace(inverse)
        if inverses.size:
            trace += np.einsum("kii->", inverses) + np.sum(carried * (inverse @ carried))
        return float(len(self.gradient) - variance * trace)

    def with_shared(self, places: Array) -> "NormalEquations":
        """The same, with the first j unknowns of each group counted among the shared ones.

        They follow those, at the `places` (K, j).
        """
        size, (count, first), before = len(self.shared), places.shape, self.transposed
        places, groups = size + places, np.arange(count)[:, None]
        shared = np.pad(self.shared, (0, places.size))
        shared[places, :size] = self.cross[..., :first].mT
        shared[:size, size:] = shared[size:, :size].T
        shared[places[:, :, None], places[:, None, :]] = self.local[:, :first, :first]
        cross = np.pad(self.cross[..., first:], ((0, 0), (0, places.size), (0, 0)))
        cross[groups, places] = self.local[:, :first, first:]
        old = size + np.arange(len(self.gradient) - size).reshape(count, -1)
        order = np.r_[: len(shared), old[:, first:].ravel()]
        order[places] = old[:, :first]
        transposed = None if before is None else lambda vector: before(vector)[order]
        local = self.local[:, first:, first:]
        return NormalEquations(shared, self.gradient[order], cross, local, transposed)

    def in_terms_of(self, change: Array) -> Self:
        """The same for new shared unknowns, of which `change` gives the old ones' derivatives."""
        head, groups = self._split(self.gradient)
        return replace(
            self,
            shared=change.T @ self.shared @ change,
            gradient=np.append(head @ change, groups),
            cross=change.T @ self.cross if groups.size else self.cross,
            transposed=None,
        )


def from_slopes(shared: Array, local: Array, residuals: Array) -> NormalEquations:
    """For residuals (K, M) with the derivatives `shared` (S, K, M) and `local` (K, m, M)."""
    flat = shared.reshape(len(shared), -1)

    def transposed(vector: Array) -> Array:
        return np.append(flat @ vector.ravel(), local @ vector.reshape(len(local), -1, 1))

    cross = shared.swapaxes(0, 1) @ local.mT
    return NormalEquations(
        flat @ flat.T, transposed(residuals), cross, local @ local.mT, transposed
    )


def from_maps(
    slopes: Array, local: Array, initial: Array, weights: Array, residuals: Array
) -> NormalEquations:
    """The same for residuals ``weights · (initial @ mapsᵀ − values)``, without their Jacobian.

    `slopes` (S, M, n) are the derivatives of the maps' M rows, and `local` (M, m) the columns that
    the free coordinates multiply. The K trajectories enter through the moments of `initial` (K, n)
    alone, so no array has K·M·S entries.
    """
    (count, n), squares = initial.shape, weights**2
    flat = slopes.reshape(len(slopes), -1).T

    def gram(rows: Array, factors: Array) -> Array:
        """The sums of the rows' outer products, one for each row of `factors`."""
        products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        return (factors @ products).reshape(len(factors), *2 * rows.shape[1:])

    def transposed(vector: Array) -> Array:
        weighted = weights * vector.reshape(count, -1)
        return np.append((weighted.T @ initial).ravel() @ flat, weighted @ local)

    moved = gram(initial, squares.T) @ flat.reshape(-1, n, len(slopes))
    cross = np.empty((count, len(slopes), local.shape[1]))
    spread = (squares[:, :, None] * initial[:, None, :]).reshape(count, -1)
    for j, column in enumerate(local.T):
        cross[..., j] = spread @ (np.repeat(column, n)[:, None] * flat)
    shared = flat.T @ moved.reshape(flat.shape)
    return NormalEquations(shared, transposed(residuals), cross, gram(local, squares), transposed)
