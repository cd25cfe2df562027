"""Whether residuals look like noise: along time, across trajectories, and between the samples."""

from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import autocorrelation, statistical_weights
from memkern.learn.thresholds import SMALL

INVISIBLE = 10 * SMALL
"""A misfit below this is thinner than the line in a plot."""

_SIGMAS = 4.0  # of a statistic's scatter, before it counts; noise then passes 9,999 times in 10,000
_CORRELATED = 0.25  # a weaker correlation does the bands little harm, however sure it is
_LARGE = 1.5  # in reduced χ²; stated errors are seldom right to better than a fifth
_FEW = 12  # values to spare, below which no test has any power
_OVERSHOOT = 0.25  # in coordinates, between samples and beyond anything that the data reach
_PROBED_GAPS = 200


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


def significant(correlation: float, pairs: int) -> bool:
    """Whether a correlation of residuals is both beyond chance and large enough to matter."""
    return bool(correlation > max(_CORRELATED, _SIGMAS / np.sqrt(max(pairs, 1))))


def _close_in_time(times: Array, weighted: Array) -> bool:
    """Whether residuals agree across the shortest quarter of uneven gaps.

    A missed oscillation that is fast beside the typical gap shows only there.
    """
    gaps = np.diff(times)
    close = np.flatnonzero(gaps < min(np.quantile(gaps, 0.25), np.median(gaps) / 2))
    products = weighted[:, close] * weighted[:, close + 1]
    squares = (weighted[:, close] ** 2 + weighted[:, close + 1] ** 2) / 2
    if not np.nansum(squares):
        return False
    # A few large pairs count as few, as when the noise is largest where the times are densest.
    pairs = min(np.sum(~np.isnan(squares)), 2 * np.nansum(squares) ** 2 / np.nansum(squares**2))
    return significant(np.nansum(products) / np.nansum(squares), int(pairs))


def _shared(weighted: Array, absorbed: float) -> bool:
    """Whether different trajectories have the same residuals, up to sign and size.

    The squared overlaps of all pairs are compared with what they would sum to if every residual
    had a random sign, which holds however the noise varies. A fit that has `absorbed` a share of
    the values confines the residuals to fewer directions, and so raises the overlaps a little.
    """
    rows = np.nan_to_num(weighted).reshape(len(weighted), -1)
    rows = rows[:, rows.any(axis=0)]
    rows = rows / (np.linalg.norm(rows, axis=0) + 1e-300)  # so that no one delay decides
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    if (side := min(rows.shape)) < 2:
        return False
    gram = rows @ rows.T if len(rows) == side else rows.T @ rows
    overlaps = np.sum(gram**2) - np.sum(np.sum(rows**2, axis=1) ** 2)
    chance = np.sum(np.sum(rows**2, axis=0) ** 2) - np.sum(rows**4)
    scatter = 2 / np.sqrt(side * (side - 1))  # of their ratio
    sure = overlaps * (1 - absorbed) ** 2 > chance * (2 + _SIGMAS * scatter * (1 + scatter))
    return bool(sure and overlaps - chance > _CORRELATED**2 * len(rows) * (len(rows) - 1) / 2)


def times_between(times: Array) -> Array:
    """Times inside the widest gaps, at thirds, which no alias of the grid can miss."""
    widest = np.argsort(-np.diff(times), kind="stable")[:_PROBED_GAPS]
    return np.sort(times[widest] + np.outer([1 / 3, 2 / 3], np.diff(times)[widest]), axis=None)


def _swing(data: Trajectories, between: Array) -> float:
    """The largest length of the curves `between` the samples, if no state or sample has it."""
    lengths = np.linalg.norm(between[..., data.seen], axis=-1)
    reach = np.linalg.norm(np.where(data.measured, data.coordinates, 0), axis=-1).max()
    pure = np.sqrt(1 - 1 / data.dimension)
    return float(lengths.max() / pure) if lengths.max() > max(reach, pure) + _OVERSHOOT else 0.0


def check_residuals(
    data: Trajectories, residuals: Array, parameters: int, between: Array | None = None
) -> ResidualCheck:
    """Judge residuals (K, N, d²) left by a fit of `parameters` numbers.

    `between` holds the fitted curves at :func:`times_between` the samples.
    """
    count = int(data.measured.sum())
    freedom = max(count - parameters, 1)
    weighted = residuals * statistical_weights(data)
    rms = float(np.sqrt(2 * np.nansum(residuals**2) / count))
    chi2 = None if data.errors is None else float(np.nansum(weighted**2) / freedom)
    correlation = autocorrelation(weighted)
    pattern = ""
    if significant(correlation, count):
        pattern = f"follow a pattern in time (autocorrelation {correlation:.2f})"
    elif _close_in_time(data.times, weighted):
        pattern = "agree wherever two times are close, as if a fast oscillation were missed"
    elif _shared(weighted, 1 - freedom / count):
        pattern = "repeat from one trajectory to the next, as if each delay had an error of its own"
    if pattern:
        pattern += ". Try a larger or less symmetric ansatz, and check the data for drift"
    swing = 0.0 if between is None else _swing(data, between)
    return verdict_on(rms, chi2, correlation, freedom, pattern, swing)


def verdict_on(
    rms: float, chi2: float | None, correlation: float, spare: int, pattern: str, swing: float = 0.0
) -> ResidualCheck:
    """The check for residuals with these statistics, and `spare` more values than unknowns.

    `pattern` says what pattern they follow and what to do about it, or is empty. `swing` is the
    size that the curves reach between the samples, if that is beyond any state's.
    """
    hidden = rms < INVISIBLE if chi2 is None else chi2 < 0.25  # below half the stated errors
    if pattern and not hidden:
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
        code, verdict = Residuals.SMALL, f"The residuals are smooth but small (rms {rms:.2g})."
    elif chi2 is None and spare < _FEW and not hidden:
        code = Residuals.FEW
        verdict = f"The residuals (rms {rms:.2g}) are too few to tell a misfit from noise."
    else:
        code, verdict = Residuals.NOISE, f"The residuals look like noise (rms {rms:.2g})."
    return ResidualCheck(rms, chi2, correlation, code.acceptable, verdict, code)
