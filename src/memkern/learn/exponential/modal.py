"""Least squares for damped modes, by variable projection."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from memkern._checks import Array
from memkern.learn.exponential.signals import Signals
from memkern.learn.normal import NormalEquations
from memkern.learn.observations import autocorrelation
from memkern.learn.optimise import LeastSquares, Status, minimise
from memkern.learn.thresholds import EXACT
from memkern.learn.trial import information


@dataclass(frozen=True, eq=False)
class Modes:
    """The signals ``offset[a] + Re Σ_j outputs[a, j] · (mixing @ inputs)[k, j] · exp(poles[j] t)``.

    A mode marked `real` has a real pole and real amplitudes. Any other stands for a conjugate pair.
    """

    poles: Array
    real: Array
    inputs: Array
    outputs: Array
    offset: Array

    @property
    def size(self) -> int:
        """The number of real state variables."""
        return int(np.sum(2 - self.real))

    def take(self, which: Array) -> "Modes":
        inputs, outputs = self.inputs[:, which], self.outputs[:, which]
        return Modes(self.poles[which], self.real[which], inputs, outputs, self.offset)

    def responses(self, times: Array) -> Array:
        """The complex responses without the offset, (outputs, r, N)."""
        return (self.outputs[:, None, :] * self.inputs) @ np.exp(np.outer(self.poles, times))

    def values(self, mixing: Array, times: Array) -> Array:
        return (mixing @ self.responses(times)).real + self.offset[:, None, None]

    def balanced(self) -> "Modes":
        """The same signals, with each mode's input as large as its output."""
        into, out = (np.linalg.norm(part, axis=0) + 1e-12 for part in (self.inputs, self.outputs))
        factor = np.sqrt(out / into)
        return replace(self, inputs=self.inputs * factor, outputs=self.outputs / factor)


@dataclass(frozen=True, eq=False)
class ModalFit:
    """Modes with the signals they were fitted to."""

    signals: Signals
    modes: Modes
    status: Status

    @cached_property
    def residuals(self) -> Array:
        """Data minus fit, unweighted."""
        return self.signals.values - self.modes.values(self.signals.mixing, self.signals.times)

    @cached_property
    def squares(self) -> float:
        return float(np.sum((self.signals.weights * self.residuals)[..., 1:] ** 2))

    @property
    def parameters(self) -> int:
        """The free numbers: poles, residues of rank one, offsets and the mixing."""
        signals, sector = self.signals, self.signals.sector
        outputs, spare = int(signals.seen.sum()), len(signals.coefficients) - signals.rank
        mixing = spare * (signals.rank - sector.driven) * (1 + sector.rotating)
        return self.modes.size * (outputs + signals.rank) + sector.driven * outputs + mixing

    @cached_property
    def aliasing(self) -> float:
        """A surcharge on modes that make more half-turns in their life than there are samples.

        Uneven times can resolve such a mode, but they offer so many more frequencies to try that
        one is bound to match the noise. The charge grows with the logarithm of their number.
        """
        times, poles = self.signals.times[1:], self.modes.poles
        lives = 1 / np.maximum(-poles.real / 3, 1 / np.ptp(times))
        samples = np.searchsorted(times, times[0] + lives, side="right")
        return float(
            4 * np.log(np.maximum(np.abs(poles.imag) * lives / (np.pi * samples), 1)).sum()
        )

    @cached_property
    def score(self) -> float:
        return information(self.squares, self.signals.count, self.parameters) + self.aliasing

    @property
    def noise(self) -> float:
        """The size of the residuals, corrected for the parameters fitted."""
        return float(np.sqrt(self.squares / max(self.signals.count - self.parameters, 1)))

    @property
    def exact(self) -> bool:
        return self.squares <= self.signals.count * EXACT**2

    @cached_property
    def correlation(self) -> float:
        weights = self.signals.weights[..., 1:]
        weighted = np.where(weights > 0, weights * self.residuals[..., 1:], np.nan)
        return autocorrelation(weighted.transpose(1, 2, 0))


def _parts(slope: Array, keep: Array) -> Array:
    """Derivatives of Re f by the real and imaginary parts of z, from the derivatives df/dz."""
    return np.conjugate(slope, order="C").view(float)[..., keep]


class _Projected(LeastSquares):
    """The misfit as a function of poles and inputs, with the outputs solved for.

    Amplitudes carry a Gaussian prior of width one, which is to say a ridge of the size of the
    `noise`. Without it, two nearly equal modes with huge opposite amplitudes can imitate a drift
    inside the window and ruin the forecast outside.
    """

    def __init__(self, signals: Signals, start: Modes, noise: float) -> None:
        self.signals, self.start, self.ridge = signals, start, max(noise, 1e-13)
        self.weights = signals.weights.copy()
        self.weights[..., 0] *= self.ridge
        self.shared = bool(np.all(self.weights == self.weights[0]))
        self.keep = np.column_stack([np.ones_like(start.real), ~start.real]).ravel()
        self.size = start.size
        # chain[k] takes the inputs to the amplitudes with which trajectory k starts each mode.
        mixing, units = signals.mixing, np.eye(len(self.keep))[self.keep].view(complex)
        chain = (mixing[:, :, None, None] * units).view(float)[..., self.keep]
        self.chain = chain.transpose(0, 3, 1, 2).reshape(len(mixing), self.size, -1)
        self._solved: tuple[Array, Modes, Array, Array, list[Array], Array] | None = None

    def pack(self, modes: Modes) -> Array:
        stacked = np.ascontiguousarray(np.vstack([modes.poles, modes.inputs]), dtype=complex)
        return stacked.view(float)[:, self.keep].ravel()

    def _complex(self, rows: Array) -> Array:
        full = np.zeros((len(rows), len(self.keep)))
        full[:, self.keep] = rows
        return full.view(complex)

    def bounds(self) -> tuple[Array, Array]:
        step, pairs = self.signals.step, len(self.start.poles)
        free = np.full(self.size * self.signals.rank, np.inf)
        lower = np.tile([-self.signals.fastest / step, -self.signals.highest_frequency], pairs)[
            self.keep
        ]
        upper = np.tile([0, self.signals.highest_frequency], pairs)[self.keep]
        return np.append(lower, -free), np.append(upper, free)

    def solve(self, x: Array) -> tuple[Modes, Array, Array, list[Array], Array]:
        """Modes, their waves and states, orthonormal bases of the designs, and the residuals."""
        if self._solved is not None and np.array_equal(self._solved[0], x):
            return self._solved[1:]
        signals = self.signals
        stacked = self._complex(x.reshape(1 + signals.rank, self.size))
        waves = np.exp(np.outer(signals.times, stacked[0]))
        states = (signals.mixing @ stacked[1:])[:, None, :] * waves
        design = _parts(states, self.keep)
        if signals.sector.driven:
            constant = np.broadcast_to(signals.mixing[:, None, :1].real, (*design.shape[:2], 1))
            design = np.concatenate([design, constant], axis=2)
        width = design.shape[2]
        bases, solutions, misses = [], [], []
        for a, (weights, values) in enumerate(zip(self.weights, signals.values, strict=True)):
            if a == 0 or not self.shared:
                weighted = (design * weights[:, :, None]).reshape(-1, width)
                matrix = np.vstack([weighted, self.ridge * np.eye(width)])
                factored, reflectors, *_ = lapack.dgeqrf(matrix)
                basis = lapack.dorgqr(factored, reflectors)[0][:-width]
            target = (weights * values).ravel()
            solutions.append(lapack.dtrtrs(factored[:width], basis.T @ target)[0])
            misses.append(weighted @ solutions[-1] - target)
            bases.append(basis)
        linear = np.array(solutions)
        offset = linear[:, -1] if signals.sector.driven else np.zeros(len(linear))
        outputs = self._complex(linear[:, : self.size])
        modes = Modes(stacked[0], self.start.real, stacked[1:], outputs, offset)
        priors = self.ridge * np.append(linear, x[self.size :])
        residuals = np.concatenate([*misses, priors, [np.sqrt(signals.rest)]])
        self._solved = (x.copy(), modes, waves, states, bases, residuals)
        return self._solved[1:]

    def residuals(self, x: Array) -> Array:
        return self.solve(x)[-1]

    def _chained(self, local: Array) -> Array:
        """Sum rows (K, rows, 2M) over trajectories, from poles and amplitudes to the unknowns."""
        size = self.size
        amplitudes = local[..., size:].swapaxes(0, 1).reshape(local.shape[1], -1)
        inputs = amplitudes @ self.chain.reshape(-1, self.chain.shape[2])
        return np.hstack([local[..., :size].sum(axis=0), inputs])

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """Kaufman's approximation, assembled from one small Gram matrix for each trajectory."""
        modes, waves, states, bases, _ = self.solve(x)
        size, (count, length) = self.size, states.shape[:2]
        misses = residuals[: self.weights.size].reshape(self.weights.shape)
        timed = states * self.signals.times[:, None]
        gram, slope, absorbed = np.zeros((count, 2 * size, 2 * size)), np.zeros(len(x)), []
        local = np.empty((count, length, 2 * size))
        for weights, output, basis, miss in zip(
            self.weights, modes.outputs, bases, misses, strict=True
        ):
            local[..., :size] = _parts(timed * output, self.keep)
            local[..., size:] = _parts(waves * output, self.keep)
            local *= weights[:, :, None]
            gram += local.swapaxes(1, 2) @ local
            slope += self._chained(miss[:, None, :] @ local)[0]
            absorbed.append(self._chained(basis.reshape(count, length, -1).swapaxes(1, 2) @ local))
        half = np.concatenate([gram[:, :size], self.chain.swapaxes(1, 2) @ gram[:, size:]], axis=1)
        hessian = self._chained(half)
        diagonal = np.diag(hessian) * 1e-14  # the round-off that the subtraction leaves
        diagonal[size:] += self.ridge**2
        slope[size:] += self.ridge**2 * x[size:]
        across = np.vstack(absorbed)
        return NormalEquations(hessian - across.T @ across + np.diag(diagonal), slope)


def refine(
    signals: Signals, modes: Modes, noise: float, iterations: int, tolerance: float = 0.0
) -> ModalFit:
    """Run the optimiser from `modes`. With no iterations, only the outputs are solved for."""
    if not modes.size:
        squares = signals.weights[..., 1:] ** 2
        mean = np.sum(squares * signals.values[..., 1:], (1, 2)) / (squares.sum((1, 2)) + 1e-300)
        modes = replace(modes, offset=mean * signals.sector.driven)
        return ModalFit(signals, modes, Status(True, 0, 0.0, "The problem is linear."))
    problem = _Projected(signals.compressed, modes, noise)
    start = np.clip(problem.pack(modes.balanced()), *problem.bounds())
    x, status = minimise(
        problem,
        start,
        method="normal",
        max_iterations=iterations,
        tolerance=tolerance,
        floor=0.25 * signals.count * EXACT**2,
    )
    return ModalFit(signals, problem.solve(x)[0], status)


def remix(fit: ModalFit) -> ModalFit:
    """Fit each trajectory's coefficients anew, which is to say its initial state."""
    signals, sector = fit.signals, fit.signals.sector
    coefficients, first = signals.coefficients.copy(), int(sector.driven)
    if len(coefficients) <= signals.rank or signals.rank == first:
        return fit
    responses = fit.modes.responses(signals.times)[:, first:].swapaxes(1, 2)
    weights = signals.weights.copy()
    weights[..., 0] *= fit.noise
    keep = np.tile([True, sector.rotating], signals.rank - first)
    for k in range(len(coefficients)):
        rows = [(k, 1), (k + len(coefficients), -1j)][: 1 + sector.rotating]
        design = np.vstack([_parts(f * responses, keep) * weights[:, i, :, None] for i, f in rows])
        target = np.concatenate([(weights[:, i] * fit.residuals[:, i]).ravel() for i, _ in rows])
        step = np.linalg.lstsq(design.reshape(len(target), -1), target, rcond=1e-6)[0]
        coefficients[k, first:] += step.view(complex) if sector.rotating else step
    return replace(fit, signals=signals.mixed_by(coefficients))
