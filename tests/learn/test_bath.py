"""Learning baths, against environments that QuTiP solves and another group's HEOM runs."""

import re

import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver

import memkern
from benchmarks.environments import draw
from memkern import InputError, Trajectories, analysis, quantum
from memkern.ansatz import Bath, BathModel
from memkern.problems import Rabi
from memkern.report import write_report

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def noisy(model, times, noise, seed=0):
    values = Trajectories.from_maps(times, model.maps(times)).coordinates
    values = values + noise / np.sqrt(2) * np.random.default_rng(seed).normal(size=values.shape)
    return Trajectories.from_coordinates(times, values)


@pytest.fixture(scope="module")
def warm():
    environment = draw("warm mode", 100)
    return environment, memkern.fit(environment.trajectories(seed=100))


def test_the_default_finds_a_warm_mode(warm, relative):
    environment, fit = warm
    lags = np.linspace(0, environment.window, 50)
    error = relative(fit.model.kernel(lags), environment.kernel(lags))
    assert fit.model.kind == "bath" and error < 0.12
    assert error / 4 < fit.kernel_uncertainty < 4 * error
    assert f"{fit.kernel_uncertainty:.1%}" in fit.summary() and not fit.notes


def test_its_peak_and_temperature_are_right_within_their_errors(warm):
    environment, fit = warm
    true, (found,) = environment.parameters, analysis.baths(fit)
    (peak,), n = found.peaks, true["occupation"]
    assert abs(peak.frequency - true["mode"]) < 4 * peak.frequency_error < 0.3
    assert abs(peak.width - true["width"] / 2) < 4 * peak.width_error < 0.3
    mode = Bath(
        X, [true["width"] / 2 + 1j * true["mode"]], *true["coupling"] ** 2 * np.c_[[1 + n, n]]
    )
    up, down = mode.power_spectrum([true["mode"], -true["mode"]])
    temperature, error = found.temperature
    assert abs(temperature - true["mode"] / np.log(up / down)) < 4 * error < temperature
    w = np.linspace(0.5, 2.5, 9)
    band, exact = found.spectral_density(w, 0.999), mode.spectral_density(w)
    assert np.all((band.lower < exact) & (exact < band.upper))


def test_the_report_shows_the_bath(warm, tmp_path):
    write_report(warm[1], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Its temperature is" in page and "could not be computed" not in page


def test_a_poorly_determined_kernel_gets_a_caution():
    fit = memkern.fit(Rabi().trajectories(noise=0.03), "exponential")
    assert fit.kernel_uncertainty > 0.25 and fit.check.fits
    assert [caution.code for caution in fit.cautions] == ["kernel_uncertain"]
    assert "times the shots" in fit.notes[0]


def test_free_dephasing_does_not_fix_the_spectral_density():
    truth = BathModel(0.5 * Z, [Bath(Z, [0.5], [0.06 - 0.03j], white=0.02)], depth=10)
    fit = memkern.fit(noisy(truth, np.linspace(0, 10, 50), 0.01), "bath")
    (found,) = analysis.baths(fit)
    assert found.spectrum_fixed and not found.density_fixed and found.temperature is None
    assert "only the symmetric spectrum" in str(found)


def test_a_warm_defect_is_not_forced_into_a_bath():
    environment = draw("defect", 100, occupation=0.4, coupling=0.4, width=0.15)
    assert memkern.fit(environment.trajectories(times=60)).model.kind != "bath"


def test_lindblad_terms_are_found_beside_a_bath(relative):
    decay = [[[0, np.sqrt(0.08)], [0, 0]]]
    truth = BathModel(0.6 * Z, [Bath(Z, [0.4], [0.05])], decay, depth=10)
    times = 1e-6 * np.linspace(0, 12, 50)
    data = noisy(truth, 1e6 * times, 0.005)
    fit = memkern.fit(Trajectories.from_coordinates(times, data.coordinates), "bath")
    assert relative(1e-12 * fit.model.kernel(times), truth.kernel(1e6 * times)) < 0.1
    assert 1e-6 * fit.model.generator[0, 1].real == pytest.approx(0.08, rel=0.05)


def test_a_qutrit_in_a_rotating_wave_bath(relative):
    lower = np.diag(np.sqrt([1.0, 2]), 1)
    truth = BathModel(np.diag([0, 1, 1.8]), [Bath(lower, [0.4 + 0.9j], [0.06])], depth=4)
    times = np.linspace(0, 8, 30)
    fit = memkern.fit(noisy(truth, times, 0.005), "bath")
    assert fit.model.baths[0].rotating
    assert relative(fit.model.kernel(times), truth.kernel(times)) < 0.05


def test_the_size_can_be_asked_for():
    truth = BathModel(0.6 * Z, [Bath(Z, [0.3], [0.03]), Bath(X, [0.5], [0.06])], depth=5)
    fit = memkern.fit(noisy(truth, np.linspace(0, 8, 40), 0.01), "bath", baths=2, terms=2)
    assert fit.settings["baths"] == 2
    axes = [np.abs(quantum.to_coordinates(bath.operator)).argmax() for bath in fit.model.baths]
    assert axes == [1, 3]  # the strongest first


@pytest.mark.parametrize(
    ("bias", "lam", "gamma", "T", "depth"), [(0, 0.3, 5, 1, 4), (1, 1, 3, 4, 12)]
)
def test_cold_and_strong_drude_baths_from_one_trajectory(bias, lam, gamma, T, depth):
    exact = qutip.DrudeLorentzEnvironment(T, lam, gamma)
    terms, rest = exact.approximate("matsubara", Nk=3 if T == 1 else 1, compute_delta=True)
    system = qutip.liouvillian(bias * qutip.sigmaz() + qutip.sigmax())
    system += qutip.system_terminator(qutip.sigmaz(), rest)
    solver = HEOMSolver(system, (terms, qutip.sigmaz()), depth, options={"progress_bar": False})
    data = memkern.interop.from_qutip(solver.run(qutip.fock_dm(2, 0), np.linspace(0, 5, 101)))
    bath, w = memkern.fit(data, "bath", quiet=True).model.baths[0], np.linspace(0.5, 4, 8)
    assert np.allclose(bath.spectral_density(w), exact.spectral_density(w), rtol=0.05)


def test_too_many_levels_are_refused():
    times = np.linspace(0, 1, 8)
    with pytest.raises(InputError, match="at most 4 levels"):
        memkern.fit(Trajectories(times, np.tile(np.eye(5) / 5, (8, 1, 1))), "bath")


@pytest.mark.parametrize("index", range(4))
def test_a_drude_density_is_read_off_heom_runs(index, outside_data):
    path = sorted((outside_data / "spin-boson-heom").glob("*.npy"))[index]
    strength, width = map(float, re.search(r"lambda-(.*)_gamma-(.*)_beta", path.name).groups())
    table, w = np.load(path)[:101], np.linspace(0.5, 4, 8)
    fit = memkern.fit(
        Trajectories(table[:, 0].real, table[:, 1:].reshape(-1, 2, 2)), "bath", quiet=True
    )
    exact = 2 * strength * width * w / (width**2 + w**2)
    assert np.allclose(fit.model.baths[0].spectral_density(w), exact, rtol=0.05)
