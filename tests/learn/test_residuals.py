import numpy as np
import pytest

import memkern
from memkern import Trajectories
from memkern.learn.residuals import check_residuals, times_between


def code(times, residuals, parameters=5, between=None):
    data = Trajectories.from_bloch(times, residuals)
    misses = np.where(data.measured, data.coordinates, np.nan)
    return check_residuals(data, misses, parameters, between).code


def test_noise_passes_whatever_its_shape_and_profile():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count, length = rng.choice([1, 2, 4, 40]), rng.choice([8, 20, 100])
        times = np.sort(rng.uniform(0, 1, length))
        sizes = np.exp(rng.uniform(-1, 1) * times)[:, None] * rng.uniform(0.5, 2, (count, 1, 3))
        assert code(times, 0.02 * sizes * rng.normal(size=(count, length, 3))) == "noise"


def test_a_misfit_shared_by_many_states_shows_on_few_times():
    rng = np.random.default_rng(0)
    shared = np.einsum("ki,nij->knj", rng.normal(size=(40, 2)), rng.normal(size=(8, 2, 3)))
    shared *= (-1) ** np.arange(8)[:, None]
    assert code(np.arange(8), 0.01 * (shared + rng.normal(size=shared.shape))) == "pattern"


def test_a_missed_fast_oscillation_shows_where_random_times_are_close():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, 200))
    waves = 0.05 * np.cos(70 * times[:, None] + np.arange(3))
    assert code(times, rng.normal(waves, 0.01)) == "pattern"


def test_a_curve_that_swings_between_the_samples_does_not_fit():
    times, residuals = np.arange(30), 0.01 * np.random.default_rng(0).normal(size=(30, 3))
    between = np.zeros((1, len(times_between(times)), 4))
    assert code(times, residuals, between=between) == "noise"
    between[0, 7, 1] = 1.5
    assert code(times, residuals, between=between) == "swings"


def test_too_few_values_are_not_called_noise():
    assert code(np.arange(6), 0.02 * np.random.default_rng(0).normal(size=(6, 3)), 10) == "few"


def test_random_times_resolve_a_frequency_beyond_their_typical_gap():
    rng = np.random.default_rng(3)
    times = np.append(0, np.sort(rng.uniform(0, 10, 100)))
    coherence = np.exp((65j - 0.2) * times)
    bloch = np.column_stack([coherence.real, coherence.imag, 1 - np.exp(-0.3 * times)])
    fit = memkern.fit(
        Trajectories.from_bloch(times, rng.normal(bloch, 0.005)), "exponential", quiet=True
    )
    assert fit.model.dynamical_frequencies.max() == pytest.approx(65, abs=0.01)
