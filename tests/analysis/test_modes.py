import numpy as np
import pytest

import memkern
from memkern.analysis import kernel_modes, state_modes
from memkern.problems import JaynesCummings

CAVITY = JaynesCummings(gamma0=1, kappa=0.2, detuning=0.5, window=20, points=60)


def coherence_modes(cavity):
    """The roots s of s² + (κ − iδ)s + g² = 0, and their weights in G(t)."""
    roots = np.roots([1, cavity.kappa - 1j * cavity.detuning, cavity.coupling**2])
    return roots, np.abs(roots[::-1] / (roots[0] - roots[1]))


def nearest(modes, s):
    return min(
        modes,
        key=lambda mode: abs(complex(-mode.rate, mode.frequency) - complex(s.real, abs(s.imag))),
    )


def test_modes_of_exact_data():
    fit = memkern.fit(CAVITY.trajectories())
    for root, weight in zip(*coherence_modes(CAVITY), strict=True):
        mode = nearest(state_modes(fit), root)
        found = mode.rate, mode.frequency, mode.amplitude
        assert found == pytest.approx((-root.real, abs(root.imag), weight), rel=1e-5)
    mode = nearest(kernel_modes(fit), -0.2 + 0.5j)
    assert (mode.rate, mode.frequency, mode.amplitude) == pytest.approx((0.2, 0.5, 0.1), rel=1e-5)


def test_errors_match_the_scatter():
    pulls = []
    for seed in range(12):
        data = CAVITY.trajectories(noise=0.01, seed=seed)
        fit = memkern.fit(data, "exponential", structure="phase-covariant")
        mode = nearest(kernel_modes(fit), -0.2 + 0.5j)
        pulls += [
            (mode.rate - 0.2) / mode.rate_error,
            (mode.frequency - 0.5) / mode.frequency_error,
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.6
