"""Classical noise δω(t) in the frequency of a qubit, which enters as H = δω σz / 2."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array


@dataclass(frozen=True, eq=False)
class FrequencyNoise:
    """White noise, Gaussian noise with memory, and two-level fluctuators, all independent.

    Attributes
    ----------
    white : float
        The flat part of the spectrum. It makes the coherence decay as exp(−white · t/2).
    variances : (T,) array
    rates : (T,) complex array
        The Gaussian part has the correlation ``Re Σ variances · exp(−rates · |t|)``. A rate of zero
        is quasi-static noise, and a rate γ + iω is a line at ω of half-width γ.
    fluctuators : (F, 2) array
        The coupling v and the switching rate γ of each. It shifts the frequency by ±v, and leaves
        either state at the rate γ, so its correlation is v² exp(−2γ|t|).
    """

    white: float
    variances: Array
    rates: Array
    fluctuators: Array

    def as_gaussian(self) -> "FrequencyNoise":
        """Gaussian noise with the same spectrum: each fluctuator becomes a Lorentzian."""
        couplings, switching_rates = self.fluctuators.T
        # A fluctuator of coupling v and switching rate γ has the correlation v² exp(−2γ|t|).
        variances = np.append(self.variances, couplings**2)
        rates = np.append(self.rates, 2 * switching_rates)
        return FrequencyNoise(self.white, variances, rates, fluctuators=np.zeros((0, 2)))

    def scaled(self, factor: float) -> "FrequencyNoise":
        """The noise whose spectrum is this `factor` times as large."""
        fluctuators = self.fluctuators * [np.sqrt(factor), 1]
        return FrequencyNoise(factor * self.white, factor * self.variances, self.rates, fluctuators)

    def correlation(self, lags: Array) -> Array:
        """<δω(t) δω(0)> at `lags` of any shape, without the δ function of the white part."""
        gaussian = self.as_gaussian()
        return (np.exp(-np.abs(lags)[..., None] * gaussian.rates) @ gaussian.variances).real

    def spectrum(self, w: Array) -> Array:
        """S(ω) = ∫ <δω(t) δω(0)> exp(iωt) dt, without the δ function of the quasi-static part."""
        gaussian = self.as_gaussian()
        damped = gaussian.rates.real > 0
        rates = gaussian.rates[damped]
        # A term Re a·exp(−ν|t|) of the correlation transforms to Re a (1/(ν − iω) + 1/(ν + iω)).
        lorentzians = 1 / (rates - 1j * w[..., None]) + 1 / (rates + 1j * w[..., None])
        return self.white + (lorentzians @ gaussian.variances[damped]).real
