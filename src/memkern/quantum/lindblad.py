"""Lindblad generators, and their reduction from system ⊗ ancilla to the system."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_square, levels
from memkern.errors import InputError
from memkern.quantum.basis import hermitian_basis, to_coordinates
from memkern.quantum.channels import to_choi
from memkern.quantum.vectorise import sandwich, vec


def liouvillian(hamiltonian: ArrayLike, jumps: Iterable[ArrayLike] = ()) -> Array:
    """The superoperator of ρ ↦ −i[H, ρ] + Σ (J ρ J† − {J†J, ρ}/2), acting on ``vec(ρ)``."""
    drift = -1j * as_square(hamiltonian, "hamiltonian")
    identity = np.eye(drift.shape[-1])
    gain: Array = np.zeros(1)
    for jump in jumps:
        operator = as_square(jump, "a jump operator")
        if operator.shape != drift.shape:
            raise InputError(
                f"Jump operators must have the Hamiltonian's shape {drift.shape}, "
                f"but one has shape {operator.shape}."
            )
        drift = drift - operator.conj().T @ operator / 2
        gain = gain + sandwich(operator, operator.conj().T)
    return sandwich(drift, identity) + sandwich(identity, drift.conj().T) + gain


def partial_trace(joint: ArrayLike, d: int) -> Array:
    """Trace the second factor out of states (..., d·m, d·m), leaving (..., d, d)."""
    states = as_square(joint, "joint")
    m, rest = divmod(states.shape[-1], d)
    if rest:
        raise InputError(f"joint has {states.shape[-1]} levels, which is no multiple of d = {d}.")
    return np.trace(states.reshape(*states.shape[:-2], d, m, d, m), axis1=-3, axis2=-1)


def product_basis(d: int, m: int) -> Array:
    """The orthonormal matrices G_a ⊗ F_b on system ⊗ ancilla, at index b·d² + a."""
    products = np.einsum("aij,bkl->baikjl", hermitian_basis(d), hermitian_basis(m))
    return products.reshape((d * m) ** 2, d * m, d * m)


def ancilla_shear(ancilla: Array, d: int) -> Array:
    """The matrix S for which (1 + S)(r, 0) is, up to a factor, ρ ⊗ ancilla in the product basis.

    S is linear in the ancilla's state and S² = 0, so 1 − S is the inverse of 1 + S.
    """
    m = len(ancilla)
    shear = np.zeros((m * m, m * m))
    shear[1:, 0] = np.sqrt(m) * to_coordinates(ancilla)[1:]
    return np.kron(shear, np.eye(d * d))


def project(generator: ArrayLike, ancilla: ArrayLike) -> Array:
    """Split a generator on system ⊗ ancilla by the projection χ ↦ tr₂(χ) ⊗ ancilla.

    Returns the same generator as a real matrix ``[[A, C], [D, F]]``. Its first d² coordinates are
    those of the reduced state, and the rest vanish for a product state. Eliminating the rest gives
    the Nakajima–Zwanzig equation exactly, with the kernel ``B(t) = C exp(F t) D``.
    """
    joint, state = as_square(generator, "generator"), as_square(ancilla, "ancilla")
    d, rest = divmod(levels(len(joint), "generator"), len(state))
    if rest:
        raise InputError(f"The generator's levels are no multiple of the ancilla's {len(state)}.")
    basis = vec(product_basis(d, len(state)))
    real = (basis.conj() @ joint @ basis.T).real
    shear, identity = ancilla_shear(state, d), np.eye(len(joint))
    return (identity - shear) @ real @ (identity + shear)


def nearest_lindblad(generator: ArrayLike) -> tuple[Array, Array]:
    """The Hamiltonian and jumps of a trace- and Hermiticity-preserving generator on ``vec(ρ)``.

    Negative rates, which no Lindblad equation has, are set to zero.
    """
    choi = to_choi(generator)
    d = levels(len(choi), "generator")
    basis = hermitian_basis(d)
    kets = basis.swapaxes(1, 2).reshape(d * d, -1)
    process = kets.conj() @ choi @ kets.T
    hamiltonian = -np.tensordot(process[1:, 0].imag, basis[1:], axes=1) / np.sqrt(d)
    rates, vectors = np.linalg.eigh(process[1:, 1:])
    return hamiltonian, np.tensordot((vectors * np.sqrt(rates.clip(0))).T, basis[1:], axes=1)
