"""What was done and what was seen: the step from a family's predictions to residuals."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.learn.condense import MANY, WeightedSamples, over_times, over_trajectories
from memkern.learn.normal import NormalEquations, from_maps, from_slopes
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
    least_apparatus : (R,) array or float
        Lower bounds on the apparatus.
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
    least_apparatus: Array | float = -np.inf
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

    def normal_equations(self, family: Family, point: Point, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr for these residuals, without any prior."""
        return from_slopes(*self.slopes(family, point), residuals)

    def combined(self, point: Point) -> tuple[Self, Array] | None:
        """A few combinations of many preparations, which have nearly the same minimum; or None.

        The second result, (K, few), takes their initial states to those of the preparations.
        """
        return None

    @property
    def load(self) -> int:
        """About how many rows of a Jacobian an iteration costs. Budgets of work scale with it."""
        return self.count

    def iteration_work(self, rows: int, parameters: int) -> float:
        """About how many seconds one iteration takes on one core, as fitted to timings.

        `rows` is the size of the model's linear system, which is diagonalised. The other terms are
        the Jacobian and the overhead of Python.
        """
        return (3e6 + 8 * rows**3 + parameters * rows * (10 * rows + self.load)) / 1e9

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


def rms_error(errors: Array) -> float:
    """The rms of the `errors`, without the huge ones by which a user switches a value off."""
    return float(np.sqrt(np.mean(errors[errors < _SWITCHED_OFF * np.median(errors)] ** 2)))


def typical_error(data: Trajectories) -> float:
    """The :func:`rms_error` of the measured values, or 1 if they have no errors."""
    return 1.0 if data.errors is None else rms_error(data.errors[data.measured])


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

    A long record is condensed (see :mod:`~memkern.learn.condense`), so residuals and slopes refer
    to :attr:`samples`, while `data`, `times` and `count` stay those of the whole.

    Parameters
    ----------
    readout : Readout, optional
        Errors of readout to fit. By default there are none.
    pinned : bool
        Take :func:`first_states` as exact.
    time_weights : (N,) array, optional
        Further factors on the residuals, as for the paper's integral over time.
    """

    condenses: ClassVar[bool] = True
    """False if predictions are not one smooth map applied to every preparation."""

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
        weights = relative_weights(data)[..., 1:]
        if time_weights is not None:
            weights *= time_weights[:, None]
        values, counts = np.nan_to_num(data.coordinates)[..., 1:], data.measured.sum(axis=(0, 1))
        samples = WeightedSamples(data.times, values, weights, counts[1:], np.zeros(n - 1))
        self._use(over_times(samples) if self.condenses else samples)
        self._combinations: Array | None = None
        self._windows: dict[int, Self] = {}  # every start of a search asks for the same few
        if pinned and len(data) > n and np.all(weights == weights[0]):
            # With known starts and common weights, d² combinations stand for all, exactly.
            basis, self._combinations = np.linalg.qr(self.preparations)
            self._combine(basis)

    def _use(self, samples: WeightedSamples) -> None:
        self.samples, self.values, self.weights = samples, samples.values, samples.weights
        self.unexplained = float(samples.rest.sum())

    def _combine(self, basis: Array) -> None:
        values, weights, left = over_trajectories(basis, self.values, self.weights)
        rest = self.samples.rest + np.sum(left**2, axis=(0, 1))
        self._use(replace(self.samples, values=values, weights=weights, rest=rest))

    @property
    def _many(self) -> bool:
        return self.condenses and len(self.values) > MANY * self.dimension**2

    def combined(self, point: Point) -> tuple[Self, Array] | None:
        if not self._many:
            return None
        few, basis = copy(self), np.linalg.qr(point.initial)[0]
        few._combine(basis)
        few.preparations = basis.T @ self.preparations
        few.preparation_widths = (basis.T**2 @ self.preparation_widths**-2) ** -0.5
        return few, basis

    @property
    def load(self) -> int:
        # Many trajectories enter through the maps, and mostly as a few combinations.
        return self.values[0].size * MANY * self.dimension**2 if self._many else self.values.size

    def _effective(self, point: Point) -> Point:
        return point if self._combinations is None else replace(point, initial=self._combinations)

    def predict(self, maps: Array, point: Point) -> Array:
        """What the detector reports, (K, N, d²), given the real maps at N times."""
        if len(point.apparatus):
            maps = self.readout.matrix(point.apparatus) @ maps
        return self.data.to_frame((maps @ point.initial.T).transpose(2, 0, 1))

    def residuals(self, family: Family, point: Point) -> Array:
        maps = family.maps(point.parameters, self.samples.times)
        states = self.predict(maps, self._effective(point))
        return (self.weights * (states[..., 1:] - self.values)).reshape(len(states), -1)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        initial, times = self._effective(point).initial, self.samples.times
        shared = family.states_jacobian(point.parameters, times, initial)
        maps = family.maps(point.parameters, times)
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

    def normal_equations(self, family: Family, point: Point, residuals: Array) -> NormalEquations:
        if not self._many:
            return super().normal_equations(family, point, residuals)
        slopes = family.maps_jacobian(point.parameters, self.samples.times)
        maps = family.maps(point.parameters, self.samples.times)
        if len(point.apparatus):
            matrix = self.readout.matrix(point.apparatus)
            slopes = np.concatenate([matrix @ slopes, self.readout.errors[:, None] @ maps])
            maps = matrix @ maps
        if (frame := self.data.frame) is not None:
            slopes, maps = frame.axes @ slopes, frame.axes @ maps
        weights, n = self.weights.reshape(len(self.weights), -1), maps.shape[1]
        local = maps[:, 1:].reshape(-1, n)[:, 1 : 1 + self.preparation_widths.shape[1]]
        rows = slopes[:, :, 1:].reshape(len(slopes), -1, n)
        return from_maps(rows, local, point.initial, weights, residuals)

    def correlation(self, family: Family, point: Point) -> float:
        if len(self.samples.times) < len(self.times) and self._combinations is None:
            # What condensing left out is white, and so dilutes the correlation of the rest.
            residuals = self.residuals(family, point).reshape(self.values.shape)
            share = 1 - self.unexplained / (np.sum(residuals**2) + self.unexplained + 1e-300)
            return float(share * autocorrelation(np.where(self.weights > 0, residuals, np.nan)))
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
        if (length := int(early.sum())) not in self._windows:
            part = self.data.select(times=early)
            self._windows[length] = type(self)(part, self.readout, self.pinned)
        return self._windows[length]

    @cached_property
    def statistical(self) -> "TrajectoryObservations":
        if self.time_weights is None:
            return self
        return type(self)(self.data, self.readout, self.pinned)

    @property
    def emphasis(self) -> float:
        return 1.0 if self.time_weights is None else float(np.sqrt(np.mean(self.time_weights**2)))
