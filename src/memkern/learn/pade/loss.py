"""The paper's objective ``(1 − α) J_loss + α J_reg``, as a sum of squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import grid_for
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.objective import Objective
from memkern.learn.observations import TrajectoryObservations, trapezoid_weights
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Settings, Trial

HORIZON = 4.0
"""The number of windows over which an automatic fit penalises the kernel and checks for growth."""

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
class Loss:
    """Makes the objective for any Padé family and α.

    Attributes
    ----------
    automatic : bool
        Whether α is chosen from the data. The penalty then reaches to :data:`HORIZON` windows,
        grows with the lag, and takes in A.
    """

    observations: TrajectoryObservations
    beta: float
    automatic: bool

    def lags(self, family: PadeFamily) -> Array:
        """Where the penalty samples the kernel."""
        if self.automatic:  # densest near zero, where a kernel changes fastest
            return HORIZON * family.window * np.linspace(0, 1, 24 + 3 * family.q) ** 2.5
        grid = grid_for(family.window, family.step)
        return grid[grid < family.window + family.step / 2]

    def objective(self, family: PadeFamily, alpha: float) -> Objective:
        """With errors or an automatic α, a weighted sum stands for the paper's integral."""
        seen, data = self.observations, self.observations.data
        if self.automatic or data.errors is not None:
            # Scaled so that α means nearly the same as with the integral.
            weight = alpha / (1 - alpha) * len(data) * len(data.times) * family.unit / family.window
        else:
            spans = (1 - alpha) * trapezoid_weights(data.times / family.unit) / len(data)
            seen = TrajectoryObservations(data, seen.readout, seen.pinned, np.sqrt(spans))
            weight = alpha
        penalty = Tikhonov(family, self.lags(family), weight, self.beta, self.automatic)
        return Objective(
            family, seen, self._noise * seen.emphasis, penalty=penalty if alpha else None
        )

    @cached_property
    def _noise(self) -> float:
        return max(noise_level(self.observations.data), SMALL)

    def trial(self, family: PadeFamily, alpha: float, x: Array | None = None) -> Trial:
        """A start at the unknowns `x`, or else at zero."""
        objective, ansatz = self.objective(family, alpha), family.ansatz
        name = f"{ansatz.order} with α = {alpha:.1g}" if family.groups else "no memory"
        settings = Settings(
            order=ansatz.order if family.groups else "no memory",
            structure=str(ansatz.structure),
            denominator=family.form,
            alpha=alpha,
            beta=self.beta,
            time_scale=family.unit,
            scheme=ansatz.scheme,
        )
        x = objective.centre if x is None else x
        return Trial(objective, x, f"{name}, {ansatz.structure}", settings)


def family_of(trial: Trial) -> PadeFamily:
    """The family of a trial that :meth:`Loss.trial` made."""
    assert isinstance(trial.family, PadeFamily)
    return trial.family


def last_lag(trial: Trial) -> float:
    """The last lag at which the kernel matters to the objective."""
    penalty = trial.objective.penalty
    return float(penalty.lags[-1] if isinstance(penalty, Tikhonov) else family_of(trial).window)


def noise_level(data: Trajectories) -> float:
    """The typical error of a coordinate: as stated, or else from the data's fourth differences."""
    if data.errors is not None:
        return float(np.median(data.errors[data.measured]))
    rough = np.abs(np.diff(data.coordinates[..., 1:], 4, axis=1))
    rough = rough[~np.isnan(rough)]
    # Unit noise has fourth differences of variance 70, and |noise| has the median 0.6745.
    return float(np.median(rough) / (0.6745 * np.sqrt(70))) if rough.size else 0.01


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
    # Fourteen steps a cycle give the sixth-order scheme about five digits.
    return float(times[-1] / np.clip(np.ceil(14 * cycles), 64, 16 * len(times) + 64))
