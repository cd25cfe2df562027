from pathlib import Path

import numpy as np
import pytest

from memkern.ansatz import LindbladModel


def _random_embedding(seed, d=2, levels=2, damping=0.4):
    rng, size = np.random.default_rng(seed), d * levels

    def matrix():
        return rng.normal(size=(size, size, 2)) @ [1, 1j] / np.sqrt(2 * size)

    coupling = matrix()
    jumps = [np.sqrt(damping) * matrix() for _ in range(2)]
    return LindbladModel(coupling + coupling.conj().T, jumps, np.diag(np.eye(levels)[0]))


@pytest.fixture(scope="session")
def random_embedding():
    """Makes a system with no symmetry, coupled at random to a damped ancilla."""
    return _random_embedding


@pytest.fixture(scope="session")
def relative():
    return lambda found, truth: np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="session")
def outside_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("other groups' data are not beside this checkout")
    return folder
