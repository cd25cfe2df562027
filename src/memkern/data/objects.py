"""Arrays from the objects of QuTiP and Qiskit, which are recognised by their attributes."""

from functools import reduce
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

from memkern._checks import Array, as_square, levels
from memkern.errors import InputError
from memkern.quantum import from_choi, from_column_stacking, from_kraus, hermitian_basis, vec
from memkern.quantum.vectorise import sandwich

_STATES = ("Statevector", "DensityMatrix")
_CHANNELS = ("SuperOp", "Choi", "Kraus", "PTM", "Chi", "Stinespring", "Operator")


def is_result(value: Any) -> bool:
    """Whether `value` is the result of a QuTiP solver."""
    return hasattr(value, "times") and hasattr(value, "expect")


def is_channel(value: Any) -> bool:
    """Whether `value` is a QuTiP superoperator or a Qiskit channel."""
    return bool(getattr(value, "issuper", False)) or type(value).__name__ in _CHANNELS


def is_unitary(value: Any) -> bool:
    """Whether `value` is a unitary ``Qobj``, such as ``propagator`` gives for a closed system."""
    if not getattr(value, "isoper", False) or (matrix := value.full()).shape[0] != matrix.shape[1]:
        return False
    return bool(np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-2))


def result_states(result: Any) -> list[Any]:
    """The states that a QuTiP result stored, averaged over its runs if it has several."""
    states = result.average_states if hasattr(result, "average_states") else result.states
    return [] if states is None else list(states)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype.hasobject and value.ndim > 0
    )


def density_matrices(value: Any) -> Any:
    """`value` with each ``Qobj``, result, ``Statevector`` or column in it as density matrices."""
    if is_channel(value):
        raise InputError("These are maps, not states. Use memkern.interop.from_superoperators.")
    if is_result(value):
        if not (value := result_states(value)):
            raise InputError(
                "The result holds no states. Solve with options={'store_states': True}, or use "
                "memkern.interop.from_qutip, which also reads expectation values."
            )
    elif hasattr(value, "full"):
        kind, value = getattr(value, "type", ""), value.full()
        if kind == "operator-ket":
            return value.reshape(levels(value.size, "an operator-ket"), -1).T
        value = value.conj().T if kind == "bra" else value
    elif type(value).__name__ in _STATES:
        value = np.reshape(value.data, (len(value.data), -1))
    if _is_sequence(value):
        return [density_matrices(one) for one in value]
    if isinstance(value, np.ndarray) and value.ndim > 1 and value.shape[-1] == 1 < value.shape[-2]:
        return value * value.conj().swapaxes(-1, -2)
    return value


def plain(value: Any) -> Any:
    """`value` with each object of QuTiP or Qiskit in it replaced by its matrix."""
    if hasattr(value, "full"):
        return value.full()
    if is_channel(value):
        return value.data
    if type(value).__name__ in _STATES:
        return value.data
    return [plain(one) for one in value] if _is_sequence(value) else value


def channel_map(channel: Any) -> Array:
    """The map (d², d²), in memkern's order, of one QuTiP or Qiskit object."""
    kind = type(channel).__name__
    if hasattr(channel, "full") and channel.superrep == "chi":
        channel = import_module("qutip").to_super(channel)
    elif kind in ("Chi", "Stinespring"):
        kind, channel = "SuperOp", import_module("qiskit.quantum_info").SuperOp(channel)
    elif kind == "Kraus" and isinstance(channel.data, tuple):
        # A map that is not completely positive has two lists: ρ ↦ Σ A ρ B†.
        left, right = (as_square(one, "a channel") for one in channel.data)
        return np.asarray(sandwich(left, right.conj().swapaxes(-1, -2)).sum(axis=0))
    if hasattr(channel, "full"):
        kind = "Choi" if channel.superrep == "choi" else "SuperOp"
        kind = kind if channel.issuper else "Operator"
    matrices = as_square(plain(channel), "a channel")
    if kind == "PTM":
        return from_pauli_transfer(matrices)
    if kind in ("Kraus", "Operator"):
        return from_kraus(matrices.reshape(-1, *matrices.shape[-2:]))
    return from_choi(matrices) if kind == "Choi" else from_column_stacking(matrices)


def from_pauli_transfer(matrices: Array) -> Array:
    """Maps (..., d², d²) from Pauli transfer matrices, in the order I, X, Y, Z or II, IX, ..."""
    d = levels(matrices.shape[-1], "a Pauli transfer matrix")
    if d & (d - 1) or d < 2:
        raise InputError(f"Pauli transfer matrices are for qubits, but these have {d} levels.")
    strings = product(hermitian_basis(2), repeat=d.bit_length() - 1)
    change = vec(np.array([reduce(np.kron, string) for string in strings]))
    return change.T @ matrices @ change.conj()


def reorder(maps: Array, order: str | None) -> Array:
    """Maps in memkern's order, from the order "diagonal" (the same), "row", "column" or "pauli"."""
    if order == "pauli":
        return from_pauli_transfer(maps)
    if order == "row":
        d = levels(maps.shape[-1], "maps")
        swap = np.arange(d * d).reshape(d, d).T.ravel()
        maps = maps[..., swap[:, None], swap]
    return maps if order == "diagonal" else from_column_stacking(maps)


def choi_maps(choi: Array) -> Array:
    """Maps from Choi matrices, input first, of trace d or of trace 1."""
    d = levels(choi.shape[-1], "choi")
    normalised = np.trace(choi, axis1=-2, axis2=-1).real.mean() < (1 + d) / 2
    return from_choi(choi * (d if normalised else 1))
