from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import memkern
from memkern import Trajectories
from memkern.ansatz import Pade, PadeModel
from memkern.ansatz.pade.family import PadeFamily
from memkern.errors import FitWarning, InputError, PoleWarning, UndeterminedWarning
from memkern.learn import sweep, transfer_tensor_kernel
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.pade.loss import Loss, SobolevNorm
from memkern.learn.pade.smoothing import scored
from memkern.problems import Dephasing, JaynesCummings, Rabi, experiments
from memkern.problems.replica import replicate
from memkern.quantum import from_real, liouvillian, project

MAPS = Path(__file__).parents[2] / "../shared/data/spin-boson-maps/maps.npz"
ZERO = np.zeros((4, 4))
JC = JaynesCummings(points=60)
KNOWN_A = Pade(2, 2, entries=("b22", "b33"), generator=ZERO, scheme="crank-nicolson")
PAPER = {"alpha": 1e-4, "pin_initial": True, "keep_all": True, "quiet": True}
SMALL = Pade(2, 2, entries=("b22", "b33"))


def relative(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("beta", [0, 0.3, 1])
def test_the_cost_is_the_papers_objective(beta):
    ansatz = Pade(2, 2, entries=("b22", "b33"), scheme="crank-nicolson")
    data, alpha = JaynesCummings().trajectories(), 1e-3
    fit = memkern.fit(data, ansatz, alpha=alpha, beta=beta, pin_initial=True, starts=1, quiet=True)

    def roughness(lag):
        below, here, above = fit.model.kernel([lag, lag + 1e-6, lag + 2e-6])
        return np.sum((1 - beta) * np.abs(here) ** 2 + beta * np.abs((above - below) / 2e-6) ** 2)

    wanted = (1 - alpha) * fit.loss + alpha * quad(roughness, 0, 5)[0]
    assert fit.status.cost == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize("form", ["free", "factored", "shared"])
def test_the_penalty_has_exact_derivatives(form):
    ansatz = Pade(2, 3, structure="parity", denominator=form, time_scale=0.7)
    family, rng = PadeFamily(ansatz, 2, 5.0, 0.1), np.random.default_rng(0)
    penalty = SobolevNorm(family, np.geomspace(0.01, 20, 30), 1e-3, 0.4, fading=True)
    x = family.zero_kernel(np.array(2.0)) + 0.1 * family.linear * rng.normal(size=family.size)
    step = 1e-7 * rng.normal(size=family.size)
    difference = penalty.residuals(x + step) - penalty.residuals(x - step)
    assert relative(2 * penalty.jacobian(x) @ step, difference) < 1e-6


@pytest.mark.parametrize(
    "form, rates",
    [("free", [0.3 + 0.8j, 1.2]), ("real", [0.4 + 0.7j, 0.4 - 0.7j]), ("factored", [0.3, 2.5])],
)
def test_planted_poles_are_recovered(form, rates):
    planted = PadeModel(ZERO, ["b33"], [[-2.0, 0.5 + 1j]], [rates], step=0.005, order=8)
    times = np.linspace(0, 4, 50)
    data = Trajectories(times, planted.predict("+", times))
    ansatz = Pade(1, 2, structure="scalar", denominator=form, generator=ZERO)
    fit = memkern.fit(data, ansatz, alpha=0, quiet=True)
    for pole in planted.functions["b33"].poles:
        assert np.abs(fit.model.functions["b33"].poles - pole).min() < 1e-4


@pytest.fixture(scope="module")
def papers_minimum():
    """J as the paper's own method finds it, with code that shares nothing with the library."""
    experiment = experiments.jaynes_cummings(problem=JC, order=2, alpha=1e-4, sampler="complete")
    return replicate(experiment).result.J


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm", "starts": 1},
        {"method": "bfgs", "starts": 1},
        {"method": "normal", "seeding": "regression", "starts": 1},
        {"seeding": "transfer-tensor", "starts": 1},
        {"seeding": "random", "starts": 3},
        {"seeding": PadeModel(ZERO, ["b22", "b33"], [[-3], [-1]], [[2], [1]], step=0.1)},
    ],
)
def test_every_method_and_seeding_reaches_the_same_minimum(options, papers_minimum):
    fit = memkern.fit(JC.trajectories(), KNOWN_A, **PAPER, **options)
    assert fit.converged
    assert fit.status.cost == pytest.approx(papers_minimum, rel=0.01)


def test_transfer_tensors_are_first_order_and_wrong_at_first():
    errors = []
    for points in (241, 481):
        rabi = Rabi(points=points, window=6.0)
        found = transfer_tensor_kernel(rabi.maps(), rabi.generator, rabi.times[1])
        errors.append(relative(found[1:], rabi.kernel(rabi.times[2:])))
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.1)
    limit = (rabi.kernel(0.0) - rabi.generator @ rabi.generator) / 2
    np.testing.assert_allclose(found[0], limit, atol=0.01)


def test_the_high_order_scheme_is_not_limited_by_the_datas_grid():
    problem = Dephasing(points=16)
    errors = {}
    for scheme in ("crank-nicolson", "high-order"):
        ansatz = Pade(4, 4, structure="scalar", real=True, generator=ZERO, scheme=scheme)
        fit = memkern.fit(problem.trajectories("+"), ansatz, alpha=1e-14, quiet=True)
        errors[scheme] = relative(fit.model.kernel(problem.times), problem.kernel(problem.times))
    assert errors["high-order"] < 1e-3 < 5e-3 < errors["crank-nicolson"]


def test_an_explicit_fit_does_not_depend_on_the_unit_of_time():
    data = JC.trajectories()
    fits = [
        memkern.fit(Trajectories(data.times * unit, data.states), SMALL, starts=1, **PAPER)
        for unit in (1, 1e-9, 1e6)
    ]
    for fit, unit in zip(fits[1:], (1e-9, 1e6), strict=True):
        kernel = fit.model.kernel(JC.times * unit) * unit**2
        assert relative(kernel, fits[0].model.kernel(JC.times)) < 5e-3


def test_automatic_fit_of_clean_data():
    fit = memkern.fit(JC.trajectories(), "pade")
    assert fit.settings["structure"] == "phase-covariant"
    assert relative(fit.model.maps(JC.times), JC.maps()) < 2e-4
    assert relative(fit.model.kernel(JC.times), JC.kernel(JC.times)) < 0.03
    assert np.abs(fit.forecast(4 * JC.times)).max() < 1.2
    assert sum(one.chosen for one in fit.candidates) == 1 < len(fit.candidates)
    assert fit.settings["order"] in fit.reason


def test_automatic_fit_of_noisy_data_finds_the_symmetry_and_the_noise():
    rabi = Rabi(photons=4, window=6.0, points=60)
    fit = memkern.fit(rabi.trajectories(noise=0.01), "pade")
    assert fit.settings["structure"] == "parity"
    assert any("phase-covariant" in candidate.description for candidate in fit.candidates)
    assert fit.check.rms == pytest.approx(0.01, rel=0.08)
    assert relative(fit.model.maps(rabi.times), rabi.maps()) < 0.015


@pytest.mark.parametrize("noise", [0, 0.01])
def test_markovian_data_get_no_memory(noise):
    generator = liouvillian([[1, 0.4], [0.4, -1]], [[[0, 0.4], [0, 0]]])
    times = np.linspace(0, 8, 60)
    bloch = Trajectories.from_maps(times, [expm(generator * t) for t in times]).bloch
    bloch += np.random.default_rng(0).normal(0, noise, bloch.shape)
    fit = memkern.fit(Trajectories.from_bloch(times, bloch), "pade")
    assert not fit.model.kernel(times).any()
    np.testing.assert_allclose(fit.model.generator, generator, atol=noise + 1e-4)


def test_a_kernel_whose_forecast_grows_has_low_prior_odds():
    times = np.linspace(0, 1, 20)
    data = JC.trajectories(times=times, noise=0.01)
    family = PadeFamily(Pade(0, 0, structure="scalar", real=True, time_scale=1.0), 2, 1.0, 0.05)
    loss = Loss(TrajectoryObservations(data), beta=0.5, automatic=True)
    penalties = []
    for constant_kernel in (-1.0, 1.0):  # the coherence is then cos t, or cosh t
        x = loss.objective(family, 1e-6).pack(np.array([0, 0, constant_kernel]))
        penalties.append(scored(loss.trial(family, 1e-6, x)).prior_penalty)
    assert penalties == [0, pytest.approx(2 * np.log(1e6))]


@pytest.mark.parametrize("seeding", ["transfer-tensor", PadeModel(ZERO, [], [], [], step=0.1)])
def test_a_model_without_memory_takes_any_seeding(seeding):
    generator = liouvillian([[0.5, 0], [0, -0.5]], [[[0, 0.4], [0, 0]]])
    times = np.linspace(0, 2, 20)
    data = Trajectories.from_maps(times, [expm(generator * t) for t in times])
    fit = memkern.fit(data, Pade(entries=()), seeding=seeding)
    np.testing.assert_allclose(fit.model.generator, generator, atol=1e-6)


def test_pure_noise_gets_no_memory():
    bloch = np.random.default_rng(0).normal(0, 0.2, (50, 3))
    data = Trajectories.from_bloch(np.linspace(0, 5, 50), bloch)
    assert memkern.fit(data, "pade", quiet=True).settings["order"] == "no memory"


def test_given_degrees_leave_structure_and_alpha_to_the_data():
    fit = memkern.fit(JC.trajectories(noise=0.01), Pade(3, 3))
    assert (fit.settings["order"], fit.settings["structure"]) == ("[3/3]", "phase-covariant")
    assert relative(fit.model.maps(JC.times), JC.maps()) < 0.012


def test_data_as_a_lab_has_them():
    rng = np.random.default_rng(3)
    times = np.sort(rng.uniform(0.15, 5, 70))
    clean = JC.trajectories(times=times).bloch
    sigma = np.where(rng.random(clean.shape) < 0.2, 0.08, 0.004)
    bloch = np.where(rng.random(clean.shape) < 0.2, np.nan, rng.normal(clean, sigma))
    data = Trajectories.from_bloch(times * 1e-9, bloch, sigma, initial=["0", "1", "+", "+i"])
    fit = memkern.fit(data, "pade")
    assert fit.check.reduced_chi2 == pytest.approx(1, abs=0.2)
    assert relative(fit.model.maps(times * 1e-9), JC.maps(times)) < 0.015


def test_initial_states_are_fitted():
    exact = JC.trajectories()
    bloch = exact.bloch
    bloch[:, 0] += 0.05
    sigma = np.where(JC.times == 0, 0.05, 1e-3)
    data = Trajectories.from_bloch(JC.times, bloch, sigma)
    fit = memkern.fit(data, Pade(7, 9, structure="phase-covariant", denominator="shared"))
    np.testing.assert_allclose(fit.initial, exact.states[:, 0], atol=5e-3)


def test_one_trajectory_with_a_component_missing():
    bloch = JC.trajectories("+", noise=0.01).bloch
    bloch[..., 2] = np.nan
    with pytest.warns(UndeterminedWarning):
        fit = memkern.fit(Trajectories.from_bloch(JC.times, bloch), "pade")
    assert np.abs(fit.forecast(JC.times) - JC.evolve("+"))[..., 0, 1].max() < 0.012


def test_qutrit():
    lower, flip = np.diag(np.sqrt([1.0, 2]), 1), np.array([[0, 1], [0, 0.0]])
    hamiltonian = np.kron(np.diag([0, 1, 1.8]), np.eye(2)) + np.kron(np.eye(3), flip.T @ flip)
    hamiltonian += 0.4 * (np.kron(lower, flip.T) + np.kron(lower.T, flip))
    joint = project(liouvillian(hamiltonian, [np.kron(np.eye(3), flip)]), np.diag([1.0, 0]))
    times = np.linspace(0, 2.5, 25)
    maps = from_real([expm(joint * t)[:9, :9] for t in times])
    values = Trajectories.from_maps(times, maps).coordinates
    values = values + np.random.default_rng(0).normal(0, 0.003, values.shape)
    fit = memkern.fit(Trajectories.from_coordinates(times, values), "pade")
    assert fit.settings["structure"] == "phase-covariant"
    assert relative(fit.model.maps(times), maps) < 0.01


@pytest.mark.skipif(not MAPS.exists(), reason="the shared spin-boson maps are absent")
def test_spin_boson_maps_are_reproduced():
    stored = np.load(MAPS)
    data = Trajectories.from_maps(stored["times"][::10], stored["maps"][::10])
    fit = memkern.fit(data, Pade(7, 9, structure="general", denominator="shared"), quiet=True)
    assert np.abs(fit.model.maps(stored["times"]) - stored["maps"]).max() < 2e-2


def test_a_pole_in_the_window_is_reported_and_a_penalty_excludes_it():
    planted = PadeModel(ZERO, ["b33"], [[-1.0, 0.9]], [[-1 / 1.025]], step=0.05, order=2)
    times = np.linspace(0, 2, 41)
    with pytest.warns(PoleWarning):
        data = Trajectories(times, planted.predict("+", times))
    ansatz = Pade(1, 1, structure="scalar", real=True, generator=ZERO, scheme="crank-nicolson")
    with pytest.warns() as caught:
        memkern.fit(data, ansatz, alpha=0, seeding="random", starts=30)
    assert any(one.category is PoleWarning for one in caught)
    assert not memkern.fit(data, ansatz, alpha=1e-9, quiet=True).model.poles_within(2)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(FitWarning) as caught:
        fit = memkern.fit(
            JC.trajectories(), SMALL, alpha=0, max_iterations=2, method="lm", starts=1
        )
    assert not fit.converged
    assert any("did not converge" in str(one.message) for one in caught)


def test_an_executor_changes_nothing():
    data, held_out = JC.trajectories(), JC.trajectories(["-", "-i"])
    grid = {"alphas": [0, 1e-2], "betas": [0, 1], "held_out": held_out}
    options = {"starts": 2, "max_iterations": 4, "keep_all": True, "quiet": True}
    with ThreadPoolExecutor(2) as pool:
        side_by_side = sweep(data, SMALL, executor=pool, **grid, **options)
        single = memkern.fit(data, SMALL, alpha=1e-2, beta=1, executor=pool, **options)
    serial = sweep(data, SMALL, **grid, **options)
    np.testing.assert_array_equal(side_by_side.risk, serial.risk)
    np.testing.assert_array_equal(single.parameters, serial.fits[1][1].parameters)
    assert serial.loss[0, 0] == serial.loss[0, 1] < serial.loss[1].min()


def test_progress_bar(capsys):
    memkern.fit(JC.trajectories(), SMALL, starts=1, progress=True, **PAPER)
    assert "fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, message",
    [
        ({"alpha": 1}, "below 1"),
        ({"alpha": -1e-3}, "from 0 to 1"),
        ({"beta": [0, 1]}, "one number"),
        ({"method": "newton"}, "method must be one of"),
        ({"seeding": "truth"}, "seeding"),
        ({"starts": 0}, "at least 1"),
        ({"tolerance": 0}, "positive"),
        ({"scheme": "crank-nicolson"}, "evenly spaced"),
        ({"pin_initial": True}, "sample at t = 0"),
        ({"q": 9, "r": 9, "structure": "general", "alpha": 0}, "Too few points"),
        ({"entries": (), "generator": ZERO}, "nothing to fit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        memkern.fit(JC.trajectories(times=np.geomspace(0.1, 5, 8)), "pade", **options)


def test_clean_data_get_no_spike_at_lag_zero():
    planted = PadeModel(ZERO, ["b33"], [[-0.3]], [[-1j, -1j]], step=0.005, order=8)
    times = np.linspace(0, 5, 51)
    fit = memkern.fit(Trajectories.from_maps(times, planted.maps(times)), "pade")
    assert fit.model.kernel([0.0])[0, 2, 2] == pytest.approx(-0.3, rel=0.06)
    assert np.abs(fit.model.generator).max() < 1e-3
