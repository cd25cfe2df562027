import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import expm

import memkern
from memkern import InputError, interop
from memkern.ansatz import ExponentialModel
from memkern.ansatz.embedding import LindbladModel
from memkern.errors import DataWarning
from memkern.quantum import complete_states, to_bloch

qutip = pytest.importorskip("qutip")

TIMES = np.linspace(0, 2, 6)
TIGHT = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 100_000}
H = qutip.sigmaz() + 0.4 * qutip.sigmay() + 0.3 * qutip.sigmax()
JUMPS = [0.5 * qutip.destroy(2)]
MAPS = [(qutip.liouvillian(H, JUMPS) * t).expm() for t in TIMES]
EXPECTED = np.array([[m(qutip.Qobj(rho)).full() for m in MAPS] for rho in complete_states(2)])


def solve(k, times=TIMES, **keywords):
    return qutip.mesolve(
        H, qutip.Qobj(complete_states(2)[k]), times, JUMPS, options=TIGHT, **keywords
    )


def lookalike(name, data):
    """An object with the class name and the attribute by which Qiskit's are recognised."""
    return type(name, (), {"data": data})()


def test_results_and_their_states():
    results = [solve(k) for k in range(4)]
    for data in (
        interop.from_qutip(results),
        interop.from_qutip([result.states for result in results], TIMES),
        memkern.Trajectories(TIMES, results),
        memkern.Trajectories(TIMES, [result.states for result in results]),
    ):
        np.testing.assert_allclose(data.states, EXPECTED, atol=1e-9)


def test_time_counts_from_the_start_of_each_result():
    data = interop.from_qutip(
        [solve(3, TIMES + 8), solve(2, np.array([0, 0.5, 2]))], time_unit="us"
    )
    assert (len(data.times), data.time_unit) == (7, "us")
    np.testing.assert_allclose(data.states[:, -1], EXPECTED[[3, 2], -1], atol=1e-9)


def test_expectation_values():
    data = interop.from_qutip(solve(3, e_ops=[qutip.destroy(2), qutip.num(2)]))
    np.testing.assert_allclose(data.states[0], EXPECTED[3], atol=1e-9)
    partial = interop.from_qutip(solve(3, e_ops={"y": qutip.sigmay()})).bloch[0]
    np.testing.assert_allclose(partial[:, 1], data.bloch[0, :, 1], atol=1e-9)
    assert np.isnan(partial[:, ::2]).all()


def test_kets():
    kets = qutip.sesolve(H, qutip.basis(2, 0), TIMES, options=TIGHT).states
    vectors = np.array([ket.full().ravel() for ket in kets])
    for data in (
        memkern.Trajectories(TIMES, kets),
        memkern.Trajectories(TIMES, [ket.dag() for ket in kets]),
        memkern.Trajectories(TIMES, [qutip.operator_to_vector(ket.proj()) for ket in kets]),
        interop.from_kets(TIMES, kets),
        interop.from_kets(TIMES, vectors),
        interop.from_qiskit(TIMES, vectors),
        interop.from_qiskit(TIMES, [lookalike("Statevector", one) for one in vectors]),
    ):
        np.testing.assert_allclose(data.states[0], [ket.proj().full() for ket in kets], atol=1e-9)


def test_channels_in_every_form():
    choi = [qutip.to_choi(one) for one in MAPS]
    kraus = [qutip.to_kraus(one) for one in MAPS]
    assert len(kraus[0]) < len(kraus[-1])
    for data in (
        interop.from_qutip(MAPS, TIMES),
        interop.from_qutip(choi, TIMES),
        interop.from_superoperators(TIMES, [one.full() for one in MAPS]),
        interop.from_superoperators(TIMES, [one.full().conj() for one in MAPS], order="row"),
        interop.from_choi(TIMES, choi),
        interop.from_choi(TIMES, [one.full() / 2 for one in choi]),
        interop.from_kraus(TIMES, kraus),
        interop.from_qiskit(TIMES, [lookalike("SuperOp", one.full()) for one in MAPS]),
        interop.from_qiskit(TIMES, [lookalike("Choi", one.full()) for one in choi]),
        interop.from_qiskit(TIMES, [lookalike("Kraus", [k.full() for k in ks]) for ks in kraus]),
    ):
        np.testing.assert_allclose(data.states, EXPECTED, atol=1e-8)


@pytest.mark.parametrize(("d", "m", "unit"), [(2, 1, 1), (2, 2, 1), (2, 3, 1e-6), (3, 2, 1e3)])
def test_exports_agree_with_qutip(d, m, unit):
    h, *jumps = np.random.default_rng(m).normal(size=(3, d * m, d * m, 2)) @ [0.3, 0.3j]
    ancilla = np.diag(np.arange(1, m + 1)) / (m * (m + 1) / 2)
    model = LindbladModel((h + h.conj().T) / unit, np.array(jumps) / unit**0.5, ancilla)
    equation, times = interop.to_mesolve(model), TIMES * unit
    result = qutip.mesolve(
        equation.hamiltonian, equation.initial("+i"), times, equation.c_ops, options=TIGHT
    )
    expected = model.predict("+i", times)
    np.testing.assert_allclose(
        [equation.reduce(s).full() for s in result.states], expected, atol=1e-9, rtol=0
    )
    start = qutip.Qobj(expected[0])
    mapped = [one(start).full() for one in interop.to_qutip(model.maps(times))]
    np.testing.assert_allclose(mapped, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: memkern.Trajectories(TIMES, MAPS), "maps, not states"),
        (lambda: interop.from_qutip(solve(0).states), "needs its times"),
        (lambda: interop.from_qutip(solve(0, e_ops=[lambda t, rho: 0])), "neither states"),
        (lambda: interop.from_qutip([], TIMES), "must be a list"),
        (lambda: interop.from_choi(TIMES, [one.full() for one in MAPS]), "preserve the trace"),
        (lambda: interop.to_mesolve(ExponentialModel(np.zeros((4, 4)), 2)), "ansatz='cp'"),
        (lambda: interop.to_qutip(np.eye(4), dims=[2, 2]), "multiply"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_qutip_is_not_imported_until_needed():
    code = "import sys, memkern.interop; sys.exit('qutip' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("e_ops", [None, [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]])
def test_sigma_is_the_error_of_the_entries_for_results_too(e_ops):
    data = interop.from_qutip(solve(3, e_ops=e_ops), sigma=0.01)
    np.testing.assert_allclose(np.sqrt(2) * data.errors[..., 1:], 0.02)  # X = 2 Re ρ01
    maps = interop.from_qutip(MAPS, TIMES, sigma=0.01)
    np.testing.assert_allclose(np.sqrt(2) * maps.errors[..., 1:], 0.02)


def test_e_ops_are_read_or_named():
    e_ops = [qutip.sigmax(), lambda t, rho: 0.0, qutip.QobjEvo(qutip.sigmaz())]
    with pytest.warns(DataWarning, match=r"e_ops\[1\] was left out"):
        data = interop.from_qutip(solve(3, e_ops=e_ops))
    np.testing.assert_allclose(data.bloch[0, :, ::2], to_bloch(EXPECTED[3])[:, ::2], atol=1e-9)


@pytest.mark.parametrize("position", [0, 1])
def test_e_ops_on_a_subsystem(position):
    dims = [3, 2] if position else [2, 3]
    h = qutip.rand_herm(dims, seed=1)
    paulis = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    e_ops = [qutip.expand_operator(one, dims, position) for one in paulis]
    states = qutip.sesolve(h, qutip.basis(dims), TIMES, options=TIGHT).states
    with pytest.warns(DataWarning, match="subsystem"):
        data = interop.from_qutip(qutip.sesolve(h, states[0], TIMES, e_ops=e_ops, options=TIGHT))
    np.testing.assert_allclose(
        data.states[0], [s.ptrace(position).full() for s in states], atol=1e-9
    )


def test_unitary_propagators_and_chi_matrices():
    unitaries = [(-1j * H * t).expm() for t in TIMES]
    expected = [u.full() @ complete_states(2)[3] @ u.dag().full() for u in unitaries]
    np.testing.assert_allclose(interop.from_qutip(unitaries, TIMES).states[3], expected, atol=1e-12)
    chi = [qutip.to_chi(one) for one in MAPS]
    np.testing.assert_allclose(interop.from_qutip(chi, TIMES).states, EXPECTED, atol=1e-8)


@pytest.mark.parametrize("form", ["ket", "matrix", "vector"])
@pytest.mark.parametrize("constant", [False, True])
def test_solve_takes_qutip_objects(form, constant):
    free, loss = qutip.liouvillian(H), qutip.lindblad_dissipator(JUMPS[0])
    ket = qutip.Qobj([0.6, 0.8j])
    vector = qutip.operator_to_vector(ket.proj())
    joint = np.block([[free.full(), loss.full()], [np.eye(4), (constant - 1) * np.eye(4)]])
    start = {"ket": ket, "matrix": ket.proj(), "vector": vector}[form]
    found = memkern.solve(free, loss if constant else lambda lag: np.exp(-lag) * loss, start, [1])
    np.testing.assert_allclose(
        found.values[0], expm(joint)[:4, :4] @ vector.full().ravel(), atol=1e-8
    )


@pytest.mark.parametrize("kind", ["SuperOp", "Choi", "Kraus", "PTM", "Chi", "Stinespring"])
@pytest.mark.parametrize("positive", [True, False])
def test_real_qiskit_channels(kind, positive):
    info = pytest.importorskip("qiskit.quantum_info")
    transpose = np.eye(4) if positive else np.eye(4)[[0, 2, 1, 3]]
    channels = [getattr(info, kind)(info.SuperOp(transpose @ one.full())) for one in MAPS]
    expected = EXPECTED if positive else EXPECTED.swapaxes(-1, -2)
    np.testing.assert_allclose(interop.from_qiskit(TIMES, channels).states, expected, atol=1e-7)
    np.testing.assert_allclose(interop.from_kraus(TIMES, channels).states, expected, atol=1e-7)


def test_real_qiskit_states():
    info = pytest.importorskip("qiskit.quantum_info")
    kets = [info.random_statevector(2, seed=n) for n in range(len(TIMES))]
    matrices = [info.DensityMatrix(ket) for ket in kets]
    for data in (
        interop.from_qiskit(TIMES, kets, initial=kets[0]),
        interop.from_qiskit(TIMES, [matrices], initial=matrices[:1]),
        interop.from_kets(TIMES, kets, initial=kets[:1]),
        memkern.Trajectories(TIMES, [kets], initial=kets[:1]),
    ):
        np.testing.assert_allclose(data.states[0], [one.data for one in matrices], atol=1e-14)
        np.testing.assert_allclose(data.initial[0], matrices[0].data, atol=1e-14)
