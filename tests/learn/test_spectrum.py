"""Learning noise spectra, against filter functions by quadrature and closed forms."""

import numpy as np
import pytest

import memkern
from benchmarks.noises import NoisyQubit, train
from memkern import InputError, Runs, Trajectories, quantum
from memkern.ansatz import SpectrumModel

pytestmark = pytest.mark.filterwarnings("ignore::memkern.errors.UndeterminedWarning")


def measured(qubit, sweeps, seed=0, shots=1000):
    """Counts for sweeps {pulses: longest delay} of 30 delays from |+>, and a T1 curve."""
    fractions = np.arange(1, 31) / 30
    rows = [
        (train(0, t), "1", "Z", 1 - 2 * np.exp(-t / qubit.t1)) for t in 3 * qubit.t1 * fractions
    ]
    for pulses, longest in sweeps.items():
        for t in longest * fractions:
            fringe = np.cos(qubit.detuning * t * (pulses == 0))
            rows.append((train(pulses, t), "+", "X", fringe * qubit.envelope(pulses, t)))
    texts, states, bases, means = zip(*rows, strict=True)
    zeros = np.random.default_rng(seed).binomial(shots, (1 + 0.9 * np.array(means)) / 2)
    return Runs(texts, states, bases, counts=np.c_[zeros, shots - zeros])


def test_the_default_finds_a_power_law_and_predicts_long_trains():
    qubit = NoisyQubit(80, detuning=2.0, height=0.02, exponent=1.2)
    fit = memkern.fit(measured(qubit, {0: 5, 1: 30, 4: 60}))
    w = np.geomspace(0.2, 1.0, 5)
    np.testing.assert_allclose(fit.model.noise_spectrum(w), qubit.spectrum(w), rtol=0.25)
    totals = [20, 50, 80]
    band = fit.predict_band(Runs([train(32, t) for t in totals], "+", "X"))
    truth = 0.9 * np.array([qubit.envelope(32, t) for t in totals])
    assert np.all((band.lower < truth) & (truth < band.upper))
    assert np.abs(band.centre - truth).max() < 0.08  # one Lorentzian is off by 0.2
    assert fit.model.order > 0 and len(fit.model.baths) == 1


def test_a_strong_fluctuator_is_found():
    qubit = NoisyQubit(80, detuning=2.0, white=0.01, fluctuator=(0.3, 0.04))
    model = memkern.fit(measured(qubit, {0: 20, 1: 40, 4: 60}), "spectrum", lines=0).model
    np.testing.assert_allclose(model.fluctuators, [[0.3, 0.04]], rtol=0.2)


def test_white_noise_is_left_to_a_lindblad_equation():
    fit = memkern.fit(measured(NoisyQubit(80, detuning=0.5, white=0.08), {0: 50, 1: 50}))
    assert fit.settings["ansatz"] == "markov"
    assert any("spectrum" in candidate.description for candidate in fit.candidates)


def test_a_gaussian_decay_is_forecast_without_a_revival():
    times = np.linspace(0, 6, 40)
    starts = quantum.to_bloch(quantum.complete_states())
    fringe = np.outer(starts[:, 0] + 1j * starts[:, 1], np.exp(1.5j * times - (times / 3.5) ** 2))
    exact = np.stack([fringe.real, fringe.imag, starts[:, 2:] + 0 * times], axis=-1)
    values = exact + 0.02 * np.random.default_rng(0).normal(size=exact.shape)
    fit = memkern.fit(Trajectories.from_bloch(times, values), quiet=True)
    assert fit.model.kind == "spectrum"
    assert np.abs(fit.forecast(np.linspace(12, 36, 20))[:, :, 0, 1]).max() < 0.01
    assert fit.model.kernel([0.0])[0, 2, 2].real == pytest.approx(-2 / 3.5**2, rel=0.1)


def test_short_pulses_and_a_rabi_drive_are_fitted_with_the_trains():
    truth = SpectrumModel(variances=[0.1], noise_rates=[0.05])
    texts = [f"{t:g}" for t in np.linspace(0.4, 8, 20)]
    texts += [f"{t:g} X180:0.05 {t:g}" for t in np.linspace(0.5, 10, 20)]
    texts += [f"Y{200 * t:g}:{t:g}" for t in np.linspace(1, 12, 10)]
    plan = Runs(texts, "+", "X")
    start = np.tile(quantum.to_coordinates(quantum.named_state("+")), (len(plan), 1))
    means = np.sqrt(2) * truth.real_after(start, plan.steps)[:, 1]
    values = means + 0.01 * np.random.default_rng(0).normal(size=len(plan))
    runs = Runs(texts, "+", "X", values=values, sigma=0.01)
    fit = memkern.fit(runs, "spectrum", lines=0, fluctuators=0, quiet=True)
    assert fit.check.rms < 0.015
    assert fit.model.noise_spectrum(0.4) == pytest.approx(truth.noise_spectrum(0.4), rel=0.2)


def test_more_levels_are_refused():
    data = Trajectories(np.linspace(0, 1, 8), np.tile(np.eye(3) / 3, (8, 1, 1)))
    with pytest.raises(InputError, match="describes a qubit"):
        memkern.fit(data, "spectrum")
