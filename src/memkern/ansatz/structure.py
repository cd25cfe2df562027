"""Symmetries that split A and B into independent blocks."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array, as_count
from memkern.errors import InputError
from memkern.quantum import entry_order, hermitian_basis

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
        """Check the fields, and give the levels the charges 0, 1, 2, … if none were given."""
        if self.name not in NAMES:
            raise InputError(f"structure must be one of {', '.join(NAMES)}, but is {self.name!r}.")
        levels = as_count(self.dimension, "dimension", 2)
        charges = tuple(map(int, self.charges)) or tuple(range(levels))
        if len(charges) != levels:
            raise InputError(f"charges must have one entry for each of the {levels} levels.")
        object.__setattr__(self, "charges", charges)

    def __str__(self) -> str:
        """The symmetry's name, with the levels' charges if they matter and are not 0, 1, 2, …"""
        if self.name == "general" or self.charges == tuple(range(self.dimension)):
            return self.name
        return f"{self.name} with charges {self.charges}"

    def reduce(self, charge: Array) -> Array:
        """The part of a charge that the symmetry conserves: none, its parity, or all of it."""
        return {"general": 0 * charge, "parity": charge % 2, "phase-covariant": charge}[self.name]

    @cached_property
    def sectors(self) -> tuple[Sector, ...]:
        """The independent blocks, starting with the one that holds the populations.

        The real coordinates are the trace, the real and imaginary part of each coherence, and then
        the differences of the populations. Coherences with charges of equal size share a block.

        The charge of a level is the integer that the symmetry conserves, such as its number of
        excitations, and that of a coherence is the difference between its two levels.
        """
        d = self.dimension
        # For each size of charge, the index and the sign of its coordinates.
        members: dict[int, list[tuple[int, int]]] = defaultdict(list)
        # After the d populations, every other entry is a coherence ρij with i < j.
        for pair, (i, j) in enumerate(entry_order(d)[d::2]):
            charge = int(self.reduce(np.subtract(self.charges[j], self.charges[i])))
            real_index = 1 + 2 * pair
            # A coherence of negative charge enters as its conjugate.
            members[abs(charge)] += [(real_index, 1), (real_index + 1, -1 if charge < 0 else 1)]
        # The last d − 1 coordinates are the differences of the populations, which have no charge.
        members[0] += [(index, 1) for index in range(d * d - d + 1, d * d)]
        sectors = []
        for charge, coordinates in sorted(members.items()):
            indices, signs = zip(*coordinates, strict=True)
            rotating = charge != 0 and self.name == "phase-covariant"
            sectors.append(Sector(indices, signs, driven=charge == 0, rotating=rotating))
        return tuple(sectors)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal real matrices (S, d², d²) that span every allowed A or B(t).

        A sector is a set of coordinates that evolve among themselves, and gives one block. If it is
        driven, the block also reads the trace, which is coordinate 0. If it is rotating, the block
        acts as a complex matrix on pairs of real and imaginary parts.
        """
        units = np.eye(self.dimension**2)
        matrices = []
        for sector in self.sectors:
            # Rows that pick out the coordinates which the block changes, and those that it reads.
            outputs = np.diag(sector.signs) @ units.take(sector.indices, axis=0)
            inputs = np.vstack([units[0], outputs]) if sector.driven else outputs
            blocks = block_basis(len(outputs), len(inputs), sector.rotating)
            matrices.append(outputs.T @ blocks @ inputs)
        return np.concatenate(matrices)


def block_basis(rows: int, columns: int, rotating: bool) -> Array:
    """An orthonormal basis (S, rows, columns) of the real matrices of this shape.

    If `rotating`, it spans only those that act as complex matrices on pairs of coordinates.
    """
    if not rotating:
        return np.eye(rows * columns).reshape(rows * columns, rows, columns)
    units = block_basis(rows // 2, columns // 2, rotating=False) / np.sqrt(2)
    # On a pair (real part, imaginary part), the identity is 1 and a quarter turn is i.
    return np.concatenate([np.kron(units, np.eye(2)), np.kron(units, QUARTER_TURN)])


def hermitian_space(allowed: Array) -> Array:
    """An orthonormal basis (S, D, D) of the traceless Hermitian matrices with these entries.

    `allowed` is a (D, D) array of bool, which says where they may differ from zero.
    """
    basis = hermitian_basis(len(allowed))[1:]
    return basis[~basis[:, ~allowed].any(axis=1)]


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
    symmetries = ("phase-covariant", "parity")
    structures = [Structure(name, dimension) for name in symmetries]
    if dimension == 4:  # it may be two qubits, whose charge is the number of excitations
        structures += [Structure(name, dimension=4, charges=(0, 1, 1, 2)) for name in symmetries]
    return [*structures, Structure("general", dimension)]
