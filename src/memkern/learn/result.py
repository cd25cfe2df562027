"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array, as_times
from memkern._parallel import one_thread
from memkern.ansatz.base import Family
from memkern.ansatz.ensemble import Ensemble, Estimate, unrefined
from memkern.ansatz.spectrum.family import SpectrumFamily
from memkern.band import LEVEL, Band
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError, UndeterminedWarning
from memkern.learn import summary
from memkern.learn.bands import Uncertainty
from memkern.learn.bath.findings import findings_of
from memkern.learn.cautions import Caution
from memkern.learn.coherence import Coherence
from memkern.learn.decays import Decays, decays_in_trajectories
from memkern.learn.faults.excluded import Excluded
from memkern.learn.faults.verdict import Memory, Verdict, judge
from memkern.learn.observations import (
    Point,
    TrajectoryObservations,
    first_states,
    starts_known,
    trapezoid_weights,
)
from memkern.learn.optimise import Status
from memkern.learn.posterior import ensemble_of, has_ensemble
from memkern.learn.qubit_summary import coherence_facts, spectrum_facts
from memkern.learn.ranking import Candidate, Ranking
from memkern.learn.residuals import ResidualCheck, check_residuals, times_between
from memkern.learn.summary import Facts
from memkern.learn.trial import Choices, Trial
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
    data: Any  # Trajectories, or Runs in a RunFit
    initial: Array
    status: Status
    family: Family
    parameters: Array
    degrees_of_freedom: int
    candidates: tuple[Candidate, ...]
    reason: str
    settings: Choices
    _ranking: Ranking
    _cautions: list[Caution] = field(default_factory=list)
    excluded: tuple[Excluded, ...] = ()
    # The verdict on memory starts from this fit. It is handed in, as the learners lie above here.
    _fit_without_memory: Callable[[Trajectories], Trial] | None = None

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """Every reason not to take the fit at face value, each with a code and a sentence."""
        winner = self._ranking.winner
        # The caution on the kernel asks for more shots. They cannot make up for missing states or
        # components, or for a model that does not fit.
        is_limited_by_noise = not self.undetermined and self.check.fits
        if not (is_limited_by_noise and self._reports_kernel and has_ensemble(winner)):
            return tuple(self._cautions)
        return (*self._cautions, *summary.kernel_cautions(self.kernel_uncertainty, winner.noise))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """What the data do not determine, in sentences."""
        return tuple(
            caution.text for caution in self._cautions if caution.category is UndeterminedWarning
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The other cautions, such as a poor fit or a pole, in sentences."""
        return tuple(
            caution.text for caution in self.cautions if caution.category is not UndeterminedWarning
        )

    @property
    def converged(self) -> bool:
        """Whether the optimiser converged."""
        return self.status.converged

    def forecast(self, times: ArrayLike) -> Array:
        """The fitted trajectories at any times, (K, N, d, d)."""
        trajectories = self._ranking.winner.trajectories(as_times(times))
        return self.model.scope.checked(self._as_states(trajectories), times)

    def _trajectories(self, times: Array, estimate: Estimate) -> Array:
        """The coordinates (K, N, d²) that the detector would report, if `estimate` were true."""
        observations = self._ranking.winner.observations
        assert isinstance(observations, TrajectoryObservations)
        point = Point(self.parameters, estimate.apparatus, estimate.initial)
        return observations.predict(estimate.model.real_maps(times), point)

    def _as_states(self, trajectories: Array) -> Array:
        """Density matrices (..., d, d), from coordinates (..., d²) along the data's own axes."""
        return from_coordinates(self.data.from_frame(trajectories))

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
        """The comparison of this fit with models that have no memory, made on first use."""
        assert self._fit_without_memory is not None
        with one_thread():
            return judge(self._ranking.winner, self.data, self.excluded, self._fit_without_memory)

    @property
    def loss(self) -> float:
        """The paper's loss: ∫ ‖data − fit‖² dt, averaged over the trajectories."""
        return _integrated_squares(self.data.times, self.residuals)

    def risk(self, held_out: Trajectories | Runs) -> float:
        """The loss on other trajectories, each started from its state at t = 0."""
        held_out = self._checked_trajectories(held_out)
        predicted = held_out.to_frame(self._evolve_starts_of(held_out))
        return _integrated_squares(held_out.times, held_out.coordinates - predicted)

    def least_eigenvalue(self, held_out: Trajectories | None = None) -> float:
        """The least eigenvalue of ρ along the fitted trajectories, or those predicted for others.

        A value that is not negative shows positivity on these states, which is weaker than
        complete positivity.
        """
        if held_out is None:
            states = self.forecast(self.data.times)
        else:
            states = from_coordinates(self._evolve_starts_of(self._checked_trajectories(held_out)))
        return float(least_eigenvalue(states).min())

    def least_choi_eigenvalue(self, times: ArrayLike | None = None) -> float:
        """The least Choi eigenvalue of the maps at `times` (the data's by default)."""
        if times is None:
            times = self._ranking.winner.observations.times
        return float(least_choi_eigenvalue(self.model.maps(times)).min())

    def _checked_trajectories(self, held_out: object) -> Trajectories:
        """Return `held_out` if it is trajectories of this system with known initial states."""
        if not isinstance(held_out, Trajectories) or held_out.dimension != self.model.dimension:
            raise InputError(f"held_out must be Trajectories of {self.model.dimension} levels.")
        if not starts_known(held_out):
            raise InputError(
                "held_out has no complete sample at t = 0 to start from. "
                "Give its initial states with Trajectories(..., initial=...)."
            )
        return held_out

    def _evolve_starts_of(self, data: Trajectories) -> Array:
        """The coordinates (K, N, d²) that the model predicts from the initial states of `data`."""
        initial = first_states(data) if data.initial is None else to_coordinates(data.initial)
        return np.inner(initial, self.model.real_maps(data.times))

    def predict(self, plan: Runs) -> Array:
        """The expectation value (M,) of each run in `plan`, as the apparatus would report it.

        If the data leave any of them open, an :class:`~memkern.errors.UndeterminedWarning` names
        the runs to add. A fit to trajectories takes the apparatus as ideal.
        """
        return self.predict_band(plan).centre

    def predict_band(self, plan: Runs, level: float = LEVEL) -> Band:
        """A band on :meth:`predict`. It leaves out the noise of new data."""
        return self._ensemble.runs(plan, level)

    def suggest(self, plan: Runs, count: int = 5) -> Runs:
        """The `count` runs whose measurement would most narrow the predictions for `plan`."""
        return self._ensemble.suggest(plan, count)

    def forecast_band(self, times: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on the forecast; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.forecast(times, level)

    def kernel_band(self, lags: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on the kernel; see :class:`memkern.analysis.Uncertainty`."""
        return self._uncertainty.kernel(lags, level)

    def noise_spectrum(self, w: ArrayLike, level: float = LEVEL) -> Band:
        """A pointwise band on the spectrum of the qubit's frequency noise, in 1/time.

        This is S(ω) = ∫ <δω(t) δω(0)> exp(iωt) dt for H = δω σz / 2, at the angular frequencies
        `w`. It includes the white part, and leaves out quasi-static noise. The model's environment
        must couple to σz alone; a Lindblad equation has a flat spectrum. The band widens outside
        ``model.scope.probed``, the range of frequencies that the data probe.
        """
        return self._ensemble.noise_spectrum(w, level)

    @cached_property
    def coherence(self) -> Coherence:
        """T1, T2*, the echo time, T2 under trains of pulses and the detuning, with their errors."""
        if self.model.dimension != 2:
            raise InputError(
                f"Coherence times describe a qubit, but the data have {self.model.dimension} "
                "levels. Use memkern.analysis.state_modes for their rates and frequencies."
            )
        return Coherence(self._ensemble, self._decays())

    def _decays(self) -> Decays:
        return decays_in_trajectories(self.data, unrefined(self._ensemble.best), self._trajectories)

    @cached_property
    def kernel_uncertainty(self) -> float:
        """The relative error to expect of the kernel over the window, in the L² norm.

        It is one standard deviation of :meth:`kernel_band`, and zero for a model without memory.
        """
        return self._uncertainty._relative_kernel_error

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self)

    @cached_property
    def _ensemble(self) -> Ensemble:
        """The models from which every band is computed."""
        saved = self.model.uncertainty
        return saved if isinstance(saved, Ensemble) else ensemble_of(self._ranking)

    @property
    def _reports_kernel(self) -> bool:
        """Whether the kernel is what the data were taken for, so that its error is of interest."""
        return True

    @property
    def _reports_baths(self) -> bool:
        """Whether the model has baths, and more than a qubit's lone trace to tell what they are."""
        is_lone_trace = self.model.dimension == 2 and len(self.model.scope.unmeasured) == 2
        return self.model.kind == "bath" and not is_lone_trace

    @cached_property
    def _has_coherence(self) -> bool:
        """Whether :attr:`coherence` is available."""
        return self.model.dimension == 2 and has_ensemble(self._ranking.winner)

    def _coherence_facts(self) -> Facts:
        """The lines that open the summary of a qubit."""
        return coherence_facts(self.coherence, self.data.time_unit) if self._has_coherence else []

    @cached_property
    def _kernel_facts(self) -> Facts:
        """The lines of a summary on the noise spectrum, the error of the kernel, and each bath.

        Each line is a heading and a text, and appears only if it applies to this model. The error
        of the kernel is left out if the data leave part of the model undetermined.
        """
        if not has_ensemble(self._ranking.winner):
            return [("Kernel", "too large for its error to be estimated")]
        facts = []
        if isinstance(self.family, SpectrumFamily):
            facts = spectrum_facts(self._ensemble, self.family)
        if self._reports_kernel and not self.undetermined and self.kernel_uncertainty:
            text = f"expected relative error {summary.percent(self.kernel_uncertainty)}"
            if not self.check.fits:
                text += " from noise, and more from the misfit"
            facts.append(("Kernel", text))
        baths = findings_of(self._uncertainty) if self._reports_baths else []
        for number, bath in enumerate(baths, start=1):
            facts.append((f"Bath {number}" if len(baths) > 1 else "Bath", str(bath)))
        return facts

    def _data_text(self) -> str:
        return summary.data_text(self.data)

    def _findings(self) -> Facts:
        """The lines of a summary on what was learned."""
        return self._kernel_facts

    def _facts(self) -> Facts:
        """The heading and the text of each line of the summary.

        They cover the coherence times of a qubit, the data, the model and its residuals, the
        verdict on memory, what was learned, how the model was chosen, and the cautions.
        """
        facts = [
            *self._coherence_facts(),
            ("Data", self._data_text()),
            ("Model", summary.model_line(self._ranking.winner)),
            ("Residuals", summary.residual_line(self.check)),
            ("Memory", self.memory.reason),
            *self._findings(),
            ("Optimiser", "converged" if self.converged else "did not converge"),
        ]
        if self.reason:
            facts.append(("Choice", self.reason))
        facts += [("Undetermined", text) for text in self.undetermined]
        facts += [("Caution", text) for text in self.notes]
        return facts

    def summary(self) -> str:
        """A few lines on the model, the quality of the fit and the cautions."""
        return summary.fit_text(self._facts(), self.candidates)

    def _repr_html_(self) -> str:
        return summary.fit_html(self._facts(), self.candidates)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Fit: {self.model.describe()}, rms residual {self.check.rms:.2g}>"


def _integrated_squares(times: Array, residuals: Array) -> float:
    """∫ ‖r(t)‖² dt by the trapezoidal rule, averaged over the K trajectories of `residuals`.

    `residuals` is (K, N, d²) for N `times`. A NaN is a value that was not measured.
    """
    squared_norms = np.nansum(residuals**2, axis=-1)
    return float(np.mean(squared_norms @ trapezoid_weights(times)))
