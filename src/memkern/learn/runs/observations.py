"""Runs as observations, with the errors of preparation, readout and pulse angle as unknowns."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import SystemFamily
from memkern.ansatz.settings import Settings, coordinates
from memkern.data.noise import noise_level
from memkern.data.runs import Runs
from memkern.data.sequence import shape
from memkern.learn.observations import Observations, Point
from memkern.learn.runs.likelihood import fisher_slopes, signed_deviance

# The apparatus, in order: the relative errors of the X and Y angles and of the Z angles, and the
# readout's loss of contrast and its offset. It reports (1 − loss) · mean + offset.
ANGLES, LOSS, OFFSET = slice(0, 2), 2, 3
# Pulses are calibrated to a few per cent. A readout may be far worse, and its wide prior lets it
# take up the loss of contrast that all preparations share.
_APPARATUS_WIDTHS = np.array([0.03, 0.03, 0.2, 0.1])
_PREPARATION_WIDTH = 0.02  # of a coordinate: a tilt of 1.6°
# With more initial states than this, each has too few runs to tell its error from the dynamics.
_MOST_PREPARATIONS = 24
_STEP = 1e-7  # of a central difference; a line's frequency acts over up to 1e4 radians
_FEWEST_EARLY = 30  # fewer values than this fit any model
_SINGLE_NOISE = 1e-3  # with this much noise, slopes in single precision do not slow a descent


def reported(settings: Settings, family: Family, point: Point) -> Array:
    """The means (M,) that the apparatus would report."""
    assert isinstance(family, SystemFamily) and family.controllable
    if (noise := family.dephasing(point.parameters[None])) and settings.trains:
        means = settings.closed_form(noise[0], point.initial)
    else:
        system = family.system(point.parameters)
        means = settings.means(system, point.initial, point.apparatus[ANGLES])
    return np.asarray((1 - point.apparatus[LOSS]) * means + point.apparatus[OFFSET])


def reported_slopes(
    settings: Settings, family: Family, point: Point, precision: type[np.floating] = np.float64
) -> tuple[Array, Array, Array]:
    """Those means, and their derivatives by model and apparatus (P + R, M) and by the start."""
    assert isinstance(family, SystemFamily) and family.controllable
    errors, contrast = point.apparatus[ANGLES], 1 - point.apparatus[LOSS]
    steps = _STEP * np.vstack([np.zeros(family.size), np.eye(family.size), -np.eye(family.size)])
    if (noises := family.dephasing(point.parameters + steps)) and settings.trains:
        means, *moved = (settings.closed_form(noise, point.initial) for noise in noises)
        model = np.subtract(*np.split(np.array(moved), 2)) / (2 * _STEP)
        units = np.repeat(np.eye(4)[1:, None], len(point.initial), axis=1)
        start = np.array([settings.closed_form(noises[0], unit) for unit in units])
        angles = np.zeros((len(errors), len(means)))
    else:
        system, tangents = family.system(point.parameters), family.tangents(point.parameters)
        means = settings.means(system, point.initial, errors)
        model, angles, start = settings.slopes(system, tangents, point.initial, errors, precision)
    shared = np.vstack([contrast * model, contrast * angles, -means, np.ones_like(means)])
    return contrast * means + point.apparatus[OFFSET], shared, contrast * start


def _pooled(runs: Runs) -> Runs:
    """The runs with the counts of equal settings added up, which is the same likelihood."""
    if runs.counts is None:
        return runs
    counted = ~np.isnan(runs.counts[:, 0])
    keys = zip(runs.steps, runs.preparations()[1].tolist(), runs.basis, strict=True)
    first: dict[object, int] = {}
    heads = [first.setdefault(key if counted[i] else i, i) for i, key in enumerate(keys)]
    kept, which = np.unique(heads, return_inverse=True)
    if len(kept) == len(runs):
        return runs
    pooled = runs.select(kept)
    return pooled.with_counts(np.column_stack([np.bincount(which, one) for one in runs.counts.T]))


class RunObservations(Observations):
    """Runs with pulses. Values have Gaussian residuals, and counts their signed deviance.

    Attributes
    ----------
    runs : Runs
        The data, with the counts of equal settings pooled.
    intended : (K, 4) array
        The coordinates of the distinct initial states.
    """

    def __init__(self, runs: Runs) -> None:
        self.runs = runs = _pooled(runs)
        assert runs.values is not None
        bloch, self._starts = runs.preparations()
        self.dimension, self.intended = 2, coordinates(bloch)
        self.error = None if runs.sigma is None else _typical(runs.sigma) / np.sqrt(2)
        self.apparatus_widths = _APPARATUS_WIDTHS
        self.fits_preparations = len(bloch) <= _MOST_PREPARATIONS
        # States that are taken as exact form one group, with no unknowns.
        self.preparations = self.intended if self.fits_preparations else self.intended[:1]
        free = 3 if self.fits_preparations else 0
        self.preparation_widths = np.full((len(self.preparations), free), _PREPARATION_WIDTH)
        self._durations, self._axes = runs.durations, runs.axes
        shapes = zip(map(shape, runs.steps), self._starts.tolist(), runs.basis, strict=True)
        numbers: dict[object, int] = {}
        self._sweeps = np.array([numbers.setdefault(key, len(numbers)) for key in shapes])
        self._for_bands = self._smooth = False
        self._keep(np.arange(len(runs)))

    def _keep(self, rows: Array) -> None:
        """Observe these rows, in an order that puts the neighbours of a sweep side by side."""
        runs, groups = self.runs, self._starts * self.fits_preparations
        self._rows = rows = rows[
            np.lexsort((self._durations[rows], self._sweeps[rows], groups[rows]))
        ]
        self.count, self.times = len(rows), np.unique(self._durations[rows])
        # An angle that is off by a twentieth of the noise changes no fit.
        tolerance = min((self.error or 0.0) / 20, 1e-3)
        sequences = [runs.steps[row] for row in rows]
        self.settings = Settings(sequences, self._starts[rows], self._axes[rows], tolerance)
        self._groups = groups[rows]
        self._places = np.arange(len(rows)) - np.searchsorted(self._groups, self._groups)
        self._early: dict[int, Self] = {}

    @cached_property
    def noise(self) -> float:
        """The size of a residual that noise explains, from the stated errors or from neighbours."""
        if self.error is not None:
            return self.error
        assert self.runs.values is not None
        # One long curve with the sweeps far apart would mix them, so each is a row of its own.
        levels = []
        for sweep in np.unique(self._sweeps):
            rows = self._rows[self._sweeps[self._rows] == sweep]
            levels += [noise_level(self._durations[rows], self.runs.values[rows])] * len(rows)
        return float(np.median(levels) / np.sqrt(2))

    def _padded(self, values: Array) -> Array:
        """Values (..., count) as (..., K, M), with a row for each preparation."""
        padded = np.zeros((*values.shape[:-1], len(self.preparations), self._places.max() + 1))
        padded[..., self._groups, self._places] = values
        return padded

    def _full(self, point: Point) -> Point:
        if self.fits_preparations:
            return point
        return Point(point.parameters, point.apparatus, self.intended)

    def _weighed(self, means: Array) -> tuple[Array, Array]:
        """The residuals of the predicted `means`, and their slopes."""
        runs, rows = self.runs, self._rows
        assert runs.values is not None
        slopes = np.ones(len(rows)) if runs.sigma is None else 1 / runs.sigma[rows]
        if self._smooth and self.error:
            slopes = np.minimum(slopes, 1 / self.error)
        residuals = slopes * (means - runs.values[rows])
        if runs.counts is not None and not self._smooth:
            counted = ~np.isnan(runs.counts[rows, 0])
            counts = runs.counts[rows[counted]]
            residuals[counted], slopes[counted] = signed_deviance(means[counted], counts)
            if self._for_bands:
                # For few shots, the slope of a deviance understates what a count tells.
                slopes[counted] = fisher_slopes(means[counted], counts.sum(axis=1))
        scale = self.error or 1 / np.sqrt(2)
        return scale * residuals, scale * slopes

    def residuals(self, family: Family, point: Point) -> Array:
        return self._padded(self._weighed(reported(self.settings, family, self._full(point)))[0])

    def means(self, family: Family, point: Point) -> Array:
        """The predictions, in the order of `runs`."""
        return reported(self.settings, family, self._full(point))[np.argsort(self._rows)]

    def pearson(self, family: Family, point: Point) -> float:
        """Pearson's χ². Unlike the deviance, it averages one a value even for single shots."""
        runs, means = self.runs, self.means(family, point)
        assert runs.values is not None and runs.sigma is not None
        weights = 1 / runs.sigma
        if runs.counts is not None:
            shots = runs.counts.sum(axis=1)
            weights = np.where(np.isnan(shots), weights, fisher_slopes(means, shots))
        return float(np.sum((weights * (runs.values - means)) ** 2))

    def slopes(self, family: Family, point: Point) -> tuple[Array, Array]:
        rough = not self._for_bands and (self.error or 0) > _SINGLE_NOISE
        means, shared, local = reported_slopes(
            self.settings, family, self._full(point), np.float32 if rough else np.float64
        )
        weights, free = self._weighed(means)[1], self.preparation_widths.shape[1]
        return self._padded(shared * weights), self._padded(local[:free] * weights).swapaxes(0, 1)

    def iteration_work(self, rows: int, parameters: int) -> float:
        return 4 * super().iteration_work(rows, parameters)

    def until(self, time: float) -> Self:
        durations = self._durations[self._rows]
        time = max(time, np.sort(durations)[:_FEWEST_EARLY][-1])
        rows = self._rows[durations <= time]
        if len(rows) == self.count:
            return self
        if len(rows) not in self._early:
            part = self._early[len(rows)] = copy.copy(self)
            vars(part).pop("statistical", None)
            part._keep(rows)
            # A rough descent is quicker without the steep walls that counts put up near ±1.
            part._smooth = True
        return self._early[len(rows)]

    @cached_property
    def statistical(self) -> "RunObservations":
        if self._for_bands:
            return self
        twin = copy.copy(self)
        twin._for_bands, twin._early = True, {}
        return twin


def _typical(errors: Array) -> float:
    """The rms of the errors, without the huge ones by which a user switches a value off."""
    return float(np.sqrt(np.mean(errors[errors < 100 * np.median(errors)] ** 2)))
