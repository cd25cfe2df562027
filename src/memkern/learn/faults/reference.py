"""The fit that the models without memory must match, on data small enough to refit many times."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.observations import relative_weights, typical_error
from memkern.learn.residuals import ResidualCheck, check_residuals, residuals_of
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial

_MOST_TRAJECTORIES = 12  # three times as many as span the states of a qubit
_MOST_VALUES = 3600  # with these, all explanations together take a second or two
_LEAST_TIMES = 40  # fewer would not resolve a few cycles


@dataclass(frozen=True, eq=False)
class Reference:
    """A fit, on a part of its data.

    Attributes
    ----------
    data : Trajectories
        That part.
    reweighted : Trajectories
        The same values, with the errors by which models are fitted to them and compared.
    rows : (K,) array
        Which of the fit's trajectories these are.
    residuals : (K, N, d²) array
        Those of the fit.
    freedom : int
        The number of unknowns that the fit spends on this part.
    noise : float
        The size of its weighted residuals, or the least that a measurement could have.
    check : ResidualCheck
        What its residuals look like.
    """

    data: Trajectories
    reweighted: Trajectories
    rows: Array
    residuals: Array
    freedom: int
    noise: float
    check: ResidualCheck


def reference_of(trial: Trial, data: Trajectories) -> Reference:
    """The fit `trial` on a small part of its `data`, as the standard for models without memory.

    Those models are fitted many times, so only a few trajectories are kept, and a long record is
    averaged in bins of time. The result holds that part, the residuals of the fit on it, the number
    of unknowns that the fit spends on it, and the noise ``√(Σ weighted residuals² / (values −
    unknowns))``.
    """
    # The pivots of a QR decomposition begin with initial states that span all others.
    _, pivots = qr(trial.point.initial.T, mode="r", pivoting=True)
    rows = np.sort(pivots[: max(_MOST_TRAJECTORIES, data.dimension**2)])
    part = data.select(rows)
    residuals = residuals_of(trial, data)[rows]

    # Each trajectory that is left out takes with it one unknown for each measured component.
    components = int(data.seen.sum())
    freedom = trial.freedom - components * (len(data) - len(rows))
    # That can subtract too much, so at least half of the kept initial coordinates are counted.
    freedom = max(freedom, components * len(rows) // 2)

    most_times = max(_MOST_VALUES // (len(rows) * components), _LEAST_TIMES)
    if len(part.times) > most_times:
        fitted = trial.trajectories(part.times)[rows]
        part, residuals = _averaged(part, fitted, residuals, most_times)

    reweighted = _with_technical_noise(part, residuals)
    squares = np.nansum((relative_weights(reweighted) * residuals) ** 2)
    noise = max(np.sqrt(squares / max(part.measured.sum() - freedom, 1)), SMALL)
    check = check_residuals(part, residuals, freedom)
    return Reference(
        data=part,
        reweighted=reweighted,
        rows=rows,
        residuals=residuals,
        freedom=freedom,
        noise=noise,
        check=check,
    )


def _with_technical_noise(data: Trajectories, residuals: Array) -> Trajectories:
    """The data with a constant added to every variance: what the `residuals` show beyond them.

    Shot noise vanishes near a pole of the Bloch sphere and technical noise does not, so with the
    stated errors a few samples there could decide everything. At least a quarter of the typical
    variance is added.
    """
    if data.errors is None:
        return data
    stated_variance = typical_error(data) ** 2
    extra_variance = max(np.nanmean(residuals**2) - stated_variance, stated_variance / 4)
    errors = np.sqrt(data.errors**2 + extra_variance)
    return data.from_coordinates(data.times, data.coordinates, errors, **data.details)


def _averaged(
    data: Trajectories, fitted: Array, residuals: Array, count: int
) -> tuple[Trajectories, Array]:
    """The data and their `residuals` (K, N, d²), averaged over `count` bins of neighbouring times.

    It is the residuals that are averaged, and then added to the `fitted` values (K, N, d²) at the
    middle of each bin. That lowers the noise as it should, and flattens no oscillation.

    The means are weighted by 1/error², and the errors of the new data are those of the means.
    """
    borders = np.linspace(0, len(data.times), count + 1, dtype=int)
    starts = borders[:-1]
    middles = (starts + borders[1:] - 1) // 2
    weights = relative_weights(data) ** 2
    bin_weights = np.add.reduceat(weights, starts, axis=1)
    bin_weights[bin_weights == 0] = np.nan  # a bin with no measured value is a gap
    means = np.add.reduceat(weights * np.nan_to_num(residuals), starts, axis=1) / bin_weights
    errors = None if data.errors is None else typical_error(data) / np.sqrt(bin_weights)
    values = fitted[:, middles] + means
    return data.from_coordinates(data.times[middles], values, errors, **data.details), means
