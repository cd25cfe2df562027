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
    h, B, n = step, samples, len(A)
    x = np.zeros((len(B), *x0.shape), np.result_type(A, B, x0, float))
    x[0] = x0
    with guarded():
        local = A + h / 2 * B[0]
        implicit = np.linalg.inv(np.eye(n) - h / 2 * local)
        slope = A @ x0
        row = B[:0:-1].swapaxes(0, 1).reshape(n, -1)  # B[N − 1], ..., B[2], B[1] side by side
        for k in range(1, len(B)):
            earlier = x[1:k].reshape((k - 1) * n, *x0.shape[1:])
            history = h * (B[k] @ x0 / 2 + row[:, (len(B) - k) * n :] @ earlier)
            x[k] = implicit @ (x[k - 1] + h / 2 * (slope + history))
            slope = local @ x[k] + history
    return finite(x)
