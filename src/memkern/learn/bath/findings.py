"""What a fit says about each of its baths, with errors, and what it leaves open."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from memkern._checks import Array, as_array
from memkern._markup import with_error
from memkern.ansatz.bath.family import BathFamily
from memkern.ansatz.bath.model import Bath, BathModel
from memkern.band import Band, check_level
from memkern.data.units import display_unit, frequency_text, inverse_unit
from memkern.learn.bands import Linearised
from memkern.learn.posterior import Posterior
from memkern.learn.trial import Trial
from memkern.quantum import to_coordinates

_STEP = 1e-6  # for central differences of closed forms, in parameters of order one
_SIGNIFICANT = 3.0  # standard errors
_FIXED = 0.5  # a curve whose relative error is larger than this is not called determined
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
    frequencies = bath.rates.imag if bath.rotating else np.abs(bath.rates.imag)
    couplings = np.sqrt(np.abs((bath.emission + bath.absorption).real))
    return np.array([frequencies, bath.rates.real, couplings])


def _overlap(one: Bath, other: Bath) -> float:
    norms = np.linalg.norm(one.operator) * np.linalg.norm(other.operator)
    return float(abs(np.vdot(one.operator, other.operator)) / norms)


class BathFindings:
    """One bath of a fit, with its uncertainty; see :func:`memkern.analysis.baths`.

    Attributes
    ----------
    bath : :class:`~memkern.ansatz.Bath`
    """

    def __init__(self, uncertainty: Linearised, index: int) -> None:
        model = uncertainty.winner.model
        assert isinstance(model, BathModel)
        self._uncertainty, self._index, self._model = uncertainty, index, model
        self.bath = model.baths[index]

    def _counterpart(self, trial: Trial) -> int | None:
        """Which of another trial's baths is this one, if any."""
        if trial.model is self._model:
            return self._index
        if not isinstance(trial.model, BathModel):
            return None
        overlaps = [_overlap(self.bath, other) for other in trial.model.baths]
        return int(np.argmax(overlaps)) if max(overlaps) > _SAME_BATH else None

    def _from_noise(self, posterior: Posterior, value: Callable[[Bath], Array]) -> Array:
        trial, index = posterior.trial, self._counterpart(posterior.trial)
        family, at = trial.family, trial.point.parameters
        if index is None or not isinstance(family, BathFamily):
            return 0 * value(self.bath)[None]
        slopes = [
            value(family.baths(at + step)[index]) - value(family.baths(at - step)[index])
            for step in _STEP * np.eye(family.size)
        ]
        return posterior.from_noise(np.array(slopes) / (2 * _STEP))

    def _error(self, value: Callable[[Bath], Array]) -> Array:
        """The standard error of a real quantity, over all the plausible models with this bath."""

        def of_trial(trial: Trial) -> Array:
            index, model = self._counterpart(trial), trial.model
            known = index is not None and isinstance(model, BathModel)
            return value(model.baths[index] if known else self.bath)  # type: ignore[attr-defined]

        rows = self._uncertainty.deviations(of_trial, lambda one: self._from_noise(one, value))
        return np.asarray(np.linalg.norm(rows, axis=0))

    def _band(self, value: Callable[[Bath], Array], level: float) -> Band:
        centre, factor = value(self.bath), ndtri((1 + check_level(level)) / 2)
        real, imaginary = factor * self._error(lambda b: np.array([value(b).real, value(b).imag]))
        half = real + 1j * imaginary if np.iscomplexobj(centre) else real
        limits = centre, centre - half, centre + half
        return Band(*limits, limits[0].real, limits[1].real, limits[2].real, level)

    def correlation(self, lags: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on C(t)."""
        lags = as_array(lags, "lags", real=True)
        return self._band(lambda bath: bath.correlation(lags), level)

    def power_spectrum(self, w: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on the noise spectrum P(ω)."""
        w = as_array(w, "w", real=True)
        return self._band(lambda bath: bath.power_spectrum(w), level)

    def spectral_density(self, w: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on J(ω)."""
        w = as_array(w, "w", real=True)
        return self._band(lambda bath: bath.spectral_density(w), level)

    @cached_property
    def peaks(self) -> tuple[Peak, ...]:
        """The bath's terms, the strongest first."""
        changes = self._from_noise(self._uncertainty.members[0][1], _peak_values)
        table = np.vstack([_peak_values(self.bath), np.linalg.norm(changes, axis=0)])
        return tuple(sorted((Peak(*row) for row in table.T.tolist()), key=lambda p: -p.coupling))

    @cached_property
    def _centre(self) -> float:
        """The frequency at which the strongest term is best seen."""
        return max(abs(self.peaks[0].frequency), self.peaks[0].width)

    @cached_property
    def _asymmetry(self) -> tuple[float, float]:
        """(P(ω) − P(−ω))/(P(ω) + P(−ω)) at the centre, and its error. It is tanh(ω/2T)."""

        def share(bath: Bath) -> Array:
            up, down = bath.power_spectrum([self._centre, -self._centre])
            if bath.rotating:  # its frequency may be a mere detuning, so compare the two weights
                up, down = bath.emission.real.sum(), bath.absorption.real.sum()
            return np.array((up - down) / (up + down + 1e-300))

        return float(share(self.bath)), float(self._error(share))

    @property
    def spectrum_fixed(self) -> bool:
        """Whether the data determine the symmetric part of the spectrum at its strongest peak."""
        w = [self.peaks[0].frequency, -self.peaks[0].frequency]
        error = self._error(lambda bath: np.array(bath.power_spectrum(w).sum()))
        return bool(error < _FIXED * self.bath.power_spectrum(w).sum())

    @property
    def density_fixed(self) -> bool:
        """Whether they determine J(ω) there. Free dephasing, for one, does not show it at all."""
        share, error = self._asymmetry
        return self.spectrum_fixed and error < _FIXED * abs(share)

    @property
    def temperature(self) -> tuple[float, float] | None:
        """k_B T/ħ and its standard error, by detailed balance at the strongest peak.

        It is None if the data cannot tell the bath from a cold one or from classical noise, and
        for rotating-wave coupling, whose frequencies depend on the frame.
        """
        share, error = self._asymmetry
        if self.bath.rotating or min(abs(share), 1 - abs(share)) < _SIGNIFICANT * error + 1e-9:
            return None
        half_beta = np.arctanh(share)
        temperature = self._centre / (2 * half_beta)
        return float(temperature), float(abs(temperature / half_beta) * error / (1 - share**2))

    def _warmth(self, size: float, unit: str) -> str:
        share, error = self._asymmetry
        if found := self.temperature:
            return f"Its temperature is {with_error(found[0] * size, found[1] * size)}{unit}."
        if error > _FIXED / 2:
            return "The data fix neither its temperature nor J(ω), only the symmetric spectrum."
        if abs(share) < _SIGNIFICANT * error:
            return (
                "It cannot be told from classical noise, so J(ω) and a temperature are not fixed."
            )
        if self.bath.rotating:
            occupation = with_error((1 / abs(share) - 1) / 2, error / (2 * share**2))
            return f"Its occupation is {occupation}."
        warmest = self._centre / (2 * np.arctanh(max(abs(share) - 2 * error, 1e-9) * (1 - 1e-12)))
        return f"It may be cold: its temperature is below {warmest * size:.2g}{unit}."

    def __str__(self) -> str:
        scope, bath = self._model.scope, self.bath
        size, name = display_unit(scope.window or 1.0, scope.time_unit)
        unit = f" {inverse_unit(name).replace('1/', 'rad/', 1)}" if name else ""
        if bath.rotating:
            coupling = "Exchanges quanta with the system"
        elif len(bath.operator) == 2:
            axis = to_coordinates(bath.operator)[1:] / np.sqrt(2)
            axis = axis.round(2) * np.sign(axis[np.argmax(np.abs(axis))]) + 0.0
            coupling = "Couples along ({:g}, {:g}, {:g})".format(*axis)
        else:
            coupling = "Couples through a Hermitian operator"
        sentences = [coupling + "."]
        for peak in self.peaks:
            g = with_error(peak.coupling * size, peak.coupling_error * size)
            width = with_error(peak.width * size, peak.width_error * size)
            if not peak.frequency:
                sentences.append(f"Noise of strength {g} that decays at {width}{unit}.")
                continue
            place = with_error(peak.frequency * size, peak.frequency_error * size) + unit
            hertz = f" ({frequency_text(abs(peak.frequency), scope.time_unit)})" if name else ""
            sentences.append(f"A peak at ω = {place}{hertz}, half-width {width}, coupling {g}.")
        if not self.spectrum_fixed:
            return " ".join([*sentences, "The data do not fix its spectrum."])
        return " ".join([*sentences, self._warmth(size, unit)])


def findings_of(uncertainty: Linearised) -> list[BathFindings]:
    """One for each bath of the winner, and none if it is no bath model."""
    model = uncertainty.winner.model
    count = len(model.baths) if isinstance(model, BathModel) else 0
    return [BathFindings(uncertainty, index) for index in range(count)]
