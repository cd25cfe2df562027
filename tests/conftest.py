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


@pytest.fixture(scope="session")
def repeatable():
    """Tells whether a function returns the same bits, whatever numbers lie in freed memory."""

    def check(function):
        results, kept = set(), []
        for litter in [0.0, 1e3] * 4:
            # Every other array is kept, or the freed ones would go back to the system.
            kept.append([np.full(size, litter) for size in range(800, 2000, 2)][::2])
            results.add(function().tobytes())
        return len(results) == 1

    return check


@pytest.fixture(scope="module")
def no_figures():
    """Leave the drawing out of reports, here and in forked workers. It takes most of their time."""
    from memkern.report.render import FigureBlock

    def blank(*_, alt, caption):
        return FigureBlock("", alt, caption)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("memkern.report.contents.figure_block", blank)
        yield
