"""The two jobs of one group in ``memkern fit --each``: its fit, and then its report.

They take data and return text, so a worker on another machine needs no shared folder. The model is
saved between the two, so a worker that dies while it draws loses no fit.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

import memkern
from memkern._parallel import one_thread
from memkern.analysis.modes import leading, state_modes
from memkern.cli import results
from memkern.data import Runs, Trajectories
from memkern.learn.result import Fit
from memkern.model import model_text
from memkern.report.attempts import Attempts
from memkern.report.findings import all_cautions, decay_time
from memkern.report.overview import Row, Status

_VERDICTS = {True: Status.MEMORY, None: Status.UNDECIDED, False: Status.MARKOVIAN}
_one_job = Lock()


@dataclass(frozen=True)
class Finished:
    """A group's line in the overview, its page, and its model if that has its uncertainty."""

    row: Row
    page: str
    model: str | None
    complete: bool


@contextmanager
def _alone() -> Iterator[None]:
    """Warning filters and Matplotlib's style are global, and a Dask worker may have threads."""
    with _one_job, one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the row and the report hold memkern's own
        yield


def fit_group(data: Trajectories | Runs, settings: dict[str, Any]) -> Fit:
    with _alone():
        return memkern.fit(data, progress=False, quiet=True, **settings)


def first_row(name: str, fit: Fit) -> Row:
    """What is known of a fit with no further work."""
    return Row(
        name,
        Status.UNDECIDED if fit.check.fits else Status.MISFIT,
        window=fit.model.scope.window,
        time_unit=fit.model.scope.time_unit or "",
        rms=float(fit.check.rms),
        reduced_chi2=fit.check.reduced_chi2,
        excluded=len(fit.excluded),
        model=fit.model.describe(),
        # The first sentence of a caution names the trouble; the report has the remedy.
        remarks=" ".join(text.partition(". ")[0].rstrip(".") + "." for text in all_cautions(fit)),
    )


def _frequency(fit: Fit) -> float | None:
    if fit.model.kind == "pade" or not isinstance(fit.data, Trajectories):
        return None
    modes = leading(state_modes(fit), fit, 1)
    return modes[0].frequency / (2 * np.pi) if modes else None


def report_group(fit: Fit, row: Row, title: str, until: float | None) -> Finished:
    attempts, models = Attempts((Exception,)), list[str]()
    with _alone():
        _, page = results.make_report(
            fit, title, until, attempts, lambda: models.append(model_text(fit.model))
        )
        if row.status is not Status.MISFIT:
            needed = attempts.run("the verdict on memory", lambda: fit.memory.needed)
            row = replace(row, status=_VERDICTS[needed])
        row = replace(
            row,
            decay_time=attempts.run("the decay time", partial(decay_time, fit)),
            frequency=attempts.run("the frequency", partial(_frequency, fit)),
        )
    row = replace(row, remarks=" ".join([*attempts.account(), row.remarks]).strip())
    return Finished(row, page, models[0] if models else None, not attempts.missing)
