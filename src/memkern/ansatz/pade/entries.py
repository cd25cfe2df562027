"""The independent entries of a kernel that preserves trace and Hermiticity.

Entries are named as in the paper, by row and column counted from one: for a qubit, ``"b22"`` takes
ρ11 to ρ11 and ``"b33"`` takes ρ01 to ρ01. From ten rows on the name has an underscore, ``"b10_3"``.
Each entry brings along what those two laws demand: its complex conjugate in the mirrored place and,
in a population row, its negative in the last population row (the first, for the last row itself).
"""

import re
from functools import cache
from itertools import product

import numpy as np

from memkern._checks import Array
from memkern.ansatz.structure import Structure
from memkern.errors import InputError
from memkern.quantum import entry_order, to_real


def entry_name(row: int, column: int, dimension: int) -> str:
    """The name, such as ``"b33"``, of the entry whose row and column are counted from zero."""
    separator = "_" if dimension > 3 else ""  # four levels have rows of two digits
    return f"b{row + 1}{separator}{column + 1}"


def position(name: str, dimension: int) -> tuple[int, int]:
    """The row and column, counted from zero, of an entry named like ``"b33"`` or ``"b10_3"``."""
    size = dimension**2
    match = isinstance(name, str) and re.fullmatch(r"b(?:(\d)(\d)|(\d+)_(\d+))", name)
    if match:
        # Only one of the two forms has matched, and the groups of the other are None.
        row, column = (int(digits) - 1 for digits in match.groups() if digits)
        if 0 <= row < size and 0 <= column < size:
            return row, column
    raise InputError(
        f"{name!r} names no entry of a {size} × {size} kernel. Give the row and the column, "
        f"counted from one, as in {entry_name(2, 3, dimension)!r}."
    )


def is_real(name: str, dimension: int) -> bool:
    """Whether the entry joins two populations, and so cannot be complex.

    The populations are the first `dimension` rows and columns.
    """
    return max(position(name, dimension)) < dimension


def is_allowed(name: str, structure: Structure) -> bool:
    """Whether a kernel with the symmetry `structure` may have this entry.

    Each level has a conserved charge, and ρ_ij carries that of i less that of j. An entry may
    only join two elements of ρ that carry the same charge (modulo two, for parity).
    """
    elements = entry_order(structure.dimension)
    joined = [elements[index] for index in position(name, structure.dimension)]
    carried = np.array([structure.charges[i] - structure.charges[j] for i, j in joined])
    row_charge, column_charge = structure.reduce(carried)
    return bool(row_charge == column_charge)


@cache
def allowed_entries(structure: Structure) -> tuple[str, ...]:
    """Independent entries that make up every kernel of this structure.

    The trace determines the row of the last population. Hermiticity determines the row of each
    ρ_ji with i < j and, in the rows of the populations, its column.

    >>> allowed_entries(Structure("parity"))
    ('b11', 'b12', 'b33', 'b34')
    """
    d = structure.dimension
    populations = range(d)
    upper_coherences = range(d, d * d, 2)
    # The elements of ρ are ordered as the d populations, and then each ρ_ij followed by its ρ_ji.
    places = list(product(populations[:-1], [*populations, *upper_coherences]))
    places += product(upper_coherences, range(d * d))
    names = [entry_name(row, column, d) for row, column in places]
    return tuple(name for name in names if is_allowed(name, structure))


def coherence_entries(dimension: int) -> tuple[str, ...]:
    """The names of the entries that take each coherence ρ_ij with i < j to itself."""
    upper_coherences = range(dimension, dimension**2, 2)
    return tuple(entry_name(index, index, dimension) for index in upper_coherences)


@cache
def pattern(name: str, dimension: int) -> Array:
    """The two kernels (2, d², d²), in the real basis, in which the named entry is 1 and is i.

    Each also has the entries that conservation of trace and of Hermiticity then demand.

    `name` gives a row and a column counted from one, such as ``"b33"``, among the elements of ρ
    with the d populations first. An entry of value b adds Re b times the first kernel, and Im b
    times the second.
    """
    row, column = position(name, dimension)
    kernel = np.zeros((dimension**2, dimension**2))
    kernel[row, column] = 1
    if row < dimension:  # what one population gains, another must lose
        last_population = dimension - 1
        losing_row = 0 if row == last_population else last_population
        kernel[losing_row, column] = -1
    matrices = to_real([kernel, 1j * kernel])
    if not is_real(name, dimension):
        matrices *= 2  # to_real kept half of the entry, and half of its mirror image
    matrices[np.abs(matrices) < 1e-14] = 0  # round-off would hide the blocks of a symmetry
    matrices.flags.writeable = False
    return matrices


def check_independent(names: tuple[str, ...], dimension: int) -> None:
    """Raise InputError if trace and Hermiticity determine one named entry from the others."""
    if not names:
        return
    # Entry 0 of a pattern is the kernel in which the named entry is 1, together with the entries
    # that trace and Hermiticity then demand. Dependent entries give linearly dependent kernels.
    flat_patterns = np.array([pattern(name, dimension)[0].ravel() for name in names])
    if np.linalg.matrix_rank(flat_patterns) < len(names):
        raise InputError(
            f"The entries {', '.join(names)} are not independent: trace and Hermiticity determine "
            "one from the others. For a qubit, b21 = −b11, b22 = −b12, and row 4 mirrors row 3."
        )
