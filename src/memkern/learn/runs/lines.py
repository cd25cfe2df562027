"""Narrow lines in the noise, found by scanning their frequency.

Under a long train, a line acts only if it lies within about 1/T of a harmonic of the train. A
descent from any other frequency sees nothing, so random starts fail. To second order, though, a
line's effect has a closed form, the filter function, and that is cheap at every frequency at once.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz.schedule import rotations
from memkern.data.runs import Runs
from memkern.data.sequence import NO_TURN, Steps, count_steps, unrolled
from memkern.learn.runs.observations import RunObservations
from memkern.learn.trial import Trial
from memkern.quantum import to_bloch

_MOST_STEPS = 4_000  # of a sequence that takes part
_MOST_RUNS = 1_000  # the scan keeps an even selection of this many
_MOST_SAMPLES = 8_192  # of the toggling frame; they set the highest frequency
_MOST_ENTRIES = 2_000_000  # of runs times samples, which take about a second
# The scan reaches these multiples of the frequency of the typical train, and of the densest.
_HARMONICS = np.array([16, 2])
_PADDING = 4  # points in frequency across the narrowest feature, 2π/T
_DRIVE_PIECE = 0.4  # radians; a drive is cut into turns this small
_WIDTHS = (0.3, 1.5, 6.0)  # of a line, in units of 1/T: unresolved, just resolved, and broad
_DEPTHS = (0.15, 0.4, 1.0, 2.5, 6.0)  # −ln of the coherence that the most affected runs keep


class Line(NamedTuple):
    """Noise on σz with the correlation ``strength · exp(−width·|t|) cos(frequency·t)``.

    `gain` is the fall in χ² that it promises.
    """

    frequency: float
    width: float
    strength: float
    gain: float


def _toggling(steps: Steps, detuning: float) -> tuple[Array, Array]:
    """The times at which σz changes direction in the frame of the pulses, and its integral."""
    lengths, angles = [], []
    for length, turn in unrolled(steps):
        pieces = 1 if turn == NO_TURN or not length else math.ceil(math.hypot(*turn) / _DRIVE_PIECE)
        pieces = min(pieces, _MOST_SAMPLES)
        lengths += [length / pieces] * pieces
        angles += [np.add(turn, (0, 0, detuning * length)) / pieces] * pieces
    frame, directions = np.eye(3), []
    for rotation in rotations(np.reshape(angles, (-1, 3)))[:, 1:, 1:]:
        before, frame = frame[2], rotation @ frame
        directions.append((before + frame[2]) / 2)
    steps_taken = np.reshape(directions, (-1, 3)) * np.reshape(lengths, (-1, 1))
    return np.cumsum([0, *lengths]), np.cumsum(np.vstack([np.zeros(3), steps_taken]), axis=0)


class Scan:
    """The filter functions of some runs, on a grid of frequencies.

    Parameters
    ----------
    detuning : float
        The qubit's own angular frequency about z.
    """

    def __init__(self, runs: Runs, detuning: float) -> None:
        durations, counts = runs.durations, np.array([count_steps(one) for one in runs.steps])
        usable = np.flatnonzero((counts <= _MOST_STEPS) & (durations > 0))
        self.rows = usable
        if not usable.size:
            return
        self._window = window = durations[usable].max()
        # A third to a half of the steps of a train are pulses, and two pulses make a period.
        fundamentals = np.percentile(counts[usable] / durations[usable], [50, 95]) * np.pi / 3
        highest = np.max(_HARMONICS * fundamentals)
        samples = int(np.clip(2 * highest * window / np.pi, 64, _MOST_SAMPLES))
        most = min(_MOST_RUNS, _MOST_ENTRIES // samples)
        self.rows = usable[np.unique(np.linspace(0, len(usable) - 1, most).round().astype(int))]
        self._durations = durations[self.rows]
        self._step = window / samples
        edges, frames = self._step * np.arange(samples + 1), {}
        size = scipy.fft.next_fast_len(_PADDING * samples, real=True)
        lags = np.empty((len(self.rows), samples), np.float32)
        for i, (row, start) in enumerate(
            zip(self.rows, to_bloch(runs.initial[self.rows]), strict=True)
        ):
            if (steps := runs.steps[row]) not in frames:
                times, integral = _toggling(steps, detuning)
                frames = {steps: np.diff([np.interp(edges, times, one) for one in integral.T])}
            # Noise along the Bloch vector does not turn it.
            across = frames[steps] - np.outer(start, start @ frames[steps])
            power = np.sum(np.abs(scipy.fft.rfft(across, 2 * samples)) ** 2, axis=0)
            lags[i] = scipy.fft.irfft(power)[:samples]
        self._autocorrelations, self._size = lags, size
        self.frequencies = 2 * np.pi * scipy.fft.rfftfreq(size, self._step)[: size // 4]

    def _filters(self, width: float) -> Array:
        """(runs, frequencies): a line of unit strength multiplies the signal by exp(−this)."""
        lags = self._step * np.arange(self._autocorrelations.shape[1])
        damped = self._autocorrelations * np.exp(-width * lags).astype(np.float32)
        spectra = scipy.fft.rfft(damped, self._size)[:, : len(self.frequencies)].real
        return np.asarray(2 * (2 * spectra - damped[:, :1]).clip(0))

    def lines(self, runs: Runs, means: Array, count: int) -> list[Line]:
        """Up to `count` lines that would each improve the predicted `means` (M,), best first."""
        if not self.rows.size:
            return []
        rows = self.rows
        assert runs.values is not None
        weights = np.ones(len(rows)) if runs.sigma is None else 1 / runs.sigma[rows]
        weights = np.minimum(weights, 2 * np.median(weights))  # a unanimous count is not that sure
        values, signal = weights * runs.values[rows], weights * means[rows]
        # The means have absorbed the line's average effect, so their size and decay are refitted.
        shapes = np.array([signal, signal * self._durations / self._window])
        products = (shapes[:, None] * shapes).reshape(4, -1).astype(np.float32)
        overlaps = (shapes * values).astype(np.float32)
        visible = np.abs(means[rows]) >= np.median(np.abs(means[rows]))

        def explained(factors: Array) -> Array:
            gram = (products @ factors**2).T.reshape(-1, 2, 2).astype(float)
            gram += (1e-6 * gram[:, :1, :1] + 1e-30) * np.eye(2)
            right = (overlaps @ factors).T[..., None].astype(float)
            return np.asarray((right.mT @ np.linalg.solve(gram, right)).ravel())

        plain = explained(np.ones((len(rows), 1), np.float32))
        found = []
        for width in np.array(_WIDTHS) / self._window:
            filters = self._filters(width)
            largest = filters[visible].max(axis=0) + np.float32(1e-30)
            for depth in _DEPTHS:
                gains = explained(np.exp(-np.minimum(filters * (depth / largest), 20))) - plain
                found.append([self.frequencies, 0 * gains + width, depth / largest, gains])
        table = np.array(found)
        best = table[table[:, 3].argmax(axis=0), :, np.arange(len(self.frequencies))]
        gains = np.pad(best[:, 3], _PADDING // 2, constant_values=-np.inf)
        around = np.lib.stride_tricks.sliding_window_view(gains, _PADDING + 1).max(axis=1)
        peaks = best[(best[:, 3] >= around) & (best[:, 3] > 0) & (best[:, 0] > best[:, 1])]
        return [Line(*peak) for peak in peaks[np.argsort(-peaks[:, 3])][:count].tolist()]


# One fit scans the same runs several times, and the qubit's frequency hardly changes in between.
_SCANS: WeakKeyDictionary[Runs, Scan] = WeakKeyDictionary()


def lines_left_by(trial: Trial, count: int) -> list[Line]:
    """Up to `count` lines that would each improve a fit to runs, the best first."""
    seen = trial.observations
    assert isinstance(seen, RunObservations)
    if seen.runs not in _SCANS:
        generator = trial.model.real_generator
        _SCANS[seen.runs] = Scan(seen.runs, (generator[2, 1] - generator[1, 2]) / 2)
    return _SCANS[seen.runs].lines(seen.runs, seen.means(trial.family, trial.point), count)
