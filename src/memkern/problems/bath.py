"""A thermal bath of oscillators, and the Hurwitz zeta function that its integrals need."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bernoulli, factorial, gamma, poch

from memkern._checks import Array, as_array, as_count
from memkern.problems.base import check_number

_EVEN_ORDERS = np.arange(20, 0, -2)  # of the Euler–Maclaurin terms that matter above round-off


def hurwitz_zeta(s: float, a: ArrayLike, digits: int | None = None) -> Array:
    """ζ(s, a) = Σ (a + k)⁻ˢ over k ≥ 0, for real s > 1 and complex a with Re a > 0.

    With `digits`, mpmath evaluates each point at that precision, at about a millisecond apiece.
    Otherwise the first terms are summed and the Euler–Maclaurin formula gives the rest, for all
    points at once and to within a few units of round-off.

    >>> bool(np.isclose(hurwitz_zeta(2, 1), np.pi**2 / 6, rtol=1e-14))
    True
    """
    a = np.asarray(a, dtype=complex)
    if digits is not None:
        import mpmath

        with mpmath.workdps(as_count(digits, "digits")):
            values = [complex(mpmath.zeta(s, complex(point))) for point in a.flat]
        return np.reshape(values, a.shape)
    terms = 8 + int(s)
    rest = a + terms
    k = _EVEN_ORDERS
    coefficients = bernoulli(k.max())[k] / factorial(k) * poch(s, k - 1)
    corrections = np.polyval(coefficients, rest**-2) / rest
    head = sum((a + n) ** -s for n in range(terms))
    return head + rest**-s * (rest / (s - 1) + 0.5 + corrections)


@dataclass(frozen=True)
class Bath:
    """Oscillators in equilibrium, with the spectral density J(ω) = g ωᵖ Λ¹⁻ᵖ exp(−ω/Λ).

    Parameters
    ----------
    p
        The Ohmicity: sub-Ohmic below 1, super-Ohmic above.
    g
        The strength of the coupling.
    cutoff
        The frequency Λ.
    temperature
        k_B T, which sets the occupation n(ω) = 1/(exp(ω/k_B T) − 1).
    """

    p: float = 1.0
    g: float = 1.0
    cutoff: float = 1.0
    temperature: float = 1.0

    def __post_init__(self) -> None:
        check_number(self.p, "p", "positive")
        check_number(self.g, "g", "non-negative")
        check_number(self.cutoff, "cutoff", "positive")
        check_number(self.temperature, "temperature", "non-negative")

    def spectral_density(self, omega: ArrayLike) -> Array:
        """J(ω) at non-negative frequencies."""
        ratio = as_array(omega, "omega", real=True) / self.cutoff
        return self.g * self.cutoff * ratio**self.p * np.exp(-ratio)

    @property
    def _weight(self) -> float:
        return self.g * self.cutoff**2 * gamma(self.p + 1)

    def vacuum(self, lags: ArrayLike) -> Array:
        """∫ J(ω) exp(iωτ) dω = g Λ² Γ(p + 1) (1 − iΛτ)⁻ᵖ⁻¹."""
        tau = as_array(lags, "lags", real=True)
        return self._weight * (1 - 1j * self.cutoff * tau) ** -(self.p + 1)

    def thermal(self, lags: ArrayLike, digits: int | None = None) -> Array:
        """∫ J(ω) n(ω) exp(iωτ) dω = g Λ² Γ(p + 1) θᵖ⁺¹ ζ(p + 1, 1 + θ − iθΛτ), with θ = k_B T/Λ.

        With `digits`, mpmath evaluates the zeta function at that precision, far more slowly.
        """
        theta = self.temperature / self.cutoff
        shift = 1 + theta - 1j * self.temperature * as_array(lags, "lags", real=True)
        return self._weight * theta ** (self.p + 1) * hurwitz_zeta(self.p + 1, shift, digits)
