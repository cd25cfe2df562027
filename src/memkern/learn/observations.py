"""What was done and what was seen: the step from a family's predictions to residuals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.quantum import to_coordinates

PREPARATION_ERROR = 0.05
"""How far a coordinate may be from the intended state's: an infidelity of a few per cent."""

_SWITCHED_OFF = 100.0  # an error this many times the median is the user's way to drop a value


@dataclass(frozen=True, eq=False)
class Point:
    """The unknowns of a fit, by block.

    Attributes
    ----------
    parameters : (P,) array
        Those of the family.
    apparatus : (R,) array
        Errors of readout or of pulses. Zero is an ideal apparatus.
    initial : (K, d²) array
        The coordinates of the prepared states.
    """

    parameters: Array
    apparatus: Array
    initial: Array


class Observations(ABC):
    """Measured values, as residuals (K, M): one row for each preparation, padded with zeros.

    Residuals are weighted by their errors, and scaled to keep the size of a state's coordinates.

    Attributes
    ----------
    dimension : int
    count : int
        The number of measured values.
    times : array
        The distinct times from preparation to measurement, in rising order.
    error : float or None
        The size that the stated errors give a residual, if any were stated.
    preparations : (K, d²) array
        A guess at the prepared states, and the centre of their prior.
    preparation_widths : (K, m) array
        The widths of that prior, for the last m coordinates. With m = 0 the states are known.
    apparatus_widths : (R,) array
        The widths of the prior on the apparatus.
    unexplained : float
        A part of the sum of squares that no model can reach, and that the residuals leave out.
    """

    dimension: int
    count: int
    times: Array
    error: float | None
    preparations: Array
    preparation_widths: Array
    apparatus_widths: Array
    unexplained: float = 0.0

    @abstractmethod
    def residuals(self, family: Family, point: Point) -> Array:
        """Prediction minus measurement, (K, M)."""

    @abstractmethod
    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """Their derivatives by model and apparatus (P + R, K, M), and by preparation (K, m, M)."""

    @abstractmethod
    def until(self, time: float) -> Self:
        """The part measured by `time`, with the same unknowns; or all, if that part is too poor."""

    def correlation(self, family: Family, point: Point) -> float:
        """The correlation of each residual with its neighbour in time."""
        residuals = self.residuals(family, point)
        return autocorrelation(residuals[residuals != 0])

    @property
    def statistical(self) -> "Observations":
        """The same, weighted by the errors alone. Scores and bands are defined on these."""
        return self

    @property
    def emphasis(self) -> float:
        """The rms factor by which the weights differ from those of :attr:`statistical`."""
        return 1.0


def autocorrelation(values: Array) -> float:
    """The correlation of neighbours in a series, or in time for (K, N, C). NaN is a gap."""
    series = values.swapaxes(1, 2).ravel() if values.ndim == 3 else values
    series = series[~np.isnan(series)]
    return float(series[1:] @ series[:-1] / max(series @ series, np.finfo(float).tiny))


def trapezoid_weights(times: Array) -> Array:
    """Weights w for which ``w @ f`` is the trapezoidal integral of f."""
    halves = np.diff(times) / 2
    return np.append(halves, 0) + np.insert(halves, 0, 0)


def statistical_weights(data: Trajectories) -> Array:
    """(K, N, d²) factors on the residuals: 1/error, or 1 without errors, and 0 if unmeasured."""
    return np.where(data.measured, 1.0 if data.errors is None else 1 / data.errors, 0.0)


def typical_error(data: Trajectories) -> float:
    """The rms of the errors, or 1 without any. Values switched off by a huge one do not count."""
    if data.errors is None:
        return 1.0
    errors = data.errors[data.measured]
    return float(np.sqrt(np.mean(errors[errors < _SWITCHED_OFF * np.median(errors)] ** 2)))


def relative_weights(data: Trajectories) -> Array:
    """The statistical weights, scaled so that weighted residuals keep the size of plain ones."""
    return statistical_weights(data) * typical_error(data)


def first_states(data: Trajectories) -> Array:
    """A first guess (K, d²) at the initial coordinates.

    It is the sample at t = 0, failing that the intended state, then the first sample, then zero.
    """
    first = data.measured.argmax(axis=1)
    guess = np.nan_to_num(np.take_along_axis(data.coordinates, first[:, None], axis=1)[:, 0])
    if data.initial is None:
        return data.from_frame(guess)
    at_zero = data.measured[:, 0] & (data.times[0] == 0)
    return data.from_frame(np.where(at_zero, guess, data.to_frame(to_coordinates(data.initial))))


def starts_known(data: Trajectories) -> bool:
    """Whether the initial states were stated, or fully measured at t = 0."""
    # A first time this far below the second is zero, written as a tiny number for a log axis.
    at_zero = data.times[0] <= 1e-4 * data.times[1]
    return data.initial is not None or bool(at_zero and data.measured[:, 0, 1:].all())


@dataclass(frozen=True, eq=False)
class Readout:
    """A detector that reports ``(1 + Σ a_j · errors[j]) r`` for the coordinates r.

    `errors` is (R, d², d²), and `widths` (R,) says how large each a_j may be. A diagonal entry is
    a gain, one in the first column an offset, and any other a skew of the axes.
    """

    errors: Array
    widths: Array

    def matrix(self, apparatus: Array) -> Array:
        return np.eye(self.errors.shape[1]) + np.tensordot(apparatus, self.errors, axes=1)


class TrajectoryObservations(Observations):
    """Trajectories: every preparation waits the same times, which one set of maps covers.

    Parameters
    ----------
    readout : Readout, optional
        Errors of readout to fit. By default there are none.
    pinned : bool
        Take :func:`first_states` as exact.
    time_weights : (N,) array, optional
        Further factors on the residuals, as for the paper's integral over time.
    """

    def __init__(
        self,
        data: Trajectories,
        readout: Readout | None = None,
        pinned: bool = False,
        time_weights: Array | None = None,
    ) -> None:
        n = data.dimension**2
        self.data, self.pinned, self.time_weights = data, pinned, time_weights
        self.readout = readout or Readout(np.zeros((0, n, n)), np.zeros(0))
        self.dimension, self.times = data.dimension, data.times
        self.count = int(data.measured.sum())
        self.error = None if data.errors is None else typical_error(data)
        self.apparatus_widths = self.readout.widths
        self.preparations = first_states(data)
        # An intended state is trusted only where no measurement at t = 0 can speak for itself.
        # Elsewhere the width of one, the size of any state, merely keeps the problem regular.
        unseen = ~data.measured[:, 0, 1:] | (data.times[0] > 0) | (data.frame is not None)
        widths = np.where(unseen & (data.initial is not None), PREPARATION_ERROR, 1.0)
        self.preparation_widths = widths[:, :0] if pinned else widths
        self.weights = relative_weights(data)[..., 1:]
        if time_weights is not None:
            self.weights *= time_weights[:, None]
        self.values = np.nan_to_num(data.coordinates)[..., 1:]
        self._combinations: Array | None = None
        if pinned and len(data) > n and np.all(self.weights == self.weights[0]):
            self._compress()

    def _compress(self) -> None:
        """Let d² combinations stand for all K trajectories.

        With known starts and common weights, only the part of the data in the span of the initial
        states depends on the model.
        """
        basis, self._combinations = np.linalg.qr(self.preparations)
        inside = np.tensordot(basis.T, self.values, axes=1)
        outside = self.weights * (self.values - np.tensordot(basis, inside, axes=1))
        self.unexplained = float(np.sum(outside**2))
        self.values, self.weights = inside, self.weights[: len(inside)]

    def _effective(self, point: Point) -> Point:
        return point if self._combinations is None else replace(point, initial=self._combinations)

    def predict(self, maps: Array, point: Point) -> Array:
        """What the detector reports, (K, N, d²), given the real maps at N times."""
        if len(point.apparatus):
            maps = self.readout.matrix(point.apparatus) @ maps
        return self.data.to_frame((maps @ point.initial.T).transpose(2, 0, 1))

    def residuals(self, family: Family, point: Point) -> Array:
        states = self.predict(family.maps(point.parameters, self.times), self._effective(point))
        return (self.weights * (states[..., 1:] - self.values)).reshape(len(states), -1)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        initial = self._effective(point).initial
        shared = family.states_jacobian(point.parameters, self.times, initial)
        maps = family.maps(point.parameters, self.times)
        if len(point.apparatus):
            matrix = self.readout.matrix(point.apparatus)
            skewed = np.einsum("rij,knj->rkni", self.readout.errors, np.inner(initial, maps))
            shared, maps = np.concatenate([shared @ matrix.T, skewed]), matrix @ maps
        if (frame := self.data.frame) is not None:
            shared, maps = shared @ frame.axes.T, frame.axes @ maps
        count, free, rows = len(self.values), self.preparation_widths.shape[1], self.values[0].size
        local = maps[:, 1:, 1 : 1 + free].transpose(2, 0, 1) * self.weights[:, None]
        weighted = shared[..., 1:] * self.weights
        return weighted.reshape(len(shared), count, rows), local.reshape(count, free, rows)

    def correlation(self, family: Family, point: Point) -> float:
        states = self.predict(family.maps(point.parameters, self.times), point)
        return autocorrelation(relative_weights(self.data) * (self.data.coordinates - states))

    def like(self, data: Trajectories) -> Self:
        """Other values on the same grid, observed in the same way."""
        return type(self)(data, self.readout, self.pinned, self.time_weights)

    def until(self, time: float) -> Self:
        early = self.times <= time
        early[:10] = True  # fewer times than this fit any model
        if early.all() or not self.data.measured[:, early].any(axis=(1, 2)).all():
            return self
        return type(self)(self.data.select(times=early), self.readout, self.pinned)

    @cached_property
    def statistical(self) -> "TrajectoryObservations":
        if self.time_weights is None:
            return self
        return type(self)(self.data, self.readout, self.pinned)

    @property
    def emphasis(self) -> float:
        return 1.0 if self.time_weights is None else float(np.sqrt(np.mean(self.time_weights**2)))
