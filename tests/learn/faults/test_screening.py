import numpy as np
import pytest

import memkern
from memkern import Trajectories, analysis, quantum
from memkern.errors import FitWarning
from memkern.learn.faults import screening

TIMES = np.linspace(0, 12, 60)


def fit(bloch, times=TIMES, **options):
    return memkern.fit(Trajectories.from_bloch(times, bloch), "exponential", quiet=True, **options)


def only_z(z):
    return np.column_stack([np.full((len(z), 2), np.nan), z])


def test_bad_values_are_set_aside_named_and_harmless(precession):
    bloch = precession(TIMES)
    bloch[2, 0, 0] -= 0.4
    bloch[1, 25, 2] -= 0.5
    data = Trajectories.from_bloch(TIMES, bloch, 0.02, labels=list("abcd"), time_unit="ns")
    with pytest.warns(FitWarning, match="2 values were set aside.*X of 'c' at t = 0 ns"):
        found = memkern.fit(data, "markov")
    places = [(one.trajectory, one.index, one.components) for one in found.excluded]
    assert places == [(1, 25, ("Z",)), (2, 0, ("X",))]
    assert found.data.measured.sum() == data.measured.sum() - 2
    assert np.array_equal(data.bloch.round(12), bloch.round(12))
    error = quantum.to_bloch(found.forecast(TIMES)) - precession(TIMES, noise=0)
    assert np.abs(error).max() < 0.02
    assert "set aside" in found.summary()

    whole = memkern.fit(data, "markov", keep_all=True, quiet=True)
    assert whole.data is data and not whole.excluded
    assert analysis.markov_baseline(found, whole).data.measured.sum() == found.data.measured.sum()


def test_failed_first_points_leave_the_right_lifetime():
    times = 0.16 * np.arange(251)
    excited = np.where(np.arange(251) < 6, 0.04, 0.97 * np.exp(-times / 20))
    found = fit(only_z(1 - 2 * np.random.default_rng(0).binomial(1000, excited) / 1000), times)
    assert [one.index for one in found.excluded] == list(range(6))
    (mode,) = analysis.state_modes(found)
    assert mode.frequency == 0 and 1 / mode.rate == pytest.approx(20, rel=0.05)


def test_a_slow_decay_of_one_component_is_given_no_oscillation():
    times = 0.16 * np.arange(251)
    counts = np.random.default_rng(0).binomial(1000, 0.97 * np.exp(-times / 200))
    found = memkern.fit(Trajectories.from_bloch(times, only_z(1 - counts / 500)), quiet=True)
    assert [mode.frequency for mode in analysis.state_modes(found)] == [0]


def test_a_run_in_every_trajectory_is_found_on_few_times(precession):
    times = np.linspace(0, 12, 24)
    bloch = precession(times)
    bloch[1:, 12:15] = bloch[0, 12:15]
    expected = {(k, n) for k in (1, 2, 3) for n in (12, 13, 14)}
    assert {(one.trajectory, one.index) for one in fit(bloch, times).excluded} == expected


@pytest.mark.parametrize(("noise", "per_step"), [(0.003, 0.3), (0.01, 0.6), (0.005, 1.0), (0, 4)])
def test_a_real_fast_transient_stays(noise, per_step):
    z = 0.5 * np.exp(-0.2 * TIMES) + 0.5 * np.exp(-per_step * np.arange(60))
    assert not fit(only_z(np.random.default_rng(1).normal(z, noise))).excluded


def test_sound_data_cost_one_fit(precession):
    data, calls = Trajectories.from_bloch(TIMES, precession(TIMES), 0.02), []

    def run(data):
        calls.append(data)
        return memkern.fit(data, "exponential", keep_all=True)._ranking

    assert not screening.fit_screened(data, run, run)[1].any()
    assert calls == [data]


def test_single_shots_are_no_outliers():
    excited = np.random.default_rng(0).random(200) < np.exp(-np.arange(200) / 25)
    assert not fit(only_z(1 - 2.0 * excited), np.arange(200.0)).excluded


def test_sound_data_with_a_rich_memory_lose_nothing():
    data = memkern.problems.Rabi(points=40).trajectories(noise=0.002)
    assert not memkern.fit(data, "exponential", quiet=True).excluded
