"""Test problem 4: the damped quantum Rabi model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array, as_count
from memkern.problems._response import Response
from memkern.problems.base import Problem, check_number
from memkern.quantum import from_real, liouvillian, project

_FROM_REAL = from_real(np.eye(16).reshape(4, 4, 4, 4))  # so that a whole stack takes one product


@dataclass(frozen=True)
class Rabi(Problem):
    """H = (ω_q/2) σz + ω_c a†a + g σx (a + a†), with the mode damped by κ D[a] and at first empty.

    Level 0 is the *excited* level, so A = diag(0, 0, −iω_q, iω_q). The kernel has no formula in
    the parameters, but projecting the joint Liouvillian gives it to round-off.

    Parameters
    ----------
    omega_q, omega_c
        The frequencies of the qubit and of the mode.
    g
        Their coupling.
    kappa
        The rate at which the mode loses photons.
    photons
        The number of Fock levels kept, N_ph.

    Examples
    --------
    >>> Rabi().kernel(0.0)[0, :2].real.round(6)
    array([-0.32,  0.32])
    """

    omega_q: float = 1.0
    omega_c: float = 1.0
    g: float = 0.4
    kappa: float = 0.5
    photons: int = 8
    window: float = 12.0
    points: int = 120

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("omega_q", "omega_c", "g"):
            check_number(getattr(self, name), name)
        check_number(self.kappa, "kappa", "non-negative")
        as_count(self.photons, "photons", 2)

    @property
    def generator(self) -> Array:
        """The local generator A, with shape (4, 4)."""
        return np.diag([0, 0, -1j, 1j]) * self.omega_q

    @cached_property
    def _projected(self) -> Array:
        """The joint Liouvillian as a real matrix whose first four coordinates are the qubit's."""
        identity = np.eye(self.photons)
        a = np.diag(np.sqrt(np.arange(1, self.photons)), 1)
        hamiltonian = (
            self.omega_q / 2 * np.kron(np.diag([1, -1]), identity)
            + self.omega_c * np.kron(np.eye(2), a.T @ a)
            + self.g * np.kron([[0, 1], [1, 0]], a + a.T)
        )
        joint = liouvillian(hamiltonian, [np.sqrt(self.kappa) * np.kron(np.eye(2), a)])
        return project(joint, np.diag(identity[0]))

    @cached_property
    def _memory(self) -> Response:
        joint = self._projected
        return Response(joint[:4, 4:], joint[4:, 4:], joint[4:, :4])

    @cached_property
    def _motion(self) -> Response:
        qubit = np.eye(4, len(self._projected))
        return Response(qubit, self._projected, qubit.T)

    def _kernel(self, lags: Array) -> Array:
        return np.tensordot(self._memory(lags), _FROM_REAL)

    def _maps(self, times: Array) -> Array:
        return np.tensordot(self._motion(times), _FROM_REAL)
