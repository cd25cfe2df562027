"""Rational functions of the lag, and the equation (A, B) that is built from them.

The parameters ξ are real. `xi` is one such vector, or a batch with one in each row.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares


@dataclass(frozen=True)
class Pade:
    """b(τ) = (n₀ + n₁τ + … + n_q τ^q) / (1 + d₁τ + … + d_r τ^r).

    ξ lists the n, then the d. If `is_complex`, each takes two real numbers.
    """

    q: int
    r: int
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The length of ξ."""
        return (2 if self.is_complex else 1) * (self.q + 1 + self.r)

    def coefficients(self, xi: NDArray) -> tuple[NDArray, NDArray]:
        """The n and the d."""
        c = xi[..., ::2] + 1j * xi[..., 1::2] if self.is_complex else xi
        return c[..., : self.q + 1], c[..., self.q + 1 :]

    def __call__(self, xi: NDArray, tau: NDArray) -> NDArray:
        """The values (..., N) at N lags."""
        n, d = self.coefficients(xi)
        return polyval(tau, n.T) / (1 + tau * polyval(tau, d.T) if self.r else 1)

    def poles(self, xi: NDArray) -> NDArray:
        """The complex lags at which the function is infinite."""
        return polyroots(np.append(1, self.coefficients(xi)[1]))

    def fit(self, tau: NDArray, values: NDArray) -> NDArray:
        """The ξ that comes nearest to these samples, starting from ξ = 0."""

        def miss(xi: NDArray) -> NDArray:
            difference = self(xi, tau) - values
            return np.append(difference.real, difference.imag)

        # A seed need only be roughly right, hence the loose tolerance. SciPy's
        # method "lm" would not give the same answer twice where poles coincide.
        with np.errstate(all="ignore"):
            start = np.zeros(self.size)
            return least_squares(miss, start, x_scale="jac", ftol=1e-4).x


class FactoredPade(Pade):
    """A numerator over Π (1 + τ exp(−ξ_i)), which has no zero at τ ≥ 0."""

    @property
    def size(self) -> int:
        """The length of ξ. The denominator is always real."""
        return (2 if self.is_complex else 1) * (self.q + 1) + self.r

    def __call__(self, xi: NDArray, tau: NDArray) -> NDArray:
        """The values (..., N) at N lags."""
        n, _ = self.coefficients(xi[..., : self.size - self.r])
        factors = 1 - tau / self.poles(xi)[..., None]
        return polyval(tau, n.T) / factors.prod(axis=-2)

    def poles(self, xi: NDArray) -> NDArray:
        """The lags −exp(ξ_i)."""
        return -np.exp(xi[..., self.size - self.r :])


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A family of equations. ξ lists each function's parameters, then those of A.

    Attributes
    ----------
    functions : dict
        The form of each free entry of B, named by row and column, as in ``"b33"``.
    structure : callable
        Takes those entries by name, and returns the rows of B.
    A : (d, d) array
        The known part of A.
    A_terms : sequence of (d, d) arrays
        Matrices that are added to it, each with an unknown real weight.
    """

    functions: Mapping[str, Pade]
    structure: Callable[..., Sequence[Sequence[ArrayLike]] | NDArray]
    A: ArrayLike
    A_terms: Sequence[ArrayLike] = ()

    @property
    def size(self) -> int:
        """The length of ξ."""
        return sum(f.size for f in self.functions.values()) + len(self.A_terms)

    def split(self, xi: NDArray) -> dict[str, NDArray]:
        """The part of ξ that belongs to each function, and to ``"A"``."""
        if xi.shape[-1] != self.size:
            raise ValueError(
                f"ξ must have {self.size} entries, not {xi.shape[-1]}."
            )
        ends = np.cumsum([form.size for form in self.functions.values()])
        parts = np.split(xi, ends, axis=-1)
        return dict(zip([*self.functions, "A"], parts, strict=True))

    def poles(self, xi: NDArray) -> NDArray:
        """The poles of all the functions."""
        part = self.split(xi)
        found = [f.poles(part[name]) for name, f in self.functions.items()]
        return np.concatenate(found)

    def __call__(self, xi: NDArray, tau: NDArray) -> tuple[NDArray, NDArray]:
        """A (..., d, d), and B (..., N, d, d) at N lags."""
        part = self.split(xi)
        entries = {name: f(part[name], tau) for name, f in self.functions.items()}
        rows = self.structure(**entries)
        d = len(rows)
        B = np.zeros((*xi.shape[:-1], len(tau), d, d), complex)
        for i, j in np.ndindex(d, d):
            B[..., i, j] = rows[i][j]
        terms = np.array(self.A_terms).reshape(-1, d, d)
        return self.A + np.tensordot(part["A"], terms, 1), B
