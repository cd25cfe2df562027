import numpy as np
import pytest
from scipy.linalg import expm


class Embedding:
    """A random linear system with three hidden variables, which leave an exact kernel behind."""

    def __init__(self, n, real=False, shift=0.0, seed=0):
        rng = np.random.default_rng(seed)
        H = rng.normal(size=(n + 3, n + 3))
        H = H if real else (H + 1j * rng.normal(size=H.shape)) / 1.5
        self.joint = (H - H.conj().T) / 2 + np.diag([shift] * n + [shift - 0.5] * 3)
        self.n, self.real, self.A = n, real, self.joint[:n, :n]

    def kernel(self, lags):
        n, joint = self.n, self.joint
        rates, vectors = np.linalg.eig(joint[n:, n:])
        left, right = joint[:n, n:] @ vectors, np.linalg.solve(vectors, joint[n:, :n])
        values = (left * np.exp(np.multiply.outer(lags, rates))[..., None, :]) @ right
        return values.real if self.real else values

    def maps(self, times):
        return expm(np.multiply.outer(times, self.joint))[:, : self.n, : self.n]


@pytest.fixture
def embedding():
    return Embedding
