"""What a fit to runs says of its residuals, of memory, and of what its data leave open."""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import BathFamily
from memkern.ansatz.spins import SpinFamily
from memkern.data.runs import Runs
from memkern.data.units import time_text
from memkern.learn.residuals import ResidualCheck, Residuals
from memkern.learn.runs.observations import RunObservations
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

_SIGMAS = 4.0  # of a statistic's scatter, before it counts
_CORRELATED = 0.25  # a weaker correlation does the bands little harm, however sure it is
_LARGE = 1.5  # in reduced χ²; stated errors are seldom right to better than a fifth


def runs_text(runs: Runs) -> str:
    """The size and extent of the data, in one line."""
    states, sequences = len(runs.preparations()[0]), len(set(runs.steps))
    parts = [
        f"{len(runs)} runs of {sequences} sequences from {states} state{'s' * (states > 1)}",
        f"up to t = {time_text(runs.durations.max(), runs.time_unit)}",
    ]
    if len(bases := sorted(set(runs.basis))) < 3:
        parts.append(f"only {' and '.join(bases)} measured")
    if runs.counts is not None:
        parts.append(f"{np.nansum(runs.counts):,.0f} shots")
    elif runs.sigma is not None:
        parts.append("with errors")
    return ", ".join(parts)


def add_surcharges(trials: list[Trial]) -> None:
    """Charge each trial for freedom that the count of its parameters misses.

    A frequency that a scan picked from many can match noise, so it costs as much as three
    parameters. Drift makes neighbouring runs err alike, so they count
    for fewer independent values. That at most doubles the price of a parameter, since a stronger
    correlation is a misfit that a larger model should be allowed to mend.
    """
    best = min(trials, key=lambda trial: trial.squares)
    correlation = float(np.clip(best.correlation - 2 / np.sqrt(best.count), 0, 1 / 3))
    for trial in trials:
        family = trial.family
        frequencies = family.count if isinstance(family, SpinFamily) else 0
        if isinstance(family, BathFamily):
            frequencies = int(np.sum(family.names == "frequency"))
        extra = 2 * frequencies + 2 * correlation / (1 - correlation) * trial.freedom
        # A term that does nothing has no freedom, but it makes the hierarchy shallower.
        trial.surcharge = extra * np.log(trial.count) + 2 * trial.settings.get("terms", 0)


def check_runs(trial: Trial, residuals: Array) -> ResidualCheck:
    """Judge the residuals (M,) that `trial` leaves in the expectation values."""
    seen = trial.observations
    assert isinstance(seen, RunObservations)
    rms, spare = float(np.sqrt(np.mean(residuals**2))), max(trial.count - trial.freedom, 1)
    chi2 = None if seen.error is None else seen.pearson(trial.family, trial.point) / spare
    smooth = trial.correlation > max(_CORRELATED, _SIGMAS / np.sqrt(trial.count))
    hidden = rms < 10 * SMALL if chi2 is None else chi2 < 0.25  # below half the stated errors
    if smooth and not hidden:
        code = Residuals.PATTERN
        verdict = (
            f"The model does not fit: the residuals (rms {rms:.2g}) follow a pattern along the "
            f"sweeps (autocorrelation {trial.correlation:.2f}), and the bands are widened for it. "
            "Check the data for drift and for pulses that are not as written, or try another seed."
        )
    elif chi2 is not None and chi2 > max(_LARGE, 1 + _SIGMAS * np.sqrt(2 / spare)):
        code = Residuals.LARGE
        verdict = (
            f"The residuals are larger than the errors allow (reduced χ² {chi2:.2f}) but show no "
            "pattern. Either the errors are understated or the model does not fit."
        )
    elif smooth:
        code, verdict = Residuals.SMALL, f"The residuals are smooth but small (rms {rms:.2g})."
    else:
        code, verdict = Residuals.NOISE, f"The residuals look like noise (rms {rms:.2g})."
    fits = code in (Residuals.NOISE, Residuals.SMALL)
    return ResidualCheck(rms, chi2, trial.correlation, fits, verdict, code)
