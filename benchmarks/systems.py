"""Equations with exact solutions, for the solver's benchmarks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    """A, the kernel and the exact maps; both functions take times (N,) to (N, n, n)."""

    A: np.ndarray
    kernel: Callable
    maps: Callable


def _response(left, matrix, right):
    """The function ``left @ expm(matrix * t) @ right``, as a sum of exponentials."""
    rates, vectors = np.linalg.eig(matrix)
    residues = np.einsum("ak,kb->kab", left @ vectors, np.linalg.solve(vectors, right))

    def function(times):
        values = np.tensordot(np.exp(np.multiply.outer(times, rates)), residues, 1)
        return values.real if np.isrealobj(matrix) else values

    return function


def from_joint(joint, n):
    """The equation for the first n variables of a linear system, with the others eliminated."""
    corner = np.eye(len(joint), n)
    kernel = _response(joint[:n, n:], joint[n:, n:], joint[n:, :n])
    return System(joint[:n, :n], kernel, _response(corner.T, joint, corner))


def damped_cosine():
    """A real scalar equation with A = −0.2 and B = −2 exp(−t) cos 2t."""
    system = from_joint(np.array([[-0.2, -2, 0], [1, -1, -2], [0, 2, -1]]), 1)
    return system._replace(kernel=lambda t: (-2 * np.exp(-t) * np.cos(2 * t))[..., None, None])


def random_system(n, damping, real=False):
    """n variables coupled to four damped ones, at frequencies up to 4."""
    rng = np.random.default_rng(n)
    H = rng.normal(size=(n + 4, n + 4))
    H = H if real else H + 1j * rng.normal(size=H.shape)
    H = H - H.conj().T
    return from_joint(4 * H / np.linalg.norm(H, 2) - np.diag([0] * n + [damping] * 4), n)
