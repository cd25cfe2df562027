"""What a fit says about each of its baths, with errors, and what it leaves open."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern._markup import with_error
from memkern.ansatz.bath.model import Bath, BathModel
from memkern.ansatz.ensemble import Estimate, Quantity
from memkern.band import LEVEL, Band
from memkern.data.units import display_unit, frequency_text, inverse_unit
from memkern.learn.bands import Uncertainty
from memkern.model import Model
from memkern.quantum import to_coordinates

_SIGNIFICANT = 3.0  # standard errors
_DETERMINED = 0.5  # a quantity whose relative error is larger than this is not called determined
_SAME_BATH = 0.8  # the least overlap of two operators (37° for a qubit) that count as one bath


@dataclass(frozen=True)
class Peak:
    """One term of a bath, as a peak in its spectrum, in the data's unit and with standard errors.

    Attributes
    ----------
    frequency : float
        Angular. Zero for a plain decay of the correlation function.
    width : float
        The half-width at half height, which is the rate at which the correlation decays.
    coupling : float
        The root of the term's part in C(0).
    """

    frequency: float
    width: float
    coupling: float
    frequency_error: float
    width_error: float
    coupling_error: float


def _peak_values(bath: Bath) -> Array:
    """The frequencies, widths and couplings of a bath's T terms, (3, T).

    A term with the complex rate γ + iω has the width γ and the frequency ω, whose sign matters only
    for rotating-wave coupling. Its coupling is the root of its part in C(0).
    """
    frequencies = bath.rates.imag if bath.rotating else np.abs(bath.rates.imag)
    couplings = np.sqrt(np.abs((bath.emission + bath.absorption).real))
    return np.array([frequencies, bath.rates.real, couplings])


def _overlap(first: Bath, second: Bath) -> float:
    """|cos| of the angle between the coupling operators of two baths: 1 if they are parallel."""
    norms = np.linalg.norm(first.operator) * np.linalg.norm(second.operator)
    return abs(np.vdot(first.operator, second.operator)) / norms


class BathFindings:
    """One bath of a fit, with its uncertainty; see :func:`memkern.analysis.baths`.

    Attributes
    ----------
    bath : :class:`~memkern.ansatz.Bath`
    """

    def __init__(self, uncertainty: Uncertainty, index: int) -> None:
        # The ensemble holds the plausible models of the fit. This is bath `index` of the best one,
        # and its errors come only from the models that have a bath with a like coupling operator.
        model = uncertainty._ensemble.best.model
        assert isinstance(model, BathModel)
        self.bath = model.baths[index]
        self._index = index
        self._scope = model.scope
        self._ensemble = uncertainty._ensemble.restricted(
            lambda model: self._counterpart(model) is not None
        )

    def _counterpart(self, model: Model) -> Bath | None:
        """The bath of another model that couples like this one, or None if it has none.

        Two baths couple alike if the |cos| of the angle between their operators exceeds
        `_SAME_BATH`.
        """
        if not isinstance(model, BathModel):
            return None
        # Several baths may couple alike, so the one at the same index is tried first.
        baths = model.baths[self._index :] + model.baths[: self._index]
        return next((bath for bath in baths if _overlap(self.bath, bath) > _SAME_BATH), None)

    def _quantity(self, function: Callable[[Bath], Array]) -> Quantity:
        """A function of this bath, as a quantity that the ensemble can evaluate."""

        def quantity(estimate: Estimate) -> Array:
            return function(self._counterpart(estimate.model) or self.bath)

        return quantity

    def _value_and_error(self, function: Callable[[Bath], Array]) -> tuple[float, float]:
        """A real number that depends on this bath, and its standard error."""
        error = self._ensemble.standard_error(self._quantity(function))
        return float(function(self.bath)), float(error)

    def correlation(self, lags: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on C(t)."""
        return self._ensemble.band(self._quantity(lambda bath: bath.correlation(lags)), level)

    def power_spectrum(self, w: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on the noise spectrum P(ω)."""
        return self._ensemble.band(self._quantity(lambda bath: bath.power_spectrum(w)), level)

    def spectral_density(self, w: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on J(ω)."""
        return self._ensemble.band(self._quantity(lambda bath: bath.spectral_density(w)), level)

    @cached_property
    def peaks(self) -> tuple[Peak, ...]:
        """The bath's terms, the strongest first.

        Each term of the correlation function is one peak in the spectrum. Its standard errors are
        those within the best model, since rival models may have other terms.
        """
        errors = self._ensemble.without_rivals().standard_error(self._quantity(_peak_values))
        # There is a column for each term: its frequency, width and coupling, and then their errors.
        table = np.vstack([_peak_values(self.bath), errors])
        peaks = [Peak(*column) for column in table.T.tolist()]
        return tuple(sorted(peaks, key=lambda peak: peak.coupling, reverse=True))

    @cached_property
    def _main_frequency(self) -> float:
        """The frequency of the strongest peak, or its width if that is larger."""
        strongest = self.peaks[0]
        return max(abs(strongest.frequency), strongest.width)

    @cached_property
    def _asymmetry(self) -> tuple[float, float]:
        """(P(ω) − P(−ω))/(P(ω) + P(−ω)) at the main frequency, and its standard error.

        For a bath at the temperature T, detailed balance makes it tanh(ω/2T).

        P is the noise spectrum. The main frequency is that of the strongest peak, or its width if
        that is larger.
        """

        def asymmetry(bath: Bath) -> Array:
            if bath.rotating:  # its frequency may be a mere detuning, so compare the two weights
                emission = bath.emission.real.sum()
                absorption = bath.absorption.real.sum()
            else:
                emission = bath.power_spectrum(self._main_frequency)
                absorption = bath.power_spectrum(-self._main_frequency)
            return (emission - absorption) / (emission + absorption or 1.0)

        return self._value_and_error(asymmetry)

    @property
    def spectrum_fixed(self) -> bool:
        """Whether the data determine the symmetric part of the spectrum at its strongest peak.

        They do if the standard error of P(ω) + P(−ω) there is less than half of its value.
        """
        w = self.peaks[0].frequency
        power, error = self._value_and_error(lambda bath: bath.power_spectrum([w, -w]).sum())
        return error < _DETERMINED * power

    @property
    def density_fixed(self) -> bool:
        """Whether they determine J(ω) there. Free dephasing, for one, does not show it at all."""
        asymmetry, error = self._asymmetry
        return self.spectrum_fixed and error < _DETERMINED * abs(asymmetry)

    @property
    def temperature(self) -> tuple[float, float] | None:
        """k_B T/ħ and its standard error, by detailed balance at the strongest peak.

        It is None if the data cannot tell the bath from a cold one or from classical noise, and
        for rotating-wave coupling, whose frequencies depend on the frame.

        For the noise spectrum P, the asymmetry (P(ω) − P(−ω))/(P(ω) + P(−ω)) equals tanh(ω/2T). It
        must lie over three standard errors from both 0 and ±1.
        """
        asymmetry, error = self._asymmetry
        # The asymmetry is 0 for classical noise, and ±1 for a cold bath.
        distance_from_limits = min(abs(asymmetry), 1 - abs(asymmetry))
        if self.bath.rotating or distance_from_limits <= _SIGNIFICANT * error:
            return None
        w = self._main_frequency
        temperature = w / (2 * math.atanh(asymmetry))
        slope = 2 * temperature**2 / (w * (1 - asymmetry**2))  # |dT/d(asymmetry)|
        return temperature, slope * error

    def _temperature_sentence(self, scale: float, unit: str) -> str:
        """What the data say of the temperature. Frequencies are shown times `scale`, in `unit`.

        The evidence is the asymmetry (P(ω) − P(−ω))/(P(ω) + P(−ω)) = tanh(ω/2T) of the noise
        spectrum P at its strongest peak. It is 0 for classical noise, and 1 for a cold bath.
        """
        asymmetry, error = self._asymmetry
        asymmetry = abs(asymmetry)
        if self.temperature is not None:
            return f"Its temperature is {with_error(*np.multiply(self.temperature, scale))}{unit}."
        if error > _DETERMINED / 2:
            return "The data determine only the symmetric spectrum, not J(ω) or a temperature."
        if asymmetry <= _SIGNIFICANT * error:
            return "It cannot be told from classical noise, so J(ω) and a temperature are unknown."
        if self.bath.rotating:  # the asymmetry is 1/(2n + 1) for the occupation n
            occupation = with_error((1 / asymmetry - 1) / 2, error / (2 * asymmetry**2))
            return f"Its occupation is {occupation}."
        # Two standard errors less bound the temperature from above. Below 1, atanh is finite.
        least_asymmetry = min(asymmetry - 2 * error, math.nextafter(1, 0))
        warmest = self._main_frequency / (2 * math.atanh(least_asymmetry))
        return f"It may be cold: its temperature is below {warmest * scale:.2g}{unit}."

    def _coupling_sentence(self) -> str:
        """How the bath couples to the system: for a qubit, along which axis of the Bloch sphere."""
        if self.bath.rotating:
            return "Exchanges quanta with the system."
        if len(self.bath.operator) > 2:
            return "Couples through a Hermitian operator."
        # The operator is n·σ, and its coordinates refer to the basis σ/√2, after the identity.
        axis = to_coordinates(self.bath.operator)[1:] / np.sqrt(2)
        axis *= np.sign(max(axis, key=abs))  # the sign is arbitrary
        return "Couples along ({:zg}, {:zg}, {:zg}).".format(*axis.round(2))

    def __str__(self) -> str:
        """Describe the bath's coupling, each peak of its spectrum, and its temperature."""
        # Rates are multiplied by `scale`, to show them in a unit that suits the length of the data.
        scale, time_unit = display_unit(self._scope.window or 1.0, self._scope.time_unit)
        rate_unit = f" {inverse_unit(time_unit)}" if time_unit else ""
        angular_unit = rate_unit.replace("1/", "rad/", 1)
        # Two of the d² − 1 components must be measured, since many axes fit a lone one as well.
        has_axis = len(self._scope.unmeasured) < len(self.bath.operator) ** 2 - 2
        sentences = [self._coupling_sentence()] if has_axis else []
        for peak in self.peaks:
            coupling = with_error(peak.coupling * scale, peak.coupling_error * scale)
            width = with_error(peak.width * scale, peak.width_error * scale)
            if not peak.frequency:
                sentences.append(
                    f"Noise of strength {coupling} with decay rate {width}{rate_unit}."
                )
                continue
            centre = with_error(peak.frequency * scale, peak.frequency_error * scale) + angular_unit
            if time_unit:
                centre += f" ({frequency_text(abs(peak.frequency), self._scope.time_unit)})"
            sentences.append(f"A peak at ω = {centre}, half-width {width}, coupling {coupling}.")
        if self.spectrum_fixed:
            sentences.append(self._temperature_sentence(scale, angular_unit))
        else:
            sentences.append("The data do not determine its spectrum.")
        return " ".join(sentences)


def findings_of(uncertainty: Uncertainty) -> list[BathFindings]:
    """The findings on each bath of the fitted model. There are none unless it is a bath model."""
    model = uncertainty._ensemble.best.model
    count = len(model.baths) if isinstance(model, BathModel) else 0
    return [BathFindings(uncertainty, index) for index in range(count)]
