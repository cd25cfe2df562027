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
from memkern.learn.thresholds import EXACT, SMALL
from memkern.learn.trial import information

_LIFE = 3.0  # in decay times; a mode has then fallen to a twentieth
_ALIAS_PRICE = 4.0  # twice the logarithm of the number of frequencies tried, and as much for safety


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

    @cached_property
    def size(self) -> int:
        """The number of real state variables."""
        return 2 * len(self.real) - int(np.count_nonzero(self.real))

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

    @property
    def _weighted(self) -> Array:
        return (self.signals.weights * self.residuals)[..., 1:]

    @cached_property
    def squares(self) -> float:
        return float(np.sum(self._weighted**2)) + self.signals.rest

    @cached_property
    def parameters(self) -> int:
        """The free numbers: poles, residues of rank one, offsets and the mixing."""
        signals, sector = self.signals, self.signals.sector
        outputs, spare = int(signals.seen.sum()), len(signals.coefficients) - signals.rank
        mixing = spare * (signals.rank - sector.driven) * (1 + sector.rotating)
        return self.modes.size * (outputs + signals.rank) + sector.driven * outputs + mixing

    @cached_property
    def aliasing(self) -> float:
        """A prior_penalty on modes that make more half-turns in their life than there are samples.

        Uneven times can resolve such a mode, but they offer so many more frequencies to try that
        one is bound to match the noise. The charge grows with the logarithm of their number.
        """
        times, poles = self.signals.times[1:], self.modes.poles
        lives = 1 / np.maximum(-poles.real / _LIFE, 1 / np.ptp(times))
        samples = np.searchsorted(times, times[0] + lives, side="right")
        excess = np.maximum(np.abs(poles.imag) * lives / (np.pi * samples), 1)
        return float(_ALIAS_PRICE * np.log(excess).sum())

    @cached_property
    def score(self) -> float:
        return information(self.squares, self.signals.count, self.parameters) + self.aliasing

    def shortfall(self, score: float) -> float:
        """By how much the sum of squares would have to fall for this `score`."""
        return -self.squares * float(np.expm1(min(score - self.score, 0) / self.signals.count))

    @property
    def noise(self) -> float:
        """The size of the residuals, corrected for the parameters fitted."""
        return float(np.sqrt(self.squares / max(self.signals.count - self.parameters, 1)))

    @property
    def exact(self) -> bool:
        return self.squares <= self.signals.count * EXACT**2

    @cached_property
    def _sample_correlation(self) -> float:
        weighted = np.where(self.signals.weights[..., 1:] > 0, self._weighted, np.nan)
        return autocorrelation(weighted.transpose(1, 2, 0))

    @property
    def correlation(self) -> float:
        """Of neighbouring residuals. Those that condensing left out are white, and dilute it."""
        return self._sample_correlation * (1 - self.signals.rest / (self.squares + 1e-300))

    @cached_property
    def white(self) -> bool:
        """Whether the residuals are noise: at no frequency is their power beyond chance."""
        lengths = np.maximum(self.signals.lengths, 1)
        if self.noise < SMALL or abs(self._sample_correlation) > 3 / np.sqrt(lengths.sum()):
            return False
        power = np.abs(np.fft.rfft(self._weighted)) ** 2 / lengths[..., None]
        # Each power is exponentially distributed, so the largest passes this once in 300 times.
        return bool(power.max() < self.noise**2 * np.log(300 * power.size))


def _parts(slope: Array, keep: Array) -> Array:
    """Derivatives of Re f by the real and imaginary parts of z, from the derivatives df/dz."""
    return np.conjugate(slope, order="C").view(float).compress(keep, axis=-1)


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
        self.targets = (self.weights * signals.values).reshape(len(self.weights), -1)
        # Outputs with the same weights share one factorisation.
        shared = np.all(self.weights == self.weights[0])
        self.groups = (
            [slice(None)] if shared else [slice(a, a + 1) for a in range(len(self.weights))]
        )
        self.keep = np.column_stack([np.ones_like(start.real), ~start.real]).ravel()
        self.size, self.driven = start.size, signals.sector.driven
        self.constant = np.repeat(signals.mixing[:, None, :1].real, len(signals.times), axis=1)
        self._solved: tuple[Array, Modes, Array, Array, list[Array], Array] | None = None

    def pack(self, modes: Modes) -> Array:
        stacked = np.ascontiguousarray(np.vstack([modes.poles, modes.inputs]), dtype=complex)
        return stacked.view(float)[:, self.keep].ravel()

    def _complex(self, rows: Array) -> Array:
        full = np.zeros((len(rows), len(self.keep)))
        full[:, self.keep] = rows
        return full.view(complex)

    def bounds(self) -> tuple[Array, Array]:
        """Modes decay, and are no faster than the samples can show."""
        signals, imaginary = self.signals, np.flatnonzero(self.keep) % 2
        highest = signals.highest_frequency
        lower, upper = np.full((2, self.size * (1 + signals.rank)), [[-np.inf], [np.inf]])
        lower[: self.size] = -np.where(imaginary, highest, signals.fastest / signals.step)
        upper[: self.size] = imaginary * highest
        return lower, upper

    def solve(self, x: Array) -> tuple[Modes, Array, Array, list[Array], Array]:
        """Modes, their waves and states, orthonormal bases of the designs, and the residuals."""
        if self._solved is not None and np.array_equal(self._solved[0], x):
            return self._solved[1:]
        signals = self.signals
        stacked = self._complex(x.reshape(1 + signals.rank, self.size))
        waves = np.exp(np.outer(signals.times, stacked[0]))
        states = (signals.mixing @ stacked[1:])[:, None, :] * waves
        design = _parts(states, self.keep)
        if self.driven:
            design = np.concatenate([design, self.constant], axis=2)
        width = design.shape[2]
        bases, linear = list[Array](), np.empty((len(self.targets), width))
        misses, ridge = -self.targets, self.ridge * np.eye(width)
        for group in self.groups:
            weighted = (design * self.weights[group][0, :, :, None]).reshape(-1, width)
            factored, reflectors, *_ = lapack.dgeqrf(np.concatenate([weighted, ridge]))
            basis = lapack.dorgqr(factored, reflectors)[0][:-width]
            linear[group] = lapack.dtrtrs(factored[:width], (self.targets[group] @ basis).T)[0].T
            misses[group] += linear[group] @ weighted.T
            bases += [basis] * len(linear[group])
        offset = linear[:, -1] if self.driven else np.zeros(len(linear))
        outputs = self._complex(linear[:, : self.size])
        modes = Modes(stacked[0], self.start.real, stacked[1:], outputs, offset)
        priors = self.ridge * np.append(linear, x[self.size :])
        residuals = np.concatenate([misses.ravel(), priors, [np.sqrt(signals.rest)]])
        self._solved = (x.copy(), modes, waves, states, bases, residuals)
        return self._solved[1:]

    def residuals(self, x: Array) -> Array:
        return self.solve(x)[-1]

    def _by_inputs(self, mixing: Array, slopes: Array) -> Array:
        """``mixingᴴ @ slopes``: from derivatives by amplitudes to derivatives by inputs."""
        if self.signals.sector.rotating:
            return (mixing.conj().mT @ np.ascontiguousarray(slopes).view(complex)).view(float)
        return mixing.real.mT @ slopes

    def _chained(self, local: Array) -> Array:
        """Sum rows (K, rows, 2M) over trajectories, from poles and amplitudes to the unknowns."""
        size, (count, rows) = self.size, local.shape[:2]
        chained = np.empty((rows, 1 + self.signals.rank, size))
        chained[:, 0] = local[..., :size].sum(axis=0)
        inputs = self._by_inputs(self.signals.mixing, local[..., size:].reshape(count, -1))
        chained[:, 1:] = inputs.reshape(-1, rows, size).swapaxes(0, 1)
        return chained.reshape(rows, -1)

    def _per_output(self, slopes: Array, outputs: Array, bases: list[Array]) -> tuple[Array, Array]:
        """Each trajectory's Gram matrix of derivatives, and their part along the outputs' bases."""
        keep, (count, length) = np.tile(self.keep, 2), slopes.shape[:2]
        gram, absorbed = np.zeros((count, 2 * self.size, 2 * self.size)), []
        for weights, output, basis in zip(self.weights, outputs, bases, strict=False):
            local = _parts(slopes * output, keep)
            local *= weights[:, :, None]
            gram += local.mT @ local
            absorbed.append(basis.reshape(count, length, -1).mT @ local)
        return gram, self._chained(np.concatenate(absorbed, axis=1))

    def _all_outputs(self, slopes: Array, outputs: Array, basis: Array) -> tuple[Array, Array]:
        """The same for outputs that share their weights, from the result for an output of one.

        An output's real part scales each derivative, and its imaginary part adds that by the
        unknown's other part. So two qubits' fifteen outputs cost little more than one.
        """
        gram, across = self._per_output(slopes, np.ones(1), [basis])
        mode, imaginary = np.divmod(np.flatnonzero(self.keep), 2)
        other = np.arange(self.size) + np.where(self.start.real[mode], 0, 1 - 2 * imaginary)
        factors = outputs.real[:, mode], outputs.imag[:, mode] * (1 - 2 * imaginary)
        blocks, total = gram.reshape(len(gram), 2, self.size, 2, self.size), np.zeros_like(gram)
        for rows, first in zip((blocks, blocks[:, :, other]), factors, strict=True):
            for both, second in zip((rows, rows[..., other]), factors, strict=True):
                total += (both * (first.T @ second)[:, None]).reshape(gram.shape)
        rows = across.reshape(-1, self.size)
        mixed = rows * factors[0][:, None]
        mixed += rows.take(other, axis=1) * factors[1][:, None]
        return total, mixed.reshape(-1, across.shape[1])

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """Kaufman's approximation: JᵀJ at fixed outputs, less what those would absorb."""
        modes, waves, states, bases, _ = self.solve(x)
        # Per unit of output: the derivatives by the poles, then by each trajectory's amplitudes.
        timed = states * self.signals.times[:, None]
        slopes = np.concatenate([timed, np.broadcast_to(waves, timed.shape)], axis=2)
        size, outputs = self.size, np.tile(modes.outputs, 2)
        misses = self.weights * residuals[: self.weights.size].reshape(self.weights.shape)
        pulls = (misses.swapaxes(0, 1) @ slopes.view(float)).view(complex) * outputs
        gradient = self._chained(_parts(pulls.sum(axis=1, keepdims=True), np.tile(self.keep, 2)))[0]
        if len(self.groups) < len(outputs):
            gram, across = self._all_outputs(slopes, modes.outputs, bases[0])
        else:
            gram, across = self._per_output(slopes, outputs, bases)
        count, mixing = len(gram), self.signals.mixing[:, None]
        mixed = self._by_inputs(mixing, gram[..., size:].reshape(count, 1, -1))
        mixed = mixed.reshape(count, -1, 2 * size, size).mT.reshape(count, -1, 2 * size)
        hessian = self._chained(np.concatenate([gram[:, :size], mixed], axis=1))
        hessian.flat[:: len(x) + 1] *= 1 + 1e-14  # the round-off that the subtraction leaves
        hessian -= across.T @ across
        hessian.flat[size * (len(x) + 1) :: len(x) + 1] += self.ridge**2
        gradient[size:] += self.ridge**2 * x[size:]
        return NormalEquations(hessian, gradient)


def refine(
    signals: Signals,
    modes: Modes,
    noise: float,
    iterations: int,
    tolerance: float = 0.0,
    needed: float = -np.inf,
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
        needed=needed,
    )
    return ModalFit(signals, problem.solve(x)[0], status)


def _mixing_steps(responses: Array, squares: Array, residuals: Array, rotating: bool) -> Array:
    """The multiples (K, r) of the `responses` (outputs, N, r) that best match the residuals."""
    keep = np.tile([True, rotating], responses.shape[2])
    factors = [1, -1j] if rotating else [1]  # for the real and the imaginary parts
    design = np.vstack(
        [_parts(factor * responses, keep).reshape(-1, keep.sum()) for factor in factors]
    )

    def rows(series: Array) -> Array:
        parts = series.reshape(len(series), len(factors), -1, series.shape[2])
        return parts.transpose(2, 1, 0, 3).reshape(-1, len(design))

    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    grams = (rows(squares) @ products).reshape(-1, *2 * design.shape[1:])
    # A response a million times weaker than the others is left as it is.
    ridge = 1e-12 * np.einsum("kii->k", grams) + 1e-300
    grams += ridge[:, None, None] * np.eye(design.shape[1])
    steps = np.linalg.solve(grams, (rows(squares * residuals) @ design)[..., None])[..., 0]
    return steps.view(complex) if rotating else steps


def remix(fit: ModalFit) -> ModalFit:
    """Fit each trajectory's coefficients anew, which is to say its initial state."""
    signals, sector = fit.signals, fit.signals.sector
    coefficients, first = signals.coefficients.copy(), int(sector.driven)
    if len(coefficients) <= signals.rank or signals.rank == first:
        return fit
    responses = fit.modes.responses(signals.times)[:, first:].swapaxes(1, 2)
    weights = signals.weights.copy()
    weights[..., 0] *= fit.noise
    steps = _mixing_steps(responses, weights**2, fit.residuals, sector.rotating)
    coefficients[:, first:] += steps
    return replace(fit, signals=signals.mixed_by(coefficients))
