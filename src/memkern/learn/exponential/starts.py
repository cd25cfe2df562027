"""Starting points for the modes: Hankel estimates, and a fit with one mode more or one fewer."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from memkern._checks import Array
from memkern.learn.exponential.modes import FASTEST_DECAY, ModalFit, Modes, fit_outputs
from memkern.learn.exponential.signals import Signals
from memkern.learn.thresholds import EXACT

_MOST_HANKEL_ROWS = 700  # more would only sharpen what is no more than a start
_MOST_FOURIER_ENTRIES = 1_000_000  # 16 MB; past that, the highest frequencies are not scanned


def no_modes(signals: Signals) -> Modes:
    """An empty set of modes, of the shape that `signals` need.

    A mode is one damped exponential of the fit. The signals are the measured series, with C outputs
    (components) and r independent responses, so the inputs are (r, 0) and the outputs (C, 0).
    """
    outputs = len(signals.values)
    return Modes(
        poles=np.zeros(0, complex),
        real=np.zeros(0, bool),
        inputs=np.zeros((signals.rank, 0)),
        outputs=np.zeros((outputs, 0)),
        offset=np.zeros(outputs),
    )


def _leading_singular_vectors(matrix: Array, count: int) -> Array:
    """The first `count` left singular vectors, by a randomised range finder (Halko et al., 2011).

    Ten spare vectors and one power iteration make the result all but independent of the draw.

    For a `matrix` (m, n) the result is (m, count). The seed is fixed, so it is reproducible.
    """
    probe = np.random.default_rng(0).standard_normal((matrix.shape[1], count + 10))
    columns = np.linalg.qr(matrix @ probe).Q
    rows = np.linalg.qr(matrix.conj().T @ columns).Q
    return np.linalg.svd(matrix @ rows, full_matrices=False).U[:, :count]


class Hankel:
    """The Ho–Kalman realisation of the signals, for any number of modes.

    Even samples y_n of M modes fill a block-Hankel matrix ``H[i, n] = y_{i + n}`` of rank M. Its
    leading left singular vectors U obey ``U[i + 1] = U[i] S``, and the eigenvalues of the shift S
    are exp(pole · step).

    Parameters
    ----------
    guide : ModalFit
        Any fit to the signals, even one with no modes. Only its residuals are interpolated onto an
        even grid, so the better the guide, the smaller the error of interpolation.
    largest : int
        The most state variables that will be asked for.

    Attributes
    ----------
    largest : int
        The most state variables that the matrix can give.
    """

    def __init__(self, guide: ModalFit, largest: int) -> None:
        """Build the block-Hankel matrix of the data, and keep its leading singular vectors.

        `guide` is any fit of damped modes to the data, and serves to put them on an even grid. The
        data are reduced to `rank` independent responses, each with several outputs (components).
        The matrix has a row for each lag and output, and a column for each response and starting
        time.

        `largest` is the most real state variables that will be asked for. A singular vector gives
        two if the sector (the block of coordinates) is rotating, which means that its signals are
        complex. A driven sector is one that relaxes to a value other than zero.
        """
        signals = guide.signals
        series = guide.modes.values(signals.mixing, signals.grid)
        responses = signals.responses(series + signals.interpolate(guide.residuals))
        outputs, rank, length = responses.shape

        # The matrix is as square as it can be, with at least a third of the record each way.
        fraction = np.clip(rank / (signals.seen.sum() + rank), 1 / 3, 2 / 3)
        lags = max(min(int(length * fraction), _MOST_HANKEL_ROWS // outputs), 2)
        blocks = sliding_window_view(responses, lags, axis=2).transpose(3, 0, 1, 2).copy()
        if signals.sector.driven:  # the first response has an offset, which is not a mode
            blocks[:, :, 0] -= blocks[:, :, 0].mean(axis=-1, keepdims=True)
        matrix = blocks.reshape(lags * outputs, -1)

        self._signals = signals
        self._variables_per_vector = 2 if signals.sector.rotating else 1
        count = min(largest // self._variables_per_vector, len(matrix) - outputs)
        self._vectors = _leading_singular_vectors(matrix, count)
        self._states = self._vectors.conj().T @ matrix
        self.largest = len(self._states) * self._variables_per_vector

    def modes(self, size: int, *, stable: bool = True) -> Modes:
        """The estimate with `size` real state variables, of which an oscillation takes two.

        The shift S advances the singular vectors U of the Hankel matrix by one time step,
        ``U[i + 1] = U[i] S``. Its eigenvalues are ``exp(pole · step)``, and its eigenvectors give
        the outputs. If `stable`, growth is reflected into decay.

        A mode adds ``outputs[a] · inputs[q] · exp(pole · t)`` to component a of independent
        response q. The outputs are right only up to a factor, and the offset is zero: see
        :func:`fit_outputs`. The signals of a rotating sector (a block of coordinates) are complex,
        and those of a driven sector relax to a value other than zero.
        """
        signals = self._signals
        rotating = signals.sector.rotating
        grid = signals.grid
        outputs = len(signals.values)
        count = size // self._variables_per_vector
        vectors = self._vectors[:, :count]
        shift = np.linalg.lstsq(vectors[:-outputs], vectors[outputs:])[0]
        factors, eigenvectors = np.linalg.eig(shift)

        # Real signals have their oscillations in conjugate pairs, and one of each is kept.
        real = (factors.imag == 0) & (not rotating)
        kept = (factors.imag >= 0) | rotating
        growth = np.log(np.maximum(np.abs(factors), np.exp(-FASTEST_DECAY)))
        # Growth by more than e²⁰⁰ over the window would overflow when squared.
        growth = -np.abs(growth) if stable else np.minimum(growth, 200 / len(grid))
        exponents = growth + 1j * np.angle(factors) * ~real
        poles = exponents / (grid[1] - grid[0])

        # In the eigenbasis, column n of the matrix is amplitude · exp(exponent · n) for each mode.
        states = np.linalg.pinv(eigenvectors) @ self._states[:count]
        states = states.reshape(count, signals.rank, -1)
        _, column_numbers = np.indices(states.shape[1:])
        waves = np.exp(exponents[:, None, None] * column_numbers)
        # The matrix had the mean of the first response removed, so its waves must too.
        if signals.sector.driven:
            waves[:, 0] -= waves[:, 0].mean(axis=-1, keepdims=True)
        amplitudes = np.vecdot(waves, states) / (np.vecdot(waves, waves) + EXACT**2)

        # Carry them back to t = 0. A mode that had decayed by over e⁸ before the data is a fluke.
        rewind = np.exp(np.minimum(-poles.real * grid[0], 8) - 1j * poles.imag * grid[0])
        inputs = amplitudes.T * rewind
        shapes = vectors[:outputs] @ eigenvectors
        return Modes(poles[kept], real[kept], inputs[:, kept], shapes[:, kept], np.zeros(outputs))


def with_one_more_mode(fit: ModalFit) -> list[ModalFit]:
    """Starts that add to `fit` the oscillation, and the plain decay, most like its residuals.

    The likeness is the overlap of the residuals with a normalised exp((−rate + i frequency) t). It
    is scanned on a grid so fine that any mode is near one of its points: rates a factor e apart,
    and frequencies a line width apart.

    A mode adds ``outputs[a] · inputs[q] · exp(pole · t)`` to component a (of C) of independent
    response q (of r). Time runs from 0 to 1 over the window of the data, and sample 0 is a prior,
    which is left out. A rotating sector has complex signals, and gets only the oscillation.
    """
    signals = fit.signals
    modes = fit.modes
    rotating = signals.sector.rotating
    times = signals.times[1:] - signals.times[1]
    # A few very precise samples must not decide, so no weight counts for more than a typical one.
    residuals = signals.responses(np.minimum(signals.weights, 1) * fit.residuals)[..., 1:]

    # Rates are per window. Random times resolve frequencies of about 8 for each sample.
    rates = np.exp(np.arange(max(-np.log(signals.step), 1)))
    count = min(8 * len(times), _MOST_FOURIER_ENTRIES // len(times))
    lowest = -count if rotating else 0  # only complex signals tell the signs of a frequency apart
    poles = np.outer(rates, -1 + 1j * np.arange(lowest, count))
    poles = poles[np.abs(poles.imag) < np.pi / signals.step]
    waves = np.exp(np.outer(times, poles))
    overlaps = residuals @ waves.conj() / np.linalg.norm(waves, axis=0)
    strengths = np.sum(np.abs(overlaps) ** 2, axis=(0, 1))

    starts = []
    is_real = (poles.imag == 0) & (not rotating)
    for real in np.unique(is_real):
        best = np.argmax(np.where(is_real == real, strengths, -np.inf))
        # The overlaps (C, r), with their phase referred to t = 0, are about outputs ⊗ inputs.
        overlap = overlaps[..., best] * np.exp(-1j * poles[best].imag * signals.times[1])
        left, _, right = np.linalg.svd(overlap.real if real else overlap)
        # The outputs are solved for at once, so the amplitude need only exceed the ridge, the
        # penalty on amplitudes that has the size of the noise.
        amplitude = 3 * np.sqrt(fit.noise)
        larger = replace(
            modes,
            poles=np.append(modes.poles, poles[best]),
            real=np.append(modes.real, real),
            inputs=np.column_stack([modes.inputs, amplitude * right[0]]),
            outputs=np.column_stack([modes.outputs, amplitude * left[:, 0]]),
        )
        starts.append(fit_outputs(signals, larger, fit.noise))
    return starts


def with_one_mode_fewer(fit: ModalFit) -> list[ModalFit]:
    """Starts that take from `fit` the oscillation, and the plain decay, that it needs least.

    Each mode is left out in turn, and the outputs of the others are fitted anew.

    A mode is one damped exponential, and its outputs are its linear weights in the measured
    components. Of each kind, the start with the lowest information criterion is returned.
    """
    modes = fit.modes
    candidates: dict[bool, list[ModalFit]] = {}
    for index, real in enumerate(modes.real):
        kept = np.arange(len(modes.real)) != index
        smaller = Modes(
            modes.poles[kept],
            modes.real[kept],
            modes.inputs[:, kept],
            modes.outputs[:, kept],
            modes.offset,
        )
        candidates.setdefault(real, []).append(fit_outputs(fit.signals, smaller, fit.noise))
    return [min(starts, key=lambda start: start.score) for starts in candidates.values()]
