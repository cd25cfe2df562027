"""Kernels that come from a Lindblad equation for the system and an ancilla."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square
from memkern.ansatz.exponential import DenseFamily, ExponentialModel
from memkern.ansatz.structure import Structure, hermitian_space
from memkern.errors import InputError
from memkern.quantum import least_eigenvalue, liouvillian, project
from memkern.quantum.lindblad import ancilla_shear, product_basis

ROUND_OFF = 1e-10
"""The relative deviation within which a matrix that a user gives has an exact property."""

# For parameters of order one, this step balances round-off against curvature. Ten digits are left.
_DIFFERENCE_STEP = 2e-6


@dataclass(frozen=True)
class Embedding:
    """Ask :func:`memkern.fit` for a completely positive model. What is left None is chosen.

    Parameters
    ----------
    ancilla : int, optional
        The number of levels of the ancilla. One level is a plain Lindblad equation.
    structure : str or Structure, optional
        A symmetry to impose.
    """

    ancilla: int | None = None
    structure: str | Structure | None = None

    def __post_init__(self) -> None:
        if self.ancilla is not None:
            as_count(self.ancilla, "ancilla")


class LindbladModel(ExponentialModel):
    """The reduced dynamics of a Lindblad equation on system ⊗ ancilla, started from ρ ⊗ `ancilla`.

    Its maps are completely positive and trace-preserving at all times, and its kernel is a sum of
    exponentials. The ancilla is a device for storing memory: many different ones give the same
    reduced dynamics, so it need not resemble the real environment.

    Parameters
    ----------
    hamiltonian : (D, D) array
        On system ⊗ ancilla, so D = d·m.
    jumps : (R, D, D) array
        The collapse operators, with their rates included.
    ancilla : (m, m) array
        The ancilla's initial state. The default, a single level, means no memory.

    Examples
    --------
    >>> decay = LindbladModel(np.zeros((2, 2)), [[[0, 1], [0, 0]]])
    >>> decay.predict("1", [np.log(2)])[0].real.round(12)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    kind = "lindblad"
    controllable = True

    def __init__(
        self, hamiltonian: ArrayLike, jumps: ArrayLike = (), ancilla: ArrayLike = ((1.0,),)
    ) -> None:
        """Check H, the jumps and the ancilla's initial state, and build the block matrix."""
        self.hamiltonian = _as_hermitian(hamiltonian, "hamiltonian")
        self.ancilla = _as_hermitian(ancilla, "ancilla")
        self.jumps = as_array(jumps, "jumps").astype(complex)
        if not self.jumps.size:
            self.jumps = self.jumps.reshape(0, *self.hamiltonian.shape)
        trace_error = abs(np.trace(self.ancilla) - 1)
        if trace_error > ROUND_OFF or least_eigenvalue(self.ancilla) < -ROUND_OFF:
            raise InputError("ancilla must be a density matrix: positive, with trace 1.")
        # This writes the joint generator as [[A, C], [D, F]], on the reduced state ρ and on hidden
        # variables that measure the departure from ρ ⊗ ancilla.
        system = project(liouvillian(self.hamiltonian, self.jumps), self.ancilla)
        system[0] = 0  # the trace is conserved exactly, not just to round-off
        super().__init__(system, len(self.hamiltonian) // len(self.ancilla))

    def describe(self) -> str:
        return describe_ancilla(len(self.ancilla))

    def fields(self) -> dict[str, Any]:
        return {"hamiltonian": self.hamiltonian, "jumps": self.jumps, "ancilla": self.ancilla}


def is_hermitian(matrix: Array) -> bool:
    """Whether a matrix equals its adjoint, to within `ROUND_OFF` of its largest entry."""
    return bool(np.abs(matrix - matrix.conj().T).max() <= ROUND_OFF * np.abs(matrix).max())


def _as_hermitian(value: ArrayLike, name: str) -> Array:
    """The user's argument `name` as one complex Hermitian matrix."""
    matrix = as_square(value, name).astype(complex)
    if matrix.ndim != 2 or not is_hermitian(matrix):
        raise InputError(f"{name} must be one Hermitian matrix.")
    return matrix


def describe_ancilla(levels: int) -> str:
    """A few words for an embedding whose ancilla has this many levels."""
    if levels == 1:
        return "Lindblad equation without memory"
    return f"Lindblad equation with a {levels}-level ancilla"


def lindblad_generator(hamiltonian: Array, jumps: Array, basis: Array) -> Array:
    """The real matrix (..., D², D²) of ρ ↦ −i[H, ρ] + Σ (J ρ J† − {J†J, ρ}/2).

    Parameters
    ----------
    hamiltonian : (..., D, D) array
    jumps : (..., R, D, D) array
        The leading axes broadcast with the Hamiltonian's.
    basis : (D², D, D) array
        Orthonormal Hermitian matrices G, the first of which is proportional to the identity.
    """
    size, levels, _ = basis.shape
    drift = -1j * hamiltonian - np.einsum("...rba,...rbc->...ac", jumps.conj(), jumps) / 2
    # Entry (a, c) of ρ′ from entry (b, d) of ρ. As only the Hermitian part of ρ′ will be kept,
    # 2 drift·ρ stands for drift·ρ + ρ·drift†.
    by_entries = np.einsum("...rab,...rcd->...acbd", jumps, jumps.conj())
    by_entries = by_entries + np.einsum("...ab,cd->...acbd", 2 * drift, np.eye(levels))
    flat_basis = basis.reshape(size, size)
    superoperator = by_entries.reshape(*drift.shape[:-2], size, size)
    generator = (flat_basis.conj() @ superoperator @ flat_basis.T).real
    generator[..., 0, :] = 0  # the trace is conserved exactly, not just to round-off
    return generator


def central_differences(function: Callable[[Array], Array], point: Array) -> Array:
    """The derivatives (P, ...) at `point` (P,) of a function that takes (B, P) to (B, ...)."""
    steps = _DIFFERENCE_STEP * np.eye(len(point))
    above, below = np.split(function(np.concatenate([point + steps, point - steps])), 2)
    return (above - below) / (2 * _DIFFERENCE_STEP)


class JumpSpace:
    """The jump operators on system ⊗ ancilla that respect a symmetry, by their allowed entries.

    Each jump changes the total charge by a definite amount.

    Parameters
    ----------
    structure : Structure
    charges : tuple of int
        The charge of each level of the ancilla.

    Attributes
    ----------
    changes : (D, D) array
        By how much each entry of an operator changes the charge.
    masks : (R, D, D) array of bool
        The allowed entries of each jump.
    """

    def __init__(self, structure: Structure, charges: tuple[int, ...] = (0,)) -> None:
        """Find the entries that each jump may have, for an ancilla whose levels have `charges`.

        A charge is the integer that the symmetry `structure` conserves, such as a number of
        excitations. Entry (a, b) changes it by the total charge of joint level a less that of b, of
        which `reduce` keeps all, the parity, or nothing.
        """
        self._structure = structure
        total = np.add.outer(structure.charges, charges).ravel()
        self.changes = structure.reduce(np.subtract.outer(total, total))
        self._change_of_jump = [
            change for change in np.unique(self.changes) for _ in range(self._count(change))
        ]
        self.masks = np.equal.outer(self._change_of_jump, self.changes)

    def _count(self, change: int) -> int:
        """How many jumps change the charge by this much.

        Without an ancilla, it is as many as any Lindblad equation needs. With one, that would be
        too many to fit, so it is a few, and the most for the commonest process: one quantum lost
        or gained.
        """
        # These are the levels of system ⊗ ancilla, and `changes` holds the change of the conserved
        # charge that each entry of an operator makes. The small counts below are a practical
        # choice.
        levels = len(self.changes)
        if levels == self._structure.dimension:
            entries = np.count_nonzero(self.changes == change)
            return int(entries - 1 if change == 0 else entries)  # the identity does nothing
        is_small = levels <= 4
        if self._structure.name == "general":
            return 4 if is_small else 3
        if abs(change) == 1 or (is_small and change == 0):
            return 2
        return 1 if abs(change) < self._structure.dimension else 0

    def unpack(self, parameters: Array) -> Array:
        """The jumps (..., R, D, D) whose allowed entries have these real and imaginary parts.

        The last axis of `parameters` alternates real and imaginary parts, in the order of `masks`.
        """
        jumps = np.zeros((*parameters.shape[:-1], *self.masks.shape), complex)
        jumps[..., self.masks] = np.ascontiguousarray(parameters, float).view(complex)
        return jumps

    def pack(self, jumps: Array) -> Array:
        """The parameters that best stand for any number of `jumps`.

        For each change of charge, those are the leading singular vectors of the jumps' entries.

        `jumps` is (any, D, D), and the charge is the integer that the symmetry conserves. A unitary
        mixing of jumps leaves the Lindblad equation unchanged, so the singular vectors times their
        singular values are equivalent jumps, of which the strongest are kept. The result alternates
        the real and imaginary parts of their allowed entries.
        """
        kept = np.zeros(self.masks.shape, complex)
        for change, count in Counter(self._change_of_jump).items():
            mask = self.changes == change
            _, sizes, directions = np.linalg.svd(jumps[:, mask] + 0j, full_matrices=False)
            first = self._change_of_jump.index(change)
            for index, (size, direction) in enumerate(zip(sizes[:count], directions, strict=False)):
                kept[first + index, mask] = size * direction
        return kept[self.masks].view(float)


class AncillaFamily(DenseFamily):
    """Lindblad equations for the system and an ancilla that starts in a diagonal state.

    With K the joint generator in the product basis, the block matrix is L = (1 − S) K (1 + S). The
    shear S, of :func:`~memkern.quantum.lindblad.ancilla_shear`, is linear in the populations of the
    ancilla. The parameters are those of K, followed by those of the populations.

    Attributes
    ----------
    levels : int
        The number of levels m of the ancilla.
    """

    controllable = True
    levels: int
    _joint_size: int  # the number of parameters of K

    @abstractmethod
    def _joint(self, parameters: Array) -> Array:
        """K, (M, M), for its own parameters."""

    @abstractmethod
    def _joint_tangents(self, parameters: Array) -> Array:
        """The derivatives of K by its own parameters."""

    @abstractmethod
    def _populations(self, parameters: Array) -> Array:
        """The ancilla's populations (..., m), for their own parameters (..., any)."""

    @cached_property
    def _level_shears(self) -> Array:
        """The shear (m, M, M) for each pure level of the ancilla."""
        units = np.eye(self.levels)
        return np.array([ancilla_shear(np.diag(unit), self.dimension) for unit in units])

    def _sheared(self, joint: Array, ancilla_parameters: Array) -> Array:
        """(1 − S) K (1 + S), for the matrices K in `joint`, (..., M, M).

        K is a generator on system ⊗ ancilla. The shear S changes coordinates so that the hidden
        ones vanish for ρ ⊗ (the ancilla's initial state), whose populations `ancilla_parameters`
        set.
        """
        shear = np.einsum("k,kij->ij", self._populations(ancilla_parameters), self._level_shears)
        # Only the first d² columns of S are not zero.
        n = self.dimension**2
        columns = shear[:, :n]
        sheared = joint.copy()
        sheared[..., :n] += joint @ columns
        sheared -= columns @ sheared[..., :n, :]
        return sheared

    def system(self, parameters: Array) -> Array:
        joint_parameters, ancilla_parameters = np.split(parameters, [self._joint_size])
        return self._sheared(self._joint(joint_parameters), ancilla_parameters)

    def _compute_tangents(self, parameters: Array) -> Array:
        """The derivatives (P, M, M) of the block matrix L = (1 − S) K (1 + S).

        The first parameters set K, the generator on system ⊗ ancilla. The rest set the ancilla's
        initial populations, and so the shear S, which changes to coordinates whose hidden part
        starts at zero.
        """
        joint_parameters, ancilla_parameters = np.split(parameters, [self._joint_size])
        by_joint = self._sheared(self._joint_tangents(joint_parameters), ancilla_parameters)
        if not ancilla_parameters.size:
            return by_joint
        # Any product of two shears is zero, so a change dS of the shear gives dL = L dS − dS L.
        population_slopes = central_differences(self._populations, ancilla_parameters)
        shear_slopes = np.tensordot(population_slopes, self._level_shears, axes=1)
        system = self._flow(parameters).matrix
        return np.concatenate([by_joint, system @ shear_slopes - shear_slopes @ system])


class EmbeddingFamily(AncillaFamily):
    """Lindblad embeddings that respect a symmetry.

    The parameters are the allowed entries of H (in units of `rate`) and of the jump operators, and
    amplitudes whose squares are proportional to the ancilla's populations. Every value of them is a
    valid model, so the optimiser needs no constraints.

    Parameters
    ----------
    structure : Structure
    charges : tuple of int
        The charge of each level of the ancilla. H conserves the total charge, and each jump changes
        it by a definite amount.
    rate : float
        A typical rate of the dynamics.

    Attributes
    ----------
    dissipative : (P,) array of bool
        Which parameters belong to the jumps.
    """

    def __init__(self, structure: Structure, charges: tuple[int, ...], rate: float) -> None:
        """Count the parameters: H's components, the jumps' entries, and the ancilla's amplitudes.

        `charges` gives each level of the ancilla its value of the integer that the symmetry
        `structure` conserves, and `rate` is the unit of H. Each allowed entry of a jump is complex,
        and so takes two parameters.
        """
        self.structure = structure
        self.charges = charges
        self.rate = rate
        self.dimension = structure.dimension
        self.levels = len(charges)
        self._basis = product_basis(self.dimension, self.levels)
        self._jump_space = JumpSpace(structure, charges)
        self._energy_space = hermitian_space(self._jump_space.changes == 0)
        energies = len(self._energy_space)
        entries = 2 * int(self._jump_space.masks.sum())
        amplitudes = self.levels if self.levels > 1 else 0
        self._joint_size = energies + entries
        self.size = self._joint_size + amplitudes
        self.dissipative = np.repeat([False, True, False], [energies, entries, amplitudes])

    def unpack(self, parameters: Array) -> tuple[Array, Array, Array]:
        """H and the jumps in units of the rate, and the ancilla's amplitudes.

        H is (D, D) and the jumps are (R, D, D), on system ⊗ ancilla. The squares of the amplitudes
        (m,) are proportional to the ancilla's initial populations.
        """
        splits = [len(self._energy_space), self._joint_size]
        energies, entries, amplitudes = np.split(parameters, splits)
        hamiltonian = np.tensordot(energies, self._energy_space, axes=1)
        jumps = self._jump_space.unpack(entries)
        return hamiltonian, jumps, amplitudes if self.levels > 1 else np.ones(1)

    def pack(self, hamiltonian: Array, jumps: Array, amplitudes: Array) -> Array:
        """The parameters nearest to H, any number of jumps, and the amplitudes of `unpack`."""
        energies = np.tensordot(self._energy_space.conj(), hamiltonian, axes=2).real
        parameters = np.concatenate([energies, self._jump_space.pack(jumps), amplitudes])
        return parameters[: self.size]  # a single level has no amplitude among the parameters

    def model(self, parameters: Array) -> LindbladModel:
        # H is in units of the rate, and the jumps in units of its root. The ancilla starts in a
        # diagonal state, whose populations are the normalised squares of the amplitudes.
        hamiltonian, jumps, amplitudes = self.unpack(parameters)
        ancilla = np.diag(self._populations(amplitudes))
        return LindbladModel(self.rate * hamiltonian, np.sqrt(self.rate) * jumps, ancilla)

    def _populations(self, parameters: Array) -> Array:
        """The ancilla's populations (..., m): the normalised squares of the amplitudes given."""
        if self.levels == 1:
            return np.ones(1)
        squares = parameters**2
        return squares / squares.sum(axis=-1, keepdims=True)

    def _joint(self, parameters: Array) -> Array:
        hamiltonian, jumps, _ = self.unpack(parameters)
        return self.rate * lindblad_generator(hamiltonian, jumps, self._basis)

    @cached_property
    def _energy_tangents(self) -> Array:
        """The derivatives of K by the entries of H, which are constant, in units of the rate."""
        return lindblad_generator(self._energy_space, self._basis[:0], self._basis)

    def _joint_tangents(self, parameters: Array) -> Array:
        """The derivatives of K. A change dJ of a jump J changes its entry (a, b) by

        2 Re tr(dJ W),  with  W = G_b J† G_a − (G_a G_b + G_b G_a) J†/2,

        where G are the matrices of the basis.

        K (M, M) is the Lindblad generator on system ⊗ ancilla. The result has one matrix for each
        component of H, and then two for each allowed entry of a jump: by its real and by its
        imaginary part.
        """
        _, jumps, _ = self.unpack(parameters)
        basis = self._basis
        jump, row, column = np.nonzero(self._jump_space.masks)
        # For the allowed entry (row, column) of each dJ, only W[column, row] is needed.
        basis_rows = basis.swapaxes(0, 1)[column]  # row `column` of each G, (entries, M, D)
        basis_columns = basis.T[row]  # column `row` of each G, (entries, D, M)
        adjoints = jumps.conj().mT
        times_adjoint = self.rate * basis @ adjoints[:, None]  # G J† times the rate, (R, M, D, D)
        sandwich = times_adjoint[jump, :, column] @ basis_columns  # its axes are (b, a)
        one_sided = basis_rows @ times_adjoint[jump, :, :, row].mT
        doubled = 2 * sandwich.mT - one_sided - one_sided.mT
        by_parts = np.stack([doubled.real, -doubled.imag], axis=1)
        by_entries = by_parts.reshape(-1, *doubled.shape[1:])
        return np.concatenate([self.rate * self._energy_tangents, by_entries])
