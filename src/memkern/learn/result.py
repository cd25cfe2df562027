"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_times
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.objective import Objective, first_states, trapezoid_weights
from memkern.learn.optimise import Status
from memkern.learn.residuals import ResidualCheck, check_residuals
from memkern.model import Model
from memkern.quantum import (
    from_coordinates,
    least_choi_eigenvalue,
    least_eigenvalue,
    to_coordinates,
)

if TYPE_CHECKING:
    from memkern.analysis.uncertainty import Band


@dataclass(frozen=True)
class Candidate:
    """One model that an automatic fit considered.

    Attributes
    ----------
    description : str
    parameters : int
        How many numbers the data had to determine.
    rms : float
        Root mean square of the residuals, scaled like Bloch components.
    score : float
        The selection criterion, counted from the winner's. Lower is better.
    chosen : bool
    remark : str
        Why it won or lost.
    """

    description: str
    parameters: int
    rms: float
    score: float
    chosen: bool = False
    remark: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model together with the data, and the account of how it was chosen.

    Attributes
    ----------
    model : Model
    data : Trajectories
    initial : (K, d, d) array
        The initial states of the fitted trajectories.
    status : Status
        How the optimiser ended.
    family : Family
        The models among which `model` was found, at ``family.model(parameters)``.
    parameters : (P,) array
    degrees_of_freedom : int
        How many numbers the data had to determine, initial states included.
    candidates : tuple of Candidate
        The alternatives that were tried, if there was a choice.
    reason : str
        Why the winner won.
    undetermined : tuple of str
        What the data do not determine, in sentences.
    notes : tuple of str
        Other cautions, such as a poor fit or a pole.
    settings : dict
        The choices in force, such as the structure.
    """

    model: Model
    data: Trajectories
    initial: Array
    status: Status
    family: Family
    parameters: Array
    degrees_of_freedom: int
    _objective: Objective
    _refit: Callable[[Trajectories], tuple[Model, Array]]
    candidates: tuple[Candidate, ...] = ()
    reason: str = ""
    undetermined: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    _alternatives: tuple[tuple[Model, Array], ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the optimiser converged."""
        return self.status.converged

    def _evolve(self, initial: Array, times: ArrayLike | None) -> Array:
        maps = self.model.real_maps(self.data.times if times is None else as_times(times))
        return np.einsum("nij,kj->kni", maps, initial)

    def forecast(self, times: ArrayLike) -> Array:
        """The fitted trajectories at any times, (K, N, d, d)."""
        states = from_coordinates(self._evolve(to_coordinates(self.initial), times))
        return self.model.scope.checked(states, times)

    @cached_property
    def residuals(self) -> Array:
        """Data minus fit in real coordinates, (K, N, d²), with NaN where not measured."""
        fitted = self._evolve(to_coordinates(self.initial), None)
        return np.where(self.data.measured, self.data.coordinates - fitted, np.nan)

    @cached_property
    def check(self) -> ResidualCheck:
        """The size of the residuals, and whether they look like noise."""
        return check_residuals(self.data, self.residuals, self.degrees_of_freedom)

    @property
    def loss(self) -> float:
        """The paper's loss: ∫ ‖data − fit‖² dt, averaged over the trajectories."""
        return _loss(self.data.times, self.residuals)

    def risk(self, held_out: Trajectories) -> float:
        """The loss on other trajectories, each started from its state at t = 0."""
        start = self._starts(held_out)
        return _loss(held_out.times, held_out.coordinates - self._evolve(start, held_out.times))

    def least_eigenvalue(self, held_out: Trajectories | None = None) -> float:
        """The least eigenvalue of ρ along the fitted trajectories, or those predicted for others.

        A value that is not negative shows positivity on these states, which is weaker than
        complete positivity.
        """
        if held_out is None:
            return float(least_eigenvalue(self.forecast(self.data.times)).min())
        states = from_coordinates(self._evolve(self._starts(held_out), held_out.times))
        return float(least_eigenvalue(states).min())

    def least_choi_eigenvalue(self, times: ArrayLike | None = None) -> float:
        """The least Choi eigenvalue of the maps at `times` (the data's by default)."""
        maps = self.model.maps(self.data.times if times is None else times)
        return float(least_choi_eigenvalue(maps).min())

    def _starts(self, data: Trajectories) -> Array:
        if not isinstance(data, Trajectories) or data.dimension != self.data.dimension:
            raise InputError(f"held_out must be Trajectories of {self.data.dimension} levels.")
        at_zero = data.times[0] <= 1e-4 * data.times[1] and data.measured[:, 0, 1:].all()
        if data.initial is None and not at_zero:
            raise InputError(
                "held_out has no complete sample at t = 0 to start from. "
                "Give its initial states with Trajectories(..., initial=...)."
            )
        return first_states(data) if data.initial is None else to_coordinates(data.initial)

    def forecast_band(self, times: ArrayLike, level: float = 0.95) -> "Band":
        """A pointwise band on the forecast; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.forecast(times, level)

    def kernel_band(self, lags: ArrayLike, level: float = 0.95) -> "Band":
        """A pointwise band on the kernel; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.kernel(lags, level)

    @cached_property
    def _uncertainty(self) -> Any:
        from memkern.analysis.uncertainty import linearise

        return linearise(self)

    def summary(self) -> str:
        """A few lines on the model, the quality of the fit and the cautions."""
        from memkern.report.summary import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from memkern.report.summary import fit_html

        return fit_html(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Fit: {self.model.describe()}, rms residual {self.check.rms:.2g}>"


def _loss(times: Array, residuals: Array) -> float:
    return float(np.mean(np.nansum(residuals**2, axis=-1) @ trapezoid_weights(times)))
