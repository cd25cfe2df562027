"""The entrance to the solvers: checks, the choice of scheme, and the warning about accuracy."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_times
from memkern.errors import AccuracyWarning, InputError, warn
from memkern.solver.adaptive import integrate
from memkern.solver.direct import crank_nicolson_direct
from memkern.solver.grid import finite, guarded, propagate
from memkern.solver.kernel import Kernel, as_kernel, matrices
from memkern.solver.sampled import even_step, solve_sampled
from memkern.solver.solution import Solution
from memkern.solver.survey import polynomial, survey

_METHODS = ("auto", "crank-nicolson", "crank-nicolson-direct")
_DEFAULT_TOL = 1e-9
_SAMPLED_ALARM = 1e-3  # Samples with no tolerance get a warning above this error.


def solve(
    A: ArrayLike,
    B: Callable[[Any], Any] | ArrayLike | None,
    x0: ArrayLike,
    times: ArrayLike,
    *,
    method: str = "auto",
    tol: float | None = None,
    breakpoints: ArrayLike | None = None,
    scan: int | None = None,
) -> Solution:
    """Solve ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds`` with ``x(0) = x0``.

    Parameters
    ----------
    A : (n, n), or a number
    B : callable, array or None
        A function from lags (...) to (..., n, n); or its samples (N, n, n) at `times`, which must
        then start at 0; or a constant (n, n); or None for no memory. If n = 1, the last two axes
        may be left out. A function of a single lag works too, more slowly.
    x0 : (n,), or (n, K) for K states at once, or a number
        `A`, `B` and `x0` may be QuTiP objects. With superoperators, x is in QuTiP's order.
    times : (N,)
        Increasing times at which to report x. They need not be even, nor start at 0.
    method : {"auto", "crank-nicolson", "crank-nicolson-direct"}
        ``"auto"`` is of high order and chooses its own resolution. ``"crank-nicolson"`` is the
        second-order scheme of Adriazola and Roszak on `times`, which must run evenly from 0, in
        O(N log N). ``"crank-nicolson-direct"`` is the same scheme as a plain O(N²) loop.
    tol : float, optional
        The error allowed in any entry, relative to the largest size that its trajectory has reached
        by then. The default is 1e-9, or, for samples, whatever they allow.
    breakpoints : array, optional
        Lags at which a callable B has a peak that may be too narrow for the scan.
    scan : int, optional
        At how many even lags to look for peaks in a callable B: 2400 by default, or 1200 if n > 2.
        A peak that shows at none is missed. Lower it for a smooth kernel that is slow to evaluate.

    Returns
    -------
    Solution
        ``values`` has shape (N, n), or (N, n, K), and is real if A, B and x0 are.

    Warns
    -----
    AccuracyWarning
        If ``error_estimate`` exceeds `tol`, or 1e-3 for samples with no `tol`.

    Raises
    ------
    InputError
        If an argument cannot be used.
    SolverError
        If the solution overflows.

    Examples
    --------
    With A = 0 and B = −1 the solution is cos t.

    >>> solution = solve(0, lambda lag: -np.ones_like(lag), [1], [np.pi / 3, 100 * np.pi])
    >>> solution.values.round(8)
    array([[0.5],
           [1. ]])
    >>> solution.error_estimate < 1e-9
    True
    """
    A, x0 = _system(A, x0)
    times = _times(times)
    hints = np.empty(0)
    if breakpoints is not None and np.size(breakpoints):
        hints = as_times(breakpoints, "breakpoints")
    _check_options(method, tol, scan is not None or hints.size > 0)
    scan = (2400 if len(A) <= 2 else 1200) if scan is None else as_count(scan, "scan")
    memory, states = _memory(B, len(A), times), x0.reshape(len(A), -1)
    sampled = not callable(memory) and memory.ndim == 3
    estimate: float | None = None
    with guarded():
        if times[-1] == 0:
            values, steps = states[None].astype(np.result_type(A, states)), 0
            method, estimate = ("galerkin", 0.0) if method == "auto" else (method, None)
        elif method != "auto":
            values, steps = _crank_nicolson(A, memory, states, times, method), len(times) - 1
        elif not sampled:
            tol, window = tol or _DEFAULT_TOL, float(times[-1])
            if callable(memory):
                kernel = survey(memory, window, tol, scan, hints)
            else:
                kernel = polynomial(memory[None], window)
            answer = integrate(A, kernel, states, times[int(times[0] == 0) :], tol)
            values = (
                np.concatenate([states[None], answer.values]) if times[0] == 0 else answer.values
            )
            method, estimate, steps = "galerkin", float(answer.errors.max()), answer.panels
        else:
            values, method, estimate, steps = solve_sampled(
                A, np.asarray(memory), states, times, tol
            )
    if estimate is not None and not estimate <= (tol or _SAMPLED_ALARM):
        remedy = (
            "Round-off, a noisy or rough kernel, or very many oscillations can cause this: loosen "
            "tol or shorten the window."
            if not sampled
            else "Sample the kernel more finely, or pass it as a function."
        )
        asked = f", above tol = {tol:g}" if tol else ""
        warn(f"The estimated error is {estimate:.1e}{asked}. {remedy}", AccuracyWarning)
    shape = (len(times), *(x0.shape or (1,)))
    return Solution(times, finite(values).reshape(shape), method, estimate, steps)


def _system(A: Any, x0: Any) -> tuple[Array, Array]:
    if getattr(A, "issuper", False) and hasattr(x0, "full") and not x0.isoperket:
        state = x0.full()
        x0 = (state @ state.conj().T if x0.isket else state).ravel(order="F")  # QuTiP's order
    elif getattr(x0, "isket", False) or getattr(x0, "isoperket", False):
        x0 = x0.full().ravel()
    A, x0 = as_array(matrices(A), "A"), as_array(matrices(x0), "x0")
    if A.size == 1 and A.ndim < 2:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
        raise InputError(f"A must be a square matrix or a number, but has shape {A.shape}.")
    n = len(A)
    if x0.ndim > 2 or (x0.shape or (1,))[0] != n or not x0.size:
        remedy = " Flatten a density matrix with memkern.quantum.vec." if x0.size == n else ""
        raise InputError(
            f"A is {n} × {n}, so x0 must have shape ({n},), or ({n}, K) with a state in each "
            f"column, but has shape {x0.shape}.{remedy}"
        )
    return A, x0


def _times(times: ArrayLike) -> Array:
    """Checked times. The usual case is passed quickly, since it counts in a small solve."""
    if type(times) is np.ndarray and times.dtype == float and times.ndim == 1 and times.size:
        rising = np.count_nonzero(times[1:] > times[:-1]) == times.size - 1
        if rising and times[0] >= 0 and times[-1] < np.inf:
            return times.copy()
    return as_times(times, increasing=True)


def _check_options(method: str, tol: object, scanning: bool) -> None:
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(_METHODS)}, but is {method!r}.")
    if tol is not None and not (isinstance(tol, float | Real) and 0 < float(tol) < 1):
        raise InputError(f"tol must be a number between 0 and 1, such as 1e-8, but is {tol!r}.")
    if method != "auto" and (tol is not None or scanning):
        raise InputError(
            "Crank–Nicolson steps on the times given, so it takes no tol, scan or breakpoints. "
            "Leave out method to have the error controlled."
        )


def _memory(B: Any, n: int, times: Array) -> Kernel | Array:
    """The kernel as a checked function, a constant (n, n), or samples (N, n, n)."""
    B = matrices(B)  # first, because a Qobj is callable
    if callable(B):
        return as_kernel(B, n)
    samples = as_array(0 if B is None else B, "B")
    if samples.shape == (n, n) or (samples.ndim == 0 and (n == 1 or samples == 0)):
        return np.full((n, n), samples)
    if samples.shape != (len(times), n, n) and not (n == 1 and samples.shape == times.shape):
        raise InputError(
            f"B must be a function, or samples of shape {(len(times), n, n)} with one for each "
            f"time, but has shape {samples.shape}."
        )
    if times[0] != 0:
        raise InputError(
            f"Samples of B are taken at `times`, which must then start at lag 0, but start at "
            f"{times[0]:g}. Add the sample at 0, or pass B as a function."
        )
    return samples.reshape(-1, n, n)


def _crank_nicolson(
    A: Array, memory: Kernel | Array, x0: Array, times: Array, method: str
) -> Array:
    step = even_step(times, 1e-4) if len(times) > 1 else None
    if step is None:
        raise InputError(
            "Crank–Nicolson needs times that run evenly from 0, such as np.linspace(0, T, N). "
            "Leave out method to solve at any times."
        )
    samples = memory(times) if callable(memory) else np.broadcast_to(memory, (len(times), *A.shape))
    if method == "crank-nicolson-direct":
        return crank_nicolson_direct(A, samples, x0, step)
    return propagate(A, samples, step).maps @ x0
