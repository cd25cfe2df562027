"""The independent entries of a kernel that preserves trace and Hermiticity.

Entries are named as in the paper, by row and column counted from one: for a qubit, ``"b22"`` takes
ρ11 to ρ11 and ``"b33"`` takes ρ01 to ρ01. From ten rows on the name has an underscore, ``"b10_3"``.
Each entry brings along what those two laws demand: its complex conjugate in the mirrored place and,
in a population row, its negative in the last population row (the first, for the last row itself).
"""

import re
from functools import cache

import numpy as np

from memkern._checks import Array
from memkern.ansatz.structure import Structure
from memkern.errors import InputError
from memkern.quantum import entry_order, to_real


def entry_name(row: int, column: int, d: int) -> str:
    """The name of an entry whose row and column are counted from zero."""
    return f"b{row + 1}{'_' if d > 3 else ''}{column + 1}"


def position(name: str, d: int) -> tuple[int, int]:
    """The row and column, counted from zero, of a named entry."""
    found = isinstance(name, str) and re.fullmatch(r"b(?:(\d)(\d)|(\d+)_(\d+))", name)
    indices = [int(text) - 1 for text in found.groups() if text] if found else [-1]
    if min(indices) < 0 or max(indices) >= d * d:
        raise InputError(
            f"{name!r} names no entry of a {d * d} × {d * d} kernel. Give the row and the column, "
            f"counted from one, as in {entry_name(2, 3, d)!r}."
        )
    return indices[0], indices[1]


def is_real(name: str, d: int) -> bool:
    """Whether the entry joins two populations, and so cannot be complex."""
    return max(position(name, d)) < d


def charges(name: str, structure: Structure) -> tuple[int, int]:
    """The conserved charges of the entry's row and column, which agree if it is allowed."""
    d, level = structure.dimension, structure.charges
    pairs = [entry_order(d)[index] for index in position(name, d)]
    row, column = structure.reduce(np.array([level[i] - level[j] for i, j in pairs]))
    return int(row), int(column)


@cache
def allowed_entries(structure: Structure) -> tuple[str, ...]:
    """Independent entries that make up every kernel of this structure.

    >>> allowed_entries(Structure("parity"))
    ('b11', 'b12', 'b33', 'b34')
    """
    d = structure.dimension
    upper = range(d, d * d, 2)
    places = [(row, column) for row in range(d - 1) for column in (*range(d), *upper)]
    places += [(row, column) for row in upper for column in range(d * d)]
    names = (entry_name(row, column, d) for row, column in places)
    return tuple(name for name in names if len(set(charges(name, structure))) == 1)


def coherence_entries(d: int) -> tuple[str, ...]:
    """The entries that take each coherence to itself."""
    return tuple(entry_name(index, index, d) for index in range(d, d * d, 2))


@cache
def pattern(name: str, d: int) -> Array:
    """The matrices (2, d², d²), in the real basis, for the values 1 and i of an entry."""
    row, column = position(name, d)
    unit = np.zeros((d * d, d * d))
    unit[row, column] = 1
    if row < d:
        unit[0 if row == d - 1 else d - 1, column] = -1
    # to_real keeps the Hermiticity-preserving part: half the entry plus half its mirror image.
    matrices = to_real([unit, 1j * unit]) * (1 if is_real(name, d) else 2)
    matrices[np.abs(matrices) < 1e-14] = 0
    matrices.flags.writeable = False
    return matrices


def check_independent(names: tuple[str, ...], d: int) -> None:
    """Refuse entries of which one follows from the others."""
    if not names:
        return
    matrices = np.array([pattern(name, d)[0].ravel() for name in names])
    if np.linalg.matrix_rank(matrices) < len(names):
        raise InputError(
            f"The entries {', '.join(names)} are not independent: trace and Hermiticity fix one "
            "from the others. For a qubit, b21 = −b11, b22 = −b12, and row 4 mirrors row 3."
        )
