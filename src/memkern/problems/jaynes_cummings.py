"""Test problem 2: the damped Jaynes–Cummings model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_times
from memkern.problems._response import Response
from memkern.problems.base import Problem, check_number, parity_blocks


@dataclass(frozen=True)
class JaynesCummings(Problem):
    """A qubit that exchanges one quantum with a leaking mode, in the qubit's rotating frame.

    Level 0 is the ground level and A = 0. The excited amplitude obeys
    ``dG/dt = −∫₀ᵗ f(t − s) G(s) ds`` with f(τ) = (γ0 κ/2) exp(−(κ − iδ)τ). The same dynamics come
    from a mode coupled at g² = γ0 κ/2 and damped by 2κ D[a].

    Parameters
    ----------
    gamma0
        The qubit's decay rate γ0 in the Markovian limit.
    kappa
        The half-width κ of the Lorentzian reservoir.
    detuning
        δ, the qubit's frequency less the mode's.

    Examples
    --------
    >>> JaynesCummings().amplitude(1.0).round(6)
    array([0.516668-0.066056j])
    """

    gamma0: float = 3.0
    kappa: float = 1.0
    detuning: float = 0.5
    window: float = 5.0
    points: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.gamma0, "gamma0", "non-negative")
        check_number(self.kappa, "kappa", "positive")
        check_number(self.detuning, "detuning")

    @property
    def coupling(self) -> float:
        """The coupling g = √(γ0 κ/2) of the equivalent damped mode."""
        return float(np.sqrt(self.gamma0 * self.kappa / 2))

    def correlation(self, lags: ArrayLike) -> Array:
        """The reservoir's correlation function f. The coherence kernel b33 is −f*."""
        tau = as_array(lags, "lags", real=True)
        return self.coupling**2 * np.exp(-self.kappa * np.abs(tau) + 1j * self.detuning * tau)

    def amplitude(self, times: ArrayLike | None = None) -> Array:
        """G(t) = exp(−at/2) [cosh(dt/2) + (a/d) sinh(dt/2)], where a = κ − iδ, d² = a² − 4g²."""
        t = self.times if times is None else as_times(times)
        a = self.kappa - 1j * self.detuning
        d = np.sqrt(a**2 - 2 * self.gamma0 * self.kappa)
        # Rearranged so that nothing overflows at long times or cancels at critical damping.
        ramp = -np.expm1(-d * t) / d if d else t
        return np.exp((d - a) * t / 2) * (1 + (a - d) / 2 * ramp)

    @property
    def population_block(self) -> Array:
        """The 3 × 3 matrix F for which b22(τ) = −2g² exp(Fτ)[1, 1], a sum of three exponentials.

        It drives Re u, Im u and the mode's population, where u is the coherence between the excited
        qubit and the excited mode. Those three are all that ρ11 is coupled to.
        """
        g, kappa, delta = self.coupling, self.kappa, self.detuning
        return np.array([[-kappa, -delta, 0], [delta, -kappa, g], [0, -2 * g, -2 * kappa]])

    def _kernel(self, lags: Array) -> Array:
        middle = np.eye(3)[[1]]
        response = Response(middle, self.population_block, middle.T)(lags)[:, 0, 0]
        return parity_blocks(0, 2 * self.coupling**2 * response, -self.correlation(lags).conj(), 0)

    def _maps(self, times: Array) -> Array:
        amplitude = self.amplitude(times)
        change = parity_blocks(0, 1 - np.abs(amplitude) ** 2, amplitude.conj(), 0)
        return change + np.diag([1, 1, 0, 0])
