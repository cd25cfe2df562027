"""dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds on an even grid: from B to x, and back."""

import numpy as np
from numpy.typing import NDArray


def crank_nicolson(A: NDArray, B: NDArray, h: float) -> NDArray:
    """The maps E (..., N, d, d) at t = 0, h, 2h, …, such that x(t) = E(t) x(0).

    A has shape (..., d, d), and B (..., N, d, d) is the kernel at those times.
    Leading axes are a batch of equations, which are solved side by side.
    """
    *batch, N, d, _ = B.shape
    E = np.zeros(B.shape, np.result_type(A, B, float))
    E[..., 0, :, :] = identity = np.eye(d)

    # The row [B_{N−1} … B_1] times the column [E_1; E_2; …] is a memory sum.
    row = np.flip(B[..., 1:, :, :], -3).swapaxes(-3, -2).reshape(*batch, d, -1)
    column = E.reshape(*batch, N * d, d)  # a view, which fills as E does

    local = A + h / 2 * B[..., 0, :, :]  # all that acts on the newest value
    implicit = np.linalg.inv(identity - h / 2 * local)
    f = A  # the right-hand side at t = 0
    for n in range(1, N):
        inner = row[..., (N - n) * d :] @ column[..., d : n * d, :]
        m = h * (B[..., n, :, :] / 2 + inner)  # the memory of earlier times
        E[..., n, :, :] = implicit @ (E[..., n - 1, :, :] + h / 2 * (f + m))
        f = local @ E[..., n, :, :] + m
    return E


def evolve(E: NDArray, x0: NDArray) -> NDArray:
    """The trajectories (..., K, N, d) that maps make of initial states (K, d)."""
    *batch, N, d, _ = E.shape
    x = x0 @ E.reshape(*batch, N * d, d).mT  # one product for all times
    return x.reshape(*batch, len(x0), N, d)


def deconvolve(E: NDArray, A: NDArray, h: float) -> NDArray:
    """The kernel at the lags h, 2h, … from the maps E (N, d, d) at 0, h, 2h, …

    The recursion is of first order in h, and its first value is wrong at any h.
    """
    B = np.zeros(E.shape, np.result_type(E, A, float))
    for n in range(1, len(E)):
        history = (B[n - 1 : 0 : -1] @ E[1:n]).sum(axis=0)
        B[n] = ((E[n] - E[n - 1]) / h - A @ E[n] - h * history) / h
    return B[1:]
