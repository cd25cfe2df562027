"""Least squares for a given number of damped modes, by variable projection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.learn.exponential.signals import Signals
from memkern.learn.normal import NormalEquations
from memkern.learn.observations import autocorrelation
from memkern.learn.optimise import LeastSquares, Status, minimise
from memkern.learn.thresholds import EXACT, ROUND_OFF
from memkern.learn.trial import information

FASTEST_DECAY = 2.5
"""The largest decay rate of a mode, per sampling interval.

Such a mode keeps a twelfth of its size from one sample to the next. A faster one would show in the
first sample only, and trade a negligible residual for a spike in the kernel at lag zero.
"""

_UNREFINED = Status(True, 0, 0.0, "Only the linear parameters were fitted.")


@dataclass(frozen=True, eq=False)
class Modes:
    """M damped modes, which describe C outputs of r responses.

    ``response[a, q](t) = Σ_j outputs[a, j] · inputs[q, j] · exp(poles[j] · t)``. Output a of
    trajectory k is then ``offset[a] + Re Σ_q mixing[k, q] · response[a, q]``.

    Attributes
    ----------
    poles : (M,) complex array
    real : (M,) bool array
        True for a plain decay, whose pole, inputs and outputs are real. False for an oscillation.
    inputs : (r, M) complex array
    outputs : (C, M) complex array
    offset : (C,) array
        The steady state, which is zero unless the sector is driven.
    """

    poles: Array
    real: Array
    inputs: Array
    outputs: Array
    offset: Array

    @cached_property
    def basis(self) -> Array:
        """(size, M): a real basis for one number per mode. Each has 1, and an oscillation i too."""
        identity = np.eye(len(self.real))
        return np.vstack([identity, 1j * identity[~self.real]])

    @property
    def size(self) -> int:
        """The number of real state variables: one for a decay, and two for an oscillation."""
        return len(self.basis)

    def to_real(self, numbers: Array) -> Array:
        """The coordinates (..., size) in :attr:`basis` of complex `numbers` (..., M)."""
        return (numbers @ self.basis.conj().T).real

    def waves(self, times: Array) -> Array:
        """(N, M): exp(pole · t) for each time and each mode."""
        return np.exp(np.outer(times, self.poles))

    def states(self, mixing: Array, times: Array) -> Array:
        """(K, N, M): the complex amplitude of each mode along trajectories with this `mixing`."""
        return (mixing @ self.inputs)[:, None] * self.waves(times)

    def values(self, mixing: Array, times: Array) -> Array:
        """(C, K, N): the outputs of trajectories with this `mixing` (K, r)."""
        values = (self.states(mixing, times) @ self.outputs.T).real + self.offset
        return values.transpose(2, 0, 1)

    def balanced(self) -> "Modes":
        """The same responses, with each mode's inputs scaled to the norm of its outputs.

        A mode contributes the product ``outputs[a] · inputs[q] · exp(pole · t)``, so a factor can
        be moved from one to the other without changing the fit.
        """
        input_norms = np.linalg.norm(self.inputs, axis=0) + ROUND_OFF
        output_norms = np.linalg.norm(self.outputs, axis=0) + ROUND_OFF
        factors = np.sqrt(output_norms / input_norms)
        return replace(self, inputs=self.inputs * factors, outputs=self.outputs / factors)


@dataclass(frozen=True, eq=False)
class ModalFit:
    """Modes, the signals that they were fitted to, and how the optimiser ended."""

    signals: Signals
    modes: Modes
    status: Status = _UNREFINED

    @cached_property
    def residuals(self) -> Array:
        """(C, K, N): data minus fit, unweighted."""
        return self.signals.values - self.modes.values(self.signals.mixing, self.signals.times)

    @cached_property
    def weighted_residuals(self) -> Array:
        """(C, K, N − 1): those of the measurements, without the prior at t = 0."""
        return (self.signals.weights * self.residuals)[..., 1:]

    @cached_property
    def squares(self) -> float:
        """The sum of squared residuals."""
        return float(np.sum(self.weighted_residuals**2) + self.signals.rest)

    @cached_property
    def parameters(self) -> int:
        """The number of independent real parameters.

        A state variable has a pole, C outputs and r inputs, less one for a scale that inputs and
        outputs can exchange. A driven sector has C offsets. The first r trajectories define the
        responses, and each further one has its own coefficients, apart from that of the trace.

        The outputs are the measured components, and the responses are the r independent solutions
        of which the trajectories are combinations. A sector (a block of coordinates) is driven if
        it relaxes to a value other than zero, and rotating if its coefficients are complex.
        """
        signals = self.signals
        sector = signals.sector
        outputs = int(signals.seen.sum())
        further_trajectories = len(signals.coefficients) - signals.rank
        coefficients = (signals.rank - sector.driven) * (2 if sector.rotating else 1)
        return (
            self.modes.size * (outputs + signals.rank)
            + sector.driven * outputs
            + further_trajectories * coefficients
        )

    @cached_property
    def aliasing_penalty(self) -> float:
        """−2 ln of the prior odds of the modes' frequencies.

        Uneven times can resolve a frequency that is x times the Nyquist limit of the samples taken
        while its mode lasts. But they offer x times as many frequencies to try, and one is bound to
        match the noise. Such a mode therefore has the prior odds 1/x², and any slower one has 1.

        A mode is a term exp(pole · t) of the fit, and adds 4 ln x to the result if x exceeds one.
        """
        # Sample 0 is a prior on the initial state, and no measurement.
        times = self.signals.times[1:]
        poles = self.modes.poles
        # A mode lasts for three decay times, when it has fallen to 5%, or to the end of the data.
        durations = 1 / np.maximum(-poles.real / 3, 1 / np.ptp(times))
        samples = np.searchsorted(times, times[0] + durations, side="right")
        nyquist = np.pi * samples / durations
        return float(4 * np.log(np.maximum(np.abs(poles.imag) / nyquist, 1)).sum())

    @property
    def information(self) -> float:
        """The Bayesian information criterion."""
        return information(self.squares, self.signals.count, self.parameters)

    @cached_property
    def score(self) -> float:
        """The criterion with the prior on frequencies. Lower is better."""
        return self.information + self.aliasing_penalty

    @property
    def noise(self) -> float:
        """The rms of the residuals, corrected for the parameters fitted."""
        return float(np.sqrt(self.squares / max(self.signals.count - self.parameters, 1)))

    @property
    def exact(self) -> bool:
        """Whether the residuals are round-off."""
        return self.squares <= self.signals.count * EXACT**2

    @cached_property
    def correlation(self) -> float:
        """Of each residual with the next in time: near 0 for noise, and near 1 for a misfit."""
        correlation = autocorrelation(self.weighted_residuals[self.signals.measured])
        # What condensing removed from a long record is white, and dilutes the correlation.
        return correlation * (1 - self.signals.rest / (self.squares or 1))


class _LinearFit(NamedTuple):
    """The best outputs and offsets for given poles and inputs.

    `basis` (C, K, N, size + 1) is an orthonormal basis of the weighted series that each output can
    reach. `errors` (C, K, N) are fit minus data, weighted. `residuals` are all that are minimised.
    """

    modes: Modes
    basis: Array
    errors: Array
    residuals: Array


class _VariableProjection(LeastSquares):
    """The misfit as a function of the poles and inputs alone (Golub and Pereyra, 1973).

    The outputs and offsets enter linearly, and are solved for at each point. The unknowns x are the
    real coordinates of the poles, and then of each response's inputs: (1 + r) rows of `size`.

    Inputs, outputs and offsets have a Gaussian prior of width one, which is a ridge of the size of
    the `noise`. Without it, two nearly equal modes with huge opposite amplitudes can imitate a
    drift inside the window, and ruin the forecast outside it.
    """

    def __init__(self, signals: Signals, start: Modes, noise: float) -> None:
        """Set up the fit of damped modes to the `signals`, which are the measured series.

        `start` fixes the number of modes and which of them oscillate. `noise` is the size of a
        residual, and sets the ridge: the weight of the penalty on the amplitudes. The latest linear
        fit is cached with its point.
        """
        self.signals = signals
        self.start = start
        self.ridge = max(noise, ROUND_OFF)
        self.weights = signals.weights_with_prior(self.ridge)
        self.targets = self.weights * signals.values
        self._latest: tuple[Array, _LinearFit] | None = None

    def pack(self, poles: Array, inputs: Array) -> Array:
        """The unknowns x for `poles` (M,) and `inputs` (r, M)."""
        return self.start.to_real(np.vstack([poles, inputs])).ravel()

    def bounds(self) -> tuple[Array, Array]:
        """Poles must decay, and be no faster than the samples can show. Inputs are free.

        Returns the lower and upper limits on the unknowns: first the real coordinates of the poles,
        and then those of the inputs, which are the modes' amplitudes in each independent response.
        For the sampling step h, −FASTEST_DECAY/h ≤ Re(pole) ≤ 0 and |Im(pole)| ≤ π/h.
        """
        every_mode = np.ones_like(self.start.poles) / self.signals.step
        lower = self.start.to_real(every_mode * complex(-FASTEST_DECAY, -np.pi))
        upper = self.start.to_real(every_mode * complex(0, np.pi))
        unbounded = np.full(self.start.size * self.signals.rank, np.inf)
        return np.append(lower, -unbounded), np.append(upper, unbounded)

    def solve(self, x: Array) -> _LinearFit:
        """Fit the outputs and offsets at the poles and inputs `x`, by ridge regression.

        For each output it minimises ``‖design @ c − target‖² + ridge² ‖c‖²`` by a QR factorisation.
        The last result is kept, as the optimiser asks for residuals and derivatives at one point.

        The model of component a in trajectory k is
        ``offset[a] + Re Σ_j outputs[a, j] · (mixing @ inputs)[k, j] · exp(poles[j] · t)``. `x` has
        1 + r rows of real coordinates, flattened: the poles, and the inputs of each of the r
        independent responses. There is an offset only in a driven sector, one that relaxes to a
        value other than zero.
        """
        if self._latest is not None and np.array_equal(self._latest[0], x):
            return self._latest[1]
        signals = self.signals
        size = self.start.size
        outputs, trajectories, times = self.weights.shape
        unknowns = x.reshape(1 + signals.rank, size) @ self.start.basis
        modes = replace(self.start, poles=unknowns[0], inputs=unknowns[1:])

        # One column for each real coordinate of the outputs, and a last one for the offset.
        states = modes.states(signals.mixing, signals.times)
        columns = np.zeros((trajectories, times, size + 1))
        columns[..., :size] = (states @ self.start.basis.T).real
        if signals.sector.driven:
            columns[..., size] = signals.mixing[:, :1].real

        # Outputs that have the same weights share one factorisation.
        weights = self.weights[:1] if np.all(self.weights == self.weights[0]) else self.weights
        design = (weights[..., None] * columns).reshape(len(weights), -1, size + 1)
        ridge_rows = np.tile(self.ridge * np.eye(size + 1), (len(weights), 1, 1))
        basis, triangle = np.linalg.qr(np.hstack([design, ridge_rows]))
        basis = basis[:, : trajectories * times]
        solution = np.linalg.solve(triangle, basis.mT @ self.targets.reshape(outputs, -1, 1))

        # The residuals are the errors, the ridge on the outputs, offsets and inputs, and a constant
        # for the part of the misfit that no model can change.
        errors = (design @ solution).reshape(self.targets.shape) - self.targets
        priors = self.ridge * np.append(solution, x[size:])
        best_outputs = solution[:, :size, 0] @ self.start.basis
        fit = _LinearFit(
            modes=replace(modes, outputs=best_outputs, offset=solution[:, size, 0]),
            basis=np.broadcast_to(basis.reshape(-1, *columns.shape), (outputs, *columns.shape)),
            errors=errors,
            residuals=np.concatenate([errors.ravel(), priors, [np.sqrt(signals.rest)]]),
        )
        self._latest = (x.copy(), fit)
        return fit

    def residuals(self, x: Array) -> Array:
        """The weighted errors of the fit at `x`, followed by the residuals of the priors."""
        return self.solve(x).residuals

    def _trajectory_derivatives(self, modes: Modes) -> tuple[Array, Array]:
        """The derivatives of the modes' states by the unknowns, as a product of two factors.

        Trajectory k depends on the inputs only through ``amplitudes = mixing[k] @ inputs``. The
        first factor, (K, N, B, size), has B blocks of derivatives: by the poles, by the amplitudes,
        and in a rotating sector by i times the amplitudes. The second factor, (K, B, 1 + r), is the
        chain rule from those blocks to the 1 + r rows of unknowns.

        The state of a mode is ``amplitude · exp(pole · t)``, along K trajectories at N times. The
        unknowns are the poles and the inputs of r independent responses, each with `size` real
        coordinates. A rotating sector is one whose signals, and so whose `mixing`, are complex.
        """
        signals = self.signals
        by_poles = modes.states(signals.mixing, signals.times) * signals.times[:, None]
        by_amplitudes = np.broadcast_to(modes.waves(signals.times), by_poles.shape)
        chain = np.zeros((len(signals.mixing), 3, 1 + signals.rank))
        chain[:, 0, 0] = 1
        chain[:, 1, 1:] = signals.mixing.real
        chain[:, 2, 1:] = signals.mixing.imag
        blocks = [by_poles, by_amplitudes]
        if signals.sector.rotating:
            blocks.append(1j * by_amplitudes)
        return np.stack([block @ modes.basis.T for block in blocks], 2), chain[:, : len(blocks)]

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr in Kaufman's approximation, ``JᵀJ = DᵀD − (QᵀD)ᵀ(QᵀD)``.

        D is the Jacobian at fixed outputs, and Q is the basis of what the outputs can absorb. D is
        never formed: sums over time are taken for each trajectory first, and the chain rule last.

        J is the Jacobian of the residuals r by `x`, the poles and inputs of the damped modes. The
        outputs, which are the modes' linear weights in each measured component, are solved for at
        each `x`. The argument `residuals` is not needed, since that solution holds them.
        """
        modes, bases, errors, _ = self.solve(x)
        derivatives, chain = self._trajectory_derivatives(modes)
        trajectories, times, blocks, size = derivatives.shape
        output_factors = modes.outputs @ np.abs(modes.basis).T  # of each coordinate's own mode

        def by_unknowns(products: Array) -> Array:
            """Sum (K, rows, B·size) over the trajectories by the chain rule, to (rows, len(x))."""
            products = products.reshape(trajectories, -1, blocks, size)
            return np.tensordot(products, chain, ((0, 2), (0, 1))).mT.reshape(-1, len(x))

        # For each trajectory, accumulate DᵀD and Dᵀr over the components, and collect QᵀD.
        grams = np.zeros((trajectories, blocks * size, blocks * size))
        gradients = np.zeros((trajectories, 1, blocks * size))
        absorbed = []
        for factors, weights, basis, error in zip(
            output_factors, self.weights, bases, errors, strict=True
        ):
            jacobian = (derivatives * factors).real.reshape(trajectories, times, -1)
            jacobian = jacobian * weights[..., None]
            grams += jacobian.mT @ jacobian
            gradients += error[:, None] @ jacobian
            absorbed.append(basis.mT @ jacobian)

        # The chain rule applies to the rows of each Gram matrix, and then to its columns.
        half_chained = chain.mT @ grams.reshape(trajectories, blocks, -1)
        hessian = by_unknowns(half_chained)
        projections = by_unknowns(np.hstack(absorbed))
        prior = np.where(np.arange(len(x)) < size, 0, self.ridge**2)  # on the inputs only
        # The subtraction leaves round-off, which must not make the diagonal negative.
        hessian += np.diag(prior + 1e-14 * hessian.diagonal()) - projections.T @ projections
        return NormalEquations(hessian, by_unknowns(gradients)[0] + prior * x)


def fit_outputs(signals: Signals, modes: Modes, noise: float) -> ModalFit:
    """Keep the poles and inputs of `modes`, and solve for the outputs and offsets.

    `noise` is the size of residual against which the prior on the amplitudes is weighed.

    The modes are damped exponentials. The inputs are their amplitudes in each independent response,
    and the outputs their weights in each measured component. The `signals` (the measured series)
    are linear in the outputs and offsets, so this is one ridge regression.
    """
    modes = modes.balanced()
    problem = _VariableProjection(signals.compressed, modes, noise)
    return ModalFit(signals, problem.solve(problem.pack(modes.poles, modes.inputs)).modes)


def _fit_coefficients(fit: ModalFit) -> ModalFit:
    """Fit each trajectory's coefficients, which are its initial state, with the modes held fixed.

    This is linear least squares for each trajectory. The coefficient of the trace stays 1.

    A trajectory is a combination of `rank` independent responses, with these coefficients. In a
    driven sector (a block of coordinates that the trace feeds) the first is that of the trace. In a
    rotating sector they are complex, so their imaginary parts move too.
    """
    signals = fit.signals
    sector = signals.sector
    trajectories = len(signals.coefficients)
    directions = np.eye(signals.rank)[int(sector.driven) :]  # in which a row of coefficients moves
    if trajectories <= signals.rank or not len(directions):
        return fit  # the inputs of the modes already have all the freedom that there is
    if sector.rotating:
        directions = np.vstack([directions, 1j * directions])

    def by_trajectory(series: Array, count: int) -> Array:
        """(C, K, N) as one row of all its values for each of `count` trajectories."""
        return series.reshape(-1, count, len(signals.times)).swapaxes(0, 1).reshape(count, -1)

    # The change of the fitted values for a unit step in each direction.
    mixing = signals.with_coefficients(directions).mixing
    effects = fit.modes.values(mixing, signals.times) - fit.modes.offset[:, None, None]
    weights = by_trajectory(signals.weights_with_prior(fit.noise), trajectories)
    design = weights[..., None] * by_trajectory(effects, len(directions)).T
    targets = weights * by_trajectory(fit.residuals, trajectories)
    # A response that is a million times weaker than the others is left as it is.
    steps = np.linalg.pinv(design, rcond=1e-6) @ targets[..., None]
    coefficients = signals.coefficients + steps[..., 0] @ directions
    return replace(fit, signals=signals.with_coefficients(coefficients))


def refine(fit: ModalFit, iterations: int = 20, least_gain: float = 1.0) -> ModalFit:
    """Take `fit` to a local minimum, in about `iterations` steps at most.

    Levenberg–Marquardt moves the modes, and the trajectories' coefficients are then fitted anew.
    The priors are weighed against the residuals, so both are repeated while those keep halving.
    The descent stops when a step lowers χ² by less than `least_gain`. The default is enough to
    compare sizes, since each further mode must gain ten or more.

    The modes are damped exponentials. A trajectory's coefficients say which combination of the
    independent responses it is, and so give its initial state. An exact fit, whose residuals are
    round-off, is not refined.
    """
    used = 0
    while fit.modes.size and not fit.exact and used < iterations:
        signals = fit.signals
        modes = fit.modes.balanced()
        problem = _VariableProjection(signals.compressed, modes, fit.noise)
        # Strongly correlated residuals are the error of having too few modes, and not noise. No
        # refinement removes that, so the descent then stops when a step gains less than 1%.
        tolerance = 0.01 if fit.correlation > 0.5 else least_gain / signals.count
        x, status = minimise(
            problem,
            np.clip(problem.pack(modes.poles, modes.inputs), *problem.bounds()),
            method="normal",
            max_iterations=iterations,
            tolerance=tolerance,
            floor=signals.count * (EXACT / 2) ** 2,
        )
        used += max(status.iterations, 1)
        noise_before = fit.noise
        fit = ModalFit(signals, problem.solve(x).modes, replace(status, iterations=used))
        fit = _fit_coefficients(fit)
        if fit.noise > noise_before / 2:
            break
    return fit
