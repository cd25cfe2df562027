import numpy as np
import pytest

from memkern.learn.faults.jumps import lone_values, suspects

TIMES = np.linspace(0, 12, 80)


@pytest.mark.parametrize(
    "places", [[0], [79], [30], [0, 9, 50], range(6), range(11, 23), range(72, 80)]
)
def test_jumps_mark_off_exactly_the_bad_samples(precession, places):
    bloch = precession(TIMES)[2:3]
    bloch[0, list(places), 2] -= 0.6
    assert np.flatnonzero(suspects(TIMES, bloch, None).any(axis=2)).tolist() == list(places)


def test_sound_records_have_next_to_no_suspects(precession):
    rng, raised = np.random.default_rng(0), 0
    for seed in range(60):
        times = np.sort(rng.uniform(0, 12, 80)) if seed % 2 else np.linspace(0, 12, 15 + 3 * seed)
        bloch = precession(times, noise=10 ** rng.uniform(-6, -1), seed=seed)
        raised += suspects(times, bloch, None).any()
    assert raised <= 6


@pytest.mark.parametrize("shape", [(1, 100_000, 3), (400, 40, 3)])
def test_large_records_of_noise_have_no_suspects(shape):
    noise = np.random.default_rng(0).normal(0, 0.02, shape)
    assert not suspects(np.arange(shape[1]), noise, None).any()


def test_a_state_may_jump_across_a_gap_in_the_times(precession):
    times = np.append(TIMES[:8], TIMES[20:])
    assert not suspects(times, precession(times, noise=1e-3), None).any()


def test_noise_that_varies_along_a_trajectory_has_few_lone_values():
    rng, times = np.random.default_rng(0), np.linspace(0, 40, 200)
    residuals = 0.1 * np.exp(-times / 4)[:, None] * rng.normal(size=(100, 200, 1))
    assert lone_values(residuals, np.full(residuals.shape, 0.005)).mean() < 0.002
