"""Embeddings whose ancilla is a few spins, such as nuclei or two-level defects."""

from functools import cache, reduce

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import LindbladModel
from memkern.ansatz.exponential import SystemFamily
from memkern.quantum import hermitian_basis, liouvillian, vec
from memkern.quantum.lindblad import ancilla_shear, product_basis

_I, _X, _Y, _Z = np.sqrt(2) * hermitian_basis(2)
_LOWER = (_X + 1j * _Y) / 2


def _placed(count: int, factors: dict[int, Array]) -> Array:
    """A product of operators on the qubit (place 0) and on `count` spins."""
    return reduce(np.kron, [factors.get(place, _I) for place in range(count + 1)])


@cache
def _terms(count: int, secular: bool) -> tuple[Array, Array, Array, Array]:
    """For each parameter: its place, whether it is a jump's, its operator and its superoperator."""
    fields = [_Z] if secular else [_Z, _X, _Y]
    jumps = [_LOWER, _LOWER.T, _Z] + ([] if secular else [_X, _Y])
    terms = [(0, False, {0: field / 2}) for field in fields]
    terms += [(0, True, {0: jump}) for jump in jumps]
    # A spin's frame can be turned about its own field, which makes one coupling to its σy needless.
    pairs = [(own, spin) for own in fields for spin in (_X, _Z, _Y)]
    del pairs[2]
    for k in range(1, count + 1):
        terms.append((k, False, {k: _Z / 2}))
        terms += [(k, False, {0: own / 2, k: spin}) for own, spin in pairs]
        terms += [(k, True, {k: jump}) for jump in (_LOWER, _LOWER.T, _Z)]
    places, is_jump = (np.array([term[i] for term in terms]) for i in (0, 1))
    operators = np.array([_placed(count, term[2]) for term in terms])
    basis = vec(product_basis(2, 2**count))
    generators = [
        liouvillian(0 * operator, [operator]) if jump else liouvillian(operator)
        for operator, jump in zip(operators, is_jump, strict=True)
    ]
    real = (basis.conj() @ np.array(generators) @ basis.T).real
    real[:, 0] = 0  # the trace is conserved exactly
    return places, is_jump, operators, np.ascontiguousarray(real)


class SpinFamily(SystemFamily):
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
    """

    controllable = True
    dimension = 2

    def __init__(self, count: int, secular: bool, rate: float) -> None:
        self.count, self.secular, self.rate = count, secular, rate
        places, is_jump, _, _ = _terms(count, secular)
        self.places = np.append(places, 1 + np.arange(count))
        """Whose each parameter is: 0 for the qubit, and k for spin k."""
        self.dissipative = np.append(is_jump, np.zeros(count, dtype=bool))
        self.size = len(self.places)

    def describe(self) -> str:
        spins = "one spin" if self.count == 1 else f"{self.count} spins"
        return f"Lindblad equation with {spins}{' coupled to σz' * self.secular}"

    def _ancilla(self, angles: Array, varied: int | None = None) -> Array:
        """The spins' state, or its derivative by the angle of spin `varied`."""
        states = [
            np.cos(angle) * _Z / 2 if k == varied else (_I + np.sin(angle) * _Z) / 2
            for k, angle in enumerate(angles)
        ]
        return reduce(np.kron, states, np.eye(1))

    def _joint(self, parameters: Array) -> tuple[Array, Array]:
        """The generator in the product basis, and the shear that splits off the qubit's state."""
        _, is_jump, _, generators = _terms(self.count, self.secular)
        amounts, angles = np.split(parameters, [len(is_jump)])
        joint = np.tensordot(self.rate * np.where(is_jump, amounts**2, amounts), generators, axes=1)
        return joint, ancilla_shear(self._ancilla(angles), 2)

    def system(self, parameters: Array) -> Array:
        return _sheared(*self._joint(parameters))

    def tangents(self, parameters: Array) -> Array:
        _, is_jump, _, generators = _terms(self.count, self.secular)
        amounts, angles = np.split(parameters, [len(is_jump)])
        joint, shear = self._joint(parameters)
        slopes = self.rate * np.where(is_jump, 2 * amounts, 1.0)
        system = _sheared(joint, shear)
        turns = [ancilla_shear(self._ancilla(angles, k), 2) for k in range(self.count)]
        polarising = np.reshape(
            [system @ turn - turn @ system for turn in turns], (-1, *joint.shape)
        )
        return np.concatenate([_sheared(slopes[:, None, None] * generators, shear), polarising])

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        moved = np.tensordot(left, self.tangents(parameters), axes=(-1, 1))
        return np.asarray((moved @ right[..., None])[..., 0])

    def model(self, parameters: Array) -> LindbladModel:
        _, is_jump, operators, _ = _terms(self.count, self.secular)
        amounts, angles = np.split(parameters, [len(is_jump)])
        terms = amounts[:, None, None] * operators
        hamiltonian = self.rate * terms[~is_jump].sum(axis=0)
        return LindbladModel(
            hamiltonian, np.sqrt(self.rate) * terms[is_jump], self._ancilla(angles)
        )


def _sheared(joint: Array, shear: Array) -> Array:
    """(1 − S) L (1 + S), for the shear S, whose only entries are in the qubit's four columns."""
    result = joint.copy()
    result[..., :4] += joint @ shear[:, :4]
    return result - shear[:, :4] @ result[..., :4, :]
