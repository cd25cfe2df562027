"""The fit without memory against which another is judged."""

import numpy as np

from memkern.errors import InputError
from memkern.learn import api
from memkern.learn.faults.excluded import restored
from memkern.learn.result import Fit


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


def _same_data(*fits: Fit) -> bool:
    first, second = (restored(fit.data, fit.excluded) for fit in fits)
    return np.array_equal(first.times, second.times) and np.array_equal(
        first.coordinates, second.coordinates, equal_nan=True
    )
