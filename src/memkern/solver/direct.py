"""The nonlocal Crank–Nicolson scheme as a plain O(N²) loop: the reference for the fast form."""

import numpy as np

from memkern._checks import Array
from memkern.solver.grid import finite, guarded


def crank_nicolson_direct(A: Array, samples: Array, x0: Array, step: float) -> Array:
    """March ``x[k+1] = x[k] + h (f[k] + f[k+1]) / 2``, where f is the right-hand side.

    The memory integral in f is a trapezoidal sum. Its last term holds the unknown ``x[k+1]``, and
    moves to the left with ``A x[k+1]``.

    Parameters
    ----------
    A : (n, n)
    samples : (N, n, n)
        B at the lags ``k * step``.
    x0 : (n,) or (n, K)
    step : float

    Returns
    -------
    (N, n) or (N, n, K)
    """
    h, B = step, samples
    x = np.zeros((len(B), *x0.shape), np.result_type(A, B, x0, float))
    x[0] = x0
    with guarded():
        local = A + h / 2 * B[0]
        implicit = np.linalg.inv(np.eye(len(A)) - h / 2 * local)
        slope = A @ x0
        for k in range(1, len(B)):
            history = h * (B[k] @ x0 / 2 + np.einsum("jab,jb...->a...", B[k - 1 : 0 : -1], x[1:k]))
            x[k] = implicit @ (x[k - 1] + h / 2 * (slope + history))
            slope = local @ x[k] + history
    return finite(x)
