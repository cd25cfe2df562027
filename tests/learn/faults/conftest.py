import numpy as np
import pytest

STARTS = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, 1, 0]])


@pytest.fixture(scope="session")
def precession():
    """Bloch vectors (4, N, 3) of a memoryless qubit in closed form, with any shift of frequency."""

    def make(times, shifts=0.0, noise=0.02, seed=0):
        turn = np.exp((1j * (1.5 + shifts) - 0.1) * times)
        coherence = (STARTS[:, :1] + 1j * STARTS[:, 1:2]) * turn
        z = 1 - (1 - STARTS[:, 2:]) * np.exp(-0.12 * times)
        bloch = np.stack([coherence.real, coherence.imag, z], axis=-1)
        return np.random.default_rng(seed).normal(bloch, noise)

    return make
