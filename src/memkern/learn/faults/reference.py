"""The fit that the explanations must match, on data small enough to refit many times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import qr

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.faults.excluded import without
from memkern.learn.observations import autocorrelation, relative_weights, typical_error
from memkern.learn.residuals import ResidualCheck, check_residuals
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

_MOST_TRAJECTORIES = 12
_MOST_VALUES = 3600  # with these, all explanations together take about a second
_LEAST_TIMES = 40
_MOST_INFLATION = 10.0  # of the noise, for the likeness of neighbouring residuals


@dataclass(frozen=True, eq=False)
class Reference:
    """A fit, with its `data`, its `residuals` (K, N, d²) on them, and the unknowns it took.

    Attributes
    ----------
    rows : (K,) array
        Which of the fit's trajectories these are.
    """

    trial: Trial
    data: Trajectories
    residuals: Array
    rows: Array
    freedom: int

    @classmethod
    def of(cls, trial: Trial, data: Trajectories) -> Self:
        """Keep the most different trajectories, and average long records over neighbouring times.

        It is the residuals that are averaged, and added to the fit at the middle time. That lowers
        the noise as it should, and flattens no oscillation.
        """
        rows, width = _varied(trial.point.initial), int(data.seen.sum())
        part = data.select(rows)
        freedom = max(trial.freedom - width * (len(data) - len(rows)), width * len(rows) // 2)
        fitted = trial.trajectories(part.times)[rows]
        residuals = np.where(part.measured, part.coordinates - fitted, np.nan)
        most = max(_MOST_VALUES // (len(rows) * width), _LEAST_TIMES)
        if len(part.times) > most:
            part, residuals = _binned(part, fitted, residuals, -(-len(part.times) // most))
        return cls(trial, part, residuals, rows, freedom)

    @property
    def initial(self) -> Array:
        """The fit's initial states for these trajectories, (K, d²)."""
        return self.trial.point.initial[self.rows]

    def evened(self) -> Trajectories:
        """The data with errors that allow for noise which the stated ones leave out.

        Shot noise vanishes near a pole and technical noise does not, so with the stated errors a
        few samples there could decide everything.
        """
        data = self.data
        if data.errors is None:
            return data
        stated = typical_error(data) ** 2
        extra = max(np.nanmean(self.residuals**2) - stated, stated / 4)
        errors = np.sqrt(data.errors**2 + extra)
        return data.from_coordinates(
            data.times, data.coordinates, errors, initial=data.initial, frame=data.frame
        )

    @cached_property
    def noise(self) -> float:
        """The size of the fit's residuals, or the least that a measurement could have."""
        data = self.evened()
        squares = np.nansum((relative_weights(data) * self.residuals) ** 2)
        return max(float(np.sqrt(squares / max(data.measured.sum() - self.freedom, 1))), SMALL)

    @property
    def may_hide_jitter(self) -> bool:
        """Whether the fit leaves more than noise, or has the unknowns to follow single delays."""
        data = self.data
        own = self.freedom - data.seen.sum() * len(data)
        return own > len(data.times) / 3 or not self.check.fits

    @cached_property
    def check(self) -> ResidualCheck:
        return check_residuals(self.data, self.residuals, self.freedom)

    def lead(self, residuals: Array, aside: Array, absorbed: float) -> float:
        """How much lower the fit's χ² is than that of other `residuals`, bar the mask `aside`.

        The unit is the variance that the fit's residuals have along the difference between the two
        curves, summed delay by delay (a cluster-robust variance). So errors that are understated,
        unequal or shared between trajectories gain the fit nothing. `absorbed` is the sum of
        squares that the other model owes to having more unknowns.
        """
        weights = np.where(without(self.data, aside).measured, relative_weights(self.evened()), 0)
        own, other = (weights * np.nan_to_num(one) for one in (self.residuals, residuals))
        gap = other - own
        along = np.sum(np.sum(gap * own, axis=(0, 2)) ** 2) / max(np.sum(gap**2), 1e-300)
        likeness = max(autocorrelation(np.where(weights > 0, own, np.nan)), 0.0)
        inflation = min((1 + likeness) / max(1 - likeness, 1e-9), _MOST_INFLATION)
        variance = max(along, self.noise**2) * inflation
        return float((np.sum(other**2) + absorbed - np.sum(own**2)) / variance)


def _varied(initial: Array) -> Array:
    """The indices of a few initial states (K, d²) that lie in many directions."""
    most = max(_MOST_TRAJECTORIES, initial.shape[1])
    left, chosen = np.arange(len(initial)), list[int]()
    while len(left) and len(chosen) < most:
        # Pivoting picks states that span the others.
        picked = qr(initial[left].T, mode="r", pivoting=True)[1][: initial.shape[1]]
        chosen, left = chosen + left[picked].tolist(), np.delete(left, picked)
    return np.sort(chosen[:most])


def _binned(
    data: Trajectories, fitted: Array, residuals: Array, size: int
) -> tuple[Trajectories, Array]:
    """The data and the residuals, with every `size` times made one."""
    starts = np.arange(0, len(data.times), size)
    middles = (starts + np.append(starts[1:], len(data.times)) - 1) // 2
    squares = relative_weights(data) ** 2
    totals = np.add.reduceat(squares, starts, axis=1)
    totals[totals == 0] = np.nan
    means = np.add.reduceat(squares * np.nan_to_num(residuals), starts, axis=1) / totals
    errors = None if data.errors is None else typical_error(data) / np.sqrt(totals)
    values = fitted[:, middles] + means
    return data.from_coordinates(data.times[middles], values, errors, **data.details), means
