"""Whether residuals look like noise: along time, across trajectories, and between the samples."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import autocorrelation, statistical_weights
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

INVISIBLE = 10 * SMALL
"""A misfit below this is thinner than the line in a plot."""

_SIGMAS = 4.0  # of a statistic's scatter, before it counts; noise then passes 9,999 times in 10,000
_CORRELATED = 0.25  # a weaker correlation does the confidence bands little harm, however sure it is
_LARGE = 1.5  # in reduced χ²; stated errors are seldom right to better than a fifth
_FAR_ABOVE = 3  # times an estimated noise; six repeats underrate it that much once in 200 times
_FEW = 12  # values to spare, below which no test has any power
_OVERSHOOT = 0.25  # in coordinates, between samples and beyond anything that the data reach
_PROBED_GAPS = 200  # a record with more is sampled too densely to hide a swing


class Residuals(StrEnum):
    """What the residuals of a fit look like."""

    NOISE = auto()
    SMALL = auto()
    FEW = auto()
    PATTERN = auto()
    LARGE = auto()
    SWINGS = auto()

    @property
    def acceptable(self) -> bool:
        """Whether they give no reason to doubt the model."""
        return self in (Residuals.NOISE, Residuals.SMALL, Residuals.FEW)


@dataclass(frozen=True)
class ResidualCheck:
    """The residuals of a fit, in three numbers and a verdict.

    Attributes
    ----------
    rms : float
        Their root mean square, scaled like Bloch components.
    reduced_chi2 : float or None
        χ² per degree of freedom, near 1 for a good fit. None for data without errors.
    autocorrelation : float
        The correlation of each residual with the next in time, near 0 for noise.
    fits : bool
        False if they are too large for the errors, follow a pattern in time or across
        trajectories, or are small only because the model swings wildly between the samples.
    verdict : str
        The same in a sentence.
    code : str
        The same in a word: ``"noise"``, ``"small"`` (a negligible pattern), ``"few"`` (too few to
        tell), ``"pattern"``, ``"large"`` or ``"swings"``.
    """

    rms: float
    reduced_chi2: float | None
    autocorrelation: float
    fits: bool
    verdict: str
    code: Residuals = Residuals.NOISE


def residuals_of(trial: Trial, data: Trajectories) -> Array:
    """The `data` minus the fit `trial`, (K, N, d²), with NaN where nothing was measured."""
    return np.where(data.measured, data.coordinates - trial.trajectories(data.times), np.nan)


def times_between(times: Array) -> Array:
    """Times inside the widest gaps. They are at thirds, where no alias of the grid can hide.

    The N `times` are those of the samples. The result has two times in each gap, in rising order.
    """
    gaps = np.diff(times)
    widest = np.argsort(-gaps, kind="stable")[:_PROBED_GAPS]
    return np.sort(times[widest] + np.outer([1, 2], gaps[widest] / 3), axis=None)


def check_residuals(
    data: Trajectories, residuals: Array, parameters: int, between: Array | None = None
) -> ResidualCheck:
    """Say whether the residuals of a fit to trajectories look like noise.

    They are tested for a correlation in time, for one between trajectories, and for their size
    against the stated errors. The fitted curves must also stay near the states between samples.

    Parameters
    ----------
    residuals : (K, N, d²) array
        Data minus fit, with NaN where nothing was measured.
    parameters : int
        The number of unknowns that the fit took.
    between : (K, M, d²) array, optional
        The fitted curves at the :func:`times_between` the samples.
    """
    count = int(data.measured.sum())
    spare = max(count - parameters, 1)
    weighted = residuals * statistical_weights(data)
    rms = float(np.sqrt(2 * np.nanmean(residuals**2)))  # a Bloch component is √2 coordinates
    chi2 = None if data.errors is None else float(np.nansum(weighted**2) / spare)
    correlation = autocorrelation(weighted)
    # Tests on the signs hold however the size of the noise varies. A gap has the sign zero.
    signs = np.sign(np.nan_to_num(residuals))

    pattern = ""
    if _is_significant(correlation, count):
        pattern = f"follow a pattern in time (autocorrelation {correlation:.2f})"
    elif _agree_at_close_times(data.times, signs):
        pattern = "agree wherever two times are close, as if the fit lacked a fast oscillation"
    elif _repeat_across_trajectories(signs, spare / count):
        pattern = "repeat from one trajectory to the next, as if each delay had an error of its own"
    if pattern:
        pattern += ". Try a larger or less symmetric ansatz, and check the data for drift"
    swing = 0.0 if between is None else _largest_swing(data, between)
    return _classify(rms, chi2, correlation, spare, pattern, swing)


def check_runs(
    trial: Trial, residuals: Array, pearson: float | None, noise: float | None
) -> ResidualCheck:
    """Say whether the `residuals` (M,) of the fit `trial` to M runs look like noise.

    `pearson` is Pearson's χ² of the fit, or None for runs without errors. Those are judged against
    the `noise` that repeats or neighbours show, in the units of :attr:`Trial.noise`. If that is
    None too, the residuals are not called noise.
    """
    spare = max(trial.count - trial.freedom, 1)
    rms = float(np.sqrt(np.mean(residuals**2)))
    chi2 = None if pearson is None else pearson / spare
    pattern = ""
    if _is_significant(trial.correlation, trial.count):
        pattern = (
            f"follow a pattern along the sweeps (autocorrelation {trial.correlation:.2f}), and the "
            "bands are widened for it. Check the data for drift and for pulses that are not as "
            "written, or try another seed"
        )
    check = _classify(rms, chi2, trial.correlation, spare, pattern)
    # The further tests are for runs without errors, whose visible residuals have passed so far.
    if chi2 or not check.fits or rms < INVISIBLE:
        return check
    if noise is None:
        verdict = (
            f"The residuals (rms {rms:.2g}) may be noise or a misfit, as the noise of these runs "
            "is unknown. Give errors or counts, or repeat six runs or more."
        )
        return replace(check, verdict=verdict, code=Residuals.FEW)
    if trial.noise > _FAR_ABOVE * noise:
        verdict = (
            f"The model does not fit: the residuals (rms {rms:.2g}) are far above the noise that "
            "repeated or neighbouring runs show. Check for pulses that are not as written."
        )
        return replace(check, fits=False, verdict=verdict, code=Residuals.LARGE)
    return check


def _is_significant(correlation: float, pairs: int) -> bool:
    """Whether a correlation over so many `pairs` is beyond chance and large enough to matter."""
    return bool(correlation > max(_CORRELATED, _SIGMAS / np.sqrt(pairs)))


def _agree_at_close_times(times: Array, signs: Array) -> bool:
    """Whether the `signs` (K, N, d²) of residuals agree across unusually short gaps in the `times`.

    An oscillation that the fit lacks, and that is fast beside the typical gap, shows only there.
    """
    gaps = np.diff(times)
    # A gap is unusually short if it is under a third of the median.
    before_gap = np.flatnonzero(gaps < np.median(gaps) / 3)
    agreements = signs[:, before_gap] * signs[:, before_gap + 1]
    pairs = int(np.count_nonzero(agreements))
    return pairs > 0 and _is_significant(agreements.sum() / pairs, pairs)


def _repeat_across_trajectories(signs: Array, spare_fraction: float) -> bool:
    """Whether the `signs` (K, N, d²) of residuals are alike or opposite in different trajectories.

    With the signs of trajectory k as a vector s_k, the sum of ``(s_k · s_l)²`` over all k ≠ l is
    compared with its mean for random signs. A fit that leaves only a `spare_fraction` of the values
    free confines the residuals to fewer directions, which raises the sum a little.
    """
    vectors = signs.reshape(len(signs), -1)
    values_by_trajectory = np.count_nonzero(vectors, axis=1)
    trajectories_by_value = np.count_nonzero(vectors, axis=0)
    expected = np.sum(trajectories_by_value * (trajectories_by_value - 1))
    if expected == 0:
        return False
    # The sum over all k and l is that of the fourth powers of the singular values.
    all_pairs = np.sum(np.linalg.svd(vectors, compute_uv=False) ** 4)
    ratio = (all_pairs - np.sum(values_by_trajectory**2)) / expected

    scatter = 2 / min(len(vectors) - 1, values_by_trajectory.max())  # of that ratio, by chance
    # Random signs give a ratio of 1. It must be double that, and several times its scatter more.
    beyond_chance = ratio * spare_fraction**2 > 2 + _SIGMAS * scatter
    mean_square_correlation = (ratio - 1) / values_by_trajectory.mean()
    return bool(beyond_chance and mean_square_correlation > _CORRELATED**2 / 2)


def longest_state(data: Trajectories) -> float:
    """The length of a pure state's coordinates, without the trace, or of any longer sample's."""
    sample_lengths = np.linalg.norm(np.where(data.measured, data.coordinates, 0), axis=2)
    return float(sample_lengths.max(initial=np.sqrt(1 - 1 / data.dimension)))


def _largest_swing(data: Trajectories, between: Array) -> float:
    """How far the fitted curves (K, M, d²) reach `between` the samples, in units of a state.

    It is zero unless they reach well beyond both a pure state and every sample.
    """
    state_length = longest_state(data)
    curve_length = float(np.linalg.norm(between[..., data.seen], axis=2).max())
    return curve_length / state_length if curve_length > state_length + _OVERSHOOT else 0.0


def _classify(
    rms: float, chi2: float | None, correlation: float, spare: int, pattern: str, swing: float = 0.0
) -> ResidualCheck:
    """Turn the statistics of residuals into a code and a sentence.

    Parameters
    ----------
    rms, chi2, correlation
        The root mean square, the reduced χ² if errors were stated, and the autocorrelation.
    spare : int
        How many more values there are than unknowns.
    pattern : str
        What pattern the residuals follow and what to do about it, or empty for none.
    swing : float
        The size that the curves reach between the samples, if that is beyond any state's.
    """
    negligible = rms < INVISIBLE if chi2 is None else chi2 < 0.5**2  # half the stated errors
    if pattern and not negligible:
        code = Residuals.PATTERN
        verdict = f"The model does not fit: the residuals (rms {rms:.2g}) {pattern}."
    elif swing:
        code = Residuals.SWINGS
        verdict = (
            f"The model meets the samples (rms {rms:.2g}), but between them it swings out to "
            f"{swing:.2g} times the size of any state. Measure at more times, or fit with a "
            "lower order or with ansatz='cp'."
        )
    elif chi2 is not None and chi2 > max(_LARGE, 1 + _SIGMAS * np.sqrt(2 / spare)):
        code = Residuals.LARGE
        verdict = (
            f"The residuals are larger than the errors allow (reduced χ² {chi2:.2f}) but show no "
            "pattern in time. Either the errors are understated or the model does not fit."
        )
    elif pattern:
        code = Residuals.SMALL
        verdict = f"The residuals are smooth but small (rms {rms:.2g})."
    elif chi2 is None and spare < _FEW and not negligible:
        code = Residuals.FEW
        verdict = f"The residuals (rms {rms:.2g}) are too few to tell a misfit from noise."
    else:
        code = Residuals.NOISE
        verdict = f"The residuals look like noise (rms {rms:.2g})."
    return ResidualCheck(rms, chi2, correlation, code.acceptable, verdict, code)
