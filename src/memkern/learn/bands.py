"""Pointwise bands on the kernel and on forecasts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from memkern._checks import Array, as_times
from memkern._parallel import one_thread
from memkern.ansatz.base import Family
from memkern.band import Band, check_level
from memkern.data.trajectories import Trajectories
from memkern.learn.posterior import Posterior
from memkern.learn.ranking import Ranking
from memkern.learn.trial import Trial
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, to_coordinates
from memkern.quantum.states import as_states

_CHUNK = 10_000_000  # entries of an array of derivatives or samples held at once
_SURVEYED_LAGS = 40  # the kernel and its error are smooth
_LOUDEST_RIVAL = 4.0
# A model of the wrong form gets the size of the kernel's error about right, but not its place. So
# this share of the variance is added again, spread like the kernel itself. It was set on simulated
# environments of eleven kinds.
_MISPLACED = 0.25


class Fitted(Protocol):
    """What a band needs of a fit."""

    @property
    def model(self) -> Model: ...

    @property
    def family(self) -> Family: ...

    @property
    def data(self) -> Trajectories: ...

    def forecast(self, times: ArrayLike) -> Array: ...


class Uncertainty(ABC):
    """The uncertainty of a fit, from :func:`~memkern.analysis.linearise` or
    :func:`~memkern.analysis.bootstrap`.

    Bands are pointwise, and describe the effect of noise on models like the one fitted. They cannot
    show dynamics that leave no trace in the window, such as an echo that has yet to return.
    """

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit

    @abstractmethod
    def _kernels(self, lags: Array) -> Array:
        """Deviations of the kernel, (S, N, n, n)."""

    @abstractmethod
    def _states(self, initial: Array | None, times: Array) -> Array:
        """Deviations (S, K, N, n) of the states from `initial`, or of the fitted trajectories."""

    @abstractmethod
    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        """How far the band extends down and up, given real deviations along the first axis."""

    def kernel(self, lags: ArrayLike, level: float = 0.95) -> Band:
        """A band on the kernel, (N, d², d²)."""
        lags = as_times(lags, "lags")
        return self._band(
            self.fit.model.real_kernel(lags), self._kernels, from_real, lags, 0, level
        )

    def forecast(self, times: ArrayLike, level: float = 0.95) -> Band:
        """A band on the fitted trajectories, (K, N, d, d). It leaves out the noise of new data."""
        times, data = as_times(times), self.fit.data
        centre = data.to_frame(to_coordinates(self.fit.forecast(times)))

        def matrices(real: Array) -> Array:
            return from_coordinates(data.from_frame(real))

        return self._band(centre, partial(self._states, None), matrices, times, 1, level)

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = 0.95) -> Band:
        """A band on ``model.predict(rho0, times)``, for an initial state that is known exactly."""
        times, model = as_times(times), self.fit.model
        centre = to_coordinates(model.predict(rho0, times))
        start = to_coordinates(as_states(rho0, model.dimension))

        def deviations(some: Array) -> Array:
            moved = self._states(np.atleast_2d(start), some)
            return moved[:, 0] if start.ndim == 1 else moved

        return self._band(centre, deviations, from_coordinates, times, start.ndim - 1, level)

    def _band(
        self,
        centre: Array,
        deviations: Callable[[Array], Array],
        convert: Callable[[Array], Array],
        times: Array,
        axis: int,
        level: float,
    ) -> Band:
        check_level(level)
        reaches = []
        with one_thread():
            for some in self._pieces(times, centre.size, _CHUNK):
                real = deviations(some)
                entries = convert(real)
                parts = [self._reach(part, level) for part in (entries.real, entries.imag, real)]
                reaches.append([*(np.array(parts[0]) + 1j * np.array(parts[1])), *parts[2]])
        down, up, real_down, real_up = (
            np.concatenate(part, axis) for part in zip(*reaches, strict=True)
        )
        middle = convert(centre)
        return Band(
            middle, middle + down, middle + up, centre, centre + real_down, centre + real_up, level
        )

    def _pieces(self, times: Array, values: int, most: int) -> list[Array]:
        """The times, split so that each piece has at most `most` deviations of the `values`."""
        # The 200 allows for the samples of a bootstrap, or the parameters of rival models.
        count = 1 + values * (self.fit.family.size + 200) // most
        return np.array_split(times, min(count, len(times)))

    def _real_kernel_limits(self, lags: Array, level: float = 0.95) -> tuple[Array, Array, Array]:
        """The real centre, lower and upper limits of :meth:`kernel`, in a third of its time."""
        centre = self.fit.model.real_kernel(lags)
        with one_thread():  # without the complex entries, a piece takes under half the memory
            pieces = self._pieces(lags, centre.size, 2 * _CHUNK)
            down, up = np.hstack([self._reach(self._kernels(some), level) for some in pieces])
        return centre, centre + down, centre + up


def states_of(trial: Trial, initial: Array | None, times: Array) -> Array:
    """The states (K, N, d²) that follow from `initial`, or else the fitted trajectories."""
    if initial is None:
        return trial.trajectories(times)
    return np.inner(initial, trial.model.real_maps(times))


class _Survey(NamedTuple):
    """The shares of the members for the kernel, and a floor on the error of its `entries`."""

    lags: Array
    shares: Array
    entries: Array
    floor: Array
    relative: float


class Linearised(Uncertainty):
    """Bands from the posteriors of every plausible model, about the winner.

    Attributes
    ----------
    members : list of (share, Posterior)
        The winner's comes first.
    """

    def __init__(self, fit: Fitted, ranking: Ranking) -> None:
        super().__init__(fit)
        self.winner = ranking.winner
        with one_thread():
            self.members = ranking.posteriors

    def deviations(
        self,
        value: Callable[[Trial], Array],
        changes: Callable[[Posterior], Array],
        shares: Array | None = None,
    ) -> Array:
        """Rows whose squares sum to the expected squared error of the winner's `value`.

        If a model is right, that error is the model's own variance plus the square of its distance
        from the winner. The sum weighs each model by its share.
        """
        centre = value(self.winner)
        rows = []
        for index, (share, posterior) in enumerate(self.members):
            root = np.sqrt(share if shares is None else shares[index])
            rows.append(root * changes(posterior))
            if posterior.trial is not self.winner:
                rows.append([root * (value(posterior.trial) - centre)])
        if self.winner.variant is not None:
            rows.append([value(self.winner.variant) - centre])
        return np.concatenate(rows)

    @cached_property
    def _survey(self) -> _Survey:
        """The kernel's error over the whole window."""
        lags = np.linspace(0, self.winner.observations.times[-1], _SURVEYED_LAGS)
        centre = self.winner.model.real_kernel(lags)
        with one_thread():
            variances = np.array(
                [
                    np.sum(one.kernel(lags) ** 2, axis=0)
                    + (one.trial.model.real_kernel(lags) - centre) ** 2
                    for _, one in self.members
                ]
            )
        # A rival can buy a little χ² with a huge spike in its kernel. It then says nothing about
        # the kernel, so its share is cut to where it adds a few times the winner's variance.
        totals = variances.sum(axis=(1, 2, 3))
        shares = np.array([share for share, _ in self.members])
        if totals[0]:
            shares *= np.minimum(1, _LOUDEST_RIVAL * totals[0] / (totals + 1e-300))
        shares /= shares.sum()
        variance = np.tensordot(shares, variances, axes=1)
        if self.winner.variant is not None:
            variance += (self.winner.variant.model.real_kernel(lags) - centre) ** 2
        size = np.sum(centre**2, axis=(1, 2))
        envelope = np.maximum.accumulate(size[::-1])[::-1]
        entries = variance.sum(axis=0) > 0
        weights = envelope / (envelope.sum() * entries.sum() + 1e-300)
        total = (1 + _MISPLACED) * variance.sum()
        relative = float(np.sqrt(total / size.sum())) if size.any() else 0.0
        return _Survey(
            lags, shares, entries, np.sqrt(_MISPLACED * variance.sum() * weights), relative
        )

    @property
    def kernel_error(self) -> float:
        """The expected L² error of the kernel over the window, as a share of its L² norm."""
        return self._survey.relative

    def _kernels(self, lags: Array) -> Array:
        survey = self._survey
        rows = self.deviations(
            lambda one: one.model.real_kernel(lags), lambda one: one.kernel(lags), survey.shares
        )
        units = np.eye(survey.entries.size)[survey.entries.ravel()]
        floor = np.interp(lags, survey.lags, survey.floor)[:, None, None]
        return np.concatenate([rows, units.reshape(-1, 1, *survey.entries.shape) * floor])

    def _states(self, initial: Array | None, times: Array) -> Array:
        return self.deviations(
            lambda one: states_of(one, initial, times),
            lambda one: one.trajectories(times) if initial is None else one.states(initial, times),
        )

    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        spare = max(self.winner.count - self.winner.freedom, 1)
        half = stdtrit(spare, (1 + level) / 2) * np.linalg.norm(deviations, axis=0)
        return -half, half
