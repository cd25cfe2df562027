"""What the four test problems have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

import memkern
from memkern._checks import Array, as_array, as_count, as_times
from memkern.ansatz.pade.options import check_choice
from memkern.errors import InputError
from memkern.quantum import complete_states, from_bloch, to_bloch, unvec, vec
from memkern.quantum.states import Seed, as_states

Method = Literal["exact", "crank-nicolson"]
States = ArrayLike | str | Sequence[str]


def check_number(
    value: float, name: str, sign: Literal["positive", "non-negative"] | None = None
) -> None:
    """Refuse anything but one finite real number of the given sign."""
    number = as_array(value, name, real=True)
    if number.ndim or isinstance(value, str):
        raise InputError(f"{name} must be one number, but is {value!r}.")
    if (sign == "positive" and number <= 0) or (sign == "non-negative" and number < 0):
        raise InputError(f"{name} must be {sign}, but is {value!r}.")


def parity_blocks(b11: ArrayLike, b12: ArrayLike, b33: ArrayLike, b34: ArrayLike) -> Array:
    """The trace- and Hermiticity-preserving kernel (..., 4, 4) with these four entries."""
    b11, b12, b33, b34 = np.broadcast_arrays(b11, b12, b33, b34)
    zero = np.zeros(b11.shape, dtype=complex)
    rows = [
        [b11, b12, zero, zero],
        [-b11, -b12, zero, zero],
        [zero, zero, b33, b34],
        [zero, zero, b34.conj(), b33.conj()],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


class Problem(ABC):
    """A qubit whose equation ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds`` is known exactly.

    Everything acts on x = [ρ00, ρ11, ρ01, ρ10]. The fields `window` and `points` set the default
    time grid.
    """

    window: float
    points: int

    def __post_init__(self) -> None:
        check_number(self.window, "window", "positive")
        as_count(self.points, "points", 2)

    @property
    def times(self) -> Array:
        """The default grid: `points` even times from 0 to `window`."""
        return np.linspace(0, self.window, self.points)

    @property
    def generator(self) -> Array:
        """The local generator A, with shape (4, 4)."""
        return np.zeros((4, 4), dtype=complex)

    @abstractmethod
    def _kernel(self, lags: Array) -> Array:
        """B at a 1-D array of checked lags."""

    def kernel(self, lags: ArrayLike) -> Array:
        """The exact kernel B, with shape (..., 4, 4), at lags of any shape (...)."""
        flat = as_times(np.ravel(lags), "lags")
        return self._kernel(flat).reshape(*np.shape(lags), 4, 4)

    def _maps(self, times: Array) -> Array:
        """Maps at checked times, from the high-order solver unless a subclass knows better."""
        distinct, index = np.unique(np.append(times, [0, self.window]), return_inverse=True)
        solution = memkern.solve(self.generator, self.kernel, np.eye(4), distinct, tol=1e-11)
        return solution.values[index[:-2]]

    def maps(self, times: ArrayLike | None = None, *, method: Method = "exact") -> Array:
        """The dynamical maps E(t), with shape (N, 4, 4), so that x(t) = E(t) x(0).

        Parameters
        ----------
        times
            Any non-negative times. The default is :attr:`times`.
        method
            ``"exact"`` is a closed form, a matrix exponential or a solution converged to about
            1e-11. ``"crank-nicolson"`` steps the exact kernel through `times`, which must then be
            evenly spaced from 0. That is how the paper makes its dephasing and Born data, and it
            leaves an error of second order in the step.
        """
        check_choice(method, "method", ("exact", "crank-nicolson"))
        grid = self.times if times is None else as_times(times)
        if method == "exact":
            return self._maps(grid)
        return memkern.solve(self.generator, self.kernel, np.eye(4), grid, method=method).values

    def evolve(
        self,
        states: States | None = None,
        times: ArrayLike | None = None,
        *,
        method: Method = "exact",
    ) -> Array:
        """The states (K, N, 2, 2) that K initial states become; see :meth:`trajectories`."""
        initial = complete_states() if states is None else as_states(states, 2, "states")
        x0 = vec(initial).reshape(-1, 4)
        return unvec(np.einsum("nij,kj->kni", self.maps(times, method=method), x0))

    def trajectories(
        self,
        states: States | None = None,
        times: ArrayLike | None = None,
        noise: float = 0.0,
        seed: Seed = 0,
        *,
        method: Method = "exact",
    ) -> "memkern.Trajectories":
        """Simulated data, ready for :func:`memkern.fit`.

        Parameters
        ----------
        states
            Initial density matrices (K, 2, 2) or their names. The default is the complete set
            ``"0"``, ``"1"``, ``"+"``, ``"+i"``.
        times, method
            As for :meth:`maps`.
        noise
            The standard deviation of independent Gaussian errors on every Bloch component, the
            first sample included. The data do not record it, so a fit is not told the level.
        seed
            The seed of those errors.
        """
        check_number(noise, "noise", "non-negative")
        rho = self.evolve(states, times, method=method)
        if noise:
            bloch = to_bloch(rho)
            rho = from_bloch(bloch + np.random.default_rng(seed).normal(0, noise, bloch.shape))
        return memkern.Trajectories(self.times if times is None else times, rho)
