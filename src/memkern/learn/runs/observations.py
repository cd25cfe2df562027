"""Runs as observations, with the errors of preparation, readout and pulse angle as unknowns."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import SystemFamily
from memkern.ansatz.settings import Settings, coordinates
from memkern.ansatz.spectrum.family import finite_differences
from memkern.data.noise import USUAL_NOISE, noise_level
from memkern.data.runs import Runs
from memkern.data.sequence import shape
from memkern.learn.observations import Observations, Point, rms_error
from memkern.learn.runs.fringe import first_readout
from memkern.learn.runs.likelihood import fisher_slopes, signed_deviance
from memkern.learn.runs.readout import ANGLES, LOSS, Calibration, with_phases

_PREPARATION_WIDTH = 0.02  # of a coordinate: a tilt of 1.6°
# With more initial states than this, each has too few runs to tell its error from the dynamics.
_MOST_PREPARATIONS = 24
_FEWEST_EARLY = 30  # fewer values than this fit any model
_FEWEST_REPEATS = 6  # so many give the noise to a third, and need no smooth curve for it
_SINGLE_NOISE = 1e-3  # with this much noise, slopes in single precision do not slow a descent


def _numbered(*columns: Iterable[object]) -> Array:
    """A number for each row of the `columns`, counted from zero. Equal rows get the same."""
    numbers: dict[object, int] = {}
    rows = zip(*columns, strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows])


def setting_numbers(runs: Runs) -> Array:
    """A number for each run, (M,), which its repeats share."""
    return _numbered(runs.steps, runs.preparations()[1], runs.basis, runs.curves)


def _pooled(runs: Runs) -> Runs:
    """The runs with the counts of equal settings added up, which is the same likelihood.

    A setting is a preparation, a sequence and a measured axis, within one recorded curve.
    """
    if runs.counts is None:
        return runs
    # A run that has a value and no counts stays by itself.
    uncounted = np.isnan(runs.counts[:, 0]) * np.arange(1, len(runs) + 1)
    numbers = _numbered(setting_numbers(runs), uncounted)
    _, first_rows = np.unique(numbers, return_index=True)
    if len(first_rows) == len(runs):
        return runs
    totals = [np.bincount(numbers, outcome) for outcome in runs.counts.T]
    return runs.select(first_rows).with_counts(np.column_stack(totals))


def _noise_of_values(runs: Runs, sweeps: Array) -> float | None:
    """The noise on values that have no errors, from repeats or else from neighbours in a sweep.

    `sweeps` (M,) numbers the sweep of each run. Within one, the runs must be in order of duration.
    The result is None if there are too few repeats, and the sweeps are too short.

    A sweep is a set of runs that differ only in their times. Repeats give the pooled standard
    deviation about their means. Otherwise the result is the median of the sweeps' noise.
    """
    assert runs.values is not None
    settings = setting_numbers(runs)
    repeats = len(runs) - (settings.max() + 1)
    if repeats >= _FEWEST_REPEATS:
        means = np.bincount(settings, runs.values) / np.bincount(settings)
        scatter = np.sqrt(np.sum((runs.values - means[settings]) ** 2) / repeats)
        if scatter:  # copies of one value are no repeats
            return float(scatter)
    durations = runs.durations
    levels = np.empty(len(runs))
    for sweep in np.unique(sweeps):
        rows = sweeps == sweep
        levels[rows] = noise_level(durations[rows], runs.values[rows])
    levels = levels[levels != USUAL_NOISE]  # which is the answer for a sweep that is too short
    return float(np.median(levels)) if len(levels) >= 2 * _FEWEST_REPEATS else None


class RunObservations(Observations):
    """Runs with pulses. Values have Gaussian residuals, and counts their signed deviance.

    Attributes
    ----------
    runs : Runs
        The data, with the counts of equal settings pooled.
    ordered : Runs
        Those of them that are observed, with the neighbours of a sweep side by side.
    intended : (K, 4) array
        The coordinates of the distinct initial states.
    calibration : Calibration
        The meaning of the unknowns of the apparatus.
    noise : float
        The size of a residual that noise explains: from the stated errors, or else estimated.
    noise_is_known : bool
        False if it could not be estimated, so that `noise` is only a usual value.
    """

    def __init__(self, runs: Runs) -> None:
        """Sort and weight the `runs`, and set the priors on their preparations and readout.

        A curve is a set of runs that were recorded together and share their readout. A sweep is a
        set of runs that differ only in their times. The noise level comes from the stated errors,
        or else from repeats or from neighbours in a sweep.
        """
        self.runs = runs = _pooled(runs)
        self.dimension = 2
        bloch_vectors, self._starts = runs.preparations()  # and each run's index among them
        self.intended = coordinates(bloch_vectors)
        curves = tuple(filter(None, dict.fromkeys(runs.curves)))
        # The readout of a curve takes up the errors of its preparation. States that are taken as
        # exact form one group, with no unknowns.
        self.fits_preparations = len(bloch_vectors) <= _MOST_PREPARATIONS and not curves
        self.preparations = self.intended if self.fits_preparations else self.intended[:1]
        free = 3 if self.fits_preparations else 0
        self.preparation_widths = np.full((len(self.preparations), free), _PREPARATION_WIDTH)

        self._sweeps = _numbered(map(shape, runs.steps), self._starts, runs.basis, runs.curves)
        order = np.lexsort((runs.durations, self._sweeps, self._starts))
        centres = []  # the first estimate of each curve's polarity, offset and phase
        # The noise on each value. Raw signals have scales of their own, and so are weighted by it.
        sigma = np.ones(len(runs)) if runs.sigma is None else runs.sigma
        for curve in curves:
            rows = order[[runs.curves[row] == curve for row in order]]
            centres.append(first_readout(runs.select(rows), curve))
            if runs.sigma is None and any(other.raw_zero is not None for other in curves):
                sigma[rows] = _noise_of_values(runs.select(rows), self._sweeps[rows]) or USUAL_NOISE
        self.calibration = Calibration.of(curves, np.reshape(centres, (-1, 3)))

        # A coordinate is an expectation value over √2.
        self._weights = rms_error(sigma) / sigma / np.sqrt(2)
        if runs.sigma is None:
            self.error = None
            scaled = runs.select(order)
            scaled.values = scaled.values * self._weights[order]
            noise = _noise_of_values(scaled, self._sweeps[order])
        else:
            self.error = noise = rms_error(sigma) / np.sqrt(2)
        self.noise_is_known = noise is not None
        self.noise = USUAL_NOISE if noise is None else noise
        # This is set in the copy from which scores and confidence bands are computed.
        self._is_statistical = False
        # This is set in the copies for rough descents, which treat counts as Gaussian values.
        self._gaussian_only = False
        self._observe(order)

    def _observe(self, rows: Array) -> None:
        """Observe these `rows` of the runs. They must be sorted by initial state and by sweep.

        A sweep is a set of runs that differ only in their times. This also builds the indices that
        place each run among the residuals, and that link it to its prepared state and to its curve,
        the set of runs whose readout it shares. A setting is what a model needs to predict a run:
        its initial state, its sequence and the measured axis.
        """
        self._rows = rows
        self.ordered = self.runs.select(rows)
        self.count = len(rows)
        self._durations = self.ordered.durations
        self.times = np.unique(self._durations)
        # Drives count as equal if their rotation angles differ by a twentieth of the noise.
        tolerance = min(self.noise / 20, _SINGLE_NOISE)
        self.settings, self._start_states = Settings.of_runs(
            self.ordered, self.runs.time_unit, tolerance
        )
        # Each run's residual has a row, its group, and a place in that row. There is a group for
        # each distinct prepared state (`_starts` numbers them), or one if those are not fitted.
        self._groups = self._starts[rows] * self.fits_preparations
        self._places = np.arange(len(rows)) - np.searchsorted(self._groups, self._groups)
        # The settings number their starts more finely: a state counts once for each curve it is in.
        self._group_of_start = self._groups[np.unique(self.settings.starts, return_index=True)[1]]
        self._curve_of_start = self.calibration.index(self.settings.curves)
        self._curve_of_row = self._curve_of_start[self.settings.starts]
        self._early: dict[int, Self] = {}  # a cache of the parts that hold only the shortest runs

    def _copy(self) -> Self:
        """A shallow copy, without what was derived from this object and cached.

        The caches are the copy for scores and bands, and the copies that hold only the shorter
        runs.
        """
        twin = copy.copy(self)
        vars(twin).pop("statistical", None)
        twin._early = {}
        return twin

    def part(self, mask: Array) -> Self:
        """The observed runs that `mask` picks from :attr:`ordered`, with the same unknowns.

        `mask` has one entry for each run that is observed now. The result is a new object.
        """
        part = self._copy()
        part._observe(self._rows[mask])
        return part

    def with_calibration(self, calibration: Calibration) -> Self:
        """The same runs, with other priors on the readout of their curves."""
        twin = self._copy()
        twin.calibration = calibration
        return twin

    @property
    def apparatus_widths(self) -> Array:  # type: ignore[override]  # the calibration holds them
        return self.calibration.widths

    @property
    def least_apparatus(self) -> Array:  # type: ignore[override]
        """The loss of contrast cannot be negative."""
        return np.where(np.arange(len(self.apparatus_widths)) == LOSS, 0.0, -np.inf)

    def _padded(self, values: Array) -> Array:
        """Values (..., count) as (..., K, M), with a row for each preparation.

        Each run goes to its place in the row of its prepared state, and the rest is zero. The last
        column is left free for the penalty on a state outside the Bloch sphere.
        """
        padded = np.zeros((*values.shape[:-1], len(self.preparations), self._places.max() + 2))
        padded[..., self._groups, self._places] = values
        return padded

    def _initial(self, point: Point) -> Array:
        """The coordinates of the states from which the settings start, with their errors.

        They are the fitted states of the `point`, if preparations are fitted. Otherwise they are
        the intended states, each rotated about z by the fitted phase of the curve that it belongs
        to.
        """
        if self.fits_preparations:
            return point.initial[self._group_of_start]
        phases = self.calibration.readouts(point.apparatus).phases
        return with_phases(self._start_states, phases[self._curve_of_start])

    def contrasts_and_offsets(self, apparatus: Array) -> Array:
        """The contrast and the offset of the readout of each run, (2, count)."""
        return np.array(self.calibration.readouts(apparatus)[:2])[:, self._curve_of_row]

    def _ideal_means(
        self, family: Family, parameters: Array, initial: Array, errors: Array
    ) -> Array:
        """The expectation values (count,) before the readout. `errors` are those of the angles."""
        if isinstance(family, SystemFamily):
            return self.settings.means(family.system(parameters), initial, errors)
        return self.settings.of_model(family.model(parameters)._rough(), initial, errors)

    def means(self, family: Family, point: Point) -> Array:
        """The values (count,) that the apparatus would report, in the order of :attr:`ordered`.

        Each is ``contrast · ideal mean + offset``, for the model of the `family` at the unknowns
        `point`. Those include the errors of the preparations and of the pulses' angles.
        """
        errors = point.apparatus[ANGLES]
        ideal = self._ideal_means(family, point.parameters, self._initial(point), errors)
        contrasts, offsets = self.contrasts_and_offsets(point.apparatus)
        return contrasts * ideal + offsets

    def _weighted(self, means: Array) -> tuple[Array, Array]:
        """The residuals (count,) of the predicted `means`, and their derivatives by those means.

        A run with a value has the residual ``weight · (mean − value)``. A run with counts has the
        signed root of its binomial deviance, times the noise level so that both kinds have one
        scale.

        Two flags change that. For a rough descent (`_gaussian_only`), counts are treated as values.
        For scores and bands (`_is_statistical`), the derivative for counts is the root of their
        Fisher information.
        """
        runs = self.ordered
        slopes = self._weights[self._rows]
        if self._gaussian_only:
            # A typical weight is 1/√2. Counts near ±1 have tiny errors and so huge weights, which
            # are capped so that a few such runs cannot dominate a rough descent.
            slopes = np.minimum(slopes, 1)
        residuals = slopes * (means - runs.values)
        if runs.counts is not None and not self._gaussian_only:
            counted = ~np.isnan(runs.counts[:, 0])
            counts = runs.counts[counted]
            deviances, deviance_slopes = signed_deviance(means[counted], counts)
            if self._is_statistical:
                # For few shots, the slope of a deviance understates what a count tells.
                deviance_slopes = fisher_slopes(means[counted], counts.sum(axis=1))
            residuals[counted] = self.noise * deviances
            slopes[counted] = self.noise * deviance_slopes
        return residuals, slopes

    def _outside_sphere(self, point: Point) -> tuple[Array, Array]:
        """A penalty (K,) on prepared states outside the Bloch sphere, and its derivatives (3, K).

        It is proportional to the excess of squared length, and outweighs all the runs 32 times, so
        no misfit can hide there. Like the priors, it is no part of the scores and the bands.
        """
        vectors = point.initial[:, 1:]
        excess = np.vecdot(vectors, vectors) - 0.5  # a pure state has the squared length 1/2
        weights = np.where(excess > 0, 0 if self._is_statistical else 4 * np.sqrt(self.count), 0)
        return weights * excess, 2 * weights * vectors.T

    def residuals(self, family: Family, point: Point) -> Array:
        """The weighted residuals (K, M) of the `family`'s model at the unknowns `point`.

        Each row holds the runs of one prepared state, padded with zeros. Its last entry is the
        penalty on that state if it lies outside the Bloch sphere.
        """
        residuals, _ = self._weighted(self.means(family, point))
        padded = self._padded(residuals)
        padded[:, -1], _ = self._outside_sphere(point)
        return padded

    def pearson(self, family: Family, point: Point) -> float:
        """Pearson's χ². Unlike the deviance, it averages one a value even for single shots.

        It is ``Σ ((prediction − value) / σ)²`` for the `family`'s model at the unknowns `point`.
        For counts, σ is the standard error that the prediction implies.
        """
        means = self.means(family, point)
        _, slopes = self.statistical._weighted(means)
        return float(np.sum((slopes * (means - self.ordered.values) / self.noise) ** 2))

    def _ideal_slopes(self, family: Family, point: Point, initial: Array) -> list[Array]:
        """The derivatives of the S means before the readout, at the unknowns `point`.

        They are by the P parameters of the `family`, by the two errors of the pulses' angles, and
        by the X, Y and Z of the `initial` states: (P, S), (2, S) and (3, S). A linear system is
        differentiated exactly, and any other model by finite differences.
        """
        errors = point.apparatus[ANGLES]
        if isinstance(family, SystemFamily):
            precision = (
                np.float64 if self._is_statistical or self.noise < _SINGLE_NOISE else np.float32
            )
            system = family.system(point.parameters)
            tangents = family.tangents(point.parameters)
            return list(self.settings.slopes(system, tangents, initial, errors, precision))
        splits = np.cumsum([family.size, len(errors)])

        def means_at(unknowns: Array) -> Array:
            """The means for the parameters, errors of angle and shift of the states, in a row."""
            parameters, angle_errors, shift = np.split(unknowns, splits)
            return self._ideal_means(
                family, parameters, initial + np.append(0, shift), angle_errors
            )

        unknowns = np.concatenate([point.parameters, errors, np.zeros(3)])
        return np.split(finite_differences(means_at, unknowns), splits)

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        """The derivatives of the residuals, by the chain rule on ``contrast · ideal + offset``.

        `ideal` is the mean before the readout, for the `family`'s model at the unknowns `point`.

        Returns
        -------
        shared : (P + R, K, M) array
            By the P parameters of the model and the R errors of the apparatus. The runs are in one
            row for each of the K prepared states.
        local : (K, m, M) array
            Of each row, by the m free coordinates of its own prepared state.
        """
        initial = self._initial(point)
        ideal = self._ideal_means(family, point.parameters, initial, point.apparatus[ANGLES])
        by_parameters, by_angles, by_initial = self._ideal_slopes(family, point, initial)
        _, x, y, _ = initial[self.settings.starts].T
        # A phase φ rotates the initial state about z, so that d(x, y)/dφ = (−y, x).
        by_phase = x * by_initial[1] - y * by_initial[0]

        contrasts, offsets = self.contrasts_and_offsets(point.apparatus)
        readout_slopes = finite_differences(
            lambda apparatus: np.array(self.calibration.readouts(apparatus)), point.apparatus
        )
        of_contrast, of_offset, of_phase = readout_slopes[..., self._curve_of_row].swapaxes(0, 1)
        by_apparatus = of_contrast * ideal + of_offset + of_phase * contrasts * by_phase
        by_apparatus[ANGLES] = contrasts * by_angles

        _, weights = self._weighted(contrasts * ideal + offsets)
        shared = np.vstack([contrasts * by_parameters, by_apparatus]) * weights
        local = by_initial[: self.preparation_widths.shape[1]] * contrasts * weights
        by_preparation = self._padded(local)
        if self.fits_preparations:
            _, by_preparation[..., -1] = self._outside_sphere(point)
        return self._padded(shared), by_preparation.swapaxes(0, 1)

    def iteration_work(self, rows: int, parameters: int) -> float:
        return self.settings.work(rows, parameters)

    def until(self, time: float) -> Self:
        """The runs that last at most `time`, for a rough descent; or all, if none is longer.

        At least the `_FEWEST_EARLY` shortest are kept. Each result is stored, by its number of
        runs.
        """
        early = self._durations <= max(time, np.sort(self._durations)[:_FEWEST_EARLY][-1])
        count = int(early.sum())
        if count == self.count:
            return self
        if count not in self._early:
            self._early[count] = self.part(early)
            # A rough descent is quicker without the steep walls that counts put up near ±1.
            self._early[count]._gaussian_only = True
        return self._early[count]

    @cached_property
    def statistical(self) -> "RunObservations":
        """The copy of these observations from which scores and confidence bands are computed.

        It has no penalty on states outside the Bloch sphere, and its derivatives for counts come
        from their Fisher information.
        """
        if self._is_statistical:
            return self
        twin = self._copy()
        twin._is_statistical = True
        return twin
