"""Two ways to bands: from the posterior, and from fitting resampled data."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from memkern._checks import Array, as_count
from memkern._parallel import run_jobs
from memkern.data.trajectories import Trajectories
from memkern.learn.bands import Band, Uncertainty, states_of
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.result import Fit
from memkern.learn.trial import Trial

__all__ = ["Band", "Uncertainty", "bootstrap", "linearise"]


def linearise(fit: Fit) -> Uncertainty:
    """Bands from the fit's Jacobian: the Gaussian approximation to the posterior.

    This is what :meth:`Fit.forecast_band <memkern.Fit.forecast_band>` and
    :meth:`Fit.kernel_band <memkern.Fit.kernel_band>` use. It averages over the candidates that fit
    about as well as the winner, and for exponential and Lindblad models it also allows for a term
    that was too weak to be selected. Where the data determine nothing, the band is very wide, and
    its width means no more than that.
    """
    return fit._uncertainty


class _Resampled(Uncertainty):
    def __init__(self, fit: Fit, samples: Sequence[Trial]) -> None:
        super().__init__(fit)
        self.winner, self.samples = fit._ranking.winner, samples

    def _gaps(self, value: Callable[[Trial], Array]) -> Array:
        return np.array([value(sample) for sample in self.samples]) - value(self.winner)

    def _kernels(self, lags: Array) -> Array:
        return self._gaps(lambda trial: trial.model.real_kernel(lags))

    def _states(self, initial: Array | None, times: Array) -> Array:
        return self._gaps(lambda trial: states_of(trial, initial, times))

    def _reach(self, deviations: Array, level: float) -> tuple[Array, Array]:
        half = np.quantile(np.abs(deviations), level, axis=0, method="weibull")
        return -half, half


def _resample(
    refit: Callable[[Trajectories], Trial],
    data: Trajectories,
    fitted: Array,
    spread: Array,
    seed: np.random.SeedSequence,
) -> Trial:
    values = fitted + spread * np.random.default_rng(seed).choice([-1, 1], spread.shape)
    return refit(Trajectories.from_coordinates(data.times, values, data.errors, **data.details))


def _refined(trial: Trial, data: Trajectories) -> Trial:
    """The trial fitted to other values on the same grid, at its present size."""
    if trial.refit is not None:
        return trial.refit(data)
    seen = trial.objective.observations
    assert isinstance(seen, TrajectoryObservations)
    objective = replace(trial.objective, observations=seen.like(data))
    return replace(trial, objective=objective).descend(50, 1e-5)


def _through(learner: Callable[[Trajectories], Fit], data: Trajectories) -> Trial:
    return learner(data)._ranking.winner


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
    learner = partial(_refined, fit._ranking.winner) if refit is None else partial(_through, refit)
    job = partial(_resample, learner, fit.data, fit.data.coordinates - fit.residuals, spread)
    seeds = np.random.SeedSequence(as_count(seed, "seed", 0)).spawn(as_count(samples, "samples", 2))
    return _Resampled(fit, run_jobs(job, seeds, executor, label="resampling", progress=progress))
