from types import SimpleNamespace

import numpy as np
import pytest

from memkern.quantum import from_bloch


@pytest.fixture(scope="session")
def qubit():
    """A damped precession from |0>, |1>, |+> and |+i>, in closed form."""
    times = np.linspace(0, 6, 25)
    starts = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, 1, 0]])
    turned = (starts[:, :1] + 1j * starts[:, 1:2]) * np.exp((1.3j - 0.2) * times)
    z = 1 + (starts[:, 2:] - 1) * np.exp(-0.3 * times)
    bloch = np.stack([turned.real, turned.imag, z], axis=-1)
    return SimpleNamespace(times=times, bloch=bloch, states=from_bloch(bloch))


@pytest.fixture(scope="session")
def raw_values():
    """Gives back the raw values (K, N) behind data that hold a signal."""
    return lambda data: data.signal.offset + data.signal.gain * data.bloch[..., 2]


@pytest.fixture
def write(tmp_path):
    """Writes a text file, in which " / " stands for a line break, and gives its path."""

    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return tmp_path / name

    return write
