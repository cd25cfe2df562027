"""Data with the flaws of real records, against the closed form of a damped precession."""

import numpy as np
import pytest

import memkern
from memkern import InputError, Trajectories
from memkern.errors import DataWarning, FitWarning

TIMES = np.linspace(0, 6, 40)
STARTS = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, 1, 0]])


def truth(times):
    coherence = np.outer(STARTS[:, 0] + 1j * STARTS[:, 1], np.exp((1.5j - 0.2) * times))
    z = 1 - (1 - STARTS[:, 2:]) * np.exp(-0.3 * times)
    return np.stack([coherence.real, coherence.imag, z], axis=-1)


def record():
    bloch = truth(TIMES) + np.random.default_rng(0).normal(0, 0.02, (4, len(TIMES), 3))
    return bloch, np.full(bloch.shape, 0.02)


def band(bloch, sigma, ansatz="markov"):
    fit = memkern.fit(Trajectories.from_bloch(TIMES, bloch, sigma), ansatz)
    found = fit.forecast_band(2 * TIMES)
    return np.sqrt(2) * np.array([found.real_lower, found.real_centre, found.real_upper])[..., 1:]


def test_errors_at_round_off_count_as_zero():
    bloch, sigma = record()
    sigma[:, 0] = 1e-17
    with pytest.warns(DataWarning, match="12 of the standard errors are zero"):
        data = Trajectories.from_bloch(TIMES, bloch, sigma)
    assert np.allclose(np.sqrt(2) * data.errors[..., 1:], 0.02)


def test_a_sample_declared_exact_does_not_spoil_the_fit():
    bloch, sigma = record()
    bloch[:, 0], sigma[:, 0] = STARTS, 1e-12
    centre = band(bloch, sigma)[1]
    assert np.abs(centre - truth(2 * TIMES)).max() < 0.02
    assert np.allclose(centre[:, 0], STARTS, atol=1e-5)


@pytest.mark.parametrize("huge", [1e3, 1e200])
def test_a_huge_error_is_as_good_as_a_gap(huge):
    bloch, sigma = record()
    bloch[2, 7], sigma[2, 7] = 0, huge
    masked = band(bloch, sigma, "exponential")
    bloch[2, 7] = np.nan
    gapped = band(bloch, sigma, "exponential")
    assert np.allclose(masked[1], gapped[1], atol=1e-6)
    assert np.allclose(masked, gapped, atol=2e-3)  # the limits also hold loosely fixed rivals


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_outliers_are_named(sigma):
    bloch, _ = record()
    bloch[2, 13, 0] += 0.9
    bloch[1, 25, 2] -= 0.5
    data = Trajectories.from_bloch(TIMES, bloch, sigma, labels=list("abcd"), time_unit="ns")
    with pytest.warns(FitWarning):
        fit = memkern.fit(data, "markov", keep_all=True)
    assert any("2 values" in note and "X of 'c' at t = 2 ns" in note for note in fit.notes)


def test_an_offset_in_the_times_is_pointed_out():
    bloch, _ = record()
    with pytest.warns(FitWarning, match="begin at t = 5, .* no physical state"):
        memkern.fit(Trajectories.from_bloch(TIMES + 5, bloch), "markov")
    with pytest.raises(InputError, match="readings of a clock"):
        memkern.fit(Trajectories.from_bloch(TIMES + 1.7e9, bloch))


def test_a_late_start_alone_is_no_cause_for_a_caution():
    fit = memkern.fit(Trajectories.from_bloch(TIMES + 7, truth(TIMES + 7)))
    assert not fit.notes
    assert np.allclose(memkern.quantum.to_bloch(fit.initial), STARTS, atol=1e-5)


@pytest.fixture(scope="module")
def fit():
    return memkern.fit(Trajectories.from_bloch(TIMES, truth(TIMES)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.predict([1, 1, 0], TIMES), "Bloch vector of length 1.41"),
        (lambda fit: fit.model.predict(np.zeros((0, 2, 2)), TIMES), "shape"),
        (lambda fit: fit.model.predict(None, TIMES), "is None"),
        (lambda fit: fit.model.kernel([[1], [1, 2]]), "rectangular"),
        (lambda fit: fit.forecast(np.arange(3).astype("datetime64[s]")), "dates"),
        (lambda fit: fit.kernel_band(TIMES, "95%"), "level"),
        (lambda fit: fit.data.select(4), "4 trajectories"),
        (lambda fit: fit.data.select(times=[True]), "40 times"),
        (lambda fit: Trajectories(TIMES, fit.data.states, labels=3), "4 entries"),
    ],
)
def test_bad_arguments_get_clear_errors(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)
