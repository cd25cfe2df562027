"""The matrix exponential at many times and its derivatives, from the eigenvectors."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from memkern._checks import Array
from memkern.ansatz import dual

Pairing = Callable[[Array, Array], Array]
"""Takes vectors u and v, (..., M), to ``u · dL · v`` for the derivatives dL of L, (..., P)."""

# The largest condition number of the eigenvectors. Values lose as many digits as it has, and
# derivatives twice as many.
_WORST_CONDITION = 1e5
_MOST_ROWS = 32  # beyond this, matrix products give the values sooner than eigenvectors do


class _Eigensystem(NamedTuple):
    """The factors of ``L = vectors @ diag(values) @ inverse``."""

    values: Array
    vectors: Array
    inverse: Array


def _real_sum(first: Array, second: Array) -> Array:
    """Re Σₖ first[k, ...] ⊗ second[k, ...], at half the cost of the complex sum."""
    left = np.concatenate([first.real, -first.imag]).reshape(2 * len(first), -1)
    right = np.concatenate([second.real, second.imag]).reshape(2 * len(second), -1)
    return (left.T @ right).reshape(first.shape[1:] + second.shape[1:])


def _waves(eigenvalues: Array, times: Array) -> tuple[Array, Array]:
    """The indices of the H eigenvalues λ with Im λ ≥ 0, and their exp(λt), (H, N).

    A real matrix has its complex eigenvalues in conjugate pairs, and a pair's terms in any real sum
    are conjugate too. So the wave of a complex λ is doubled, and stands for both.
    """
    kept = np.flatnonzero(eigenvalues.imag >= 0)
    column = eigenvalues[kept, None]
    return kept, np.exp(column * times) * np.where(column.imag > 0, 2, 1)


class Flow:
    """exp(L t) for a real `matrix` L, (M, M).

    It uses the eigenvectors of L, unless L is large or nearly defective. Then it falls back on
    :mod:`memkern.ansatz.dual`.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def eigensystem(self) -> _Eigensystem | None:
        """The eigenvalues and eigenvectors of L, or None if the vectors are nearly parallel."""
        # Balancing is the similarity diag(scale)⁻¹ L diag(scale), which evens out the sizes of the
        # rows and columns. It is undone in the result.
        balanced, (scale, _) = matrix_balance(self.matrix, permute=False, separate=True)
        values, vectors = np.linalg.eig(balanced)
        try:
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            return None
        # The eigenvectors have length one, so the norm of the inverse is the condition number.
        if not np.linalg.norm(inverse, np.inf) < _WORST_CONDITION:
            return None
        # A conserved quantity must not drift at long times through round-off in its eigenvalue.
        values.real[np.abs(values.real) < 1e-13 * np.abs(balanced).max()] = 0
        return _Eigensystem(values, scale[:, None] * vectors, inverse / scale)

    def __call__(self, left: Array, right: Array, times: Array) -> Array:
        """``left @ exp(L t) @ right`` at each of N times, (N, rows, columns).

        With L = V diag(λ) V⁻¹, it is Σₖ exp(λₖt) (left V)[:, k] (V⁻¹ right)[k].
        """
        if len(self.matrix) > _MOST_ROWS or self.eigensystem is None:
            # This needs no eigenvectors. Its leading axis is for derivatives, which are not wanted.
            return dual.propagate(self.matrix[None], left, right, times)[0]
        values, vectors, inverse = self.eigensystem
        kept, waves = _waves(values, times)
        # The waves are exp(λt), with one of each conjugate pair `kept` and counted twice.
        residues = np.einsum("rk,kc->krc", left @ vectors, inverse @ right)
        return _real_sum(waves, residues[kept])

    def derivative(self, pairing: Pairing, left: Array, right: Array, times: Array) -> Array:
        """The P derivatives of ``left @ exp(L t) @ right``, (P, N, rows, columns).

        It needs the :attr:`eigensystem`. In that basis, entry (k, j) of dL is multiplied by

            (exp(λₖt) − exp(λⱼt)) / (λₖ − λⱼ),  or by  t exp(λₖt)  where λₖ = λⱼ.

        The sum over k and j is sorted by its exponentials. exp(λₖt) then multiplies a sum over row
        k of dL and a sum over column k, and each is one call of `pairing`. So dL is never formed.

        ``pairing(u, v)`` gives ``u · dL · v``, (..., P), for the P derivatives dL of L. The
        matrices `left` (rows, M) and `right` (M, columns) are constant. Of each conjugate pair of
        eigenvalues only one is kept, which leaves H, and its wave exp(λt) counts twice.
        """
        assert self.eigensystem is not None
        values, vectors, inverse = self.eigensystem
        kept, waves = _waves(values, times)
        outputs = left @ vectors  # (rows, M)
        inputs = (inverse @ right).T  # (columns, M)

        gaps = (values[kept, None] - values)[:, None]  # λₖ − λⱼ, (H, 1, M)
        # Below this, taking two eigenvalues as equal errs less than the cancellation would.
        equal = np.abs(gaps) * times.max() <= 1e-7
        reciprocals = 1 / np.where(equal, np.inf, gaps)

        # Each sum is (H, columns or rows, P). Those of row k come in two halves along the columns.
        row_weights = np.hstack([reciprocals * inputs, equal * inputs])
        row_sums = pairing(inverse[kept, None], row_weights @ vectors.T)
        column_sums = pairing((reciprocals * outputs) @ inverse, vectors.T[kept, None])

        output_waves = np.einsum("kt,rk->ktr", waves, outputs[:, kept])
        input_waves = np.einsum("kt,ck->kct", waves, inputs[:, kept])
        from_rows = _real_sum(
            np.concatenate(np.split(row_sums, 2, axis=1)).mT,
            np.concatenate([output_waves, output_waves * times[:, None]]),
        )  # (P, columns, N, rows)
        from_rows += _real_sum(column_sums.mT, input_waves).transpose(0, 2, 3, 1)
        return from_rows.transpose(0, 2, 3, 1)
