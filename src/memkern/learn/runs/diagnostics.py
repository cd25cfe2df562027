"""What a fit to runs says of its residuals, of memory, and of what its data leave open."""

import numpy as np

from memkern._checks import Array
from memkern.learn.residuals import ResidualCheck, significant, verdict_on
from memkern.learn.runs.observations import RunObservations
from memkern.learn.trial import Trial


def check_runs(trial: Trial, residuals: Array) -> ResidualCheck:
    """Judge the residuals (M,) that `trial` leaves in the expectation values."""
    seen = trial.observations
    assert isinstance(seen, RunObservations)
    rms, spare = float(np.sqrt(np.mean(residuals**2))), max(trial.count - trial.freedom, 1)
    chi2 = None if seen.error is None else seen.pearson(trial.family, trial.point) / spare
    pattern = ""
    if significant(trial.correlation, trial.count):
        pattern = (
            f"follow a pattern along the sweeps (autocorrelation {trial.correlation:.2f}), and the "
            "bands are widened for it. Check the data for drift and for pulses that are not as "
            "written, or try another seed"
        )
    return verdict_on(rms, chi2, trial.correlation, spare, pattern)
