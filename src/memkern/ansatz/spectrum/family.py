"""The spectrum models of one shape, as a function of parameters to fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.spectrum.model import SpectrumModel

_STEP = 1e-7  # of a finite difference, whose error is then about 1e-7 from curvature and round-off
_LARGEST_LOGARITHM = 50  # of a variance; it keeps a wild step of the optimiser from overflowing


def finite_differences(function: Callable[[Array], Array], point: Array) -> Array:
    """The derivatives (P, ...) of `function` at `point` (P,), by forward differences.

    A forward step cannot leave the lower bound of a rate or a variance.
    """
    value = function(point)
    return np.array([function(point + step) - value for step in _STEP * np.eye(len(point))]) / _STEP


@dataclass(frozen=True, eq=False)
class SpectrumFamily(Family):
    """Qubits with relaxation, a detuning, white and quasi-static noise, and further parts.

    The smooth part has the correlation Σ a_k exp(−γ_k|t|) on a fixed logarithmic grid of rates γ_k.
    If ln a_k is linear in ln γ_k, with the slope 1 − α, its spectrum is the power law 1/ω^α. The
    parameters are that line's height and slope, and the second differences of ln a_k. A Gaussian
    prior on those makes the spectrum a power law wherever the data say nothing else.

    Attributes
    ----------
    rate : float
        The unit of the parameters: a typical rate of dephasing.
    grid : (K,) array
        The rates γ_k, in that unit. With an empty grid there is no smooth part.
    curvature : float
        The second difference of ln a_k for a parameter of one.
    parts : tuple of str
        The further parts, each a ``"line"``, a ``"fluctuator"`` or a ``"Lorentzian"``, which is a
        line at zero frequency.
    """

    rate: float
    grid: Array
    curvature: float = 0.0
    parts: tuple[str, ...] = ()

    dimension = 2
    controllable = True

    @cached_property
    def names(self) -> Array:
        """What each parameter is, (P,). Those of each part follow in the order of `parts`."""
        # "excited" is the steady population of level 1, "white" the flat part of the spectrum, and
        # "static" the variance of quasi-static noise. The smooth part has one parameter for each
        # rate of the grid, and a further part is a line, a Lorentzian or a fluctuator.
        names = ["detuning", "relaxation", "excited", "white", "static"]
        if len(self.grid):
            names += ["log_height", "slope"] + ["curvature"] * (len(self.grid) - 2)
        for part in self.parts:
            names += ["log_strength", "log_width"] + ["frequency"] * (part == "line")
        return np.array(names)

    @property
    def size(self) -> int:  # type: ignore[override]  # it follows from the other fields
        return len(self.names)

    @cached_property
    def _smooth_basis(self) -> Array:
        """The matrix (K, K) that takes the height, the slope and the curvatures to ln a_k.

        The height is in units of 4, so that it too is of order one. Each curvature bends the line
        at one rate of the grid, on the side away from the rate 1.

        The smooth part of the noise has the correlation Σ a_k exp(−γ_k t), for the K rates γ_k of
        `grid`. A straight line of ln a_k against ln γ_k gives a power-law spectrum.
        """
        logarithms = np.log(self.grid)
        positions = np.arange(len(self.grid))
        knots = positions[1:-1]
        outward = np.where(logarithms[knots] > 0, 1, -1)
        hinges = np.maximum(outward * (positions[:, None] - knots), 0)
        return np.column_stack([np.full(len(self.grid), 4), logarithms, self.curvature * hinges])

    def model(self, parameters: Array) -> SpectrumModel:
        # The parameters are in units of `rate`. After the first five come those of the smooth part,
        # which set the variances a_k of Σ a_k exp(−γ_k t) on the grid of rates γ_k. Then each
        # further part has the logarithms of its strength and its width, and a line also has its
        # frequency. Quasi-static noise is the term of rate zero.
        detuning, relaxation, excited, white, static = parameters[:5]
        smooth, of_parts = np.split(parameters[5:], [len(self.grid)])
        logarithms = self._smooth_basis @ smooth if len(smooth) else smooth
        variances = [static, *np.exp(np.minimum(logarithms, _LARGEST_LOGARITHM))]
        rates = [0.0, *self.grid]
        fluctuators = []
        values = iter(of_parts)
        for part in self.parts:
            strength = np.exp(next(values))
            width = np.exp(next(values))
            if part == "fluctuator":
                # These are its shift of the frequency and its switching rate.
                fluctuators.append((strength, width))
            else:
                variances.append(strength**2)
                rates.append(width + 1j * next(values) if part == "line" else width)
        return SpectrumModel(
            detuning=self.rate * detuning,
            relaxation=self.rate * relaxation,
            excited=min(excited, 1.0),
            white=self.rate * white,
            variances=self.rate**2 * np.array(variances),
            noise_rates=self.rate * np.array(rates),
            fluctuators=self.rate * np.array(fluctuators),
        )

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        return finite_differences(lambda point: self.maps(point, times), parameters)

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        return finite_differences(lambda point: self.model(point).real_kernel(lags), parameters)

    def generator_jacobian(self, parameters: Array) -> Array:
        return finite_differences(lambda point: self.model(point).real_generator, parameters)
