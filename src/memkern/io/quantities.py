"""The things that can be measured, each the expectation value of some Hermitian operator."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from memkern._checks import Array
from memkern.quantum import hermitian_basis

_PAULI = dict(zip("IXYZ", np.sqrt(2) * hermitian_basis(2), strict=True))
_RAW = {
    "signal": "raw signal",
    "I": "raw signal, in phase (I)",
    "Q": "raw signal, in quadrature (Q)",
    "magnitude": "magnitude of the raw signal",
    "phase": "phase of the raw signal",
}


@dataclass(frozen=True)
class RawName:
    """What a raw signal is called, and its unit."""

    name: str
    unit: str | None


@dataclass(frozen=True, order=True)
class Quantity:
    """A real number measured on a state.

    `kind` is ``"mean"``, ``"plus"`` or ``"minus"`` for the Pauli string `pauli`: its expectation
    value, or the probability of the outcome +1 or −1. It is ``"re"`` or ``"im"`` for a part of the
    matrix entry `entry`, and ``"entry"`` for both at once. `qubits` is set where the name of an
    entry shows how many there are. A part of a raw signal has one of the kinds in `_RAW`.
    """

    kind: str
    pauli: str = ""
    entry: tuple[int, int] = (0, 0)
    qubits: int = 0

    @property
    def levels(self) -> int:
        """The fewest levels on which it makes sense."""
        return max(2, 2 ** (len(self.pauli) or self.qubits), max(self.entry) + 1)

    @property
    def is_raw(self) -> bool:
        return self.kind in _RAW

    @property
    def is_probability(self) -> bool:
        return self.kind in ("plus", "minus") or (self.kind == "re" and len(set(self.entry)) == 1)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest value that a state allows."""
        if self.is_probability:
            return 0.0, 1.0
        return (-1.0, 1.0) if self.kind == "mean" else (-0.5, 0.5)

    def operator(self, d: int) -> Array:
        """The matrix O for which the quantity is tr(Oρ)."""
        if self.pauli:
            pauli = reduce(np.kron, (_PAULI[letter] for letter in self.pauli))
            sign = {"plus": 1, "minus": -1}.get(self.kind)
            return pauli if sign is None else (np.eye(d) + sign * pauli) / 2
        half = np.zeros((d, d), dtype=complex)
        half[self.entry[::-1]] = 0.5 if self.kind == "re" else -0.5j
        return half + half.conj().T

    def __str__(self) -> str:
        if self.is_raw:
            return self.kind
        if self.pauli:
            outcome = {"plus": "+1", "minus": "−1"}.get(self.kind)
            return f"<{self.pauli}>" if outcome is None else f"P({self.pauli} = {outcome})"
        i, j = self.entry
        name = f"ρ{i}{',' if max(i, j) > 9 else ''}{j}"
        return (
            name if self.kind == "entry" or self.is_probability else f"{self.kind.title()} {name}"
        )

    def describe(self) -> str:
        """The quantity in words, with the convention on which its reading rests."""
        if self.is_raw:
            return _RAW[self.kind]
        if self.kind == "plus":
            return f"probability {self}, so <{self.pauli}> = 2P − 1"
        if self.kind == "minus":
            return f"probability {self}, so <{self.pauli}> = 1 − 2P"
        if self.kind == "mean":
            return f"expectation value {self}"
        return f"population {self}" if self.is_probability else f"matrix entry {self}"


@dataclass
class Block:
    """Samples of Q quantities at N times, in any order, that belong to one trajectory.

    `values`, `errors` and `shots` are (N, Q), with NaN where not known. Blocks with the same `key`
    make up one trajectory, which is called `label`; `name` is what may name its initial state.
    """

    source: str
    key: tuple[object, ...]
    label: str
    name: str | None
    times: Array
    unit: str | None
    quantities: list[Quantity]
    values: Array
    errors: Array
    shots: Array
    initial: Array | None = None
    separator: str | None = None
    """A column that was not read but tells samples at equal times apart."""
    raw: RawName | None = None
    """Set if the values are, or were scaled from, a raw signal."""
    scattered: bool = False
    """Whether samples at equal times are known to be repeats, however much they differ."""
