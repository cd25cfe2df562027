"""Kernels that come from a Lindblad equation for the system and an ancilla."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square
from memkern.ansatz.exponential import ExponentialModel, SystemFamily
from memkern.ansatz.structure import Structure
from memkern.errors import InputError
from memkern.quantum import hermitian_basis, least_eigenvalue, liouvillian, project
from memkern.quantum.lindblad import ancilla_shear, product_basis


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
        self.hamiltonian = as_square(hamiltonian, "hamiltonian").astype(complex)
        self.ancilla = as_square(ancilla, "ancilla").astype(complex)
        self.jumps = as_array(jumps, "jumps").astype(complex)
        if not self.jumps.size:
            self.jumps = self.jumps.reshape(0, *self.hamiltonian.shape)
        for name, matrix in (("hamiltonian", self.hamiltonian), ("ancilla", self.ancilla)):
            if (
                matrix.ndim != 2
                or np.abs(matrix - matrix.conj().T).max() > 1e-10 * abs(matrix).max()
            ):
                raise InputError(f"{name} must be one Hermitian matrix.")
        if abs(np.trace(self.ancilla) - 1) > 1e-10 or least_eigenvalue(self.ancilla) < -1e-10:
            raise InputError("ancilla must be a density matrix: positive, with trace 1.")
        system = project(liouvillian(self.hamiltonian, self.jumps), self.ancilla)
        system[0] = 0  # the trace is conserved exactly, not just to round-off
        super().__init__(system, len(self.hamiltonian) // len(self.ancilla))

    def describe(self) -> str:
        return describe_ancilla(len(self.ancilla))

    def fields(self) -> dict[str, Any]:
        return {"hamiltonian": self.hamiltonian, "jumps": self.jumps, "ancilla": self.ancilla}


def describe_ancilla(levels: int) -> str:
    return "Lindblad equation " + (
        "without memory" if levels == 1 else f"with a {levels}-level ancilla"
    )


class EmbeddingFamily(SystemFamily):
    """Lindblad embeddings that respect a symmetry.

    The parameters are the allowed entries of H (in units of `rate`) and of the jump operators, and
    numbers whose squares are proportional to the ancilla's populations. Every value of them is a
    valid model, so the optimiser needs no constraints.

    Parameters
    ----------
    structure : Structure
    charges : tuple of int
        The charge of each level of the ancilla. H conserves the total charge, and each jump changes
        it by a definite amount.
    rate : float
        A typical rate of the dynamics.
    """

    controllable = True

    def __init__(self, structure: Structure, charges: tuple[int, ...], rate: float) -> None:
        self.structure, self.charges, self.rate = structure, charges, rate
        self.dimension, self.levels = structure.dimension, len(charges)
        total = np.add.outer(structure.charges, charges).ravel()
        change = structure.reduce(total[:, None] - total)
        basis = hermitian_basis(len(total))[1:]
        self._energies = basis[~np.any((basis != 0) & (change != 0), axis=(1, 2))]
        self._masks = np.array(
            [change == q for q in np.unique(change) for _ in range(self._rank(change, q))]
        )
        self._splits = np.cumsum([len(self._energies), 2 * self._masks.sum()])
        self.size = int(self._splits[1]) + self.levels * (self.levels > 1)

    def _rank(self, change: Array, charge: int) -> int:
        """How many jumps change the charge by this much: all there can be, or a useful few."""
        if self.levels == 1:
            return int(np.sum(change == charge)) - (charge == 0)
        small = len(change) <= 4
        if self.structure.name == "general":
            return 4 if small else 3
        return (
            2 if abs(charge) == 1 or (small and charge == 0) else int(abs(charge) < self.dimension)
        )

    @property
    def dissipative(self) -> Array:
        """Which parameters belong to the jumps."""
        return np.digitize(np.arange(self.size), self._splits) == 1

    def unpack(self, parameters: Array) -> tuple[Array, Array, Array]:
        """H and the jumps in units of the rate, and the ancilla's amplitudes."""
        energies, entries, amplitudes = np.split(parameters, self._splits)
        jumps = np.zeros(self._masks.shape, dtype=complex)
        jumps[self._masks] = entries[0::2] + 1j * entries[1::2]
        hamiltonian = np.tensordot(energies, self._energies, axes=1)
        return hamiltonian, jumps, amplitudes if self.levels > 1 else np.ones(1)

    def pack(self, hamiltonian: Array, jumps: Array, amplitudes: Array) -> Array:
        """The parameters nearest to H, the jumps and the amplitudes of :meth:`unpack`.

        The jumps may be any number. Those kept are the leading ones of each charge.
        """
        entries = []
        for index, mask in enumerate(self._masks):
            place = sum(np.array_equal(mask, other) for other in self._masks[:index])
            _, sizes, rows = np.linalg.svd(jumps[:, mask].astype(complex), full_matrices=False)
            entries.append(sizes[place] * rows[place] if place < len(sizes) else 0 * rows[0])
        energies = np.tensordot(self._energies.conj(), hamiltonian, axes=2).real
        return np.concatenate([energies, np.concatenate(entries).view(float), amplitudes])[
            : self.size
        ]

    def model(self, parameters: Array) -> LindbladModel:
        hamiltonian, jumps, amplitudes = self.unpack(parameters)
        ancilla = np.diag(amplitudes**2 / (amplitudes @ amplitudes))
        return LindbladModel(self.rate * hamiltonian, np.sqrt(self.rate) * jumps, ancilla)

    @cached_property
    def _basis(self) -> Array:
        return product_basis(self.dimension, self.levels)

    @cached_property
    def _level_shears(self) -> Array:
        return np.array(
            [ancilla_shear(np.diag(one), self.dimension) for one in np.eye(self.levels)]
        )

    def _shear(self, amplitudes: Array) -> Array:
        return np.tensordot(amplitudes**2 / (amplitudes @ amplitudes), self._level_shears, axes=1)

    def system(self, parameters: Array) -> Array:
        hamiltonian, jumps, amplitudes = self.unpack(parameters)
        basis, adjoints = self._basis, jumps.conj().swapaxes(1, 2)
        drift = -1j * hamiltonian - (adjoints @ jumps).sum(axis=0) / 2
        images = 2 * drift @ basis + (jumps[:, None] @ basis @ adjoints[:, None]).sum(axis=0)
        joint = (basis.reshape(len(basis), -1).conj() @ images.reshape(len(basis), -1).T).real
        joint[0] = 0
        shear, identity = self._shear(amplitudes), np.eye(len(joint))
        return self.rate * (identity - shear) @ joint @ (identity + shear)

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        """The pairing is tr(W · dL(Z)) for operators W and Z, so it needs only D × D products.

        With S = ZW + WZ, a change dH gives −i tr(dH [Z, W]), and a change dJ of a jump gives
        tr(dJ (Z J† W − S J†/2)) + tr(dJ† (W J Z − J S/2)).
        """
        _, jumps, amplitudes = self.unpack(parameters)
        shear, side = self._shear(amplitudes), jumps.shape[1]
        flat = self._basis.reshape(len(shear), -1)
        w = _product(left, flat - shear @ flat).reshape(*left.shape[:-1], side, side)
        z = _product(right, flat + shear.T @ flat).reshape(*right.shape[:-1], side, side)
        zw, wz = z @ w, w @ z
        batch = zw.shape[:-2]
        commutator = (zw - wz).reshape(*batch, -1)
        energies = -1j * _product(commutator, self._energies.conj().reshape(-1, side * side).T)

        def through(first: Array, second: Array, both: Array, operators: Array) -> Array:
            """``first @ K @ second − both @ K / 2`` for each K, as (..., row, K, column)."""
            beside = np.hstack(list(operators))
            inner = _product(first, beside).reshape(*first.shape[:-2], -1, side)
            return (inner @ second).reshape(*batch, -1) - _product(both, beside / 2).reshape(
                *batch, -1
            )

        index, rows, columns = np.nonzero(self._masks)
        places = (columns * len(jumps) + index) * side + rows
        both, turned = zw + wz, jumps.swapaxes(1, 2)
        plain = through(z, w, both, turned.conj())[..., places]
        adjoint = through(z.mT, w.mT, both.mT, turned)[..., places]
        entries = np.stack([plain + adjoint, 1j * (plain - adjoint)], axis=-1).reshape(*batch, -1)
        parts = [self.rate * energies, self.rate * entries]
        if self.levels > 1:
            system = self._flow(parameters)[0].matrix
            turns = (self._level_shears - shear) * (2 * amplitudes / (amplitudes @ amplitudes))[
                :, None, None
            ]
            moved = _product(left, np.hstack(list(system @ turns - turns @ system)))
            parts.append(
                np.sum(
                    moved.reshape(*left.shape[:-1], self.levels, -1) * right[..., None, :], axis=-1
                )
            )
        return np.concatenate(parts, axis=-1)


def _product(stack: Array, matrix: Array) -> Array:
    """``stack @ matrix`` as one large product, which is quicker than many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
