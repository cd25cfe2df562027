"""The entrance to the solvers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import as_array, as_times
from memkern.errors import InputError
from memkern.solver.direct import crank_nicolson_direct
from memkern.solver.grid import propagate
from memkern.solver.solution import Solution


def solve(
    A: ArrayLike, B: Any, x0: ArrayLike, times: ArrayLike, *, method: str = "crank-nicolson"
) -> Solution:
    """Solve ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds`` on a uniform grid from 0."""
    A, x0 = np.atleast_2d(as_array(A, "A")), np.atleast_1d(as_array(x0, "x0"))
    times = as_times(times, increasing=True)
    step = times[-1] / (len(times) - 1)
    if np.abs(times - step * np.arange(len(times))).max() > 1e-6 * step:
        raise InputError("Crank–Nicolson needs evenly spaced times from 0.")
    samples = as_array(B(times) if callable(B) else B, "B").reshape(len(times), *A.shape)
    if method == "crank-nicolson-direct":
        values = crank_nicolson_direct(A, samples, x0, step)
    else:
        values = propagate(A, samples, step).maps @ x0
    return Solution(times, values, method, None, len(times) - 1)
