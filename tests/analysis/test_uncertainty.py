import numpy as np
import pytest

import memkern
from benchmarks import environments
from memkern import quantum
from memkern.analysis import bootstrap, linearise
from memkern.ansatz import Embedding, ExponentialModel, Pade
from memkern.ansatz.ensemble import Ensemble, Estimate, Member
from memkern.problems import JaynesCummings, Rabi

JC, STATES = JaynesCummings(points=100), quantum.complete_states()
LATER, LAGS = np.linspace(0, 10, 21), np.linspace(0, 5, 11)


def inside(band, truth):
    return (band.real_lower <= truth) & (truth <= band.real_upper)


@pytest.fixture(scope="module")
def fit():
    return memkern.fit(JC.trajectories(noise=0.01), "exponential", structure="phase-covariant")


def test_bands_cover_the_truth_about_as_often_as_they_claim():
    states, kernel = (
        quantum.to_coordinates(JC.evolve(STATES, LATER)),
        quantum.to_real(JC.kernel(LAGS)),
    )
    forecasts, kernels, width_ratios = [], [], []
    for seed in range(10):
        fit = memkern.fit(
            JC.trajectories(noise=0.01, seed=seed), "exponential", structure="phase-covariant"
        )
        forecasts.append(inside(fit.forecast_band(LATER), states)[..., 1:])
        band = fit.kernel_band(LAGS)
        kernels.append(inside(band, kernel)[:, [1, 1, 3, 3], [1, 2, 0, 3]])
        error = np.linalg.norm(band.real_centre - kernel)
        width_ratios.append(np.linalg.norm(band.real_upper - band.real_centre) / error)
    assert 0.90 <= np.mean(forecasts) <= 0.98
    # A kernel's band also allows for errors at other lags, so it holds more than it claims.
    assert np.mean(kernels) >= 0.95 and np.median(width_ratios) < 4


def test_bootstrap_and_linearisation_agree(monkeypatch):
    # A bootstrap keeps the size of the model, so the rivals are left out of the comparison.
    monkeypatch.setattr("memkern.learn.posterior._MOST_MODELS", 1)
    fit = memkern.fit(JC.trajectories(noise=0.01), "exponential", structure="phase-covariant")
    linear, resampled = linearise(fit), bootstrap(fit, 20)
    for make in (
        lambda u: u.forecast(LATER),
        lambda u: u.kernel(LAGS),
        lambda u: u.predict("-", LATER),
    ):
        one, other = (np.linalg.norm(make(u).upper - make(u).lower) for u in (linear, resampled))
        assert 0.7 < one / other < 1.6


def test_complex_and_real_bands_say_the_same(fit):
    band = fit.forecast_band(LATER)
    width, real_width = band.upper - band.lower, band.real_upper - band.real_lower
    assert np.allclose(band.centre, fit.forecast(LATER))
    assert np.allclose(width[..., 0, 1].imag, real_width[..., 2] / np.sqrt(2))
    narrow = fit.forecast_band(LATER, level=0.6827)
    assert np.allclose(width, 1.96 * (narrow.upper - narrow.lower), rtol=0.01)


def test_an_undetermined_prediction_gets_a_wide_band():
    rabi = Rabi()
    with pytest.warns(memkern.errors.UndeterminedWarning):
        fit = memkern.fit(
            rabi.trajectories(["0", "1", "+i"], noise=0.01), "exponential", structure="parity"
        )
        unseen = linearise(fit).predict("+", rabi.times)
    seen = linearise(fit).predict("-i", rabi.times)
    assert np.abs(unseen.upper - unseen.lower).mean() > 20 * np.abs(seen.upper - seen.lower).mean()


@pytest.mark.parametrize(("problem", "widest"), [(Rabi(), 0.02), (JC, 5e-5)], ids=["Rabi", "JC"])
def test_without_noise_a_narrow_band_holds_the_error_of_truncation(problem, widest):
    """Five exponentials are exact for Jaynes–Cummings. For Rabi, no number of them is."""
    later = np.linspace(1.2, 4, 30) * problem.window
    band = memkern.fit(problem.trajectories(), "exponential").forecast_band(later)
    truth = quantum.to_coordinates(problem.evolve(STATES, later))
    half_widths = band.real_upper - band.real_centre
    errors_in_widths = np.abs(band.real_centre - truth)[..., 1:] / (half_widths[..., 1:] + 1e-10)
    assert np.mean(errors_in_widths <= 1) >= band.level
    assert errors_in_widths.max() <= 2
    assert half_widths.max() < widest


def test_the_band_allows_for_a_revival_among_a_few_spins(tmp_path, monkeypatch):
    # The default fit would allow for it by itself, but takes ten times as long.
    monkeypatch.setattr("memkern.learn.posterior._may_recur", lambda ranking: True)
    spins = environments.draw("three spins", 2003)
    fit = memkern.fit(spins.trajectories("+"), "exponential", quiet=True)
    later = np.linspace(1, 2, 30) * spins.window
    band = fit.forecast_band(later)
    truth = np.insert(spins.bloch(["+"], later), 0, 1, axis=-1) / np.sqrt(2)
    assert inside(band, truth)[..., 1:3].mean() > 0.85
    within = fit.forecast_band(fit.data.times)
    assert np.median(within.real_upper - within.real_centre) < 0.02
    fit.model.save(tmp_path / "m.json")
    saved = memkern.load_model(tmp_path / "m.json").uncertainty.predict("+", later)
    np.testing.assert_allclose(saved.upper, linearise(fit).predict("+", later).upper, atol=1e-6)


def test_any_function_of_a_model_gets_its_standard_error():
    """A decay rate of 0.5 ± 0.01, with a rival at 0.6 that has a weight of 0.1."""

    def decay(rate):
        return Estimate(ExponentialModel(np.diag([0, -rate, -rate, 0]), 2))

    def lifetime(estimate):
        return -1 / estimate.model.real_generator[1, 1]

    members = [Member(0.9, decay(0.5), [(decay(0.5 + 1e-7), 1e-5)]), Member(0.1, decay(0.6))]
    ensemble = Ensemble(decay(0.5), members, spare=1000, noise=0.01)
    from_noise = 0.01 / 0.5**2
    assert ensemble.without_rivals().standard_error(lifetime) == pytest.approx(from_noise)
    expected = np.sqrt(0.9 * from_noise**2 + 0.1 * (1 / 0.6 - 1 / 0.5) ** 2)
    assert ensemble.standard_error(lifetime) == pytest.approx(expected)


@pytest.mark.parametrize("ansatz", [Embedding(ancilla=2), Pade(2, 3)], ids=["cp", "pade"])
def test_other_ansatze_have_bands_too(ansatz):
    fit = memkern.fit(JC.trajectories(noise=0.01), ansatz, structure="phase-covariant")
    band = fit.forecast_band(LAGS)
    assert inside(band, quantum.to_coordinates(JC.evolve(STATES, LAGS)))[..., 1:].mean() > 0.75
    assert (band.real_upper - band.real_lower).max() < 0.05


def test_a_level_in_per_cent_is_refused(fit):
    with pytest.raises(memkern.InputError, match=r"0\.95"):
        fit.kernel_band(LAGS, 95)
