"""The fit without memory against which another is judged."""

import numpy as np

from memkern._checks import Array
from memkern.errors import InputError
from memkern.learn import api
from memkern.learn.faults.excluded import restored
from memkern.learn.faults.explanations import Explainer
from memkern.learn.faults.reference import Reference
from memkern.learn.observations import statistical_weights
from memkern.learn.result import Fit
from memkern.learn.trial import Trial, information

_AS_GOOD = 1.15  # in rms; the verdict's own fit gains that much by passing over a few samples


def markov_baseline(fit: Fit, markov: Fit | None = None, progress: bool | None = None) -> Fit:
    """The best Lindblad fit to the data of `fit`: `markov` if given, or else a new one.

    It is expected to fit badly, so it gives no warnings; its cautions are on the result.
    """
    if markov is not None:
        if not isinstance(markov, Fit) or not _same_data(fit, markov):
            raise InputError("markov must be a Fit to the same data: fit(data, ansatz='markov').")
        if markov.excluded == fit.excluded:  # otherwise their residuals could not be compared
            return markov
    if fit.settings.get("ansatz") == "markov":
        return fit
    return api.fit(fit.data, "markov", progress=progress, quiet=True, keep_all=True)


def plain_explanation(fit: Fit) -> tuple[Trial, Array, Array]:
    """A model without memory, as good as the first that the verdict tries, at little cost.

    Returns its trial, the indices of the trajectories that it was fitted to, and the rms residual
    of each. It is a rival from the fit's own ranking if one will do, and else fitted anew.
    """
    winner, data = fit._ranking.winner, fit.data
    for trial in fit._ranking.rivals if fit.memory.explanations else ():
        if trial.settings.get("ansatz") == "markov":
            misses = np.where(
                data.measured, data.coordinates - trial.trajectories(data.times), np.nan
            )
            if np.sqrt(2 * np.nanmean(misses**2)) <= _AS_GOOD * fit.memory.explanations[0].rms:
                return trial, np.arange(len(data)), np.sqrt(2 * np.nanmean(misses**2, axis=(1, 2)))
    reference = Reference.of(winner, fit.data)
    attempt = next(Explainer(reference).attempts())
    apart = np.linalg.norm(reference.initial[:, None] - winner.point.initial, axis=-1)
    rms = np.sqrt(2 * np.nanmean(attempt.residuals**2, axis=(1, 2)))
    return attempt.trial, apart.argmin(axis=1), rms


def _same_data(*fits: Fit) -> bool:
    first, second = (restored(one.data, one.excluded) for one in fits)
    return np.array_equal(first.times, second.times) and np.array_equal(
        first.coordinates, second.coordinates, equal_nan=True
    )


def evidence(fit: Fit, rival: Fit) -> float:
    """How far `fit` is ahead of `rival` in the Bayesian information criterion."""
    weights, count = statistical_weights(fit.data), int(fit.data.measured.sum())
    weights = weights / np.sqrt(np.sum(weights**2) / count)
    own, other = (
        information(float(np.nansum((one.residuals * weights) ** 2)), count, one.degrees_of_freedom)
        for one in (fit, rival)
    )
    return other - own
