"""Whether residuals look like noise."""

from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import autocorrelation, statistical_weights
from memkern.learn.thresholds import SMALL

_INVISIBLE = 10 * SMALL  # a misfit below this is thinner than the line in a plot
_VISIBLE = 0.05  # the least residual that can be an outlier


class Residuals(StrEnum):
    """What the residuals of a fit look like."""

    NOISE = auto()
    SMALL = auto()
    PATTERN = auto()
    LARGE = auto()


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
        False if they are too large for the errors, or too smooth to be noise.
    verdict : str
        The same in a sentence.
    code : str
        The same in a word: ``"noise"``, ``"small"`` (smooth but negligible), ``"pattern"`` or
        ``"large"``.
    """

    rms: float
    reduced_chi2: float | None
    autocorrelation: float
    fits: bool
    verdict: str
    code: Residuals = Residuals.NOISE


def outliers(data: Trajectories, residuals: Array) -> Array:
    """The indices (M, 3) of lone residuals (K, N, d²) that sway the fit, the worst first.

    A residual must stand far above both its neighbours in time and the bulk of all, so that
    neither a smooth misfit nor noise that varies along a trajectory counts.
    """
    sizes = np.abs(np.nan_to_num(residuals)) * statistical_weights(data)
    bulk = max(np.quantile(sizes[data.measured], 0.9), 0.0 if data.errors is None else 1.5)
    found = []
    for k, n, c in np.argwhere((sizes > 4 * bulk) & (np.abs(residuals) > _VISIBLE)):
        times = np.flatnonzero(data.measured[k, :, c])
        near = times[np.argsort(np.abs(times - n), kind="stable")[:17]]
        if len(near) > 8 and sizes[k, n, c] > 5 * np.sort(sizes[k, near, c])[-3]:
            found.append((k, n, c))
    indices = np.array(sorted(found, key=lambda index: -sizes[index]), dtype=int).reshape(-1, 3)
    sways = np.sum(sizes[tuple(indices.T)] ** 2) > 0.2 * np.sum(sizes**2)
    return indices if sways else indices[:0]


def check_residuals(data: Trajectories, residuals: Array, parameters: int) -> ResidualCheck:
    """Judge residuals (K, N, d²) left by a fit of `parameters` numbers."""
    count = int(data.measured.sum())
    freedom = max(count - parameters, 1)
    weighted = residuals * statistical_weights(data)
    rms = float(np.sqrt(2 * np.nansum(residuals**2) / count))
    chi2 = None if data.errors is None else float(np.nansum(weighted**2) / freedom)
    correlation = autocorrelation(weighted)
    large = chi2 is not None and chi2 > max(1.5, 1 + 4 * np.sqrt(2 / freedom))
    smooth = correlation > max(0.25, 4 / np.sqrt(count))
    hidden = rms < _INVISIBLE if chi2 is None else chi2 < 0.25
    fits = not large and (hidden or not smooth)
    if smooth and not fits:
        code = Residuals.PATTERN
        verdict = (
            f"The model does not fit: the residuals (rms {rms:.2g}) follow a pattern in time "
            f"(autocorrelation {correlation:.2f}). Try a larger or less symmetric ansatz, and "
            "check the data for drift."
        )
    elif large:
        code = Residuals.LARGE
        verdict = (
            f"The residuals are larger than the errors allow (reduced χ² {chi2:.2f}) but show no "
            "pattern in time. Either the errors are understated or the model does not fit."
        )
    elif smooth:
        code = Residuals.SMALL
        verdict = f"The residuals are smooth but small (rms {rms:.2g})."
    else:
        code = Residuals.NOISE
        verdict = f"The residuals look like noise (rms {rms:.2g})."
    return ResidualCheck(rms, chi2, correlation, fits, verdict, code)
