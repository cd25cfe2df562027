import numpy as np
import pytest
import qutip

from memkern import InputError, quantum
from memkern.ansatz import ExponentialModel
from memkern.quantum.lindblad import nearest_lindblad
from memkern.quantum.states import as_states


def test_three_levels_are_ordered_diagonal_first():
    rho = np.arange(9).reshape(3, 3)
    assert quantum.vec(rho).tolist() == [0, 4, 8, 1, 3, 2, 6, 5, 7]
    assert np.array_equal(quantum.unvec(quantum.vec(rho)), rho)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_basis_is_orthonormal_and_hermitian(d):
    basis = quantum.hermitian_basis(d)
    assert np.allclose(np.einsum("aij,bji->ab", basis, basis), np.eye(d * d))
    assert np.allclose(basis, basis.conj().swapaxes(1, 2))
    rho = qutip.rand_dm(d, seed=d).full()
    assert np.allclose(quantum.from_coordinates(quantum.to_coordinates(rho)), rho)


def test_bloch_vector_is_the_pauli_expectations():
    rho = qutip.rand_dm(2, seed=1)
    paulis = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    assert np.allclose(quantum.to_bloch(rho.full()), qutip.expect(paulis, rho))


@pytest.mark.parametrize("d", [2, 3])
def test_liouvillian_and_choi_agree_with_qutip(d):
    hamiltonian, jump = qutip.rand_herm(d, seed=1), qutip.rand_unitary(d, seed=2) * qutip.destroy(d)
    theirs = qutip.liouvillian(hamiltonian, [jump])
    ours = quantum.liouvillian(hamiltonian.full(), [jump.full()])
    assert np.allclose(quantum.to_column_stacking(ours), theirs.full())
    channel = quantum.from_column_stacking(theirs.expm().full())
    assert np.allclose(quantum.to_choi(channel), qutip.to_choi(theirs.expm()).full())
    assert np.allclose(quantum.from_choi(quantum.to_choi(channel)), channel)
    kraus = [one.full() for one in qutip.to_kraus(theirs.expm())]
    assert np.allclose(quantum.from_kraus(kraus), channel)
    assert np.allclose(quantum.liouvillian(*nearest_lindblad(ours)), ours)


def test_projection_with_a_mixed_ancilla_reproduces_mesolve():
    hamiltonian = qutip.rand_herm([2, 3], seed=3)
    jump = qutip.tensor(qutip.qeye(2), qutip.destroy(3))
    rho, ancilla, times = qutip.rand_dm(2, seed=4), qutip.rand_dm(3, seed=5), np.linspace(0, 3, 7)
    options = {"atol": 1e-12, "rtol": 1e-11}
    joint = qutip.mesolve(hamiltonian, qutip.tensor(rho, ancilla), times, [jump], options=options)
    system = quantum.project(quantum.liouvillian(hamiltonian.full(), [jump.full()]), ancilla.full())
    truth = np.array([state.ptrace(0).full() for state in joint.states])
    assert np.allclose(ExponentialModel(system, 2).predict(rho, times), truth, atol=1e-9)
    assert np.allclose(quantum.partial_trace(joint.states[-1].full(), 2), truth[-1])


def test_samplers_fill_the_ball_and_half_a_disc():
    ball = quantum.to_bloch(quantum.sample_states(2000, "ball"))
    assert np.mean(np.sum(ball**2, axis=1)) == pytest.approx(3 / 5, abs=0.02)
    disc = quantum.to_bloch(quantum.sample_states(2000, "paper"))
    assert np.all(disc[:, 0] == 0) and np.all(np.linalg.norm(disc, axis=1) <= 1)
    assert disc[:, 1].mean() == pytest.approx(-4 / (3 * np.pi), abs=0.02)


@pytest.mark.parametrize(
    ("state", "bloch"),
    [
        ("0", (0, 0, 1)),
        ("|1>", (0, 0, -1)),
        ("-", (-1, 0, 0)),
        ("y-", (0, -1, 0)),
        (np.array([1, 1j]) / np.sqrt(2), (0, 1, 0)),
        ([0.6, 0, 0], (0.6, 0, 0)),
    ],
)
def test_states_by_name_ket_or_bloch_vector(state, bloch):
    assert np.allclose(quantum.to_bloch(as_states(state, 2)), bloch)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ("2", "names no state"),
        (np.eye(2), "trace 1"),
        ([[1, 1], [0, 0]], "Hermitian"),
        (np.eye(3), "2 × 2"),
    ],
)
def test_bad_states_are_refused(state, cause):
    with pytest.raises(InputError, match=cause):
        as_states(state, 2)
