"""The things that can be measured, each the expectation value of some Hermitian operator."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from memkern._checks import Array
from memkern.quantum import hermitian_basis

BELOW_ZERO = -0.03  # noise and readout correction seldom carry a probability lower than this
_PAULI = dict(zip("IXYZ", np.sqrt(2) * hermitian_basis(2), strict=True))
_RAW = {
    "signal": "raw signal",
    "ratio": "raw signal",
    "I": "raw signal, in phase (I)",
    "Q": "raw signal, in quadrature (Q)",
    "magnitude": "magnitude of the raw signal",
    "phase": "phase of the raw signal",
}
# The a and b for which the expectation value of a Pauli string is a·value + b.
SCALES = {"mean": (1, 0), "plus": (2, -1), "minus": (-2, 1)}
_PAULI_NAMES = {"mean": "<{}>", "plus": "P({} = +1)", "minus": "P({} = −1)"}
_PAULI_WORDS = {
    "mean": "expectation value {0}",
    "plus": "probability {0}, so <{1}> = 2P − 1",
    "minus": "probability {0}, so <{1}> = 1 − 2P",
}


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
        return self.kind in ("plus", "minus") or self.is_population

    @property
    def is_population(self) -> bool:
        row, column = self.entry
        return self.kind == "re" and row == column

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest value that a state allows."""
        if self.is_probability:
            return 0.0, 1.0
        return (-1.0, 1.0) if self.kind == "mean" else (-0.5, 0.5)

    def in_basis(self, basis: str) -> "Quantity":
        """What it is in a row that measures the Pauli string `basis`.

        There the levels 0 and 1 stand for the outcomes +1 and −1. Anything else stays as it is.
        """
        kind = self.kind if self.pauli == "?" else _OUTCOMES.get(self)
        return Quantity(kind, basis) if kind else self

    def operator(self, d: int) -> Array:
        """The matrix O for which the quantity is tr(Oρ)."""
        if self.pauli:
            pauli = reduce(np.kron, map(_PAULI.__getitem__, self.pauli))
            slope, offset = SCALES[self.kind]
            return (pauli - offset * np.eye(d)) / slope
        half = np.zeros((d, d), dtype=complex)
        half[self.entry[::-1]] = 0.5 if self.kind == "re" else -0.5j
        return half + half.conj().T

    def __str__(self) -> str:
        if self.pauli:
            return _PAULI_NAMES[self.kind].format(self.pauli)
        i, j = self.entry
        name = f"ρ{i}{',' if max(i, j) > 9 else ''}{j}"
        return (
            name if self.kind == "entry" or self.is_probability else f"{self.kind.title()} {name}"
        )

    def describe(self) -> str:
        """The quantity in words, with the convention on which its reading rests."""
        if self.is_raw:
            return _RAW[self.kind]
        if self.pauli:
            return _PAULI_WORDS[self.kind].format(self, self.pauli).replace("?", "basis")
        return f"population {self}" if self.is_probability else f"matrix entry {self}"


_OUTCOMES = {Quantity("re", entry=(0, 0)): "plus", Quantity("re", entry=(1, 1)): "minus"}
BLOCH = [Quantity("mean", axis) for axis in "XYZ"]
