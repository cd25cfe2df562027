"""The matrix exponential at many times, with its derivatives."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import expm, matrix_balance

from memkern._checks import Array

Pairing = Callable[[Array, Array], Array]
"""Takes vectors u and v, (..., M), to ``u · dL · v`` for each of P tangents dL, (..., P)."""

_WORST_CONDITION = 1e5  # values lose as many digits, and derivatives twice as many


def _inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.inf)


def _real_product(first: Array, second: Array) -> Array:
    """The real part of ``first @ second``, at half the cost of the whole."""
    left = np.concatenate([first.real, -first.imag], axis=-1)
    right = np.concatenate([second.real, second.imag], axis=-2)
    return np.ascontiguousarray(left) @ np.ascontiguousarray(right)


class Flow:
    """``exp(L t)`` for a real matrix L, by diagonalisation where that is accurate."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._corners: dict[int, Flow] = {}

    def corner(self, first: int) -> "Flow":
        """The flow of the block from row and column `first` on."""
        if first not in self._corners:
            self._corners[first] = type(self)(self.matrix[first:, first:])
        return self._corners[first]

    @property
    def diagonalises(self) -> bool:
        """Whether the eigenvectors are well enough apart to give derivatives to six digits."""
        return self._spectrum[3]

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array, bool]:
        """Eigenvalues, right and left eigenvectors, and whether they are those of L itself.

        At or near an exceptional point the eigenvectors are nearly parallel. A small fixed
        perturbation then separates them, which is accurate enough for derivatives.
        """
        balanced, (scale, _) = matrix_balance(self.matrix, permute=False, separate=True)
        size = np.abs(balanced).max()
        values, right = np.linalg.eig(balanced)
        inverse = _inverse(right)
        condition = np.abs(inverse).sum(axis=1).max()  # the eigenvectors have length one
        if not condition < 100 * _WORST_CONDITION:
            nudge = np.random.default_rng(0).standard_normal(balanced.shape)
            values, right = np.linalg.eig(balanced + 1e-9 * size * nudge)
            inverse = _inverse(right)
        # A conserved quantity must not drift at long times through round-off in its eigenvalue.
        values = np.where(np.abs(values.real) < 1e-13 * size, 1j * values.imag, values)
        exact = bool(condition < _WORST_CONDITION)
        return values, scale[:, None] * right, inverse / scale, exact

    def __call__(self, left: Array, right: Array, times: Array) -> Array:
        """``left @ exp(L t) @ right`` at each time, (N, rows, columns)."""
        values, vectors, inverse, exact = self._spectrum
        if not exact:
            return self._stepped(left, right, times)
        residues = (left @ vectors).T[:, :, None] * (inverse @ right)[:, None, :]
        # Of two conjugate eigenvalues, one is enough.
        half = values.imag >= 0
        waves = np.exp(np.outer(times, values[half])) * np.where(values[half].imag > 0, 2, 1)
        flat = _real_product(waves, residues[half].reshape(half.sum(), -1))
        return flat.reshape(len(times), *residues.shape[1:])

    def _stepped(self, left: Array, right: Array, times: Array) -> Array:
        """The same without eigenvectors. An even grid needs a single exponential."""
        result = np.empty((len(times), len(left), right.shape[1]))
        state, now, step, propagator = right, 0.0, 0.0, np.eye(len(right))
        for index in np.argsort(times):
            if abs(now + step - times[index]) > 1e-14 * times[index]:
                step = times[index] - now
                propagator = expm(self.matrix * step)
            state, now = propagator @ state, now + step
            result[index] = left @ state
        return result

    def derivative(self, pairing: Pairing, left: Array, right: Array, times: Array) -> Array:
        """The change of ``left @ exp(L t) @ right`` along P tangents to L, (P, N, rows, columns).

        In the eigenbasis, entry (i, j) of a tangent is multiplied by the divided difference
        (exp(λi t) − exp(λj t))/(λi − λj), which becomes t·exp(λi t) for equal eigenvalues. Sorting
        the terms by their exponential leaves a few pairings for each eigenvalue, so the tangents
        are never formed, and of two conjugate eigenvalues one is enough.
        """
        values, vectors, inverse, _ = self._spectrum
        half = np.flatnonzero(values.imag >= 0)
        gaps = values[half, None] - values
        equal = np.abs(gaps) * times.max() <= 1e-7
        apart = np.where(equal, 0, 1 / np.where(equal, 1, gaps))[:, None, :]
        out, into = left @ vectors, (inverse @ right).T
        rights = np.hstack([apart * into, equal[:, None, :] * into]) @ vectors.T
        before = pairing(inverse[half, None, :], rights).reshape(2 * len(half), len(into), -1)
        after = pairing((apart * out) @ inverse, vectors.T[half, None, :])
        waves = np.exp(np.outer(values[half], times)) * np.where(values[half, None].imag > 0, 2, 1)
        # Two real matrix products, both laid out as (P, columns, N, rows), so they add in place.
        plain = waves[:, :, None] * out.T[half, None, :]
        shapes = np.stack([plain, times[:, None] * plain], axis=1).reshape(len(before), -1)
        change = _real_product(before.T.reshape(-1, len(before)), shapes)
        change = change.reshape(after.shape[2], -1, len(out))
        change += _real_product((into[:, None, half] * waves.T).reshape(-1, len(half)), after.T.mT)
        return change.reshape(len(change), len(into), len(times), -1).transpose(0, 2, 3, 1)
