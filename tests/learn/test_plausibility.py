import numpy as np
import pytest

import memkern
from memkern import Trajectories, analysis
from memkern.analysis.modes import leading

TIMES = np.arange(40.0)


def fit(z, noise, ansatz="exponential", **options):
    z = np.random.default_rng(0).normal(z, noise)
    bloch = np.column_stack([np.full((len(z), 2), np.nan), z])
    return memkern.fit(Trajectories.from_bloch(TIMES, bloch), ansatz, quiet=True, **options)


def codes(fit):
    return {caution.code for caution in fit.cautions} - {"incomplete_states", "unmeasured"}


def fringe(frequency):
    return np.exp(-TIMES / 30) * np.cos(frequency * TIMES)


def test_a_sound_fringe_that_noise_carries_past_one_gets_no_caution():
    assert not codes(fit(0.9 + 0.1 * fringe(1), 0.05))


@pytest.mark.parametrize(("offset", "size", "noise"), [(1.13, 0.08, 2e-3), (3e-3, 9e-4, 4e-5)])
def test_values_that_are_no_expectation_values_are_pointed_out(offset, size, noise):
    assert "out_of_range" in codes(fit(offset + size * fringe(1), noise))


def test_a_mode_too_slow_to_change_does_not_hide_a_fringe():
    found = fit(3e-3 + 9e-4 * fringe(1), 4e-5, "markov")
    assert leading(analysis.state_modes(found), found)[0].frequency == pytest.approx(1, abs=0.01)


def test_a_frequency_near_the_sampling_limit_is_given_with_its_alias():
    found = fit(fringe(2 * np.pi * 0.55), 0.005)
    assert codes(found) == {"sampling_limit"}
    assert "0.45" in found.notes[0] or "0.449" in found.notes[0]


def test_modes_larger_than_any_state_are_pointed_out():
    z = 8 * (np.exp(-0.2 * TIMES) - np.exp(-0.27 * TIMES))
    assert "oversized_modes" in codes(fit(z, 0.0015, keep_all=True))


def test_states_in_a_plane_do_not_span_the_sphere_because_the_fit_is_poor():
    rng, times = np.random.default_rng(0), 3.0 * np.arange(50)
    beats = np.cos(np.outer(np.tile([0.09, 0.035, 0.06], 4), times))
    xy = np.repeat([1, 1j, -1, -1j], 3)[:, None] * np.exp(-times / 135 - 0.043j * times) * beats
    bloch = np.stack([xy.real, xy.imag, 0 * beats + 1 - np.exp(-times / 240)], axis=-1)
    data = Trajectories.from_bloch(times, rng.normal(0.96 * bloch, 0.01), 0.01)
    found = memkern.fit(data, "exponential", structure="general", quiet=True)
    assert not found.check.fits and len(found.model.scope.span) == 3
