"""Small facts about a fit that the pictures and the report share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from memkern._checks import Array, as_times
from memkern.errors import InputError
from memkern.learn.observations import TrajectoryObservations
from memkern.learn.result import Fit
from memkern.quantum import from_coordinates


def check_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"This picture needs the Fit that memkern.fit returns, not {fit!r}.")


def trajectory_rms(fit: Fit) -> Array:
    """The rms residual of each trajectory, scaled like Bloch components."""
    return np.sqrt(2 * np.nanmean(fit.residuals**2, axis=(1, 2)))


def horizon(fit: Fit, until: float | None) -> float:
    """The end of a forecast: twice the window, unless `until` says otherwise."""
    end = 2 * fit.data.times[-1] if until is None else as_times(until, "until")[0]
    if end == 0:
        raise InputError("until must be a positive time.")
    return float(end)


def fitted_states(fit: Fit, times: Array, rows: Sequence[int] | Array) -> Array:
    """``fit.forecast(times)[rows]``, without the work for the other trajectories."""
    winner = fit._ranking.winner
    assert isinstance(winner.observations, TrajectoryObservations)
    point = replace(winner.point, initial=winner.point.initial[list(rows)])
    fitted = winner.observations.predict(winner.model.real_maps(times), point)
    return fit.model.scope.checked(from_coordinates(fit.data.from_frame(fitted)), times)


def outermost(fit: Fit, most: int = 64) -> Array:
    """The indices of all trajectories, or of the `most` that start from the purest states.

    Those are the first to leave the set of states, under maps that are not positive.
    """
    return np.sort(np.argsort(-np.linalg.norm(fit.initial, axis=(1, 2)))[:most])
