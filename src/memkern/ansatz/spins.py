"""Embeddings whose ancilla is a few spins, such as nuclei or two-level defects."""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import AncillaFamily, LindbladModel, lindblad_generator
from memkern.quantum import hermitian_basis
from memkern.quantum.lindblad import product_basis

_I, _X, _Y, _Z = np.sqrt(2) * hermitian_basis(2)
_DECAYS = [np.eye(2, k=1), np.eye(2, k=-1), _Z]  # loss, gain and dephasing


class _SpinTerms(NamedTuple):
    """The terms of the joint Lindblad equation, one for each of its T parameters.

    Attributes
    ----------
    owners : (T,) array
        0 for a term of the qubit alone, and k for one that involves spin k.
    is_jump : (T,) array of bool
        Whether the term is a jump operator. Otherwise it is part of the Hamiltonian.
    operators : (T, D, D) array
    generators : (T, D², D²) array
        Each operator's part of the joint generator, in the product basis.
    """

    owners: Array
    is_jump: Array
    operators: Array
    generators: Array


@cache
def _spin_terms(count: int, secular: bool) -> _SpinTerms:
    """The terms for a qubit and `count` spins, which couple only to its σz if `secular`.

    They are the operators of the joint Lindblad equation, one for each parameter: the qubit's
    fields and jumps, and then each spin's splitting, couplings to the qubit, and jumps.
    """
    transverse = [] if secular else [_X, _Y]
    fields = [pauli / 2 for pauli in (_Z, *transverse)]
    couplings = [(field, pauli) for field in fields for pauli in (_X, _Z, _Y)]
    del couplings[2]  # a rotation of the spin about its own field removes σz ⊗ σy
    # Each term is its owner, whether it is a jump, and its factors on the qubit (0) and the spins.
    terms = [(0, False, {0: field}) for field in fields]
    terms += [(0, True, {0: jump}) for jump in (*_DECAYS, *transverse)]
    for spin in range(1, count + 1):
        terms.append((spin, False, {spin: _Z / 2}))
        terms += [(spin, False, {0: field, spin: pauli}) for field, pauli in couplings]
        terms += [(spin, True, {spin: jump}) for jump in _DECAYS]

    owners, is_jump, all_factors = map(np.array, zip(*terms, strict=True))
    operators = np.array(
        [
            reduce(np.kron, [factors.get(place, _I) for place in range(count + 1)])
            for factors in all_factors
        ]
    )
    # Each term makes a generator of its own, either as the Hamiltonian or as the only jump.
    jumps = is_jump[:, None, None] * operators
    basis = product_basis(2, 2**count)
    generators = lindblad_generator(operators - jumps, jumps[:, None], basis)
    return _SpinTerms(owners, is_jump, operators, np.ascontiguousarray(generators))


class SpinFamily(AncillaFamily):
    """A qubit beside `count` independent spins ½, each with a field, a coupling and its own decay.

    A general embedding of two spins has over 400 parameters, and this one 17 to 34. They are the
    qubit's fields and jump amplitudes; then each spin's frequency, couplings and jump amplitudes;
    and last an angle for each spin, whose sine is its polarisation.

    Parameters
    ----------
    count : int
    secular : bool
        Whether the spins couple to the qubit's σz alone, as nuclei do. Otherwise they can also
        exchange energy with it, as defects do.
    rate : float
        The unit of the frequencies and couplings.

    Attributes
    ----------
    places : (P,) array
        Whose each parameter is: 0 for the qubit, and k for spin k.
    dissipative : (P,) array of bool
        Which parameters are jump amplitudes.
    """

    dimension = 2

    def __init__(self, count: int, secular: bool, rate: float) -> None:
        """Lay out the parameters: one for each Lindblad term, then each spin's polarisation.

        There are `count` spins, which couple to σz alone if `secular`, and `rate` is the unit of
        the frequencies. A term's owner is 0 for the qubit alone, and k if it involves spin k.
        """
        self.count = count
        self.secular = secular
        self.rate = rate
        self.levels = 2**count
        self._joint_size = len(self._terms.owners)
        self.size = self._joint_size + count
        self.places = np.append(self._terms.owners, 1 + np.arange(count))
        self.dissipative = np.pad(self._terms.is_jump, (0, count))

    @property
    def _terms(self) -> _SpinTerms:
        return _spin_terms(self.count, self.secular)

    def describe(self) -> str:
        """A few words on the family: the number of spins, and whether they couple to σz alone."""
        spins = "one spin" if self.count == 1 else f"{self.count} spins"
        coupling = " coupled to σz" if self.secular else ""
        return f"Lindblad equation with {spins}{coupling}"

    def _populations(self, parameters: Array) -> Array:
        """The products over the spins of (1 ± sin angle)/2, for the angles (..., count)."""
        # The σz of each spin in each level, (m, count), with the first spin as the slowest index.
        signs = np.array(list(product([1, -1], repeat=self.count)))
        return np.prod((1 + signs * np.sin(parameters)[..., None, :]) / 2, axis=-1)

    def _joint(self, parameters: Array) -> Array:
        # The generator is linear in a term of H, and quadratic in a jump.
        strengths = np.where(self._terms.is_jump, parameters**2, parameters)
        return np.tensordot(self.rate * strengths, self._terms.generators, axes=1)

    def _joint_tangents(self, parameters: Array) -> Array:
        slopes = self.rate * np.where(self._terms.is_jump, 2 * parameters, 1.0)
        return slopes[:, None, None] * self._terms.generators

    def model(self, parameters: Array) -> LindbladModel:
        # The parameters are an amplitude for each term of H and each jump, in units of the rate and
        # of its root, and then an angle for each spin, whose sine is its initial polarisation.
        amplitudes, angles = np.split(parameters, [self._joint_size])
        is_jump = self._terms.is_jump
        operators = amplitudes[:, None, None] * self._terms.operators
        hamiltonian = self.rate * operators[~is_jump].sum(axis=0)
        jumps = np.sqrt(self.rate) * operators[is_jump]
        return LindbladModel(hamiltonian, jumps, np.diag(self._populations(angles)))
