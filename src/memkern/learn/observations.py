"""The measured values of a fit, and the step from a family's predictions to residuals."""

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
        """Prediction minus measurement, weighted, (K, M), for a `family` at a `point`."""

    @abstractmethod
    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """The derivatives of the residuals.

        Returns
        -------
        shared : (P + R, K, M) array
            By the parameters of the family, and then by the errors of the apparatus.
        local : (K, m, M) array
            Of each row of residuals, by the free coordinates of its own prepared state.
        """

    @abstractmethod
    def until(self, time: float) -> Self:
        """The part measured by `time`, with the same unknowns; or all, if that is too little."""

    def normal_equations(self, family: Family, point: Point, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr for the `residuals` r (K·M,) at a `point`, without any prior."""
        return from_slopes(*self.slopes(family, point), residuals)

    def combined(self, point: Point) -> tuple[Self, Array] | None:
        """Observations of a few linear combinations of many preparations, or None for no such.

        They have nearly the same minimum, and are cheaper to fit. The second result is a matrix
        (K, few) that takes their initial states to those of the K preparations at `point`.
        """
        return None

    @property
    def load(self) -> int:
        """About how many rows of a Jacobian an iteration costs. Budgets of work scale with it."""
        return self.count

    def iteration_work(self, rows: int, parameters: int) -> float:
        """About how many seconds one iteration takes on one core, as fitted to timings.

        The model has so many `parameters`, and a linear system of so many `rows`. The budget of a
        search is counted in this estimate and not by a clock, so that fits are repeatable.
        """
        python_overhead = 3e6
        diagonalisation = 8 * rows**3
        jacobian = parameters * rows * (10 * rows + self.load)
        return (python_overhead + diagonalisation + jacobian) / 1e9  # nanoseconds to seconds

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
    """The lag-one autocorrelation Σ vₙ vₙ₊₁ / Σ vₙ² of `values`, in which NaN marks a gap.

    They are one series, or an array (K, N, C) whose series along the N times are joined end to end.
    """
    series = values.swapaxes(1, 2) if values.ndim == 3 else values
    series = series[~np.isnan(series)]
    return float(series[1:] @ series[:-1] / (series @ series or 1))


def trapezoid_weights(times: Array) -> Array:
    """Weights w for which ``w @ f`` is the trapezoidal integral of f over the `times`."""
    half_steps = np.diff(times) / 2
    return np.append(half_steps, 0) + np.append(0, half_steps)


def statistical_weights(data: Trajectories) -> Array:
    """(K, N, d²) factors on the residuals: 1/error, or 1 without errors, and 0 if unmeasured."""
    return np.where(data.measured, 1.0 if data.errors is None else 1 / data.errors, 0.0)


def rms_error(errors: Array) -> float:
    """The rms of the `errors`, without the huge ones by which a user switches a value off."""
    in_use = errors[errors < _SWITCHED_OFF * np.median(errors)]
    return float(np.sqrt(np.mean(in_use**2)))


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
    first_index = data.measured.argmax(axis=1, keepdims=True)
    first_samples = np.take_along_axis(data.coordinates, first_index, axis=1)[:, 0]
    guess = np.nan_to_num(first_samples)
    if data.initial is not None:
        intended = data.to_frame(to_coordinates(data.initial))
        guess = np.where(_measured_at_zero(data), guess, intended)
    return data.from_frame(guess)


def _measured_at_zero(data: Trajectories) -> Array:
    """Which coordinates (K, d²) of each trajectory were measured at t = 0."""
    return data.measured[:, 0] & (data.times[0] == 0)


def _preparation_widths(data: Trajectories) -> Array:
    """The widths (K, d² − 1) of the prior on the initial coordinates, without the trace.

    An intended state is trusted only in the coordinates that were not measured at t = 0. Elsewhere
    the width is one, the size of any state, which merely keeps the problem regular.

    Data with a `frame` measure mixtures of the coordinates, so none counts as measured.
    """
    measured = _measured_at_zero(data)[:, 1:] & (data.frame is None)
    width_if_unmeasured = 1.0 if data.initial is None else PREPARATION_ERROR
    return np.where(measured, 1.0, width_if_unmeasured)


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
        """The matrix ``1 + Σ a_j · errors[j]``, (d², d²), for the sizes a = `apparatus` (R,)."""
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
        """Prepare the weighted values of the `data`, and the priors on states and readout.

        `readout` lists the errors of the detector to fit. If `pinned`, the initial states are known
        and not fitted. `time_weights` (N,) are further factors on the residuals. A long record is
        condensed: replaced by fewer values with nearly the same sum of squares.
        """
        n = data.dimension**2
        self.data = data
        self.readout = readout or Readout(np.zeros((0, n, n)), np.zeros(0))
        self.pinned = pinned
        self.time_weights = time_weights
        self.dimension = data.dimension
        self.times = data.times
        self.count = int(data.measured.sum())
        self.error = None if data.errors is None else typical_error(data)
        self.apparatus_widths = self.readout.widths
        self.preparations = first_states(data)
        self.preparation_widths = np.zeros((len(data), 0)) if pinned else _preparation_widths(data)
        self._windows: dict[int, Self] = {}  # every start of a search asks for the same few

        # The first coordinate is the trace, which is never measured.
        values = np.nan_to_num(data.coordinates)[..., 1:]
        weights = relative_weights(data)[..., 1:]
        counts = data.measured.sum(axis=(0, 1))[1:]
        if time_weights is not None:
            weights *= time_weights[:, None]
        samples = WeightedSamples(data.times, values, weights, counts, rest=np.zeros(n - 1))
        self._set_samples(over_times(samples) if self.condenses else samples)

        # With known starts and common weights, d² combinations stand for all trajectories, exactly.
        self._combined_initial: Array | None = None
        if pinned and len(data) > n and np.all(weights == weights[0]):
            basis, self._combined_initial = np.linalg.qr(self.preparations)
            self._combine_trajectories(basis)

    def _set_samples(self, samples: WeightedSamples) -> None:
        """Make `samples` the values that the residuals refer to.

        They may be fewer than were measured. Their `rest` is the sum of squares that they leave
        out, which is the same for every model.
        """
        self.samples = samples
        self.values = samples.values
        self.weights = samples.weights
        self.unexplained = float(samples.rest.sum())
        # The number of trajectories beyond which a few combinations of them are fitted first.
        self._many = MANY * self.dimension**2
        self._has_many = self.condenses and len(self.values) > self._many

    def _combine_trajectories(self, basis: Array) -> None:
        """Replace the K trajectories by r combinations, the orthonormal columns of `basis` (K, r).

        What lies outside their span is added to the unexplained sum of squares.
        """
        values, weights, outside = over_trajectories(basis, self.values, self.weights)
        rest = self.samples.rest + np.sum(outside**2, axis=(0, 1))
        self._set_samples(replace(self.samples, values=values, weights=weights, rest=rest))

    def combined(self, point: Point) -> tuple[Self, Array] | None:
        """For many trajectories, the d² combinations that span the initial states at `point`.

        The dynamics are linear, so a combination of trajectories is a trajectory too. The result is
        the observations of the combinations and their orthonormal coefficients (K, d²), or None if
        the trajectories are too few to gain by it.
        """
        if not self._has_many:
            return None
        basis, _ = np.linalg.qr(point.initial)
        combinations = copy(self)
        combinations._combine_trajectories(basis)
        combinations.preparations = basis.T @ self.preparations
        # The prior of a combination has the mean of its states' 1/width², weighted by the squares
        # of their coefficients.
        precisions = basis.T**2 @ self.preparation_widths**-2
        combinations.preparation_widths = precisions**-0.5
        return combinations, basis

    @property
    def load(self) -> int:
        """The number of residuals. Many trajectories count as few, since they are combined."""
        return self.values[0].size * self._many if self._has_many else self.values.size

    def _for_samples(self, point: Point) -> Point:
        """The `point` with the initial states of :attr:`samples`, which may be combinations."""
        if self._combined_initial is None:
            return point
        return replace(point, initial=self._combined_initial)

    def predict(self, maps: Array, point: Point) -> Array:
        """What the detector reports, (K, N, d²), given the real `maps` (N, d², d²) at N times.

        It is ``readout · map[n] · initial[k]`` along the measured axes, with the errors of readout
        and the initial states of the `point`.
        """
        if point.apparatus.size:
            maps = self.readout.matrix(point.apparatus) @ maps
        states = (maps @ point.initial.T).transpose(2, 0, 1)
        return self.data.to_frame(states)

    def residuals(self, family: Family, point: Point) -> Array:
        """weight · (prediction − value) for each sample, (K, M) with M = N(d² − 1).

        The `family` gives the maps at the unknowns `point`. Coordinate 0, the trace, is left out.
        """
        maps = family.maps(point.parameters, self.samples.times)
        predicted = self.predict(maps, self._for_samples(point))[..., 1:]
        residuals = self.weights * (predicted - self.values)
        return residuals.reshape(len(residuals), -1)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """The derivatives of the residuals, from ``weights · axes · readout · map · initial``.

        They are taken at the unknowns `point`, and the `family` gives the maps. `axes` turns a
        state into the measured components. Coordinate 0, the trace, is left out.

        Returns
        -------
        shared : (P + R, K, M) array
            By the P parameters of the model and the R errors of readout, for K trajectories.
        local : (K, m, M) array
            Of each trajectory's M residuals, by the m free coordinates of its initial state.
        """
        initial = self._for_samples(point).initial
        maps = family.maps(point.parameters, self.samples.times)
        state_slopes = family.states_jacobian(point.parameters, self.samples.times, initial)
        if point.apparatus.size:
            readout = self.readout.matrix(point.apparatus)
            by_readout = np.einsum("rij,knj->rkni", self.readout.errors, np.inner(initial, maps))
            state_slopes = np.concatenate([state_slopes @ readout.T, by_readout])
            maps = readout @ maps
        if self.data.frame is not None:
            state_slopes = self.data.to_frame(state_slopes)
            maps = self.data.frame.axes @ maps

        shared = state_slopes[..., 1:] * self.weights
        local = np.einsum("nij,kni->kjni", self._free_columns(maps), self.weights, order="C")
        # Each trajectory's times and coordinates become one axis of M residuals.
        rows = self.values[0].size
        return shared.reshape(*shared.shape[:2], rows), local.reshape(*local.shape[:2], rows)

    def _free_columns(self, maps: Array) -> Array:
        """The part (N, d² − 1, m) of `maps` that takes the fitted coordinates to the measured."""
        _, free = self.preparation_widths.shape
        return maps[:, 1:, 1 : 1 + free]

    def normal_equations(self, family: Family, point: Point, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr. For many trajectories they come from the derivatives of the maps.

        r are the `residuals` (K·M,) at the unknowns `point`, and J is their Jacobian. All
        trajectories share the map ``axes · readout · map`` from an initial state to the measured
        components, so it is differentiated once, and J is never formed.
        """
        if not self._has_many:
            return super().normal_equations(family, point, residuals)
        maps = family.maps(point.parameters, self.samples.times)
        map_slopes = family.maps_jacobian(point.parameters, self.samples.times)
        if point.apparatus.size:
            readout = self.readout.matrix(point.apparatus)
            by_readout = self.readout.errors[:, None] @ maps
            map_slopes = np.concatenate([readout @ map_slopes, by_readout])
            maps = readout @ maps
        if self.data.frame is not None:
            map_slopes = self.data.frame.axes @ map_slopes
            maps = self.data.frame.axes @ maps

        # The times and the measured coordinates become one axis of M residuals.
        rows = self.values[0].size
        row_slopes = map_slopes[:, :, 1:].reshape(len(map_slopes), rows, -1)
        free_columns = np.concatenate(self._free_columns(maps))
        weights = self.weights.reshape(-1, rows)
        return from_maps(row_slopes, free_columns, point.initial, weights, residuals)

    def correlation(self, family: Family, point: Point) -> float:
        """The correlation of each weighted residual with the next in time, in the whole record.

        The residuals are those of the `family` at the unknowns `point`. A long record may have been
        condensed to fewer times, and the correlation is then estimated from those.
        """
        condensed = self.samples.times.size < self.times.size
        if condensed and self._combined_initial is None:
            # What condensing left out is white noise, which dilutes the correlation of the rest.
            residuals = self.residuals(family, point).reshape(self.values.shape)
            squares = np.vdot(residuals, residuals)
            kept_fraction = squares / (squares + self.unexplained or 1)
            with_gaps = np.where(self.weights > 0, residuals, np.nan)
            return float(kept_fraction * autocorrelation(with_gaps))
        predicted = self.predict(family.maps(point.parameters, self.times), point)
        return autocorrelation(relative_weights(self.data) * (self.data.coordinates - predicted))

    def like(self, data: Trajectories) -> Self:
        """Observations of other `data` on the same grid, made in the same way."""
        return type(self)(data, self.readout, self.pinned, self.time_weights)

    def until(self, time: float) -> Self:
        """The samples up to `time`; or all, if some trajectory would be left with none.

        At least the first ten times are kept. Each result is stored, by its number of times.
        """
        early = self.times <= time
        early[:10] = True  # fewer times than this fit any model
        every_trajectory_begun = self.data.measured[:, early].any(axis=(1, 2)).all()
        if early.all() or not every_trajectory_begun:
            return self
        length = early.sum()
        if length not in self._windows:
            early_data = self.data.select(times=early)
            self._windows[length] = type(self)(early_data, self.readout, self.pinned)
        return self._windows[length]

    @cached_property
    def statistical(self) -> "TrajectoryObservations":
        """The same observations without the `time_weights`."""
        if self.time_weights is None:
            return self
        return type(self)(self.data, self.readout, self.pinned)

    @property
    def emphasis(self) -> float:
        """The rms of the `time_weights`, or 1 without any."""
        return 1.0 if self.time_weights is None else float(np.sqrt(np.mean(self.time_weights**2)))
