"""Density matrices: Bloch vectors, named states and random ones."""

import re
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square
from memkern.errors import InputError
from memkern.quantum.basis import from_coordinates, to_coordinates

Seed = int | np.random.Generator | np.random.SeedSequence

_QUBIT_NAMES = {"+": "0+1", "-": "0-1", "+i": "0+i1", "-i": "0-i1"}
_AXES = {"z": ("0", "1"), "x": ("+", "-"), "y": ("+i", "-i")}
_PHASES = {"+": 1, "-": -1, "+i": 1j, "-i": -1j}
_FACTOR = r"[01]|[+-]i?"
_LONGEST_BLOCH = 1.3  # noise may carry a measured vector beyond 1


def from_bloch(bloch: ArrayLike) -> Array:
    """States (..., 2, 2) from Bloch vectors (..., 3): ρ = (I + xσx + yσy + zσz)/2."""
    vectors = as_array(bloch, "bloch", real=True)
    if vectors.shape[-1:] != (3,):
        raise InputError(f"bloch must have shape (..., 3), but has shape {vectors.shape}.")
    return from_coordinates(np.insert(vectors, 0, 1.0, axis=-1) / np.sqrt(2))


def to_bloch(rho: ArrayLike) -> Array:
    """Bloch vectors (..., 3) of qubit states (..., 2, 2).

    >>> to_bloch(named_state("+i")).round(12) + 0
    array([0., 1., 0.])
    """
    coordinates = to_coordinates(rho)
    if coordinates.shape[-1] != 4:
        raise InputError("Only a qubit has a Bloch vector. Use to_coordinates for more levels.")
    return coordinates[..., 1:] * np.sqrt(2)


def named_state(name: str, d: int = 2) -> Array:
    """The pure state called `name`, with or without ``|`` and ``>`` around it.

    A number is a level, and ``"0+2"``, ``"0-2"``, ``"0+i2"``, ``"0-i2"`` are equal superpositions
    of two levels. ``"+"``, ``"-"``, ``"+i"``, ``"-i"`` are those of levels 0 and 1, which also go
    by their Bloch axes, ``"+x"`` or ``"x+"`` and so on. With 4, 8 or 16 levels, one name for each
    qubit gives their product, the first being the first factor: ``"10"``, ``"0+"`` or ``"+i,1"``.
    With 16 levels, ``"10"`` is level 10 and ``"1010"`` the same state.
    """
    key = name.strip().lower().strip("|>⟩ ").replace("−", "-")
    if axis := re.fullmatch(r"[+-][xyz]|[xyz][+-]", key):
        key = _AXES[axis[0].strip("+-")]["-" in axis[0]]
    factors = re.findall(_FACTOR, key)
    is_product = d == 2 ** len(factors) > 2 and re.fullmatch(rf"(?:(?:{_FACTOR})[,⊗ ]*)+", key)
    # 0+1 and 0-i1 are superpositions of two levels, also where three qubits could be meant.
    if is_product and not re.fullmatch(r"[01][+-]i?[01]+", key):
        return reduce(np.kron, map(named_state, factors))
    found = re.fullmatch(r"([0-9]+)(?:([+-]i?)([0-9]+))?", _QUBIT_NAMES.get(key, key))
    indices = [int(text) for text in found.group(1, 3) if text] if found else []
    if not found or max(indices) >= d or len(set(indices)) < len(indices):
        raise InputError(
            f"{name!r} names no state of {d} levels. Use a level (0 to {d - 1}), +, -, +i, -i, "
            "or two levels such as 0+1 or 0-i1."
            + (" For two qubits, 10 or 0+ is a product." * (d == 4))
        )
    ket = np.zeros(d, dtype=complex)
    ket[indices] = [1, _PHASES[found[2]]] if found[2] else [1]
    return np.outer(ket, ket.conj()) / len(indices)


def complete_names(d: int = 2) -> list[str]:
    """Names of d² pure states that span all density matrices."""
    if d == 2:
        return ["0", "1", "+", "+i"]
    pairs = [f"{i}{sign}{j}" for i in range(d) for j in range(i + 1, d) for sign in ("+", "+i")]
    return [*(str(i) for i in range(d)), *pairs]


def complete_states(d: int = 2) -> Array:
    """The states of :func:`complete_names`, with shape (d², d, d)."""
    return np.array([named_state(name, d) for name in complete_names(d)])


def as_states(state: ArrayLike | str, d: int, name: str = "rho0") -> Array:
    """Density matrices (..., d, d) from matrices, a ket, a Bloch vector, a name or a ``Qobj``."""
    if isinstance(state, str):
        return named_state(state, d)
    if isinstance(state, list | tuple) and any(
        isinstance(one, str) or hasattr(one, "dims") for one in state
    ):
        return np.array([as_states(one, d, name) for one in state])
    rho = as_array(state.full() if hasattr(state, "full") else state, name)
    if d == 2 and rho.shape == (3,):
        if (length := np.linalg.norm(rho)) > _LONGEST_BLOCH:
            raise InputError(
                f"{name} is a Bloch vector of length {length:.3g}, where a state allows 1. "
                "Normalise it."
            )
        rho = from_bloch(rho)
    elif rho.shape in ((d,), (d, 1)):
        rho = np.outer(rho, rho.conj())
    if rho.shape[-2:] != (d, d) or rho.size == 0:
        raise InputError(
            f"{name} must be a {d} × {d} density matrix, a stack of them, a ket or a name such as "
            f"'+', but has shape {rho.shape}."
        )
    if np.abs(rho - rho.conj().swapaxes(-1, -2)).max() > 1e-6:
        raise InputError(f"{name} is not Hermitian. To evolve any operator, apply model.maps.")
    if (miss := np.abs(np.trace(rho, axis1=-2, axis2=-1) - 1).max()) > 1e-3:
        raise InputError(f"{name} must have trace 1, but is off by {miss:.3g}. Normalise it.")
    return rho.astype(complex)


def sample_states(count: int, sampler: str = "ball", *, seed: Seed = 0) -> Array:
    """Random qubit states, with shape (count, 2, 2).

    ``"ball"`` is uniform in the Bloch ball. ``"paper"`` draws ρ00 and Im ρ01 uniformly from (0, 1)
    with Re ρ01 = 0, and rejects the draws that are not positive, which leaves π/8 of them. Those
    states fill half a disc in the plane x = 0, so they span three of the four dimensions.
    """
    count = as_count(count, "count")
    if sampler not in ("ball", "paper"):
        raise InputError(f"sampler must be 'ball' or 'paper', but is {sampler!r}.")
    rng = np.random.default_rng(seed)
    kept: list[Array] = []
    while len(kept) < count:
        if sampler == "ball":
            bloch = rng.uniform(-1, 1, 3)
        else:
            population, coherence = rng.uniform(0, 1, 2)
            bloch = np.array([0, -2 * coherence, 2 * population - 1])
        if bloch @ bloch <= 1:
            kept.append(bloch)
    return from_bloch(kept)


def least_eigenvalue(rho: ArrayLike) -> Array:
    """The least eigenvalue of each Hermitian matrix in a stack (..., d, d)."""
    return np.linalg.eigvalsh(as_square(rho, "rho"))[..., 0]
