import numpy as np
import pytest

import memkern
from memkern import Trajectories, quantum
from memkern.errors import FitWarning
from memkern.problems import JaynesCummings, Rabi


def test_noisy_rabi_is_forecast_by_a_completely_positive_model(relative):
    rabi, times, states = Rabi(), np.linspace(0, 48, 240), quantum.complete_states()
    fit = memkern.fit(rabi.trajectories(noise=0.01, seed=3), ansatz="cp")
    assert relative(fit.forecast(times), rabi.evolve(states, times)) <= 1e-2
    assert fit.least_choi_eigenvalue(3 * times) >= -1e-10
    trace = quantum.vec(np.eye(2))
    assert np.allclose(trace @ fit.model.maps(3 * times), trace, atol=1e-12)


def test_jaynes_cummings_needs_two_levels(relative):
    problem = JaynesCummings()
    fit = memkern.fit(problem.trajectories(times=problem.times[::3]), ansatz="cp")
    assert fit.settings["ancilla"] == 2
    assert relative(fit.model.kernel(problem.times), problem.kernel(problem.times)) < 1e-3


@pytest.mark.parametrize(("d", "ansatz"), [(2, "markov"), (3, "markov"), (2, "cp")])
def test_a_lindblad_equation_is_recovered_without_an_ancilla(d, ansatz, random_embedding):
    truth, times = random_embedding(d, d, levels=1), np.linspace(0, 6, 40)
    fit = memkern.fit(Trajectories.from_maps(1e-9 * times, truth.maps(times)), ansatz=ansatz)
    assert fit.model.order == 0
    assert np.allclose(1e-9 * fit.model.generator, truth.generator, atol=1e-4)


def test_a_random_embedding_is_recovered(random_embedding, relative):
    truth, times = random_embedding(0), np.linspace(0, 8, 60)
    fit = memkern.fit(Trajectories.from_maps(times, truth.maps(times)), ansatz="cp", ancilla=2)
    assert relative(fit.model.maps(2 * times), truth.maps(2 * times)) < 1e-3


def test_the_markovian_baseline_says_when_memory_is_needed():
    with pytest.warns(FitWarning, match="does not fit"):
        fit = memkern.fit(JaynesCummings().trajectories(noise=0.01), ansatz="markov")
    assert fit.check.rms > 0.05


def test_a_markovian_fit_refuses_an_ancilla():
    with pytest.raises(memkern.InputError, match="no memory"):
        memkern.fit(JaynesCummings().trajectories(), "markov", ancilla=2)
