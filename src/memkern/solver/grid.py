"""The map E(t) on a uniform grid in O(N log N), with exact derivatives.

The equation ``E' = A E + B ∗ E`` is integrated by an Adams–Moulton rule a(z), and the convolution
by Gregory's rule, whose weights w differ from 1 only near the ends. At order 2 both are the
trapezoidal rule, and the scheme is the nonlocal Crank–Nicolson of Adriazola and Roszak.

The first few values (the head) come from one small dense system. Beyond them the series Y = wE
obeys ``M(z) Y(z) = 0`` term by term, with ``M = (1 − z) − h a(z) (A + h wB(z))``. So Y is the
inverse of M times a short polynomial.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_count
from memkern.errors import InputError, SolverError
from memkern.solver import series
from memkern.solver.weights import weights

HIGHEST_ORDER = 10
_CHUNK = 2**14  # Entries of dB to differentiate at once, so that the transforms stay in cache.


def finite(values: Array) -> Array:
    """Return `values`, or raise SolverError if they have overflowed."""
    if not np.isfinite(values).all():
        raise SolverError(
            "The solution overflows. Shorten the window, check the signs of A and B, or, if the "
            "true solution is bounded, take a smaller step."
        )
    return values


@contextmanager
def guarded() -> Iterator[None]:
    """Turn a singular step into SolverError, and leave overflow for :func:`finite` to report."""
    try:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise SolverError("The implicit step is singular. Take a smaller step.") from None


class Propagator:
    """The solution of one discrete scheme, as :func:`propagate` returns it.

    Attributes
    ----------
    maps : (N, n, n)
        E at the times ``k * step``, with E(0) = I.
    """

    def __init__(self, A: Array, samples: Array, step: float, order: int) -> None:
        count, n, _ = samples.shape
        self._step, self._rule = step, weights(max(2, min(order, count)))
        self._size = size = min(count, len(self._rule.gregory))
        self._ends = self._rule.gregory[:size, None, None]
        self._integral = step * self._rule.integral[:size, :size]
        self._convolution = step * self._rule.convolution[:size, :size, :size]

        slopes = np.tensordot(self._convolution, samples[:size], (1, 0)).astype(
            np.result_type(A, samples)
        )
        slopes[np.arange(size), np.arange(size)] += A
        blocks = np.tensordot(self._integral, slopes, 1).transpose(0, 2, 1, 3)
        self._head_matrix = np.eye(size * n) - blocks.reshape(size * n, size * n)
        identity = np.eye(n)
        head = np.linalg.solve(self._head_matrix, np.tile(identity, (size, 1))).reshape(size, n, n)
        head[0] = identity
        self.maps: Array = finite(head)
        if count == size:
            return

        symbol = series.filtered(-step * self._rule.adams, self._weighted(A, samples))
        symbol[0] += identity
        symbol[1] -= identity
        self._symbol = series.toeplitz(symbol, size, size)
        self._resolvent, self._block = series.invert(symbol)
        del symbol
        self.maps = finite(self._continued(head, None))

    def _weighted(self, A: Array, samples: Array) -> Array:
        """The series A + h wB(z)."""
        kernel = np.multiply(samples, self._step, dtype=np.result_type(A, samples), order="C")
        kernel[: self._size] *= self._ends
        kernel[0] += A
        return kernel

    def _continued(self, head: Array, source: Array | None) -> Array:
        """The series that starts with `head` and then obeys ``M Y = source``."""
        start = (self._symbol @ (self._ends * head).reshape(-1, head.shape[2])).reshape(head.shape)
        if source is None:
            source = start
        else:
            source[: self._size] = start
        values = series.multiply(self._resolvent, source, len(self._resolvent), block=self._block)
        values[: self._size] = head
        return np.ascontiguousarray(values)

    def derivative(self, dA: ArrayLike, dB: ArrayLike) -> Array:
        """The exact derivatives (P, N, n, n) of `maps` along P directions.

        Parameters
        ----------
        dA : (P, n, n)
        dB : (P, N, n, n)
            The change of A, and of the samples of B, along each direction.
        """
        dA, dB = np.asarray(dA), np.asarray(dB)
        count, n, _ = self.maps.shape
        if dA.shape[1:] != (n, n) or dB.shape != (len(dA), count, n, n):
            raise InputError(
                f"dA and dB must have shapes (P, {n}, {n}) and (P, {count}, {n}, {n}), "
                f"but have shapes {dA.shape} and {dB.shape}."
            )
        result = np.empty(dB.shape, np.result_type(self.maps, dA, dB))
        chunk = max(8, _CHUNK // self.maps.size)
        with guarded():
            for first in range(0, len(dA), chunk):
                part = slice(first, first + chunk)
                result[part] = self._derivative(dA[part], dB[part])
        return finite(result)

    def _derivative(self, dA: Array, dB: Array) -> Array:
        """Solve the same scheme with the source ``dA E + dB ∗ E``, all directions side by side."""
        (count, n, _), size = self.maps.shape, self._size
        rows_A = dA.transpose(1, 0, 2).reshape(-1, n)
        rows_B = dB.transpose(1, 2, 0, 3).reshape(count, -1, n)
        head = self.maps[:size]
        spread = (self._convolution @ head.reshape(size, -1)).reshape(size, size, n, n)
        memory = np.tensordot(rows_B[:size], spread, ((0, 2), (1, 2))).swapaxes(0, 1)
        source = self._integral @ (rows_A @ head + memory).reshape(size, -1)
        change = np.linalg.solve(self._head_matrix, source.reshape(size * n, -1))
        change = change.reshape(size, n, -1)
        change[0] = 0
        if count > size:
            weighted = self.maps.copy()
            weighted[:size] *= self._ends
            driver = series.filtered(self._step * self._rule.adams, weighted)
            kernel = self._weighted(rows_A, rows_B)
            # Most parameters touch few rows.
            used = np.flatnonzero(np.any(np.any(kernel, axis=0), axis=1))
            source = np.zeros(kernel.shape, change.dtype)
            if used.size:
                source[:, used] = series.multiply(kernel[:, used], driver, count, block=self._block)
            change = self._continued(change, source.reshape(count, n, -1))
        return change.reshape(count, n, -1, n).transpose(2, 0, 1, 3)


def propagate(A: ArrayLike, samples: ArrayLike, step: float, order: int = 2) -> Propagator:
    """Solve ``E' = A E + ∫₀ᵗ B(t − s) E(s) ds``, E(0) = I, on the grid ``k * step``.

    Parameters
    ----------
    A : (n, n)
    samples : (N, n, n)
        B at the lags ``k * step``. The result is real if A and B are.
    step : float
    order : int
        From 2, which is Crank–Nicolson, to 10; at most N is used. Only order 2 is stable at any
        step. Keep ``step`` times the fastest rate below about 1 at order 6 and 0.4 at order 8.

    Returns
    -------
    Propagator
        With ``maps`` (N, n, n) and ``derivative(dA, dB)``.

    Raises
    ------
    SolverError
        If A or B is not finite, the solution overflows, or the implicit step is singular.

    Examples
    --------
    With B = −1 the solution is cos t.

    >>> maps = propagate([[0.0]], -np.ones((101, 1, 1)), np.pi / 100, order=8).maps
    >>> float(maps[-1, 0, 0].round(10))
    -1.0
    """
    A, samples = np.asarray(A), np.asarray(samples)
    if A.ndim != 2 or A.shape != A.shape[::-1] or samples.shape[1:] != A.shape or not samples.size:
        raise InputError(
            "A and samples must have shapes (n, n) and (N, n, n), "
            f"but have shapes {A.shape} and {samples.shape}."
        )
    if not 0 < step < np.inf:
        raise InputError(f"step must be positive and finite, but is {step!r}.")
    if as_count(order, "order", 2) > HIGHEST_ORDER:
        raise InputError(f"order must be at most {HIGHEST_ORDER}, but is {order}.")
    if not (np.isfinite(A).all() and np.isfinite(samples).all()):
        raise SolverError("A or the kernel is not finite on the grid. Look for a pole of B.")
    with guarded():
        return Propagator(A.astype(np.result_type(A, float)), samples, float(step), order)
