"""Starting points for the modes: a block-Hankel realisation, and one mode more or fewer."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from memkern._checks import Array
from memkern.learn.exponential.modal import ModalFit, Modes
from memkern.learn.exponential.signals import Signals

_TALLEST = 700  # rows of a Hankel matrix; more would sharpen what is only a start
_DICTIONARY_ENTRIES = 4_000_000  # 32 MB; past that, the highest frequencies are left out
_ROUND_OFF = 1e-13  # singular values below this share of the largest
_SPARE = 10  # further random vectors, which make a subspace iteration reliable (Halko et al.)
_MOST_GROWTH = 200  # in e-folds over the window; more would overflow when squared
_MOST_REWOUND = 8  # e-folds; a mode that had decayed further by the first sample is a fluke


def no_modes(signals: Signals) -> Modes:
    outputs = len(signals.values)
    inputs, empty = np.zeros((signals.rank, 0), complex), np.zeros((outputs, 0), complex)
    return Modes(np.zeros(0, complex), np.zeros(0, bool), inputs, empty, np.zeros(outputs))


def _leading_vectors(matrix: Array, count: int) -> Array:
    """The first left singular vectors; of a large matrix, by one step of subspace iteration."""
    if min(matrix.shape) > 3 * (count + _SPARE):
        probe = np.random.default_rng(0).standard_normal((matrix.shape[1], count + _SPARE))
        basis = np.linalg.qr(matrix @ probe)[0]
        basis = np.linalg.qr(matrix @ np.linalg.qr(matrix.conj().T @ basis)[0])[0]
        return basis @ np.linalg.svd(basis.conj().T @ matrix, full_matrices=False)[0][:, :count]
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :count]


class Hankel:
    """The Ho–Kalman realisation of the signals, at any number of modes.

    A sum of M modes, sampled evenly, fills a block-Hankel matrix of rank M, and its leading
    singular vectors are carried into themselves by a shift of one sample. The eigenvalues of that
    shift are the poles. Uneven data are interpolated first; if a fit is at hand as a `guide`, only
    its residuals are, which makes the error of interpolation that much smaller.
    """

    def __init__(self, signals: Signals, largest: int, guide: ModalFit | None = None) -> None:
        self.signals, grid = signals, signals.grid
        if guide is None:
            even = signals.resample(signals.values)
        else:
            even = guide.modes.values(signals.mixing, grid) + signals.resample(guide.residuals)
        self.responses = np.linalg.pinv(signals.coefficients) @ signals.join(even)
        outputs, rank, length = self.responses.shape
        self.outputs, seen = outputs, int(signals.seen.sum())
        # The matrix is as square as it can be, with at least a third of the record each way.
        lags = int(np.clip(round(length * rank / (seen + rank)), length / 3, 2 * length / 3))
        lags = max(min(lags, _TALLEST // outputs), 2)
        blocks = sliding_window_view(self.responses, lags, axis=2).transpose(3, 0, 1, 2).copy()
        if signals.sector.driven:  # removes the offset and leaves the column space of the modes
            blocks[:, :, 0] -= blocks[:, :, 0].mean(axis=-1, keepdims=True)
        self._width = 1 + signals.sector.rotating
        count = min(largest // self._width, (lags - 1) * seen)
        self.vectors = _leading_vectors(blocks.reshape(lags * outputs, -1), count)
        self.largest = self.vectors.shape[1] * self._width

    def modes(self, size: int, *, stable: bool = True) -> Modes:
        """The estimate with `size` real state variables. `stable` reflects growing modes."""
        signals, grid, outputs = self.signals, self.signals.grid, self.outputs
        vectors = self.vectors[:, : size // self._width]
        shift = np.linalg.lstsq(vectors[:-outputs], vectors[outputs:], rcond=None)[0]
        factors, shapes = (part.astype(complex) for part in np.linalg.eig(shift))
        real = (factors.imag == 0) & (not signals.sector.rotating)
        kept = (factors.imag >= 0) | signals.sector.rotating
        factors, real, shapes = factors[kept], real[kept], (vectors[:outputs] @ shapes)[:, kept]
        decay = np.log(np.maximum(np.abs(factors), np.exp(-signals.fastest)))
        decay = -np.abs(decay) if stable else np.minimum(decay, _MOST_GROWTH / len(grid))
        poles = (decay + 1j * np.angle(factors) * ~real) / (grid[1] - grid[0])
        shapes = shapes / (np.linalg.norm(shapes, axis=0) + 1e-300)
        # Amplitudes refer to the first sample, and are carried back to t = 0 afterwards.
        design = (shapes[:, None, :] * np.exp(np.outer(grid - grid[0], poles))).reshape(
            -1, len(poles)
        )
        target = self.responses.swapaxes(1, 2).reshape(len(design), -1)
        inputs, offset = self._amplitudes(design, target, real)
        back = np.exp(np.minimum(-poles.real * grid[0], _MOST_REWOUND) - 1j * poles.imag * grid[0])
        return Modes(poles, real, inputs * back, shapes, offset)

    def _amplitudes(self, design: Array, target: Array, real: Array) -> tuple[Array, Array]:
        offset = np.zeros(self.outputs)
        if self.signals.sector.rotating:
            return np.linalg.lstsq(design, target, _ROUND_OFF)[0].T, offset
        columns = np.hstack([design.real, -design.imag[:, ~real]])
        solution = np.linalg.lstsq(columns, target, _ROUND_OFF)[0]
        if self.signals.sector.driven:
            # The first response has an offset in each output, which its mean over time removes.
            both = np.column_stack([columns, target[:, 0]]).reshape(
                self.outputs, -1, len(solution) + 1
            )
            means = both.mean(axis=1)
            centred = (both - means[:, None]).reshape(len(columns), -1)
            solution[:, 0] = np.linalg.lstsq(centred[:, :-1], centred[:, -1], _ROUND_OFF)[0]
            offset = means[:, -1] - means[:, :-1] @ solution[:, 0]
        inputs = solution[: len(real)].astype(complex)
        inputs[~real] += 1j * solution[len(real) :]
        return inputs.T, offset


class Dictionary:
    """Trial poles, to find the mode that best matches what a fit has left over."""

    def __init__(self, signals: Signals) -> None:
        times, step = signals.times[1:], signals.step
        # Rates a factor e apart and frequencies a line width apart, so any mode is near one.
        rates = np.geomspace(0.5, 1 / step, max(int(np.log(2 / step)), 2))
        most = max(_DICTIONARY_ENTRIES // (len(rates) * len(times)), 16) * 2
        poles = []
        for rate in rates:
            gap = max(rate, 1.5)  # a quarter of a cycle in the window
            frequencies = gap * np.arange(min(np.ceil(signals.highest_frequency / gap), most))
            if signals.sector.rotating:
                frequencies = np.append(frequencies, -frequencies[1:])
            poles.append(-rate + 1j * frequencies)
        self.poles = np.concatenate(poles)
        phases = np.outer(times - times[0], self.poles.imag).astype(np.float32)
        envelopes = np.exp(np.outer(times - times[0], self.poles.real).astype(np.float32).clip(-30))
        self.atoms = envelopes * (np.cos(phases) - 1j * np.sin(phases))
        self.atoms /= np.linalg.norm(self.atoms, axis=0)

    def extend(self, fit: ModalFit) -> list[Modes]:
        """The fit's modes with the best real mode added, and with the best oscillating one."""
        signals, modes = fit.signals, fit.modes
        # A few very precise samples must not decide, so no weight counts above the typical one.
        typical = max(np.median(signals.weights[signals.weights > 0]), 1)
        left = signals.join((np.minimum(signals.weights, typical) * fit.residuals)[..., 1:])
        left = np.linalg.pinv(signals.coefficients) @ left
        flat = (left / (np.abs(left).max() + 1e-300)).reshape(-1, left.shape[2])
        overlaps = (flat.astype(np.complex64) @ self.atoms).reshape(*left.shape[:2], -1)
        strength = np.sum(np.abs(overlaps) ** 2, axis=(0, 1))
        is_real = (self.poles.imag == 0) & (not signals.sector.rotating)
        extended = []
        for real in (False,) if signals.sector.rotating else (True, False):
            best = int(np.argmax(np.where(is_real == real, strength, -1)))
            overlap = overlaps[..., best].real if real else overlaps[..., best]
            out, _, into = np.linalg.svd(overlap.astype(float if real else complex))
            # The outputs are solved for at once, so the size only has to be above the ridge.
            pole, size = self.poles[best], np.sqrt(max(fit.noise, 1e-12) * 10)
            turn = np.exp(-1j * pole.imag * signals.times[1])
            extended.append(
                replace(
                    modes,
                    poles=np.append(modes.poles, pole),
                    real=np.append(modes.real, real),
                    inputs=np.column_stack([modes.inputs, size * turn * into[0]]),
                    outputs=np.column_stack([modes.outputs, size * out[:, 0]]),
                )
            )
        return extended


def reduce(fit: ModalFit) -> list[Modes]:
    """The fit's modes without the real mode, and without the pair, that the others best replace.

    The slowest oscillation is also tried as a single real mode, which the optimiser cannot reach.
    """
    modes, times = fit.modes.balanced(), fit.signals.times[1:]
    if not modes.size:
        return []
    waves = np.exp(np.outer(times, modes.poles))
    gram = (waves.conj().T @ waves) * (modes.inputs.conj().T @ modes.inputs)
    # Round-off is added, so that two equal modes do not make this singular.
    gram += (1e-15 * np.abs(gram).max() + 1e-300) * np.eye(len(gram))
    worth = np.sum(np.abs(modes.outputs) ** 2, axis=0) / np.abs(np.diag(np.linalg.inv(gram)))
    places = np.arange(len(worth))
    reduced = [
        modes.take(places != np.argmin(np.where(modes.real == real, worth, np.inf)))
        for real in set(modes.real)
    ]
    turns = np.where(modes.real, np.inf, np.abs(modes.poles.imag) / (1 - modes.poles.real))
    if not fit.signals.sector.rotating and turns.min() < 1:  # less than a radian in its life
        j = int(np.argmin(turns))
        out, sizes, into = np.linalg.svd(np.outer(modes.outputs[:, j], modes.inputs[:, j]).real)
        merged = modes.take(places)
        merged.poles[j], merged.real[j] = modes.poles[j].real, True
        merged.outputs[:, j], merged.inputs[:, j] = sizes[0] * out[:, 0], into[0]
        reduced.append(merged)
    return reduced
