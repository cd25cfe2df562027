import numpy as np
import pytest

from memkern import InputError, Trajectories

TIMES = np.linspace(0, 4, 9)
Z = np.array([np.exp(-TIMES), np.cos(TIMES)])


def test_the_raw_values_come_back_from_offset_and_gain():
    volts = 3e-3 - 2e-5 * Z
    data = Trajectories.from_signal(TIMES, volts, sigma=1e-6, name="voltage", unit="V")
    signal = data.select(1, slice(4)).signal
    assert (signal.name, signal.unit, signal.angle) == ("voltage", "V", None)
    np.testing.assert_allclose(signal.offset + signal.gain * data.bloch[..., 2], volts)
    np.testing.assert_allclose(np.sqrt(2) * data.errors[..., 3] * signal.gain, 1e-6)
    assert np.isnan(data.bloch[..., :2]).all()
    assert np.abs(data.bloch[..., 2]).max() == pytest.approx(0.9)


@pytest.mark.parametrize("angle", [-1.2, 0.0, 0.7, 1.5])
def test_i_and_q_are_projected_on_their_line(angle):
    data = Trajectories.from_signal(TIMES, 4 - 7j + 0.1 * np.exp(1j * angle) * Z[1])
    assert data.signal.angle == pytest.approx(angle)
    stored = data.signal.gain * data.bloch[0, :, 2]
    np.testing.assert_allclose(stored - stored[0], 0.1 * (Z[1] - 1), atol=1e-12)


def test_a_flat_signal_is_refused():
    with pytest.raises(InputError, match="no dynamics"):
        Trajectories.from_signal(TIMES, np.ones(9))
