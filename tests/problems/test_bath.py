import numpy as np
import pytest
from scipy.integrate import quad

from memkern.problems import Bath
from memkern.problems.bath import hurwitz_zeta


@pytest.mark.parametrize("s", [1.01, 1.5, 2, 3, 7.3])
def test_fast_zeta_agrees_with_mpmath(s):
    a = np.add.outer([1, 2, 11.5], -1j * np.array([0, 0.3, 2, 9, 40, 1e4]))
    np.testing.assert_allclose(hurwitz_zeta(s, a), hurwitz_zeta(s, a, digits=30), rtol=2e-14)


@pytest.mark.parametrize("lag", [0, 0.7, 2.5])
def test_closed_forms_are_the_frequency_integrals(lag):
    bath = Bath(p=1.6, g=0.3, cutoff=2.0, temperature=0.7)

    def integral(weight):
        def integrand(omega):
            return bath.spectral_density(omega) * weight(omega) * np.exp(1j * omega * lag)

        return quad(integrand, 0, 90, complex_func=True, limit=400, epsabs=1e-11)[0]

    assert bath.vacuum(lag) == pytest.approx(integral(lambda omega: 1), abs=1e-8)
    assert bath.thermal(lag) == pytest.approx(integral(lambda w: 1 / np.expm1(w / 0.7)), abs=1e-8)


def test_a_cold_bath_has_no_thermal_part():
    assert not Bath(temperature=0).thermal([0, 1]).any()
