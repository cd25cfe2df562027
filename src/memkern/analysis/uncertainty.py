"""Confidence bands from the posterior of a fit, or from fitting resampled data."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from memkern._checks import Array, as_count
from memkern._parallel import run_jobs
from memkern.ansatz.ensemble import Ensemble, Estimate, Member
from memkern.band import Band
from memkern.data.trajectories import Trajectories
from memkern.learn.bands import Uncertainty
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.posterior import estimate_of
from memkern.learn.result import Fit
from memkern.learn.trial import Trial

__all__ = ["Band", "Uncertainty", "bootstrap", "linearise"]


def linearise(fit: Fit) -> Uncertainty:
    """Bands from the fit's Jacobian: the Gaussian approximation to the posterior.

    This is what :meth:`Fit.forecast_band <memkern.Fit.forecast_band>` and
    :meth:`Fit.kernel_band <memkern.Fit.kernel_band>` use. It averages over the candidates that fit
    about as well as the winner. Where the data determine nothing, the band is very wide, and its
    width means no more than that.
    """
    return fit._uncertainty


def _fit_resampled(
    winner: Trial,
    refit: Callable[[Trajectories], Fit] | None,
    data: Trajectories,
    fitted: Array,
    residuals: Array,
    seed: np.random.SeedSequence,
) -> Estimate:
    """Fit one sample: the `fitted` coordinates plus the `residuals` with random signs.

    Both are (K, N, d²), like the coordinates of `data`. Without `refit`, the `winner` of the
    original fit is refined at its present size.
    """
    signs = np.random.default_rng(seed).choice([-1, 1], residuals.shape)
    values = fitted + signs * residuals
    sample = Trajectories.from_coordinates(data.times, values, data.errors, **data.details)
    if refit is not None:
        trial = refit(sample)._ranking.winner
    elif winner.refit is not None:
        trial = winner.refit(sample)
    else:
        observations = winner.objective.observations
        assert isinstance(observations, TrajectoryObservations)
        objective = replace(winner.objective, observations=observations.like(sample))
        trial = replace(winner, objective=objective).descend(iterations=50, tolerance=1e-5)
    return estimate_of(trial)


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
    The standard error is the rms distance of the samples' results from the fit's. What the data
    leave undetermined does not vary among the samples, so these bands do not show it.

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
    winner = fit._ranking.winner
    count = int(fit.data.measured.sum())
    spare = max(count - fit.degrees_of_freedom, 1)
    # Residuals are smaller than the noise, because the fit has absorbed some of it.
    residuals = fit.residuals * np.sqrt(count / spare)
    samples = as_count(samples, "samples", 2)
    seeds = np.random.SeedSequence(as_count(seed, "seed", 0)).spawn(samples)
    fitted = fit.data.coordinates - fit.residuals
    job = partial(_fit_resampled, winner, refit, fit.data, fitted, residuals)
    estimates = run_jobs(job, seeds, executor, label="resampling", progress=progress)
    members = [Member(1 / samples, estimate) for estimate in estimates]
    # A standard error from so many samples has that many degrees of freedom.
    ensemble = Ensemble(estimate_of(winner), members, min(spare, samples), fit.check.rms)
    return Uncertainty(fit, ensemble)
