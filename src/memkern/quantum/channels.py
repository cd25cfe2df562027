"""Maps on density matrices, and their Choi and Kraus forms."""

from numpy.typing import ArrayLike

from memkern._checks import Array, as_square, levels
from memkern.errors import InputError
from memkern.quantum.states import least_eigenvalue
from memkern.quantum.vectorise import from_column_stacking, sandwich, to_column_stacking


def _reshuffle(matrices: Array) -> Array:
    """Exchange a column-stacked superoperator and its Choi matrix."""
    d = levels(matrices.shape[-1], "a Choi matrix")
    return (
        matrices.reshape(*matrices.shape[:-2], d, d, d, d).swapaxes(-4, -1).reshape(matrices.shape)
    )


def to_choi(maps: ArrayLike) -> Array:
    """The Choi matrices ``Σ |i><j| ⊗ E(|i><j|)``, of trace d, of maps (..., d², d²)."""
    return _reshuffle(to_column_stacking(maps))


def from_choi(choi: ArrayLike) -> Array:
    """Maps (..., d², d²) from Choi matrices in the convention of :func:`to_choi`."""
    return from_column_stacking(_reshuffle(as_square(choi, "choi", missing=True)))


def from_kraus(kraus: ArrayLike) -> Array:
    """Maps (..., d², d²) from Kraus operators (..., R, d, d): ρ ↦ Σ K ρ K†."""
    operators = as_square(kraus, "kraus")
    if operators.ndim < 3:
        raise InputError(f"kraus must have shape (..., R, d, d), but has shape {operators.shape}.")
    return sandwich(operators, operators.conj().swapaxes(-1, -2)).sum(axis=-3)


def least_choi_eigenvalue(maps: ArrayLike) -> Array:
    """The least Choi eigenvalue of each map. A map is completely positive if it is not negative.

    >>> import numpy as np
    >>> transpose = np.eye(4)[[0, 1, 3, 2]]
    >>> float(least_choi_eigenvalue(transpose).round(12))
    -1.0
    """
    return least_eigenvalue(to_choi(maps))
