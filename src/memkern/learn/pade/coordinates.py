"""Coordinates in which the search for a rational kernel converges several times faster."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import block_diag

from memkern._checks import Array
from memkern.ansatz.pade.family import PadeFamily
from memkern.learn.normal import NormalEquations
from memkern.learn.optimise import LeastSquares


class Coordinates(LeastSquares, ABC):
    """Another problem, with new coordinates for its first unknowns, the family's parameters."""

    problem: LeastSquares

    def enter(self, x: Array) -> Array:
        """A point of the other problem in the new coordinates."""
        return x

    def leave(self, y: Array) -> Array:
        """The same point in the unknowns of the other problem."""
        return y

    @abstractmethod
    def change(self, x: Array) -> Array:
        """The derivatives of the family's parameters by their new coordinates."""

    def residuals(self, x: Array) -> Array:
        return self.problem.residuals(self.leave(x))

    def jacobian(self, x: Array) -> Array:
        inner = self.leave(x)
        jacobian, change = self.problem.jacobian(inner), self.change(inner)
        return np.hstack([jacobian[:, : len(change)] @ change, jacobian[:, len(change) :]])

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        inner = self.leave(x)
        equations, change = self.problem.normal_equations(inner, residuals), self.change(inner)
        return equations.in_terms_of(
            block_diag(change, np.eye(len(equations.shared) - len(change)))
        )


class Nodal(Coordinates):
    """Another problem, with each numerator replaced by the function's values at q + 1 lags.

    When a pole moves, the numerator's coefficients must all change to keep the function in place,
    which bends the valley that the optimiser follows. The values need not change, so the valley is
    nearly straight.

    Parameters
    ----------
    problem : LeastSquares
        Its first unknowns are the parameters of `family`.
    x : array
        A point of `problem`, near which the nodes should serve.
    end : float
        The last lag that matters.
    tied : bool
        Keep the poles of each factored denominator together. The best of them often coincide, and
        at such a point the Gauss–Newton model misses the curvature that holds them.
    """

    def __init__(
        self, problem: LeastSquares, family: PadeFamily, x: Array, end: float, tied: bool = False
    ) -> None:
        self.problem, self.family = problem, family
        self._last: tuple[Array, Array] | None = None
        self.numerators = np.flatnonzero(family.linear)[len(family.local) :]
        labels = np.arange(len(x))
        if tied:
            lower = np.flatnonzero(~family.linear)
            labels[lower] = lower[np.searchsorted(family.owners[lower], family.owners[lower])]
        self.source = np.unique(labels, return_inverse=True)[1]
        self.slots = self.source[self.numerators]
        knee = family.window
        if family.form == "shared" and family.r:
            knee = family.unit * np.exp(np.clip(x[family.size - 1], -20, 20))
        # Chebyshev nodes, crowded towards zero as far as the pole is near.
        u = (1 - np.cos(np.pi * (np.arange(family.q + 1) + 0.5) / (family.q + 1))) / 2
        self.nodes = end * u / (1 + (1 - u) * end / knee)

    def _values_jacobian(self, x: Array) -> Array:
        moved = self.family.components_jacobian(x[: self.family.size], self.nodes)
        return moved.reshape(self.family.size, -1).T

    def enter(self, x: Array) -> Array:
        """The point with the values, and with the poles (or their mean, if tied), of `x`."""
        y = np.bincount(self.source, x) / np.bincount(self.source)
        y[self.slots] = self.family.components(x[: self.family.size], self.nodes).ravel()
        return y

    def leave(self, y: Array) -> Array:
        if self._last is not None and np.array_equal(self._last[0], y):
            return self._last[1]
        x = y[self.source]
        interpolation = self._values_jacobian(x)[:, self.numerators]
        x[self.numerators] = np.linalg.solve(interpolation, y[self.slots])
        self._last = y.copy(), x
        return x

    def change(self, x: Array) -> Array:
        source = self.source[: self.family.size]
        change = np.eye(source.max() + 1)[source]
        values = self._values_jacobian(x)
        wanted = change[self.numerators]
        change[self.numerators] = 0
        wanted -= values @ change
        change[self.numerators] = np.linalg.solve(values[:, self.numerators], wanted)
        return change


class FixedPole(Coordinates):
    """Another problem, with a shared denominator's pole held where it starts."""

    def __init__(self, problem: LeastSquares, family: PadeFamily) -> None:
        self.problem, self.size = problem, family.size

    def change(self, x: Array) -> Array:
        return np.diag(np.arange(self.size) < self.size - 1).astype(float)
