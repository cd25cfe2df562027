"""Narrow lines in the noise, found by scanning their frequency.

Under a long train, a line acts only if it lies within about 1/T of a harmonic of the train. A
descent from any other frequency sees nothing, so random starts fail. To second order, though, a
line's effect has a closed form, the filter function, and that is cheap at every frequency at once.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from memkern._checks import Array
from memkern.ansatz.schedule import rotations
from memkern.data.runs import Runs
from memkern.data.sequence import NO_TURN, Steps, count_steps, total_angle, unrolled
from memkern.learn.runs.observations import RunObservations
from memkern.learn.trial import Trial
from memkern.quantum import to_bloch

_MOST_SAMPLES = 8_192  # in time; they set the highest frequency, and the longest usable sequence
_MOST_ENTRIES = 1_000_000  # runs times samples, which take about a second
_HARMONICS = 16  # the scan reaches this multiple of the frequency of the typical train
_PADDING = 4  # points in frequency across the narrowest feature, which is 2π/T wide
_WIDTHS = np.array([0.5, 4])  # of a line, in units of 1/T: unresolved, and resolved
_DEPTHS = np.geomspace(0.2, 5, 4)  # −ln of the coherence that the most affected runs keep


class Line(NamedTuple):
    """Noise B on σz with the correlation ``strength · exp(−width·|t|) cos(frequency·t)``."""

    frequency: float
    width: float
    strength: float


def _toggling_frame(steps: Steps, times: Array) -> Array:
    """The direction n(t) of σz in the frame that the pulses carry along, integrated over intervals.

    For N + 1 rising `times` the result is (3, N). A drive is cut into rotations of half a radian.

    `steps` is the sequence of waits and pulses. With R(t) the rotation that they have performed by
    the time t, n is the z row of R. It is integrated by the trapezoidal rule.
    """
    durations = []
    angles = []
    for duration, rotation in unrolled(steps):
        is_drive = duration and rotation != NO_TURN
        pieces = min(math.ceil(2 * math.hypot(*rotation)), _MOST_SAMPLES) if is_drive else 1
        durations += [duration / pieces] * pieces
        angles += [np.divide(rotation, pieces)] * pieces
    frames = [np.eye(3)]
    for rotation_matrix in rotations(np.array(angles))[:, 1:, 1:]:
        frames.append(rotation_matrix @ frames[-1])
    directions = np.array(frames)[:, 2]
    increments = (directions[:-1] + directions[1:]).T / 2 * durations
    edges = np.cumsum([0, *durations])
    return np.diff([np.interp(times, edges, np.cumsum([0, *part])) for part in increments])


class _Filters(NamedTuple):
    """The filter functions of some runs, in the time domain.

    Attributes
    ----------
    rows : (R,) array
        Which of the runs take part.
    autocorrelations : (R, N) array
        For each, ∫ n(t + τ)·n(t) dt times `step`, at the lags τ = 0, `step`, 2·`step` and so on.
        Only the part of n counts that is at right angles to the initial Bloch vector.
    """

    rows: Array
    autocorrelations: Array
    step: float


@lru_cache(maxsize=2)  # one fit scans the same runs several times
def _filters_of(runs: Runs) -> _Filters | None:
    """The filter functions of an even selection of the runs, or None if no run has a usable one.

    A filter function says how strongly noise on σz at each frequency dephases a run. It is kept as
    its Fourier transform: the autocorrelation of n(t), the direction of σz in the frame of the
    pulses. Only the part of n at right angles to the initial Bloch vector counts. A run is usable
    if it takes some time, and has few enough steps for the grid of times to resolve.
    """
    durations = runs.durations
    steps = np.array([count_steps(sequence) for sequence in runs.steps])
    usable = np.flatnonzero((steps <= _MOST_SAMPLES / 2) & (durations > 0))
    if not usable.size:
        return None
    window = durations[usable].max()
    # A train of N pulses is most sensitive at πN/T, and free evolution up to about π/T.
    angles = np.array([max(total_angle(runs.steps[row]), np.pi) for row in usable])
    highest = _HARMONICS * np.median(angles / durations[usable])
    # The grid has four samples to a cycle of the highest frequency.
    samples = int(np.clip(2 * highest * window / np.pi, 64, _MOST_SAMPLES))
    rows = usable[:: len(usable) * samples // _MOST_ENTRIES + 1]
    times = np.linspace(0, window, samples + 1)
    autocorrelations = np.empty((len(rows), samples), np.float32)
    for index, (row, start) in enumerate(zip(rows, to_bloch(runs.initial[rows]), strict=True)):
        directions = _toggling_frame(runs.steps[row], times)
        across = directions - np.outer(start, start @ directions)
        # The autocorrelation is the inverse transform of the power. Padding stops it wrapping
        # round.
        power = np.sum(np.abs(scipy.fft.rfft(across, 2 * samples)) ** 2, axis=0)
        autocorrelations[index] = scipy.fft.irfft(power)[:samples]
    return _Filters(rows, autocorrelations, window / samples)


def _exponents(filters: _Filters, width: float) -> tuple[Array, Array]:
    """Frequencies (F,), and the exponent χ (R, F) of a line of this `width` and of unit strength.

    The line multiplies the signal of each run by exp(−χ), with
    χ = 2 ∫∫ n(t)·n(s) exp(−width·|t − s|) cos(ω(t − s)) ds dt.

    A line is noise on σz with the correlation exp(−width·|t|) cos(ωt). n(t) is the direction of σz
    in the frame of the pulses, and `filters` holds its autocorrelation for each of R runs.
    """
    samples = filters.autocorrelations.shape[1]
    size = scipy.fft.next_fast_len(_PADDING * samples, real=True)
    damped = filters.autocorrelations * np.float32(
        np.exp(-width * filters.step * np.arange(samples))
    )
    # The upper half of the frequencies is left out, because the sampling distorts it.
    transforms = scipy.fft.rfft(damped, size)[:, : size // 4].real
    frequencies = 2 * np.pi * scipy.fft.rfftfreq(size, filters.step)[: size // 4]
    # The negative lags double the transform, but the lag zero counts only once.
    return frequencies, 2 * (2 * transforms - damped[:, :1]).clip(0)


def _explained(values: Array, shapes: Array, factors: Array) -> Array:
    """How much of Σ `values`² a regression on the two `shapes` (2, R) explains, (F,).

    There is one regression for each column of `factors` (R, F), which multiplies both shapes.

    For the design matrix A (R, 2) and the `values` y (R,), that is yᵀA (AᵀA)⁻¹ Aᵀy.
    """
    products = np.float32(shapes[:, None] * shapes).reshape(4, -1)
    gram = (products @ factors**2).T.reshape(-1, 2, 2).astype(float)
    gram += (1e-6 * gram[:, :1, :1] + np.finfo(float).tiny) * np.eye(2)  # against round-off
    overlaps = (np.float32(shapes * values) @ factors).T[..., None].astype(float)
    return (overlaps.mT @ np.linalg.solve(gram, overlaps)).ravel()


def lines_left_by(trial: Trial, count: int) -> list[Line]:
    """Up to `count` lines that would each improve the `trial`, a fit to runs. The best comes first.

    For each frequency, a few widths and strengths are tried. The fit has absorbed the average
    effect of a line, so the size and the decay of its signal are adjusted for each, by linear
    regression.

    A line is a narrow peak in the spectrum of the noise on σz. It multiplies the signal of each run
    by exp(−strength · χ), where χ follows from the run's filter function. The strengths are set by
    the depth, which is the largest such exponent among the runs with a sizeable signal.
    """
    observations = trial.observations
    assert isinstance(observations, RunObservations)
    runs = observations.ordered
    filters = _filters_of(runs)
    if filters is None:
        return []
    _, offsets = observations.contrasts_and_offsets(trial.point.apparatus)
    signal = (observations.means(trial.family, trial.point) - offsets)[filters.rows]
    values = (runs.values - offsets)[filters.rows]
    window = observations.times[-1]
    shapes = np.array([signal, signal * runs.durations[filters.rows] / window])
    visible = np.abs(signal) >= np.median(np.abs(signal))

    options = []  # for each width and depth: the frequencies, widths, strengths and fits
    for width in _WIDTHS / window:
        frequencies, exponents = _exponents(filters, width)
        largest = exponents[visible].max(axis=0) + np.finfo(np.float32).tiny
        for depth in _DEPTHS:
            strengths = np.float32(depth) / largest
            # The cap keeps the squares of the factors from underflowing in single precision.
            factors = np.exp(-np.minimum(exponents * strengths, 20))
            explained = _explained(values, shapes, factors)
            options.append(np.broadcast_arrays(frequencies, width, strengths, explained))
    # The table is (options, 4, frequencies). Along its middle axis, 0 to 2 describe the line, and 3
    # is the sum of squares that it explains. The best option at each frequency is kept.
    table = np.array(options)
    best = table[table[:, 3].argmax(axis=0), :, np.arange(len(frequencies))]
    peaks, _ = scipy.signal.find_peaks(best[:, 3], distance=_PADDING)
    strongest = peaks[np.argsort(-best[peaks, 3])][:count]
    return [Line(*best[peak, :3]) for peak in strongest]
