"""Which samples a fit sets aside.

Suspects come cheaply from jumps in the data or in the residuals of the fit, so sound data cost no
extra fit. A suspect is set aside only if a *pilot* fit to the other samples fails to predict it.
The pilot is an unconstrained sum of exponentials, which follows any smooth curve, whatever ansatz
the user chose.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialModel
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.faults.excluded import without
from memkern.learn.faults.outliers import find_suspects, flag_outliers, residual_noise
from memkern.learn.ranking import Ranking
from memkern.learn.residuals import INVISIBLE, residuals_of
from memkern.learn.trial import Trial

Fitter = Callable[[Trajectories], Ranking]

_ROUNDS = 3  # of pilot fits; each uncovers the outliers that larger ones had hidden
_FEW_LEVELS = 10  # means of fewer shots than this are far from Gaussian, and none is an outlier
_FAULT_PARAMETERS = 3  # of a stretch of bad samples: its start, its end and its level


def fit_screened(data: Trajectories, fit: Fitter, pilot: Fitter) -> tuple[Ranking, Array]:
    """Fit the data without their bad values.

    Values that jumps cut off from their curve are suspects. They are set aside if a pilot fit to
    the other values fails to predict them. The residuals of the main fit may show more suspects,
    which are tested in the same way, and the fit is repeated if that changes the outcome.

    Parameters
    ----------
    fit, pilot : callables
        Each fits trajectories: `fit` as the user asked, and `pilot` by a sum of exponentials.

    Returns
    -------
    ranking : Ranking
        What `fit` gives for the values that were kept.
    bad : (K, N, d²) mask
        The values that were set aside.
    """
    values = data.coordinates[data.measured]
    # Values that take only a few levels are means of a few shots, whose jumps are no faults.
    if len(np.unique(values)) <= _FEW_LEVELS < len(values) / 2:
        return fit(data), np.zeros_like(data.measured)

    bad = confirm_outliers(data, pilot, find_suspects(data))
    kept = without(data, bad)
    ranking = fit(kept)
    if ranking.winner.rms < INVISIBLE:  # such small residuals hide no further outlier
        return ranking, bad

    suspects = flag_outliers(kept, residuals_of(ranking.winner, kept))
    # Exponentials can follow a fault in the first samples, which then leaves no large residual.
    if _has_brief_mode(ranking.winner, data.times):
        suspects[:, :2] = kept.measured[:, :2]
    if suspects.any():
        revised = confirm_outliers(data, pilot, suspects | bad)
        if not np.array_equal(revised, bad):
            return fit(without(data, revised)), revised
    return ranking, bad


def confirm_outliers(data: Trajectories, pilot: Fitter, suspects: Array) -> Array:
    """The mask (K, N, d²) of the bad values, starting from a mask of `suspects`.

    The `pilot` is fitted without the suspects, and the outliers of that fit become the next
    suspects, until they stay the same. Outliers that a smooth curve explains are then cleared.

    The suspects (K, N, d²) are values of the `data` that may be bad. The pilot fits a sum of
    exponentials, which follows any smooth curve.
    """
    no_outliers = np.zeros_like(suspects)
    # A fault often strikes every series at once, but shows plainly only in some.
    suspect_times = suspects.any(axis=(0, 2), keepdims=True)
    if suspect_times.mean() < 0.5:  # most times must remain for the pilot fit
        suspects = data.measured & suspect_times
    try:
        for _ in range(_ROUNDS):
            if not suspects.any():
                return no_outliers
            trial = pilot(without(data, suspects)).winner
            outliers = flag_outliers(data, residuals_of(trial, data), suspects)
            if np.array_equal(outliers, suspects):
                break
            suspects = outliers
        return _without_smooth_stretches(data, pilot, trial, outliers)
    except FitError:  # with no pilot fit there is no evidence against any sample
        return no_outliers


def _without_smooth_stretches(
    data: Trajectories, pilot: Fitter, trial: Trial, outliers: Array
) -> Array:
    """The mask of `outliers` (K, N, d²), less the stretches that a smooth curve explains better.

    `trial` was fitted without the outliers. It can be wrong across a long gap, and it cannot know
    of a fast transient at the start. So each such stretch of times is put back and the `pilot`
    fitted again. The two fits are compared by the Bayesian information criterion,
    ``χ² + parameters · ln(values)``, in which a fault has parameters too.

    The pilot fits a sum of exponentials to the `data`. A fault counts one parameter for each of its
    times, up to three: its start, its end and its level.
    """
    residuals = np.where(outliers, np.nan, residuals_of(trial, data))
    noise = residual_noise(data, residuals)
    chi2_of_kept = np.nansum((residuals / noise) ** 2)
    penalty = np.log(trial.count)

    bad = outliers.copy()
    # Each stretch is a slice of consecutive times at which some value is an outlier.
    labels, _ = ndimage.label(outliers.any(axis=(0, 2)))
    for (stretch,) in ndimage.find_objects(labels):
        length = stretch.stop - stretch.start
        if length == 1 and stretch.start > 0:
            continue  # no sum of exponentials passes through a lone outlier after the start
        others = outliers.copy()
        others[:, stretch] = False
        with_stretch = without(data, others)
        smooth = pilot(with_stretch).winner
        smooth_chi2 = np.nansum((residuals_of(smooth, with_stretch) / noise) ** 2)
        smooth_score = smooth_chi2 + penalty * smooth.freedom

        # Each value of a fault counts as much as a value of noise, which is 1 in χ².
        fault_chi2 = chi2_of_kept + outliers[:, stretch].sum()
        fault_score = fault_chi2 + penalty * (trial.freedom + min(length, _FAULT_PARAMETERS))
        if smooth_score < fault_score or smooth.rms < INVISIBLE:  # a simulation has no faults
            bad[:, stretch] = False
    return bad


def _has_brief_mode(trial: Trial, times: Array) -> bool:
    """Whether the fit is a sum of exponentials, one of which falls to 1/e² by the third time.

    Such a mode shows in only the first two of the `times`, so it may be following a fault there.
    """
    model = trial.model
    # The physical models are subclasses with another `kind`, and are not meant here.
    if not isinstance(model, ExponentialModel) or model.kind != ExponentialModel.kind:
        return False
    fastest_rate = -np.linalg.eigvals(model.system).real.min()
    return bool(fastest_rate * (times[2] - times[0]) > 2)
