import numpy as np
import pytest

from memkern import Trajectories
from memkern.learn.faults.outliers import find_suspects, flag_outliers

TIMES = np.linspace(0, 12, 80)


def suspects(times, bloch):
    return find_suspects(Trajectories.from_bloch(times, bloch))


def flagged(times, residuals):
    data = Trajectories.from_bloch(times, residuals)
    return flag_outliers(data, np.where(data.measured, data.coordinates, np.nan))


@pytest.mark.parametrize(
    "places", [[0], [79], [30], [0, 29, 50], range(6), range(11, 23), range(72, 80)]
)
def test_jumps_mark_off_exactly_the_bad_samples(precession, places):
    bloch = precession(TIMES)[2:3]
    bloch[0, list(places), 2] -= 0.6
    assert np.flatnonzero(suspects(TIMES, bloch).any(axis=2)).tolist() == list(places)


def test_sound_records_have_few_suspects(precession):
    rng = np.random.default_rng(0)
    alarms = 0
    for seed in range(40):
        times = np.sort(rng.uniform(0, 12, 80)) if seed % 2 else np.linspace(0, 12, 15 + 3 * seed)
        bloch = precession(times, noise=10 ** rng.uniform(-6, -1), seed=seed)
        alarms += suspects(times, bloch).any()
    assert alarms <= 8  # mostly the first of random times; each alarm costs one pilot fit


@pytest.mark.parametrize("shape", [(1, 30_000, 3), (200, 40, 3)])
def test_large_records_of_noise_have_no_suspects(shape):
    noise = np.random.default_rng(0).normal(0, 0.02, shape)
    assert not suspects(np.arange(shape[1]), noise).any()


def test_a_state_may_jump_across_a_gap_in_the_times(precession):
    times = np.append(TIMES[:8], TIMES[20:])
    assert not suspects(times, precession(times, noise=1e-3)).any()


def test_residuals_that_jump_are_outliers_and_a_smooth_misfit_is_not():
    residuals = np.random.default_rng(0).normal(0, 0.01, (4, 80, 3))
    residuals[0, :, 0] += 0.1 * np.exp(-(((TIMES - 6) / 0.8) ** 2))
    residuals[1, 20, 1] += 0.1
    residuals[2, 50:55, 2] += 0.1
    places = np.argwhere(flagged(TIMES, residuals).any(axis=2)).tolist()
    assert places == [[1, 20]] + [[2, index] for index in range(50, 55)]


def test_noise_that_varies_along_a_trajectory_has_few_outliers():
    times = np.linspace(0, 40, 200)
    sizes = 0.005 + 0.05 * np.exp(-times / 8)[:, None]
    residuals = sizes * np.random.default_rng(0).normal(size=(30, 200, 3))
    assert flagged(times, residuals).mean() < 0.002
