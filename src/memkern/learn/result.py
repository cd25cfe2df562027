"""The result of a fit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_times
from memkern._parallel import one_thread
from memkern.ansatz.base import Family
from memkern.band import Bands
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError, UndeterminedWarning
from memkern.learn import kernel_error, summary
from memkern.learn.bands import Band, Linearised
from memkern.learn.bath.findings import findings_of
from memkern.learn.cautions import Caution
from memkern.learn.faults.excluded import Excluded
from memkern.learn.faults.verdict import Memory, Verdict, judge
from memkern.learn.observations import first_states, starts_known, trapezoid_weights
from memkern.learn.optimise import Status
from memkern.learn.posterior import cost_of
from memkern.learn.ranking import Candidate, Ranking
from memkern.learn.residuals import ResidualCheck, check_residuals, times_between
from memkern.learn.summary import Facts
from memkern.learn.trial import Settings
from memkern.model import Model
from memkern.quantum import (
    from_coordinates,
    least_choi_eigenvalue,
    least_eigenvalue,
    to_coordinates,
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model together with the data, and the account of how it was chosen.

    Attributes
    ----------
    model : Model
    data : Trajectories
        What was fitted, with gaps where samples were set aside.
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
    settings : dict
        The choices in force, such as the structure.
    excluded : tuple of Excluded
        The bad samples that were set aside, and why.
    """

    model: Model
    data: Trajectories
    initial: Array
    status: Status
    family: Family
    parameters: Array
    degrees_of_freedom: int
    candidates: tuple[Candidate, ...]
    reason: str
    settings: Settings
    _ranking: Ranking
    _cautions: list[Caution] = field(default_factory=list)
    excluded: tuple[Excluded, ...] = ()

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """Every reason not to take the fit at face value, each with a code and a sentence."""
        # With states or components missing, or a misfit, more shots are not the remedy.
        if self.undetermined or not self.check.fits or not cost_of(self._ranking.winner).within():
            return tuple(self._cautions)
        kernel = kernel_error.caution_on(self.kernel_uncertainty, self._ranking.winner.noise)
        return (*self._cautions, *kernel)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """What the data do not determine, in sentences."""
        return tuple(one.text for one in self._cautions if one.category is UndeterminedWarning)

    @property
    def notes(self) -> tuple[str, ...]:
        """The other cautions, such as a poor fit or a pole, in sentences."""
        return tuple(one.text for one in self.cautions if one.category is not UndeterminedWarning)

    @property
    def converged(self) -> bool:
        """Whether the optimiser converged."""
        return self.status.converged

    def forecast(self, times: ArrayLike) -> Array:
        """The fitted trajectories at any times, (K, N, d, d)."""
        fitted = self._ranking.winner.trajectories(as_times(times))
        states = from_coordinates(self.data.from_frame(fitted))
        return self.model.scope.checked(states, times)

    @cached_property
    def residuals(self) -> Array:
        """Data minus fit in the data's coordinates, (K, N, d²), with NaN where not measured."""
        fitted = self._ranking.winner.trajectories(self.data.times)
        return np.where(self.data.measured, self.data.coordinates - fitted, np.nan)

    @cached_property
    def check(self) -> ResidualCheck:
        """The size of the residuals, and whether they look like noise."""
        between = self._ranking.winner.trajectories(times_between(self.data.times))
        return check_residuals(self.data, self.residuals, self.degrees_of_freedom, between)

    @property
    def memory(self) -> Memory:
        """Whether the data need memory, and why. The first use fits the rival explanations."""
        return self._verdict.memory

    @cached_property
    def _verdict(self) -> Verdict:
        with one_thread():
            return judge(self._ranking.winner, self.data, self.excluded)

    @property
    def loss(self) -> float:
        """The paper's loss: ∫ ‖data − fit‖² dt, averaged over the trajectories."""
        return _loss(self.data.times, self.residuals)

    def risk(self, held_out: Trajectories) -> float:
        """The loss on other trajectories, each started from its state at t = 0."""
        predicted = self._predicted(held_out)
        return _loss(held_out.times, held_out.coordinates - held_out.to_frame(predicted))

    def least_eigenvalue(self, held_out: Trajectories | None = None) -> float:
        """The least eigenvalue of ρ along the fitted trajectories, or those predicted for others.

        A value that is not negative shows positivity on these states, which is weaker than
        complete positivity.
        """
        if held_out is None:
            return float(least_eigenvalue(self.forecast(self.data.times)).min())
        return float(least_eigenvalue(from_coordinates(self._predicted(held_out))).min())

    def least_choi_eigenvalue(self, times: ArrayLike | None = None) -> float:
        """The least Choi eigenvalue of the maps at `times` (the data's by default)."""
        maps = self.model.maps(self.data.times if times is None else times)
        return float(least_choi_eigenvalue(maps).min())

    def _predicted(self, data: Trajectories) -> Array:
        """The coordinates that the model gives for other trajectories, from their own starts."""
        if not isinstance(data, Trajectories) or data.dimension != self.data.dimension:
            raise InputError(f"held_out must be Trajectories of {self.data.dimension} levels.")
        if not starts_known(data):
            raise InputError(
                "held_out has no complete sample at t = 0 to start from. "
                "Give its initial states with Trajectories(..., initial=...)."
            )
        initial = first_states(data) if data.initial is None else to_coordinates(data.initial)
        return np.inner(initial, self.model.real_maps(data.times))

    def predict(self, plan: Runs) -> Array:
        """The expectation value (M,) of each run in `plan`, as the apparatus would report it.

        If the data leave any of them open, an :class:`~memkern.errors.UndeterminedWarning` names
        the runs to add. A fit to trajectories takes the apparatus as ideal.
        """
        return self.predict_band(plan).centre

    def predict_band(self, plan: Runs, level: float = 0.95) -> Band:
        """A band on :meth:`predict`. It leaves out the noise of new data."""
        return self._bands.runs(plan, level)

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        """The `count` runs whose measurement would most narrow the predictions for `plan`."""
        return self._bands.suggest(plan, count)

    @property
    def _bands(self) -> Bands:
        if self.model.uncertainty is None:  # a model too large for that is no qubit's
            raise self.model._no_pulses()
        return self.model.uncertainty

    def forecast_band(self, times: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on the forecast; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.forecast(times, level)

    def kernel_band(self, lags: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on the kernel; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.kernel(lags, level)

    @cached_property
    def kernel_uncertainty(self) -> float:
        """The relative error to expect of the kernel over the window, in the L² norm.

        It is one standard deviation of :meth:`kernel_band`, and zero for a model without memory.
        """
        return self._uncertainty.kernel_error

    @cached_property
    def _kernel_facts(self) -> Facts:
        """How well the kernel is known, and what the baths are, if it has any."""
        if not cost_of(self._ranking.winner).within():
            return [("Kernel", "too large for its error to be estimated")]
        baths = [str(one) for one in findings_of(self._uncertainty)]
        rows = [(f"Bath {i}" if baths[1:] else "Bath", text) for i, text in enumerate(baths, 1)]
        if self.undetermined or not self.kernel_uncertainty:
            return rows
        error = kernel_error.percent(self.kernel_uncertainty)
        doubt = "" if self.check.fits else " from noise, and more from the misfit"
        return [("Kernel", f"expected relative error {error}{doubt}"), *rows]

    @cached_property
    def _uncertainty(self) -> Linearised:
        return Linearised(self, self._ranking)

    def _data_text(self) -> str:
        return summary.data_text(self.data)

    def _findings(self) -> Facts:
        return self._kernel_facts

    def _facts(self) -> Facts:
        rows = [
            ("Data", self._data_text()),
            ("Model", summary.model_line(self._ranking.winner)),
            ("Residuals", summary.residual_line(self.check)),
            ("Memory", self.memory.reason),
            *self._findings(),
            ("Optimiser", "converged" if self.converged else "did not converge"),
        ]
        if self.reason:
            rows.append(("Choice", self.reason))
        rows += [("Undetermined", text) for text in self.undetermined]
        return rows + [("Caution", text) for text in self.notes]

    def summary(self) -> str:
        """A few lines on the model, the quality of the fit and the cautions."""
        return summary.fit_text(self._facts(), self.candidates)

    def _repr_html_(self) -> str:
        return summary.fit_html(self._facts(), self.candidates)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Fit: {self.model.describe()}, rms residual {self.check.rms:.2g}>"


def _loss(times: Array, residuals: Array) -> float:
    return float(np.mean(np.nansum(residuals**2, axis=-1) @ trapezoid_weights(times)))
