import numpy as np
import pytest

import memkern
from memkern import InputError
from memkern.analysis import frequency_response
from memkern.problems import JaynesCummings


@pytest.fixture(scope="module")
def fit():
    return memkern.fit(JaynesCummings(window=12, points=100).trajectories())


def test_transforms_match_the_jaynes_cummings_closed_forms(fit):
    omega = np.array([-40, -1.4, 0, 0.9, 300])
    found = frequency_response(fit, omega, damping=0.5, states="+")
    s = 0.5 + 1j * omega
    b33 = -1.5 / (s + 1 + 0.5j)
    np.testing.assert_allclose(found.kernel[:, 2, 2], b33, rtol=1e-4)
    np.testing.assert_allclose(found.gain[:, 2, 2], 0.5 / np.abs(s - b33) ** 2, rtol=1e-4)


def test_a_missing_initial_direction_is_unexcited_at_every_frequency(fit):
    omega = np.linspace(-5, 5, 11)
    complete = frequency_response(fit, omega).excitation
    flat = frequency_response(fit, omega, states=["0", "1", "+i", "-i"]).excitation
    assert np.all(complete[:, 3] > 1e-3 * complete[:, 0])
    assert np.all(flat[:, 3] < 1e-12 * flat[:, 0])


def test_other_parameters_give_the_transform_of_their_own_kernel(fit):
    other, lags = 1.1 * fit.parameters, np.linspace(0, 12, 4001)
    damped = np.exp(-(0.5 + 2j) * lags)[:, None, None] * fit.family.model(other).kernel(lags)
    found = frequency_response(fit, 2.0, other, damping=0.5)
    np.testing.assert_allclose(found.kernel[0], np.trapezoid(damped, lags, axis=0), atol=1e-4)


def test_bad_input_is_named(fit):
    with pytest.raises(InputError, match="damping must be positive"):
        frequency_response(fit, [1.0], damping=0)
    with pytest.raises(InputError, match="unit of time"):
        frequency_response(fit, [5e9])
