"""The two problems with a damped mode, against QuTiP's master equation."""

import numpy as np
import pytest
import qutip

from memkern import quantum
from memkern.problems import JaynesCummings, Rabi

RHO0 = quantum.from_bloch([0.5, -0.6, 0.3])


def reduced(hamiltonian, jump, times):
    joint = qutip.Qobj(RHO0) & qutip.fock_dm(hamiltonian.dims[0][1], 0)
    options = {"atol": 1e-13, "rtol": 1e-11, "method": "dop853"}
    result = qutip.mesolve(hamiltonian, joint, times, c_ops=[jump], options=options)
    return np.array([state.ptrace(0).full() for state in result.states])


@pytest.mark.parametrize(
    "problem", [JaynesCummings(), JaynesCummings(gamma0=1, kappa=2, detuning=0)], ids=repr
)
def test_jaynes_cummings_agrees_with_qutip(problem):
    a, lower = qutip.qeye(2) & qutip.destroy(2), qutip.destroy(2) & qutip.qeye(2)
    g = np.sqrt(problem.gamma0 * problem.kappa / 2)
    hamiltonian = -problem.detuning * a.dag() * a + g * (lower.dag() * a + lower * a.dag())
    expected = reduced(hamiltonian, np.sqrt(2 * problem.kappa) * a, problem.times)
    np.testing.assert_allclose(problem.evolve(RHO0)[0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("problem", [Rabi(), Rabi(1.3, 0.8, 0.2, 0.9, photons=4)], ids=repr)
def test_rabi_agrees_with_qutip(problem):
    mode = qutip.qeye(problem.photons)
    a = qutip.qeye(2) & qutip.destroy(problem.photons)
    hamiltonian = (
        problem.omega_q / 2 * (qutip.sigmaz() & mode)
        + problem.omega_c * a.dag() * a
        + problem.g * (qutip.sigmax() & mode) * (a + a.dag())
    )
    expected = reduced(hamiltonian, np.sqrt(problem.kappa) * a, problem.times)
    np.testing.assert_allclose(problem.evolve(RHO0)[0], expected, rtol=0, atol=1e-8)


def test_jaynes_cummings_values():
    """The references come from a separate implementation that projects the joint Liouvillian."""
    problem = JaynesCummings()
    amplitudes = [0.51666826 - 0.06605599j, -0.02694157 + 0.08516791j]
    np.testing.assert_allclose(problem.amplitude([1, 5]), amplitudes, atol=1e-8)
    b22 = [-3, -0.05659837, 0.17905339]
    np.testing.assert_allclose(problem.kernel([0, 1, 2])[:, 1, 1], b22, atol=1e-8)


def test_rabi_values():
    """The references come from a separate implementation with dense matrix exponentials."""
    entries = Rabi().kernel([0, 1])[:, [0, 0, 2, 2], [0, 1, 2, 3]]
    later = [-0.17029241, -0.12605109, -0.07608881 + 0.01590898j, 0.07608881 + 0.01590898j]
    np.testing.assert_allclose(entries, [[-0.32, 0.32, -0.32, 0.32], later], atol=1e-8)
    last = [0.10994675, 0.08639383, -0.12541935 - 0.02041421j]
    np.testing.assert_allclose(Rabi().maps()[-1, [0, 0, 2], [0, 1, 2]], last, atol=1e-8)


@pytest.mark.parametrize("problem", [JaynesCummings(), Rabi(photons=4)], ids=repr)
def test_maps_are_channels_even_at_very_long_times(problem):
    maps = problem.maps([*problem.times, 1e3, 1e5])
    assert quantum.least_choi_eigenvalue(maps).min() > -1e-9
    np.testing.assert_allclose(maps[:, :2].sum(axis=1) - [1, 1, 0, 0], 0, atol=1e-9)
    np.testing.assert_allclose(maps[-1], maps[-2], atol=1e-9)
