"""Confidence bands on the kernel and on the forecasts of a fit."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_times
from memkern.ansatz.ensemble import Ensemble, Estimate, Quantity
from memkern.band import LEVEL, Band
from memkern.quantum import from_real

_WINDOW_LAGS = 40  # enough to integrate over the window, as the kernel and its error are smooth
# A rival can lower χ² a little with a huge spike in its kernel, and then says nothing about the
# true kernel. So its squared error counts for at most this many times the winner's.
_LARGEST_VARIANCE_RATIO = 9
# A model of the wrong form gets the size of the kernel's error about right, but not the lags at
# which it occurs. So this fraction of each entry's mean variance is added at every lag. Without
# it, 95% bands hold only two thirds of the kernel of a simulated Ohmic bath.
_VARIANCE_AT_ANY_LAG = 0.2


class Fitted(Protocol):
    """What the bands need of a :class:`~memkern.Fit`."""

    @property
    def _ensemble(self) -> Ensemble: ...

    def forecast(self, times: ArrayLike) -> Array: ...

    def _trajectories(self, times: Array, estimate: Estimate) -> Array: ...

    def _as_states(self, trajectories: Array) -> Array: ...


class Uncertainty:
    """The uncertainty of a fit, from :func:`~memkern.analysis.linearise` or
    :func:`~memkern.analysis.bootstrap`.

    Bands are pointwise, and describe the effect of noise on models like the one fitted. They cannot
    show dynamics that leave no trace in the window, such as an echo that has yet to return.
    """

    def __init__(self, fit: Fitted, _ensemble: Ensemble | None = None) -> None:
        self.fit = fit
        self._ensemble = _ensemble or fit._ensemble

    def kernel(self, lags: ArrayLike, level: float = LEVEL) -> Band:
        """A band on the kernel, (N, d², d²).

        It holds each entry at each of the N `lags` with the probability `level`. A fraction of the
        entry's mean variance over the window of the data is added at every lag, because a model of
        the wrong form misjudges where its error lies.
        """
        ensemble, variance = self._kernel_survey
        kernel = partial(_kernel, as_times(lags, "lags"))
        floor = np.sqrt(_VARIANCE_AT_ANY_LAG * variance.mean(axis=0))
        # Each entry may be off by its floor, independently of the others.
        entries = np.eye(floor.size)[floor.ravel() > 0]
        floor_deviations = entries.reshape(-1, 1, *floor.shape) * floor
        return ensemble.band(kernel, level, convert=from_real, further=floor_deviations)

    def forecast(self, times: ArrayLike, level: float = LEVEL) -> Band:
        """A band on the fitted trajectories, (K, N, d, d). It leaves out the noise of new data."""
        self.fit.forecast(times)  # for its checks and warnings
        trajectories = partial(self.fit._trajectories, as_times(times))
        return self._ensemble.band(trajectories, level, self.fit._as_states)

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = LEVEL) -> Band:
        """A band on ``model.predict(rho0, times)``, for an initial state that is known exactly."""
        return self._ensemble.evolution(rho0, times, level)

    @cached_property
    def _window_kernel(self) -> Quantity:
        """The kernel at even lags across the window of the data, as a function of the unknowns."""
        window = self._ensemble.best.model.scope.window or 0.0
        return partial(_kernel, np.linspace(0, window, _WINDOW_LAGS))

    @cached_property
    def _kernel_survey(self) -> tuple[Ensemble, Array]:
        """The ensemble with weights that suit the kernel, and its variance across the window.

        The members of the ensemble are the plausible models, with the chosen one, the winner,
        first. A rival whose kernel is far less certain than the winner's has its weight lowered.
        The variance, (lags, d², d²), is the weighted sum of the members' variances.
        """
        ensemble = self._ensemble
        variances = [
            ensemble.of_member(member).standard_error(self._window_kernel) ** 2
            for member in ensemble.members
        ]
        largest = _LARGEST_VARIANCE_RATIO * variances[0].sum()
        members = []
        total_variance = np.zeros_like(variances[0])
        for member, variance in zip(ensemble.members, variances, strict=True):
            weight = member.weight
            # Only a rival has nudged copies, displaced along the directions of its posterior; a
            # resampled fit has none. A winner without memory has no variance, and sets no limit.
            if member.nudged and 0 < largest < variance.sum():
                weight *= largest / variance.sum()
            members.append(replace(member, weight=weight))
            total_variance += weight * variance
        # The allowance for a revival after the data end applies to forecasts, not to the kernel.
        return replace(ensemble, members=members, recurrence_rate=0.0), total_variance

    @property
    def _relative_kernel_error(self) -> float:
        """The expected L² error of the kernel over the window, as a fraction of its L² norm.

        It is ``√(Σ variance / Σ B²)`` over the lags and the entries of the kernel B. The variance
        includes the fraction that the band adds at every lag.
        """
        squared_norm = np.sum(self._window_kernel(self._ensemble.best) ** 2)
        if not squared_norm:
            return 0.0
        _, variance = self._kernel_survey
        return float(np.sqrt((1 + _VARIANCE_AT_ANY_LAG) * variance.sum() / squared_norm))


def _kernel(lags: Array, estimate: Estimate) -> Array:
    """The kernel (N, d², d²) of the estimate's model at N `lags`, in real coordinates."""
    return estimate.model.real_kernel(lags)
