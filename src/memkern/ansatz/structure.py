"""Symmetries that split A and B into independent blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array, as_count
from memkern.errors import InputError
from memkern.quantum import entry_order

NAMES = ("general", "parity", "phase-covariant")
QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Sector:
    """Real coordinates that evolve among themselves.

    Attributes
    ----------
    indices, signs : tuple of int
        The coordinates (never the trace), and the sign with which each enters.
    driven : bool
        Whether the trace feeds the sector, so that it can relax to a value other than zero.
    rotating : bool
        Whether the coordinates pair up as real and imaginary parts of complex numbers, on which
        the dynamics act complex-linearly.
    """

    indices: tuple[int, ...]
    signs: tuple[int, ...]
    driven: bool
    rotating: bool


@dataclass(frozen=True)
class Structure:
    """A symmetry of the dynamics, beyond the preservation of trace and Hermiticity.

    Level i has an integer charge q_i, so the coherence ρij has the charge q_i − q_j.
    ``"phase-covariant"`` dynamics mix only equal charges, ``"parity"`` mixes charges that are
    equal modulo 2, and ``"general"`` mixes all.

    Parameters
    ----------
    name : {"general", "parity", "phase-covariant"}
    dimension : int
        The number of levels.
    charges : tuple of int, optional
        By default 0, 1, 2, and so on. For two qubits, (0, 1, 1, 2) counts excitations.

    Examples
    --------
    >>> [len(Structure(name).basis) for name in NAMES]
    [12, 6, 4]
    """

    name: str = "general"
    dimension: int = 2
    charges: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.name not in NAMES:
            raise InputError(f"structure must be one of {', '.join(NAMES)}, but is {self.name!r}.")
        d = as_count(self.dimension, "dimension", 2)
        object.__setattr__(self, "charges", tuple(map(int, self.charges)) or tuple(range(d)))
        if len(self.charges) != d:
            raise InputError(f"charges must have one entry for each of the {d} levels.")

    def __str__(self) -> str:
        usual = self.name == "general" or self.charges == tuple(range(self.dimension))
        return self.name if usual else f"{self.name} with charges {self.charges}"

    def reduce(self, charge: Array) -> Array:
        """The part of a charge that the symmetry conserves."""
        return {"general": 0 * charge, "parity": charge % 2, "phase-covariant": charge}[self.name]

    @cached_property
    def sectors(self) -> tuple[Sector, ...]:
        """The independent blocks, starting with the one that holds the populations."""
        d = self.dimension
        members: dict[int, list[tuple[int, int]]] = {0: []}
        for pair, (i, j) in enumerate(entry_order(d)[d::2]):
            charge = int(self.reduce(np.array(self.charges[j] - self.charges[i])))
            parts = [(1 + 2 * pair, 1), (2 + 2 * pair, -1 if charge < 0 else 1)]
            members.setdefault(abs(charge), []).extend(parts)
        members[0] += [(index, 1) for index in range(d * d - d + 1, d * d)]
        return tuple(
            Sector(
                tuple(index for index, _ in parts),
                tuple(sign for _, sign in parts),
                driven=charge == 0,
                rotating=charge != 0 and self.name == "phase-covariant",
            )
            for charge, parts in sorted(members.items())
        )

    @cached_property
    def basis(self) -> Array:
        """Orthonormal real matrices (S, d², d²) that span every allowed A or B(t)."""
        n = self.dimension**2
        matrices = []
        for sector in self.sectors:
            rows = np.eye(n)[list(sector.indices)] * np.array(sector.signs)[:, None]
            columns = np.vstack([np.eye(n)[:1], rows]) if sector.driven else rows
            matrices.append(
                rows.T @ block_basis(len(rows), len(columns), sector.rotating) @ columns
            )
        return np.concatenate(matrices)


def block_basis(rows: int, columns: int, rotating: bool) -> Array:
    """An orthonormal basis of real matrices, or of those that act as complex ones."""
    if not rotating:
        return np.eye(rows * columns).reshape(rows * columns, rows, columns)
    units = block_basis(rows // 2, columns // 2, False)
    return np.concatenate([np.kron(units, part / np.sqrt(2)) for part in (np.eye(2), QUARTER_TURN)])


def as_structure(structure: str | Structure, dimension: int) -> Structure:
    """The structure of this name, or the one given, for `dimension` levels."""
    if not isinstance(structure, Structure):
        return Structure(structure, dimension)
    if structure.dimension != dimension:
        raise InputError(
            f"The structure is for {structure.dimension} levels, but the data have {dimension}. "
            f"Pass dimension={dimension} to Structure."
        )
    return structure


def usual_structures(dimension: int) -> list[Structure]:
    """The structures that an automatic fit tries, the most symmetric first."""
    found = [Structure(name, dimension) for name in NAMES[:0:-1]]
    if dimension == 4:
        found += [Structure(name, 4, (0, 1, 1, 2)) for name in NAMES[:0:-1]]
    return [*found, Structure("general", dimension)]
