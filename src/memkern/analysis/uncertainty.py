"""Pointwise bands on the kernel and on forecasts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from memkern._checks import Array, as_count, as_times
from memkern._parallel import one_thread, run_jobs
from memkern.analysis.truncation import Extension
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import ExponentialModel
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.objective import Objective, free_objective, relative_weights, typical_error
from memkern.learn.result import Fit
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, to_coordinates
from memkern.quantum.states import as_states

Others = Sequence[tuple[Model, Array]]
"""Other fits to like data: each a model and its initial coordinates."""

_CHUNK = 4_000_000  # entries of an array of derivatives or samples held at once


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate, and limits that hold the truth with probability `level` at each point.

    Attributes
    ----------
    centre : complex array
        The estimate, shaped like the forecast or the kernel.
    lower : complex array
        The lower limits. Real and imaginary parts have their own.
    upper : complex array
        The upper limits.
    real_centre : real array
        The estimate in the basis :func:`memkern.quantum.hermitian_basis`.
    real_lower : real array
        The lower limits in that basis.
    real_upper : real array
        The upper limits in that basis.
    level : float
    """

    centre: Array
    lower: Array
    upper: Array
    real_centre: Array
    real_lower: Array
    real_upper: Array
    level: float


class Uncertainty(ABC):
    """The uncertainty of a fit, from :func:`linearise` or :func:`bootstrap`.

    Bands are pointwise, and describe the effect of noise on models like the one fitted. They cannot
    show dynamics that leave no trace in the window, such as an echo that has yet to return.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @abstractmethod
    def _kernels(self, lags: Array) -> Array:
        """Deviations of the kernel, (S, N, n, n)."""

    @abstractmethod
    def _states(self, initial: Array | None, times: Array) -> Array:
        """Deviations (S, K, N, n) of the states from `initial`, or of the fitted trajectories."""

    @abstractmethod
    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        """How far the band extends down and up, given real deviations along the first axis."""

    def kernel(self, lags: ArrayLike, level: float = 0.95) -> Band:
        """A band on the kernel, (N, d², d²)."""
        lags = as_times(lags, "lags")
        return self._band(
            self.fit.model.real_kernel(lags), self._kernels, from_real, lags, 0, level
        )

    def forecast(self, times: ArrayLike, level: float = 0.95) -> Band:
        """A band on the fitted trajectories, (K, N, d, d). It leaves out the noise of new data."""
        times = as_times(times)
        centre = to_coordinates(self.fit.forecast(times))
        return self._band(centre, partial(self._states, None), from_coordinates, times, 1, level)

    def predict(self, rho0: ArrayLike | str, times: ArrayLike, level: float = 0.95) -> Band:
        """A band on ``model.predict(rho0, times)``, for an initial state that is known exactly."""
        times, model = as_times(times), self.fit.model
        centre = to_coordinates(model.predict(rho0, times))
        start = to_coordinates(as_states(rho0, model.dimension))

        def deviations(some: Array) -> Array:
            moved = self._states(np.atleast_2d(start), some)
            return moved[:, 0] if start.ndim == 1 else moved

        return self._band(centre, deviations, from_coordinates, times, start.ndim - 1, level)

    def _band(
        self,
        centre: Array,
        deviations: Callable[[Array], Array],
        convert: Callable[[Array], Array],
        times: Array,
        axis: int,
        level: float,
    ) -> Band:
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
        pieces = min(1 + centre.size * (self.fit.family.size + 200) // _CHUNK, len(times))
        reaches = []
        with one_thread():
            for some in np.array_split(times, pieces):
                real = deviations(some)
                entries = convert(real)
                parts = [self._reach(part, level) for part in (entries.real, entries.imag, real)]
                reaches.append([*(np.array(parts[0]) + 1j * np.array(parts[1])), *parts[2]])
        down, up, real_down, real_up = (
            np.concatenate(part, axis) for part in zip(*reaches, strict=True)
        )
        middle = convert(centre)
        return Band(
            middle, middle + down, middle + up, centre, centre + real_down, centre + real_up, level
        )


def _kernel_gaps(fit: Fit, others: Others, lags: Array) -> Array:
    kernels = np.array(
        [fit.model.real_kernel(lags), *(model.real_kernel(lags) for model, _ in others)]
    )
    return kernels[1:] - kernels[0]


def _state_gaps(fit: Fit, others: Others, initial: Array | None, times: Array) -> Array:
    states = np.array(
        [
            np.einsum("nij,kj->kni", model.real_maps(times), start if initial is None else initial)
            for model, start in ((fit.model, to_coordinates(fit.initial)), *others)
        ]
    )
    return states[1:] - states[0]


def _noise(fit: Fit) -> float:
    """The standard deviation of a residual under :func:`relative_weights`.

    It is never taken below the stated errors, and is raised if neighbouring residuals are
    correlated, since they then carry less information than their number suggests.
    """
    data, count = fit.data, int(fit.data.measured.sum())
    squares = np.nansum((fit.residuals * relative_weights(data)) ** 2)
    variance = squares / max(count - fit.degrees_of_freedom, 1)
    if data.errors is not None:
        variance = max(variance, typical_error(data) ** 2)
    correlation = np.clip(fit.check.autocorrelation - 2 / np.sqrt(count), 0, 0.95)
    return max(float(np.sqrt(variance * (1 + correlation) / (1 - correlation))), 1e-14)


class _Linearised(Uncertainty):
    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        data, used, noise, size = fit.data, fit._objective, _noise(fit), fit.family.size
        self.initial = to_coordinates(fit.initial)
        if used.pinned:
            objective = Objective(
                fit.family, data, relative_weights(data), self.initial, pinned=True
            )
        else:
            objective = free_objective(fit.family, data, noise)
        jacobian = objective.jacobian(objective.pack(fit.parameters, self.initial))
        # A broad prior keeps what the data leave open finite, and visibly wide.
        priors = [np.diag(noise / (2 + 2 * np.abs(fit.parameters)))]
        if used.penalty is not None:
            scale = np.linalg.norm(objective.weights) / np.linalg.norm(used.weights)
            priors.append(scale * used.penalty.jacobian(fit.parameters))
        padded = np.pad(np.vstack(priors), ((0, 0), (0, jacobian.shape[1] - size)))
        matrix = np.vstack([jacobian, padded])
        upper = np.linalg.qr(matrix, mode="r")
        self.factor = noise * solve_triangular(upper, np.eye(len(upper))).T
        self.freedom = max(int(data.measured.sum()) - fit.degrees_of_freedom, 1)
        self.extension: tuple[Extension, Array] | None = None
        if isinstance(fit.model, ExponentialModel) and fit.model.order:
            self._extend(Extension(fit, fit.model), matrix, objective.weights, noise)

    def _extend(self, extension: Extension, matrix: Array, weights: Array, noise: float) -> None:
        """Add one deviation: the change of the fit when the extension is let in."""
        zero = np.zeros(extension.size)
        slopes = extension.states_jacobian(zero, self.fit.data.times, self.initial)[..., 1:]
        target = np.nan_to_num(self.fit.residuals[..., 1:])
        columns = np.zeros((len(matrix), extension.size + 1))
        columns[: weights.size] = (
            (np.vstack([slopes, [target]]) * weights).reshape(-1, weights.size).T
        )
        whitening = self.factor / noise
        absorbed = whitening.T @ ((matrix @ whitening.T).T @ columns)
        left = np.vstack(
            [columns - matrix @ absorbed, noise * np.eye(extension.size, extension.size + 1)]
        )
        amounts = np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=None)[0]
        self.factor = np.vstack([self.factor, -absorbed[:, :-1] @ amounts])
        self.extension = extension, amounts

    def deviations(self, derivatives: Array) -> Array:
        """Independent one-sigma changes, from noise alone, of a quantity with these derivatives."""
        return np.tensordot(
            self.factor[: self.factor.shape[1], : self.fit.family.size], derivatives, axes=1
        )

    def _changes(self, derivatives: Callable[[Family, Array], Array]) -> Array:
        family = self.fit.family
        own = derivatives(family, self.fit.parameters)
        changes = np.tensordot(self.factor[:, : family.size], own, axes=1)
        if self.extension is not None:
            extension, amounts = self.extension
            changes[-1] += np.tensordot(amounts, derivatives(extension, 0 * amounts), axes=1)
        return changes

    def _kernels(self, lags: Array) -> Array:
        moved = self._changes(lambda family, at: family.kernel_jacobian(at, lags))
        return np.concatenate([moved, _kernel_gaps(self.fit, self.fit._alternatives, lags)])

    def _states(self, initial: Array | None, times: Array) -> Array:
        starts, size = self.initial if initial is None else initial, self.fit.family.size
        moved = self._changes(lambda family, at: family.states_jacobian(at, times, starts))
        if initial is None and self.factor.shape[1] > size:
            shifts = self.factor[:, size:].reshape(len(moved), len(starts), -1)
            moved += np.tensordot(shifts, self.fit.model.real_maps(times)[..., 1:], axes=(2, 2))
        return np.concatenate(
            [moved, _state_gaps(self.fit, self.fit._alternatives, initial, times)]
        )

    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        half = stdtrit(self.freedom, (1 + level) / 2) * np.linalg.norm(deviations, axis=0)
        return -half, half


def linearise(fit: Fit) -> Uncertainty:
    """Bands from the fit's Jacobian: the Gaussian approximation to the posterior.

    This is what :meth:`Fit.forecast_band <memkern.Fit.forecast_band>` and
    :meth:`Fit.kernel_band <memkern.Fit.kernel_band>` use. For exponential and Lindblad models it
    also allows for a term that was too weak to be selected. Where the data determine nothing, the
    band is very wide, and its width means no more than that.
    """
    with one_thread():
        return _Linearised(fit)


class _Resampled(Uncertainty):
    def __init__(self, fit: Fit, samples: Others) -> None:
        super().__init__(fit)
        self.samples = samples

    def _kernels(self, lags: Array) -> Array:
        return _kernel_gaps(self.fit, self.samples, lags)

    def _states(self, initial: Array | None, times: Array) -> Array:
        return _state_gaps(self.fit, self.samples, initial, times)

    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        half = np.quantile(np.abs(deviations), level, axis=0, method="weibull")
        return -half, half


def _resample(
    refit: Callable[[Trajectories], tuple[Model, Array]],
    data: Trajectories,
    fitted: Array,
    spread: Array,
    seed: np.random.SeedSequence,
) -> tuple[Model, Array]:
    values = fitted + spread * np.random.default_rng(seed).choice([-1, 1], spread.shape)
    details = {"initial": data.initial, "labels": data.labels, "time_unit": data.time_unit}
    return refit(Trajectories.from_coordinates(data.times, values, data.errors, **details))


def _through(learner: Callable[[Trajectories], Fit], data: Trajectories) -> tuple[Model, Array]:
    fit = learner(data)
    return fit.model, to_coordinates(fit.initial)


def bootstrap(
    fit: Fit,
    samples: int = 100,
    *,
    refit: Callable[[Trajectories], Fit] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Uncertainty:
    """Bands from fitting resampled data, with no linear approximation.

    Each sample is the fitted trajectories plus the residuals with random signs (a wild bootstrap).
    What the data leave undetermined does not vary among the samples, so these bands do not show it.

    Parameters
    ----------
    samples : int
        How many fits to make.
    refit : callable, optional
        Fits one sample. By default the fitted model is refined at its present size. Passing
        :func:`memkern.fit` repeats the choice of size and structure too, at a much higher cost.
    executor : concurrent.futures.Executor, optional
        Runs the fits side by side, with the same result as without.
    """
    count = int(fit.data.measured.sum())
    spread = fit.residuals * np.sqrt(count / max(count - fit.degrees_of_freedom, 1))
    learner = fit._refit if refit is None else partial(_through, refit)
    job = partial(_resample, learner, fit.data, fit.data.coordinates - fit.residuals, spread)
    seeds = np.random.SeedSequence(as_count(seed, "seed", 0)).spawn(as_count(samples, "samples", 2))
    return _Resampled(fit, run_jobs(job, seeds, executor, label="resampling", progress=progress))
