"""The hierarchical equations of motion (HEOM) of Gaussian baths, as one real linear system.

Each damped oscillation in a correlation function brings two auxiliary variables, and each plain
decay one. The hierarchy holds a copy of the state for every monomial in them, up to a depth. With
a and a† the operators that lower and raise a variable's power, its generator is

    1 ⊗ L + Σ_variables (a ⊗ U + a† ⊗ D) + Σ_terms (−γ N + ω R) ⊗ 1,

where L acts on the system alone, D feeds a variable and U feeds it back, N counts a term's powers
and R rotates its two variables into each other. The first copy is the state itself and the others
start at zero, so this is the block matrix of an exponential kernel.

The left factors depend on the truncation alone, and the right factors on the physics alone.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import lindblad_generator
from memkern.errors import InputError
from memkern.quantum import hermitian_basis

LARGEST = 3000
"""The most rows of a system. Its exponential then takes several seconds."""


class BathArrays(NamedTuple):
    """The arguments of a :class:`~memkern.ansatz.Bath`, or of a batch of them, unchecked.

    Attributes
    ----------
    operator : (..., d, d) array
    rates, emission, absorption : (T, ...) complex arrays
    white : (...) array
    """

    operator: Array
    rates: Array
    emission: Array
    absorption: Array
    white: Any


def _left_product(operator: Array) -> Array:
    """The matrix (..., d², d²) of ρ ↦ Sρ in the real basis. Its transpose is that of ρ ↦ ρS."""
    return np.einsum("...ab,abij->...ij", operator, _triple_traces(operator.shape[-1]))


@cache
def _triple_traces(d: int) -> Array:
    """tr(G_i |a><b| G_j) for the matrices G of the real basis, with the axes (a, b, i, j)."""
    basis = hermitian_basis(d)
    return np.einsum("ica,jbc->abij", basis, basis)


def _as_factor(numbers: Any) -> Array:
    """Numbers (...) in the shape (..., 1, 1), to multiply a batch of matrices."""
    return np.asarray(numbers)[..., None, None]


def local_generator(hamiltonian: Array, jumps: Array, baths: Sequence[BathArrays]) -> Array:
    """L, (..., d², d²): the Lindblad equation, and −white · [S, [S, ρ]]/2 for each bath.

    This is the time-local part, in the real basis. S is a bath's coupling operator, and `white` the
    flat part of its power spectrum. `hamiltonian` is (..., d, d) and `jumps` (..., R, d, d).
    """
    generator = lindblad_generator(hamiltonian, jumps, hermitian_basis(hamiltonian.shape[-1]))
    for bath in baths:
        commutator = 2 * _left_product(bath.operator).imag  # −i[S, ·] for a Hermitian S
        generator = generator + _as_factor(bath.white / 2) * (commutator @ commutator)
    return generator


def right_factors(local: Array, baths: Sequence[BathArrays]) -> Array:
    """L, and then −γ, ω, U₁, D₁, U₂ and D₂ for each term of each bath: (..., 1 + 6T, d², d²).

    For a term with the rate γ + iω, the emission c and the absorption d, and for any scale s,

        (U₁ + iU₂) ρ = −i s [S, ρ],    (D₁ + iD₂) ρ = −2i (c Sρ − d* ρS) / s.

    The generator of the hierarchy is a sum of products (matrix on the auxiliary
    copies) ⊗ (matrix on the state), and these are the latter. L is the time-local generator
    `local`, S is a bath's coupling operator, D feeds an auxiliary copy from the tier below, and U
    feeds it back.
    """
    factors = [local]
    identity = np.eye(local.shape[-1])
    for bath in baths:
        from_left = _left_product(bath.operator)
        from_right = from_left.mT
        commutator = -1j * (from_left - from_right)
        terms = _as_factor([bath.rates, bath.emission, bath.absorption])
        for rate, emission, absorption in terms.swapaxes(0, 1):
            # This scale makes U and D, and so all copies, of like size. Its floor avoids 0/0.
            strength = 2 * (np.abs(emission) ** 2 + np.abs(absorption) ** 2)
            scale = (strength + (1e-6 * rate.real) ** 4) ** 0.25
            up = scale * commutator
            down = -2j * (emission * from_left - absorption.conj() * from_right) / scale
            factors += [-rate.real * identity, rate.imag * identity]
            factors += [up.real, down.real, up.imag, down.imag]
    return np.moveaxis(np.array(factors), 0, -3)


class Hierarchy:
    """One truncation of the hierarchy. It raises an InputError if that has too many rows.

    Parameters
    ----------
    dimension : int
        The number of levels d of the system.
    oscillating : tuple of bool
        For each term, whether it has two variables. A plain decay has one.
    depth : int
        The highest total power.
    caps : tuple of int
        The highest power of each term. Only plain decays are capped, as QuTiP can do too.

    Attributes
    ----------
    rows : int
        The size M of the generator.
    """

    def __init__(
        self, dimension: int, oscillating: tuple[bool, ...], depth: int, caps: tuple[int, ...]
    ) -> None:
        """List the auxiliary copies of the state, each as a monomial in the terms' variables.

        A term of a correlation function has two variables if it is `oscillating`, and otherwise
        one, whose power is at most its entry of `caps`. The total power is at most `depth`. Each
        copy takes d² rows, for d = `dimension`.
        """
        # Every term gets two variables, and a plain decay never raises its second.
        highest_powers = []
        for oscillates, cap in zip(oscillating, caps, strict=True):
            highest_powers += [depth, depth] if oscillates else [cap, 0]
        self._monomials: list[tuple[int, ...]] = [()]  # each as the powers of the variables
        self.rows = dimension**2
        for highest in highest_powers:
            self._monomials = [
                (*powers, power)
                for powers in self._monomials
                for power in range(min(highest, depth - sum(powers), LARGEST) + 1)
            ]
            self.rows = len(self._monomials) * dimension**2
            if self.rows > LARGEST:
                raise InputError(
                    f"The hierarchy would have more than {LARGEST:,} rows. Use fewer baths or "
                    "terms, or a smaller depth."
                )

    def _lowering(self, variable: int) -> Array:
        """The matrix of a for one variable, a|n> = √n |n − 1>, on the monomials.

        A monomial labels one auxiliary copy of the state, by the power n of each variable.
        """
        positions = {powers: index for index, powers in enumerate(self._monomials)}
        matrix = np.zeros((len(positions), len(positions)))
        for powers, column in positions.items():
            if power := powers[variable]:
                lowered = list(powers)
                lowered[variable] -= 1
                matrix[positions[tuple(lowered)], column] = np.sqrt(power)
        return matrix

    @cached_property
    def _left_factors(self) -> tuple[Array, Array, Array]:
        """The partners of :func:`right_factors`, as a sparse table.

        It lists the E pairs of copies that any factor joins: the row and the column of each, (E,),
        and the value there of every factor, (E, 1 + 6T).
        """
        # These act on the auxiliary copies of the state. The identity goes with the time-local
        # generator. With a and b lowering a term's two variables, its number operator goes with −γ,
        # the rotation of the two with ω, and a, a†, b and b† with the couplings between tiers.
        factors = [np.eye(len(self._monomials))]
        for first in range(0, len(self._monomials[0]), 2):
            a = self._lowering(first)
            b = self._lowering(first + 1)
            factors += [a.T @ a + b.T @ b, a.T @ b - b.T @ a, a, a.T, b, b.T]
        stacked = np.stack(factors, axis=-1)
        rows, columns = np.nonzero(stacked.any(axis=-1))
        return rows, columns, stacked[rows, columns]

    def assemble(self, factors: Array) -> Array:
        """The generators Σ left ⊗ right, (B, M, M), for a batch of right factors (B, K, d², d²).

        The K right factors act on the state, and the left ones on its auxiliary copies. The latter
        are stored as their `values` (E, K) at the E pairs of copies (`rows`, `columns`) they join.
        """
        rows, columns, values = self._left_factors
        batch, count, n, _ = factors.shape
        blocks = (values @ factors.reshape(batch, count, -1)).reshape(batch, -1, n, n)
        copies = len(self._monomials)
        generators = np.zeros((batch, copies, n, copies, n))
        generators[:, rows, :, columns] = blocks.swapaxes(0, 1)
        generators[:, 0, 0] = 0  # the trace is conserved exactly, not just to round-off
        return generators.reshape(batch, self.rows, self.rows)


hierarchy = cache(Hierarchy)
"""The same :class:`Hierarchy` each time it is asked for, since a search asks often."""
