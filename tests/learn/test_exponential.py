import numpy as np
import pytest

import memkern
from memkern import Trajectories, quantum
from memkern.ansatz import Exponential, LindbladModel
from memkern.errors import FitWarning, UndeterminedWarning
from memkern.learn import hankel_estimate, transfer_tensor_maps
from memkern.problems import JaynesCummings, Rabi

STATES = quantum.complete_states()
RABI, JC = Rabi(), JaynesCummings()
FOUR_WINDOWS = np.linspace(0, 48, 240)
LOWER = np.array([[0, 1], [0, 0]])
DRIVEN = LindbladModel([[0.4, 0.9], [0.9, -0.4]], [0.4 * LOWER, 0.2 * np.diag([1, -1])])


def observe(model, times, states=STATES, noise=0.0, seed=0):
    bloch = quantum.to_bloch(model.predict(states, times))
    return bloch + noise * np.random.default_rng(seed).normal(size=bloch.shape)


def test_clean_rabi_gives_states_forecast_and_kernel(relative):
    fit = memkern.fit(RABI.trajectories())
    assert fit.settings["structure"] == "parity" and fit.converged
    assert relative(fit.forecast(RABI.times), RABI.evolve(STATES, RABI.times)) <= 1e-6
    assert relative(fit.forecast(FOUR_WINDOWS), RABI.evolve(STATES, FOUR_WINDOWS)) <= 1e-3
    assert relative(fit.model.kernel(RABI.times), RABI.kernel(RABI.times)) <= 1e-4


def test_noisy_rabi_forecasts_far_better_than_transfer_tensors(relative):
    data = RABI.trajectories(noise=0.01)
    fit = memkern.fit(data, "exponential")
    times = np.arange(477) * RABI.times[1]
    assert fit.settings["structure"] == "parity"
    error = relative(fit.model.maps(times), RABI.maps(times))
    assert error <= 1e-2
    assert relative(transfer_tensor_maps(data, len(times)), RABI.maps(times)) > 30 * error
    assert fit.model.rates.min() > 0 and fit.model.dynamical_rates.min() > 0
    assert [candidate.chosen for candidate in fit.candidates].count(True) == 1
    assert any("no memory" in c.description and c.score > 100 for c in fit.candidates)


def test_the_rates_of_jaynes_cummings_are_found_exactly():
    model = memkern.fit(JC.trajectories()).model
    modes = -model.rates + 1j * model.frequencies
    assert model.order == 5
    assert np.abs(modes - (-JC.kappa + 1j * JC.detuning)).min() < 1e-8
    assert np.allclose(model.kernel(JC.times), JC.kernel(JC.times), atol=1e-8)


@pytest.mark.parametrize(
    ("seed", "d", "grid"),
    [(0, 2, "jittered"), (1, 2, "random"), (2, 2, "late"), (3, 2, "logarithmic"), (4, 3, "even")],
)
def test_random_embeddings_predict_an_unseen_state(seed, d, grid, random_embedding, relative):
    truth, rng = random_embedding(seed, d), np.random.default_rng(seed)
    times = {
        "even": np.linspace(0, 8, 80),
        "random": np.sort(np.append(0, rng.uniform(0, 8, 79))),
        "late": np.linspace(0.4, 8, 80),
        "logarithmic": np.geomspace(0.01, 8, 80),
        "jittered": np.linspace(0.1, 8, 80) + rng.uniform(-0.03, 0.03, 80),
    }[grid]
    fit = memkern.fit(Trajectories(1e-9 * times, truth.predict(quantum.complete_states(d), times)))
    ket = rng.normal(size=(d, 2)) @ [1, 1j]
    ket, later = ket / np.linalg.norm(ket), np.linspace(0, 16, 50)
    assert relative(fit.model.predict(ket, 1e-9 * later), truth.predict(ket, later)) <= 1e-5
    assert relative(1e-18 * fit.model.kernel(1e-9 * later[:5]), truth.kernel(later[:5])) <= 1e-5


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "truth", [DRIVEN, LindbladModel(np.diag([2, -2])), LindbladModel(np.zeros((2, 2)))]
)
def test_markovian_data_get_no_memory(truth, noise):
    times = np.linspace(0, 10, 80)
    data = Trajectories.from_bloch(times, observe(truth, times, noise=noise))
    model = memkern.fit(data, "exponential").model
    assert model.order == 0 and not model.kernel(times).any()
    assert np.allclose(model.generator, truth.generator, atol=1e-8 + noise)
    assert model.dynamical_rates.min() >= 0


def test_two_qubits_with_conserved_excitations():
    first, second = np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)
    hamiltonian = (
        2 * first.T @ first + second.T @ second + 0.7 * (first.T @ second + second.T @ first)
    )
    truth, times = LindbladModel(hamiltonian, [0.5 * first, 0.3 * second]), np.linspace(0, 6, 40)
    fit = memkern.fit(Trajectories.from_maps(times, truth.maps(times)))
    assert fit.settings["structure"] == "phase-covariant with charges (0, 1, 1, 2)"
    assert np.allclose(fit.model.generator, truth.generator, atol=1e-7)


def test_error_bars_keep_poor_samples_from_spoiling_the_fit(relative):
    rng, times = np.random.default_rng(0), JC.times[::2]
    sigma = np.where(rng.random((4, len(times), 3)) < 0.2, 0.3, 0.003)
    sigma[:, 0] = 0.3
    bloch = quantum.to_bloch(JC.evolve(STATES, times)) + sigma * rng.normal(size=sigma.shape)
    fit = memkern.fit(Trajectories.from_bloch(times, bloch, sigma), "exponential")
    assert relative(fit.model.maps(times), JC.maps(times)) < 5e-3
    assert np.abs(fit.initial - STATES).max() < 0.01
    assert fit.check.reduced_chi2 == pytest.approx(1, abs=0.15)


def test_imperfect_preparation_is_fitted_not_pinned():
    prepared = quantum.from_bloch(0.93 * quantum.to_bloch(STATES) + 0.03)
    data = Trajectories(JC.times, JC.evolve(prepared, JC.times), initial=STATES)
    fit = memkern.fit(data)
    assert np.allclose(fit.initial, prepared, atol=1e-7)
    assert np.allclose(fit.model.maps(JC.times), JC.maps(), atol=1e-7)


def test_many_trajectories_with_gaps(relative):
    bloch = quantum.to_bloch(JC.evolve(quantum.sample_states(9), JC.times[::3]))
    bloch[np.random.default_rng(0).random(bloch.shape) < 0.3] = np.nan
    model = memkern.fit(Trajectories.from_bloch(JC.times[::3], bloch)).model
    assert relative(model.kernel(JC.times), JC.kernel(JC.times)) < 1e-5


def test_a_missing_direction_is_named_by_fit_and_by_predict(relative):
    states = quantum.sample_states(6, "paper")
    with pytest.warns(UndeterminedWarning, match=r"3 of 4 .* from \|\+>"):
        fit = memkern.fit(JC.trajectories(states))
    assert relative(fit.model.predict("-i", JC.times), JC.evolve(["-i"], JC.times)[0]) < 1e-6
    with pytest.warns(UndeterminedWarning, match=r"\|\+>"):
        fit.model.predict("+", JC.times)
    assert not memkern.fit(JC.trajectories(states), structure="phase-covariant").undetermined


def test_one_component_of_four_trajectories_is_still_forecast(random_embedding):
    truth, times = random_embedding(5), np.linspace(0, 8, 80)
    with pytest.warns(UndeterminedWarning, match="Never measured: X, Y"):
        fit = memkern.fit(
            Trajectories.from_bloch(times, observe(truth, times) * [np.nan, np.nan, 1])
        )
    assert np.allclose(
        quantum.to_bloch(fit.forecast(2 * times))[..., 2],
        observe(truth, 2 * times)[..., 2],
        atol=1e-3,
    )


def test_rotation_through_an_unmeasured_component_is_not_memory():
    truth, times = LindbladModel([[0, 1.5], [1.5, 0]], [0.3 * LOWER]), np.linspace(0, 10, 80)
    bloch = observe(truth, times, "0", 0.02) * [np.nan, np.nan, 1]
    with pytest.warns(UndeterminedWarning):
        assert memkern.fit(Trajectories.from_bloch(times, bloch)).model.order == 0


def test_one_noisy_trajectory_gets_a_physical_model():
    times = np.linspace(0, 3, 60)
    with pytest.warns(UndeterminedWarning):
        fit = memkern.fit(JC.trajectories(["+"], times, noise=0.03))
    assert fit.model.controllable and fit.least_choi_eigenvalue(4 * times) > -1e-4  # a truncation
    assert np.abs(fit.forecast(2 * times) - JC.evolve(["+"], 2 * times)).max() < 0.03


@pytest.mark.parametrize("first", [1e-9, 1e-4, 0.1])
def test_noise_on_logarithmic_times_is_not_taken_for_fast_oscillations(first):
    times = np.geomspace(first, 1e3, 51)
    bloch = np.outer(1 - 2 * np.exp(-times / 7), [np.nan, np.nan, 1])
    bloch += 0.01 * np.random.default_rng(0).normal(size=bloch.shape)
    with pytest.warns(UndeterminedWarning):
        model = memkern.fit(Trajectories.from_bloch(times, bloch), "exponential").model
    assert model.order == 0
    assert -model.real_generator[3, 3] == pytest.approx(1 / 7, rel=0.03)


def test_random_times_resolve_a_frequency_above_their_mean_rate():
    times = np.sort(np.random.default_rng(2).uniform(0, 10, 60))  # the mean rate resolves 19
    truth = LindbladModel(np.diag([15, -15]), [0.4 * LOWER])
    data = Trajectories.from_bloch(times, observe(truth, times, noise=0.01))
    model = memkern.fit(data, "exponential").model
    assert np.allclose(model.generator, truth.generator, atol=0.01)


def test_hundreds_of_trajectories_give_the_generator():
    times = np.linspace(0, 10, 30)
    truth = LindbladModel(np.diag([1, -1]), [0.4 * LOWER])
    bloch = observe(truth, times, quantum.sample_states(200), noise=0.02)
    fit = memkern.fit(Trajectories.from_bloch(times, bloch), "exponential")
    assert fit.settings["structure"] == "phase-covariant"
    assert np.allclose(fit.model.generator, truth.generator, atol=2e-3)


def test_the_freedom_that_one_state_leaves_makes_the_kernel_decay(random_embedding):
    truth = random_embedding(23, damping=0.15)
    times = np.linspace(0, 8, 60)
    with pytest.warns(UndeterminedWarning):
        fit = memkern.fit(Trajectories.from_bloch(times, observe(truth, times, ["+"])))
    assert fit.model.rates.min() > 0


def test_growth_in_the_data_does_not_survive():
    times = np.linspace(0, 5, 60)
    spiral = 0.3 * np.exp((0.1 + 2j) * times)
    bloch = np.column_stack([spiral.real, spiral.imag, 0 * times])
    bloch += 0.02 * np.random.default_rng(0).normal(size=bloch.shape)
    with pytest.warns(memkern.MemkernWarning):
        fit = memkern.fit(Trajectories.from_bloch(times, bloch), ansatz="exponential")
    assert fit.model.dynamical_rates.min() >= 0 and np.abs(fit.forecast([1e3, 1e6])).max() < 2


def test_too_low_an_order_or_a_wrong_symmetry_is_reported():
    data = RABI.trajectories(noise=0.003)
    with pytest.warns(FitWarning, match="does not fit"):
        assert memkern.fit(data, Exponential(order=3, structure="parity")).model.order == 3
    with pytest.warns(FitWarning, match="does not fit"):
        assert not memkern.fit(data, structure="phase-covariant", order=4).check.fits


def test_the_time_unit_does_not_matter():
    data = JC.trajectories(times=JC.times[::4], noise=0.01)
    plain = memkern.fit(data, "exponential")
    slow = memkern.fit(Trajectories(1e6 * data.times, data.states), "exponential")
    assert np.allclose(
        1e12 * slow.model.kernel(1e6 * data.times), plain.model.kernel(data.times), atol=1e-6
    )


def test_baselines_are_exact_on_clean_data_of_finite_order():
    data, times = JC.trajectories(), np.arange(400) * JC.times[1]
    assert np.allclose(hankel_estimate(data, 5).maps(times), JC.maps(times), atol=1e-8)
    assert np.allclose(transfer_tensor_maps(data, 250), JC.maps(), atol=1e-12)
    assert np.allclose(transfer_tensor_maps(data, 400), JC.maps(times), atol=2e-2)
    with pytest.raises(memkern.InputError, match="span"):
        hankel_estimate(data.select([0, 1]), 5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ansatz": "prony"}, "one of"),
        ({"alpha": 0.1}, "no option 'alpha'"),
        ({"order": -1}, "whole number"),
        ({"structure": "chiral"}, "parity"),
        ({"executor": 4}, "Executor"),
        ({"ansatz": "cp", "ancilla": 9}, "limit"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(memkern.InputError, match=cause):
        memkern.fit(JC.trajectories(), **options)


def test_too_few_points_and_bare_arrays_are_refused():
    with pytest.raises(memkern.InputError, match="Too few points"):
        memkern.fit(JC.trajectories(times=JC.times[:5]))
    with pytest.raises(memkern.InputError, match="Trajectories"):
        memkern.fit(JC.maps())
