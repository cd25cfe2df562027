"""A real orthonormal basis, in which states and Hermiticity-preserving maps are real.

The coordinates of ρ are r_a = tr(G_a ρ), with the G_a of :func:`hermitian_basis`.
For a qubit, r = (1, x, y, z)/√2. The change from ``vec(ρ)`` is unitary, so it keeps norms.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_square, levels
from memkern.quantum.vectorise import entry_order, vec


@cache
def hermitian_basis(d: int) -> Array:
    """The orthonormal Hermitian matrices G_a, (d², d, d), in which ρ has coordinates tr(G_a ρ).

    G_0 is I/√d. Next come the real and the imaginary direction of each coherence i < j, in row
    order, and last the traceless diagonal matrices. For a qubit they are (I, σx, σy, σz)/√2.
    """
    basis = np.zeros((d * d, d, d), dtype=complex)
    basis[0] = np.eye(d)
    for pair, (i, j) in enumerate(entry_order(d)[d::2]):
        basis[1 + 2 * pair, [i, j], [j, i]] = 1
        basis[2 + 2 * pair, [i, j], [j, i]] = -1j, 1j
    for i in range(d - 1):
        basis[d * d - d + 1 + i] = np.diag([0] * i + [d - 1 - i] + [-1] * (d - 1 - i))
    basis /= np.linalg.norm(basis, axis=(1, 2), keepdims=True)
    basis.flags.writeable = False
    return basis


@cache
def _change(d: int) -> Array:
    return vec(hermitian_basis(d)).conj()


def coordinate_names(d: int) -> list[str]:
    """A short name for each coordinate.

    >>> coordinate_names(2)
    ['I', 'X', 'Y', 'Z']
    """
    if d == 2:
        return ["I", "X", "Y", "Z"]
    coherences = [f"{part} ρ{i}{j}" for i, j in entry_order(d)[d::2] for part in ("Re", "Im")]
    return ["I", *coherences, *(f"ρ{i}{i} − higher" for i in range(d - 1))]


def to_coordinates(rho: ArrayLike) -> Array:
    """Real coordinates (..., d²) of the Hermitian part of matrices (..., d, d)."""
    x = vec(rho)
    return (x @ _change(levels(x.shape[-1], "rho")).T).real


def from_coordinates(coordinates: ArrayLike) -> Array:
    """Matrices (..., d, d) from coordinates (..., d²)."""
    r = np.atleast_1d(coordinates)
    return np.tensordot(r, hermitian_basis(levels(r.shape[-1], "coordinates")), axes=1)


def to_real(superoperator: ArrayLike) -> Array:
    """Hermiticity-preserving superoperators (..., d², d²) as real matrices on the coordinates."""
    matrices = as_square(superoperator, "superoperator")
    change = _change(levels(matrices.shape[-1], "superoperator"))
    return (change @ matrices @ change.conj().T).real


def from_real(matrix: ArrayLike) -> Array:
    """Matrices (..., d², d²) on the coordinates as superoperators on ``vec(ρ)``."""
    matrices = as_square(matrix, "matrix", missing=True)
    change = _change(levels(matrices.shape[-1], "matrix"))
    return change.conj().T @ matrices @ change
