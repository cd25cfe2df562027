"""Coherence times and noise spectra of fits, against closed forms."""

import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import memkern
from memkern import Runs, Trajectories, plot
from memkern.ansatz import Bath, BathModel, LindbladModel
from memkern.ansatz.ensemble import Ensemble, Estimate, Member
from memkern.ansatz.spectrum.family import SpectrumFamily
from memkern.ansatz.spectrum.model import frequency_noise_of
from memkern.data.curves import CurveLabel
from memkern.errors import InputError
from memkern.learn.qubit_summary import spectrum_facts
from memkern.model import Scope
from memkern.report.findings import strongest_modes

T1, WHITE, SPREAD, DETUNING = 40.0, 0.06, 0.3, 0.25
RATE = (WHITE + 1 / T1) / 2  # of the echo, which undoes the quasi-static spread
T2_STAR = brentq(lambda t: RATE * t + (SPREAD * t) ** 2 / 2 - 1, 0, 99)
SZ = np.diag([1.0, -1.0])
FRACTIONS = np.linspace(0.02, 1, 50)


def noisy(values, seed=0):
    return values + 0.01 * np.random.default_rng(seed).standard_normal(np.shape(values))


def experiment(name, spread=SPREAD):
    """One sweep on a qubit with relaxation, white noise and quasi-static noise."""
    t = FRACTIONS * {"t1": 120, "ramsey": 12, "echo": 60}[name]
    fringe = np.exp(-RATE * t - (spread * t) ** 2 / 2) * np.cos(2 * np.pi * DETUNING * t)
    text, state, basis, values = {
        "t1": ("{0}us", "1", "Z", 1 - 2 * np.exp(-t / T1)),
        "ramsey": ("{0}us", "+", "X", fringe),
        "echo": ("{1}us X180 {1}us", "+", "X", np.exp(-RATE * t)),
    }[name]
    texts = [text.format(time, time / 2) for time in t]
    return Runs(texts, state, basis, values=noisy(0.9 * values, len(name)), sigma=0.01)


@pytest.fixture(scope="module")
def day():
    runs = Runs.join(*map(experiment, ("t1", "ramsey", "echo")))
    return memkern.fit(runs, "spectrum", lines=0, fluctuators=0, quiet=True)


@pytest.fixture(scope="module")
def lindblad():
    runs = Runs.join(experiment("t1"), experiment("echo"))
    return memkern.fit(runs, "markov", structure="phase-covariant", quiet=True)


def assert_close(fitted, truth, precision=0.05):
    assert fitted.determined
    assert abs(fitted.value - truth) < 3 * fitted.error < 3 * precision * abs(truth)


def test_the_times_of_an_ordinary_day(day):
    coherence = day.coherence
    assert_close(coherence.t1, T1)
    assert_close(coherence.t2_star, T2_STAR)
    assert_close(coherence.t2_echo, 1 / RATE)
    assert_close(coherence.detuning, DETUNING)
    assert_close(coherence.t2(pulses=4), 1 / RATE, 0.1)
    assert coherence.t2(pulses=0) == coherence.t2_star
    parts = {
        "relaxation": T2_STAR / (2 * T1),
        "white noise": T2_STAR * WHITE / 2,
        "slow noise": (SPREAD * T2_STAR) ** 2 / 2,
    }
    assert coherence.limits() == pytest.approx(parts, abs=0.03)
    with pytest.raises(InputError, match="pulses"):
        coherence.t2(pulses=-1)


def test_the_summary_opens_with_the_times(day):
    facts = dict(day._facts())
    assert list(facts)[:2] == ["Coherence", "Limited by"] and "Kernel" not in facts
    assert float(facts["Quasi-static"].split()[0]) == pytest.approx(1e3 * SPREAD / 2 / np.pi, 0.05)
    assert float(facts["White noise"].split()[2]) == pytest.approx(WHITE, 0.1)


def test_a_spectrum_in_the_units_of_a_lab():
    # Two rates to a decade, each of variance a, make S(ω) = 2πa/(ω ln 10).
    family = SpectrumFamily(1.0, np.geomspace(1e-6, 1e6, 25), 1.0, ("fluctuator", "line"))
    parameters = np.zeros(family.size)
    parameters[-5:] = *np.log([0.2 * np.pi, 0.05, 0.02 * np.pi, 0.01 * np.pi]), 0.6 * np.pi
    model = family.model(parameters)
    model.scope = Scope(100.0, "us", driven=True, probed=(0.022 * np.pi, 2.2 * np.pi))
    best = Estimate(model)
    facts = dict(spectrum_facts(Ensemble(best, [Member(1.0, best)], 1, 0.0), family))
    assert "from 11 kHz to 1.1 MHz" in facts["Probed"]
    assert facts["Line"] == "at 300 kHz, full width 10 kHz, rms 10 kHz"
    assert facts["Fluctuator"] == "shifts the frequency by ±100 kHz, switching rate 0.05 1/µs"
    exponent, frequency, two_sided, one_sided = re.findall(r"= ([\d.e+]+)", facts["Power law"])
    expected = 1 / (0.1 * np.log(10))  # in 1/µs, at 100 kHz
    assert [float(exponent), float(frequency), float(two_sided)] == pytest.approx(
        [1, 100, expected], 0.01
    )
    assert float(one_sided) == pytest.approx(2e6 * expected / (2 * np.pi) ** 2, 0.01)


def test_a_curve_with_a_readout_of_its_own():
    relaxation = experiment("t1")
    echo = experiment("echo")
    echo.values *= 0.6
    runs = Runs.join(relaxation, echo)
    runs.curves = (CurveLabel("a.csv", "t1"),) * 50 + (CurveLabel("b.csv", "echo"),) * 50
    fit = memkern.fit(runs, "markov", structure="phase-covariant", quiet=True)
    assert "contrast of b.csv 0.5" in str(fit.apparatus)
    titles = [ax.get_title("left") for ax in plot.runs(fit, figure=Figure()).axes]
    assert titles == ["a.csv: T1", "b.csv: Hahn echo"]


def test_a_time_needs_its_experiment(lindblad):
    coherence = lindblad.coherence
    assert_close(coherence.t2_echo, 1 / RATE)
    assert not coherence.t2_star.determined  # though the model has it equal to the echo time
    assert not coherence.detuning.determined
    echo = memkern.fit(experiment("echo"), "markov", quiet=True).coherence
    assert not echo.t1.determined
    assert not np.isnan([echo.t1.value, echo.t1.error]).any()


def test_a_lone_raw_trace():
    t = np.linspace(0, 40, 81)
    fringe = np.exp(-((t / 15) ** 2)) * np.cos(2 * np.pi * 0.2 * t + 0.4)
    ramsey = memkern.fit(Trajectories.from_signal(t, 3 + noisy(fringe)), quiet=True)
    assert_close(ramsey.coherence.t2_star, 15)
    assert_close(ramsey.coherence.detuning, 0.2)
    assert ramsey.summary().startswith("Coherence     T2* = 1") and not strongest_modes(ramsey, 5)
    assert not ramsey.coherence.t1.determined
    assert not ramsey.coherence.t2_echo.determined
    with pytest.raises(InputError, match="ansatz='spectrum'"):
        ramsey.noise_spectrum([1.0])
    decay = memkern.fit(Trajectories.from_signal(t, 3 + noisy(np.exp(-t / 15))), quiet=True)
    assert_close(decay.coherence.t1, 15)
    assert not decay.coherence.t2_star.determined


def test_two_components_show_the_sign_of_the_detuning():
    t = np.linspace(0, 30, 60)
    coherence = noisy(np.exp(-t / 10 - 2j * np.pi * 0.1 * t))
    bloch = np.column_stack([coherence.real, noisy(coherence.imag, 1), t * np.nan])
    fit = memkern.fit(Trajectories.from_bloch(t, bloch), "markov", quiet=True)
    assert_close(fit.coherence.detuning, -0.1)
    assert_close(fit.coherence.t2_star, 10)


def test_bands_widen_outside_the_probed_range(lindblad):
    lowest, highest = lindblad.model.scope.probed
    # The echo's coherence lies between 3% and 90% from 3.6 µs to beyond the end of the sweep.
    assert (lowest, highest) == pytest.approx((np.pi / 60, np.pi / 4.2), rel=0.2)
    band = lindblad.noise_spectrum([0, lowest / 100, lowest, highest, 100 * highest])
    assert np.all((band.lower > 0) & (band.lower < WHITE) & (band.upper > WHITE))
    ratios = band.upper / band.lower
    assert ratios[2:4].max() < 1.3 < 10 < ratios[[0, 1, 4]].min()

    trains = [f"({10 / pulses} X180 {10 / pulses})^{pulses}" for pulses in (2, 32)]
    band = lindblad.predict_band(Runs(trains, "+", "X"))
    few, many = (band.upper - band.lower) / 2
    assert 3 * few < many < 0.25
    state = lindblad.model.uncertainty.after("+", trains[1])
    assert 2 * (state.upper - state.centre)[0, 1].real == pytest.approx(many, rel=0.2)


def test_the_probed_range_is_saved_and_optional(lindblad, tmp_path):
    path = tmp_path / "model.json"
    lindblad.model.save(path)
    assert memkern.load_model(path).scope.probed == lindblad.model.scope.probed
    document = json.loads(path.read_text())
    del document["scope"]["probed"], document["checksum"]
    path.write_text(json.dumps(document))
    assert memkern.load_model(path).scope.probed is None


def test_the_noise_of_other_models():
    w = np.array([0, 0.3, 2.0])
    decay = 0.2 * np.eye(2, k=1)
    # The jump √g σz makes the coherence decay at the rate 2g, so S = 4g.
    lindblad = LindbladModel(0.4 * SZ, [np.sqrt(0.05) * SZ, decay], np.eye(1))
    assert frequency_noise_of(lindblad).spectrum(w) == pytest.approx(0.2)

    bath = Bath(SZ, np.array([0.5 + 1j]), np.array([0.02]), np.array([0.005]), 0.01)
    expected = 2 * (bath.power_spectrum(w) + bath.power_spectrum(-w))
    assert frequency_noise_of(BathModel(0.4 * SZ, [bath])).spectrum(w) == pytest.approx(expected)

    # An ancilla that flips at the rate γ shifts the frequency by ±v.
    v, rate = 0.3, 0.2
    flips = [np.sqrt(rate) * np.kron(np.eye(2), np.eye(2, k=k)) for k in (1, -1)]
    telegraph = LindbladModel(v / 2 * np.kron(SZ, SZ), flips, np.eye(2) / 2)
    expected = 4 * rate * v**2 / (4 * rate**2 + w**2)
    assert frequency_noise_of(telegraph).spectrum(w) == pytest.approx(expected)
