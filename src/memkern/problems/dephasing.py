"""Test problem 1: pure dephasing of the spin–boson model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad_vec

import memkern
from memkern._checks import Array, as_times
from memkern.problems.base import Method, Problem, check_number, parity_blocks
from memkern.problems.bath import Bath
from memkern.quantum.states import Seed


@dataclass(frozen=True)
class Dephasing(Problem):
    """The coherence obeys ``dρ01/dt = −∫₀ᵗ C(t − s) ρ01(s) ds``, and the populations stand still.

    So A = 0 and B = diag(0, 0, −C, −C). This is the paper's equation, which holds to second order
    in the coupling; :meth:`time_local` is the solution to all orders. The first four parameters
    are those of :class:`Bath`.

    >>> Dephasing(p=1).correlation([0, 1]).round(6)
    array([2.289868, 0.926   ])
    """

    p: float = 1.0
    g: float = 1.0
    cutoff: float = 1.0
    temperature: float = 1.0
    window: float = 3.0
    points: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.bath  # which checks its own parameters

    @property
    def bath(self) -> Bath:
        """The environment."""
        return Bath(self.p, self.g, self.cutoff, self.temperature)

    def correlation(self, lags: ArrayLike, digits: int | None = None) -> Array:
        """C(τ) = ∫ J(ω) (2n(ω) + 1) cos ωτ dω; through mpmath if `digits` is given."""
        return (self.bath.vacuum(lags) + 2 * self.bath.thermal(lags, digits)).real

    def _kernel(self, lags: Array) -> Array:
        return parity_blocks(0, 0, -self.correlation(lags), 0)

    def coherence(self, times: ArrayLike | None = None, *, method: Method = "exact") -> Array:
        """ρ01(t)/ρ01(0) under the memory equation, with the arguments of :meth:`Problem.maps`."""
        return self.maps(times, method=method)[:, 2, 2].real

    def time_local(self, times: ArrayLike | None = None) -> Array:
        """ρ01(t)/ρ01(0) = exp(−∫₀ᵗ (t − s) C(s) ds), which is dephasing to all orders.

        It agrees with :meth:`coherence` to first order in `g`. For the coupling σz Σ f (b + b†) it
        is exact when J = 4 Σ f² δ(ω − ω_k). The paper defines J with a 2 in place of that 4, and
        the exact coherence of its Hamiltonian is then the square of this one.
        """
        t = self.times if times is None else as_times(times)

        def integrand(fraction: float) -> Array:
            """That of the exponent, with s = fraction · t, so that all times share one interval."""
            return (1 - fraction) * t**2 * self.correlation(fraction * t)

        exponent, _ = quad_vec(integrand, 0, 1, epsrel=1e-12)
        return np.exp(-exponent)

    def corrupted(
        self, level: float = 0.1, seed: Seed = 0, *, method: Method = "exact"
    ) -> "memkern.Trajectories":
        """The trajectory from ``"+"`` with the paper's noise: ρ01 times 1 + w at each time.

        Each w is uniform between ``-level`` and `level`. The state at t = 0 is left as prepared,
        since the paper's fit starts from ρ01(0) = 1/2.
        """
        check_number(level, "level", "non-negative")
        rho = self.evolve("+", method=method)
        factor = 1 + np.random.default_rng(seed).uniform(-level, level, self.points - 1)
        rho[0, 1:, 0, 1] *= factor
        rho[0, 1:, 1, 0] *= factor
        return memkern.Trajectories(self.times, rho)
