"""The paper's objective ``(1 − α) J_loss + α J_reg``, as a sum of squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import grid_for
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.objective import (
    PREPARATION_ERROR,
    Objective,
    first_states,
    relative_weights,
    trapezoid_weights,
)

_LOCAL_SHARE = 1e-2  # the weight of A beside B: enough to settle what the data leave free


class Tikhonov:
    """Residuals whose squares sum to ``weight · ∫ (1 − β) ‖B‖² + β ‖dB/dτ‖² dτ``.

    Norms are summed over all entries, and times are counted in the family's time scale. The first
    integral is trapezoidal on `lags`, and the second takes B as linear between them. With `fading`,
    B is first multiplied by (1 + 2τ/T)², T being the window, and a small multiple of ‖A‖² is added.
    A pole among the lags makes the integrals infinite, though
    a sum over samples would miss it, so there the residuals raise SolverError.
    """

    def __init__(
        self, family: PadeFamily, lags: Array, weight: float, beta: float, fading: bool = False
    ) -> None:
        self.family, self.lags = family, lags
        scaled = lags / family.unit
        # Both integrals together are one tridiagonal form. This is its Cholesky factor, by a
        # recurrence that has no cancellation and so holds at β = 1 too, where the form is singular.
        links = np.append(beta / np.diff(scaled), 0)
        excess = (1 - beta) * trapezoid_weights(scaled)
        for k in range(1, len(lags) if 0 < beta < 1 else 0):
            excess[k] += links[k - 1] * excess[k - 1] / (links[k - 1] + excess[k - 1])
        self._diagonal = np.sqrt(links + excess)[:, None]
        self._upper = -links[:-1, None] / self._diagonal[:-1]
        if fading:
            growth = (1 + 2 * lags[:, None] / family.window) ** 2
            self._diagonal, self._upper = self._diagonal * growth, self._upper * growth[1:]
        gram = np.tensordot(family.patterns, family.patterns, ((1, 2), (1, 2)))
        self._root = np.sqrt(weight) * family.unit**2 * np.linalg.cholesky(gram)
        self._local = np.sqrt(weight * _LOCAL_SHARE) * np.eye(
            len(family.local) * fading, family.size
        )

    def _apply(self, components: Array) -> Array:
        rows = self._diagonal * components
        rows[..., :-1, :] += self._upper * components[..., 1:, :]
        return (rows @ self._root).reshape(*components.shape[:-2], -1)

    def residuals(self, parameters: Array) -> Array:
        self.family.refuse_poles(parameters, self.lags[-1])
        rows = self._apply(self.family.components(parameters, self.lags))
        return np.append(rows, self._local @ parameters)

    def jacobian(self, parameters: Array) -> Array:
        rows = self._apply(self.family.components_jacobian(parameters, self.lags))
        return np.hstack([rows, self._local.T]).T


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that defines the objective but the data; called on data, it makes the objective.

    Attributes
    ----------
    integral : bool
        Whether the loss is the paper's trapezoidal integral, averaged over trajectories. If not,
        it is a weighted sum, and the penalty is scaled so that α means nearly the same.
    horizon : float or None
        If given, the penalty reaches to this many windows grows with the lag, and takes in A.
    """

    family: PadeFamily
    alpha: float
    beta: float
    pinned: bool
    integral: bool
    horizon: float | None = None

    @cached_property
    def lags(self) -> Array:
        """Where the penalty samples the kernel."""
        family = self.family
        if self.horizon is not None:
            return self.horizon * family.window * np.linspace(0, 1, 24 + 3 * family.q) ** 2.5
        grid = grid_for(family.window, family.step)
        return grid[grid < family.window + family.step / 2]

    def penalty(self, weight: float) -> Tikhonov:
        """J_reg times `weight`."""
        return Tikhonov(self.family, self.lags, weight, self.beta, self.horizon is not None)

    def penalty_weight(self, data: Trajectories) -> float:
        """The factor on J_reg in the sum of squares."""
        if self.integral:
            return self.alpha
        samples = len(data) * len(data.times) * self.family.unit / self.family.window
        return self.alpha / (1 - self.alpha) * samples

    def weights(self, data: Trajectories) -> Array:
        """The factors on the residuals, (K, N, d²)."""
        weights = relative_weights(data)
        if not self.integral:
            return weights
        spans = trapezoid_weights(data.times / self.family.unit)
        return weights * np.sqrt((1 - self.alpha) * spans / len(data))[:, None]

    def __call__(self, data: Trajectories, penalised: bool = True) -> Objective:
        weights, used = self.weights(data), penalised and self.alpha > 0
        return Objective(
            self.family,
            data,
            weights,
            first_states(data),
            pinned=self.pinned,
            prior=0.0 if self.pinned else _prior(data, weights),
            penalty=self.penalty(self.penalty_weight(data)) if used else None,
        )


def noise_level(data: Trajectories) -> float:
    """The typical error of a coordinate: as stated, or else from the data's fourth differences."""
    if data.errors is not None:
        return float(np.median(data.errors[data.measured]))
    rough = np.abs(np.diff(data.coordinates[..., 1:], 4, axis=1))
    rough = rough[~np.isnan(rough)]
    return float(np.median(rough) / (0.6745 * np.sqrt(70))) if rough.size else 0.01


def _prior(data: Trajectories, weights: Array) -> Array:
    """How firmly each initial coordinate is held, (K, d² − 1).

    One that is measured at t = 0 needs no prior, and one that is never measured stays as assumed.
    """
    typical, noise = np.sqrt(np.mean(weights[data.measured] ** 2)), noise_level(data)
    spread = 1.0 if data.initial is None else PREPARATION_ERROR
    at_zero = data.measured[:, 0] & (data.times[0] == 0)
    firmness = np.where(data.measured.any(axis=1), max(noise, 1e-4) / spread * ~at_zero, 1.0)
    return typical * firmness[:, 1:]


def first_step(data: Trajectories, scheme: str) -> float:
    """The step on which a fit begins: the data's own, or one that resolves their fastest tone."""
    times = data.times
    if scheme == "crank-nicolson":
        step = times[-1] / (len(times) - 1)
        if np.abs(times / step - np.arange(len(times))).max() > 1e-3:
            raise InputError(
                "The Crank–Nicolson scheme needs evenly spaced times that start at 0. "
                "Use Pade(scheme='high-order') for these data."
            )
        return float(step)
    grid = np.linspace(times[0], times[-1], len(times))
    series = np.array(
        [
            np.interp(grid, times[known], values[known])
            for values in data.coordinates[..., 1:].swapaxes(1, 2).reshape(-1, len(times))
            if (known := ~np.isnan(values)).any()
        ]
    )
    tapered = (series - series.mean(axis=1, keepdims=True)) * np.hanning(len(times))
    power = (np.abs(np.fft.rfft(tapered)) ** 2).sum(axis=0)
    faint = (0.01 * len(times) / 4) ** 2  # the power of a tone of amplitude 0.01
    loud = np.flatnonzero(power > max(1e-3 * power.max(), 20 * np.quantile(power, 0.25), faint))
    cycles = loud.max(initial=0) * times[-1] / (times[-1] - times[0])
    return float(times[-1] / np.clip(np.ceil(14 * cycles), 64, 16 * len(times) + 64))
