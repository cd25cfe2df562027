import numpy as np
import pytest

import memkern
from memkern import quantum
from memkern.analysis import backflow, divisibility
from memkern.ansatz import LindbladModel
from memkern.problems import JaynesCummings

JC = JaynesCummings()
TIMES = np.linspace(0, 5, 801)


@pytest.fixture(scope="module")
def model():
    return memkern.fit(JC.trajectories()).model


def test_backflow_of_amplitude_damping_is_the_rise_of_the_amplitude(model):
    size, found = np.abs(JC.amplitude(TIMES)), backflow(model, TIMES)
    assert found.measure == pytest.approx(np.diff(size).clip(0).sum(), rel=1e-6)
    assert np.allclose(found.distance, size, atol=1e-5)
    assert np.allclose(found.states[:, 0, 0], 0.5, atol=1e-3)


def test_divisibility_integrates_the_negative_decay_rate(model):
    found, steps = divisibility(model, TIMES), np.diff(np.log(np.abs(JC.amplitude(TIMES)) ** 2))
    assert found.measure == pytest.approx(steps.clip(0).sum(), rel=1e-3)
    assert np.allclose(found.rates.sum(axis=1), -steps / np.diff(TIMES), atol=1e-2)
    assert not found.divisible


@pytest.mark.parametrize("d", [2, 3])
def test_a_lindblad_equation_scores_zero(d, random_embedding):
    markovian = random_embedding(0, d, levels=1)
    assert backflow(markovian, TIMES[::10]).measure < 1e-12
    assert divisibility(markovian, TIMES[::10]).divisible


def test_measures_warn_if_the_data_did_not_cover_all_states():
    with pytest.warns(memkern.errors.UndeterminedWarning):
        partial = memkern.fit(JC.trajectories(["+"]), "exponential").model
    with pytest.warns(memkern.errors.UndeterminedWarning, match="Add"):
        backflow(partial, TIMES)


@pytest.mark.parametrize("seed", range(3))
def test_backflow_of_a_qutrit_finds_a_pair_in_a_hidden_basis(seed):
    """Two levels swap with an ancilla and back, which the best pair follows from 1 to 0 to 1."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))[0]
    exchange = np.kron(turn[:, :1] @ turn[:, 1:2].conj().T, [[0, 0], [1, 0]])
    model = LindbladModel(exchange + exchange.conj().T, ancilla=np.diag([1.0, 0.0]))
    times = np.linspace(0, np.pi, 41)
    found = backflow(model, times)
    assert found.measure == pytest.approx(1, abs=2e-3)
    difference = np.subtract(*model.predict(found.states, times))
    assert np.allclose(np.abs(np.linalg.eigvalsh(difference)).sum(axis=1) / 2, found.distance)
    assert quantum.least_eigenvalue(found.states).min() > -1e-12
