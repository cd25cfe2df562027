"""Small facts about a fit that the figures and the report share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from memkern._checks import Array, as_times
from memkern.errors import InputError
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.result import Fit
from memkern.quantum import from_coordinates

_MOST_FOLLOWED = 64  # trajectories; enough to cover the surface of the Bloch sphere


def check_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the Fit that memkern.fit returns, not {fit!r}.")


def trajectory_rms(fit: Fit) -> Array:
    """The rms residual of each trajectory, scaled like Bloch components."""
    return np.sqrt(2 * np.nanmean(fit.residuals**2, axis=(1, 2)))


def forecast_end(fit: Fit, until: float | None) -> float:
    """The last time of a forecast: twice the window, unless `until` says otherwise."""
    if until is None:
        return 2 * (fit.model.scope.window or 0.0)
    end = float(as_times(until, "until")[0])
    if not end:
        raise InputError("until must be a positive time.")
    return end


def fitted_states(fit: Fit, times: Array, rows: Sequence[int] | Array) -> Array:
    """``fit.forecast(times)[rows]``, without the work for the other trajectories."""
    winner = fit._ranking.winner
    assert isinstance(winner.observations, TrajectoryObservations)
    point = replace(winner.point, initial=winner.point.initial[list(rows)])
    fitted = winner.observations.predict(winner.model.real_maps(times), point)
    return fit.model.scope.checked(from_coordinates(fit.data.from_frame(fitted)), times)


def purest_trajectories(fit: Fit) -> Array:
    """The indices of all trajectories or, of very many, those that start from the purest states.

    Those are the first to leave the set of states, under maps that are not positive.
    """
    root_purities = np.linalg.norm(fit.initial, axis=(1, 2))
    return np.argsort(root_purities)[-_MOST_FOLLOWED:]
