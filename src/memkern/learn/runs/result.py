"""The result of a fit to runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_count, as_times
from memkern._parallel import one_thread
from memkern.ansatz import advice
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.settings import Settings, coordinates
from memkern.ansatz.spread import as_plan, band_of_means, bounded, finite_means, noise_free_gap
from memkern.band import Band
from memkern.data.runs import Runs
from memkern.errors import InputError
from memkern.learn.faults.pulsed import judge_runs
from memkern.learn.faults.verdict import Verdict
from memkern.learn.observations import Point
from memkern.learn.posterior import Posterior
from memkern.learn.residuals import ResidualCheck
from memkern.learn.result import Fit
from memkern.learn.runs import diagnostics
from memkern.learn.runs.apparatus import Apparatus, apparatus_of
from memkern.learn.runs.observations import RunObservations, reported, reported_slopes
from memkern.learn.summary import Facts
from memkern.learn.trial import Trial
from memkern.quantum import from_coordinates


class _Plan:
    """A plan as the fitted apparatus would carry it out.

    An initial state of the data is prepared with its fitted error, and any other exactly.
    """

    def __init__(self, plan: Runs, seen: RunObservations) -> None:
        bloch, starts = as_plan(plan).preparations()
        self.settings = Settings(plan.steps_in(seen.runs.time_unit), starts, plan.axes)
        self.intended = coordinates(bloch)
        apart = np.abs(self.intended[:, None] - seen.preparations).max(axis=-1)
        self.known = (apart < 1e-9) & seen.fits_preparations  # (the plan's, the data's)

    def point(self, trial: Trial) -> Point:
        errors = trial.point.initial - trial.observations.preparations
        return Point(
            trial.point.parameters, trial.point.apparatus, self.intended + self.known @ errors
        )

    def means(self, trial: Trial) -> Array:
        return reported(self.settings, trial.family, self.point(trial))

    def changes(self, posterior: Posterior, rough: bool) -> Array:
        trial = posterior.trial
        _, shared, local = reported_slopes(
            self.settings, trial.family, self.point(trial), np.float32 if rough else np.float64
        )
        moved = (self.known @ posterior.initial)[:, self.settings.starts, 1:]
        return np.asarray(posterior.shared @ shared + np.einsum("dmi,im->dm", moved, local))


@dataclass(frozen=True, eq=False, repr=False)
class RunFit(Fit):
    """A :class:`~memkern.Fit` whose `data` are :class:`~memkern.Runs`.

    Its `initial` holds the prepared states in the order of ``data.preparations()``.
    """

    data: Runs  # type: ignore[assignment]

    @property
    def _seen(self) -> RunObservations:
        seen = self._ranking.winner.observations
        assert isinstance(seen, RunObservations)
        return seen

    def predict(self, plan: Runs) -> Array:
        self._checked_deviations(plan)
        return self._means(plan)

    def predict_band(self, plan: Runs, level: float = 0.95) -> Band:
        spare = max(self._seen.count - self.degrees_of_freedom, 1)
        return band_of_means(self._means(plan), self._checked_deviations(plan), spare, level)

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        count = as_count(count, "count")
        return advice.suggest(self._deviations, as_plan(plan), self.model.scope, self._noise, count)

    def _means(self, plan: Runs) -> Array:
        with one_thread():
            return finite_means(_Plan(plan, self._seen).means(self._ranking.winner))

    def _deviations(self, plan: Runs, rough: bool = False) -> Array:
        planned, members = _Plan(plan, self._seen), self._uncertainty.members
        minor = [one for share, one in members[1:] if rough and share < advice.MINOR_SHARE]

        def changes(posterior: Posterior) -> Array:
            return (
                np.zeros((0, len(plan)))
                if posterior in minor
                else planned.changes(posterior, rough)
            )

        with one_thread(), np.errstate(over="ignore", invalid="ignore"):
            rows = self._uncertainty.deviations(planned.means, changes)
            if not self.model.scope.driven:
                assert isinstance(self.model, ExponentialModel)
                rows = np.vstack(
                    [rows, noise_free_gap(self.model, planned.settings, planned.intended)]
                )
        return bounded(rows)

    def _checked_deviations(self, plan: Runs) -> Array:
        found = self._deviations(plan)
        advice.warn_if_undetermined(self._deviations, found, plan, self.model.scope, self._noise)
        return found

    @property
    def _posterior(self) -> Posterior:
        return self._uncertainty.members[0][1]

    @property
    def _noise(self) -> float:
        return float(np.sqrt(2) * self._posterior.noise)

    @cached_property
    def apparatus(self) -> Apparatus:
        """The fitted errors of preparation, readout and pulse angle."""
        return apparatus_of(self._posterior)

    @cached_property
    def residuals(self) -> Array:
        """Measured minus fitted expectation values, (M,)."""
        return np.asarray(self.data.values - self._means(self.data))

    @cached_property
    def check(self) -> ResidualCheck:
        """The size of the residuals, and whether they look like noise."""
        return diagnostics.check_runs(self._ranking.winner, self.residuals)

    @cached_property
    def _verdict(self) -> Verdict:
        return Verdict(judge_runs(self._ranking, self.check))

    @property
    def loss(self) -> float:
        """The mean squared residual."""
        return float(np.mean(self.residuals**2))

    def risk(self, held_out: Runs) -> float:  # type: ignore[override]
        """The mean squared error of the predictions for other runs."""
        if not isinstance(held_out, Runs) or held_out.values is None:
            raise InputError("held_out must be Runs with values or counts.")
        return float(np.mean((held_out.values - self._means(held_out)) ** 2))

    def forecast(self, times: ArrayLike) -> Array:
        """Free evolution (K, N, d, d) from the prepared states."""
        return self.model.predict(self.initial, times)

    def forecast_band(self, times: ArrayLike, level: float = 0.95) -> Band:
        """A pointwise band on :meth:`forecast`, with the prepared states taken as known."""
        return self._uncertainty.predict(self.initial, times, level)

    def least_eigenvalue(self, held_out: None = None) -> float:  # type: ignore[override]
        """The least eigenvalue of ρ in free evolution from the prepared states."""
        states = from_coordinates(
            np.inner(self._seen.intended, self.model.real_maps(self._seen.times))
        )
        return float(np.linalg.eigvalsh(states).min())

    def least_choi_eigenvalue(self, times: ArrayLike | None = None) -> float:
        return super().least_choi_eigenvalue(self._seen.times if times is None else as_times(times))

    def _data_text(self) -> str:
        return diagnostics.runs_text(self.data)

    def _findings(self) -> Facts:
        return [*self._kernel_facts, ("Apparatus", str(self.apparatus))]
