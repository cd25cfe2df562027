import numpy as np
import pytest
from scipy.integrate import quad

from memkern.problems import Dephasing


@pytest.mark.parametrize("p", [0.5, 1, 2])
def test_correlation_is_its_frequency_integral(p):
    def integrand(u, lag):  # ω = u², which removes the sub-Ohmic singularity at 0
        omega = u**2
        return 2 * u * omega**p * np.exp(-omega) / np.tanh(omega / 2) * np.cos(omega * lag)

    lags = [0, 1, 3]
    expected = [quad(integrand, 0, 7, args=(lag,), limit=200)[0] for lag in lags]
    np.testing.assert_allclose(Dephasing(p).correlation(lags), expected, atol=1e-9)
    np.testing.assert_allclose(Dephasing(p).correlation(lags, digits=25), expected, atol=1e-9)


def test_correlation_at_zero_lag_is_a_riemann_zeta_value():
    assert Dephasing(p=1).correlation(0) == pytest.approx(np.pi**2 / 3 - 1, rel=1e-14)


def test_time_local_solution_in_a_cold_ohmic_bath():
    times = np.array([0, 0.3, 2, 50])
    problem = Dephasing(g=0.7, cutoff=3, temperature=0)
    np.testing.assert_allclose(problem.time_local(times), (1 + 9 * times**2) ** -0.35, rtol=1e-12)


def test_memory_equation_leaves_the_time_local_solution_at_second_order_in_g():
    weak, weaker = (
        np.abs(Dephasing(g=g).coherence() - Dephasing(g=g).time_local()).max() for g in (2e-3, 1e-3)
    )
    assert weak / weaker == pytest.approx(4, rel=0.02)


def test_the_papers_noise_is_multiplicative_and_bounded():
    problem = Dephasing()
    states = problem.corrupted(seed=3).states[0]
    w = states[:, 0, 1].real / (problem.coherence() / 2) - 1
    assert w[0] == pytest.approx(0, abs=1e-12)
    assert 0.09 < np.abs(w).max() <= 0.1
    np.testing.assert_allclose(states[:, 0, 0], 0.5)
