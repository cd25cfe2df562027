"""The result of a fit to runs, and the fitted errors of its apparatus."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern._parallel import one_thread
from memkern.ansatz.ensemble import Ensemble, Estimate
from memkern.ansatz.settings import Settings
from memkern.data.runs import Runs, state_label
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.cautions import Caution
from memkern.learn.decays import Decays, decays_in_runs
from memkern.learn.faults.verdict import Verdict
from memkern.learn.fitted import FittedError
from memkern.learn.posterior import estimate_of
from memkern.learn.residuals import ResidualCheck
from memkern.learn.result import Fit
from memkern.learn.runs.observations import RunObservations
from memkern.learn.runs.readout import ANGLES, LOSS, SHARED, with_phases
from memkern.learn.runs.verdict import check_fit, judge_runs
from memkern.learn.summary import Facts
from memkern.quantum import from_coordinates, least_eigenvalue, to_coordinates

_SIGNIFICANT = 3.0  # standard errors, for a preparation to be named in a summary


@dataclass(frozen=True)
class Apparatus:
    """How the experiment departs from its description.

    Attributes
    ----------
    over_rotation : FittedError
        X and Y pulses rotate by (1 + this) times their angle.
    z_over_rotation : FittedError
        Likewise for Z pulses.
    contrast : FittedError
        A loss of purity that all preparations share cannot be told from a loss of contrast, and is
        counted here.
    offset : FittedError
        The readout reports contrast · mean + offset.
    preparations : dict
        For each initial state, the errors of the x, y and z of its Bloch vector. It is empty if
        there are too many states to fit them.
    curves : dict
        The ``"contrast"``, ``"offset"`` or ``"phase"`` (in radians) of each curve that has one of
        its own, by the curve's name. A raw signal's scale and offset are arbitrary, and left out.
    """

    over_rotation: FittedError
    z_over_rotation: FittedError
    contrast: FittedError
    offset: FittedError
    preparations: dict[str, tuple[FittedError, ...]]
    curves: dict[str, dict[str, FittedError]] = field(default_factory=dict)

    def rows(self) -> list[tuple[str, FittedError, bool]]:
        """Each error of pulses and readout, with its name and whether it is shown in per cent."""
        own = [
            (f"{name} of {curve}", fitted, False)
            for curve, readout in self.curves.items()
            for name, fitted in readout.items()
        ]
        return [
            ("over-rotation", self.over_rotation, True),
            ("over-rotation of Z pulses", self.z_over_rotation, True),
            ("readout contrast", self.contrast, False),
            ("readout offset", self.offset, False),
            *own,
        ]

    def __str__(self) -> str:
        """The errors that the data determine, and the preparations that are significantly off."""
        phrases = [
            f"{name} {fitted.text(percent)}"
            for name, fitted, percent in self.rows()
            if fitted.determined
        ]
        for state, components in self.preparations.items():
            for axis, fitted in zip("xyz", components, strict=True):
                if abs(fitted.value) > _SIGNIFICANT * fitted.error:
                    phrases.append(f"|{state}> off by {fitted.text()} in {axis}")
        return ", ".join(phrases) or "its errors are not determined by these runs"


def _fitted_errors(values: Array, errors: Array, prior_widths: Array) -> tuple[FittedError, ...]:
    """Estimates with their standard errors, from three 1-D arrays of one length.

    An unknown counts as determined if the data have at least halved the variance of its prior.
    """
    determined = errors**2 < prior_widths**2 / 2
    return tuple(map(FittedError, values.tolist(), errors.tolist(), determined.tolist()))


def _reported_means(
    observations: RunObservations, settings: Settings, intended: Array, estimate: Estimate
) -> Array:
    """The expectation values (M,) that the apparatus would report, if `estimate` were true.

    Each is ``contrast · mean + offset``, with the readout of the curve that the setting belongs to.
    The `estimate` holds a model, the errors of the apparatus and the prepared states.

    Parameters
    ----------
    observations : RunObservations
        The data of the fit. A state that occurs in them is prepared with its fitted error, and any
        other exactly.
    settings : Settings
        The M settings to measure.
    intended : (K, 4) array
        The coordinates of the initial states to which the settings refer.
    """
    readouts = observations.calibration.readouts(estimate.apparatus)
    curves = observations.calibration.index(settings.curves)
    in_data = np.isclose(intended[:, None], observations.preparations).all(axis=-1)
    preparation_errors = estimate.initial - observations.preparations
    initial = with_phases(intended + in_data @ preparation_errors, readouts.phases[curves])
    means = settings.of_model(estimate.model, initial, estimate.apparatus[ANGLES])
    of_run = curves[settings.starts]
    return readouts.contrasts[of_run] * means + readouts.offsets[of_run]


@dataclass(frozen=True, eq=False, repr=False)
class RunFit(Fit):
    """A :class:`~memkern.Fit` whose `data` are :class:`~memkern.Runs`.

    Its `initial` holds the prepared states in the order of ``data.preparations()``.
    """

    data: Runs

    @property
    def _observations(self) -> RunObservations:
        observations = self._ranking.winner.observations
        assert isinstance(observations, RunObservations)
        return observations

    @cached_property
    def _ensemble(self) -> Ensemble:
        """The model's ensemble, which here predicts runs with the errors of the apparatus."""
        return replace(super()._ensemble, measure=partial(_reported_means, self._observations))

    def _means(self, plan: Runs) -> Array:
        """The values of :meth:`predict`, without the cost of their uncertainty.

        They come from an ensemble that holds only the best fit, and applies its errors of
        apparatus.
        """
        measure = partial(_reported_means, self._observations)
        best = estimate_of(self._ranking.winner)
        return Ensemble(best, members=(), spare=0, noise=0.0, measure=measure).means(plan)

    @cached_property
    def apparatus(self) -> Apparatus:
        """The fitted errors of preparation, readout and pulse angle.

        The standard errors assume the form of the chosen model. A curve, which is a set of runs
        that were recorded together, is listed if it has a contrast, an offset or a phase of its
        own.
        """
        observations = self._observations
        ensemble = self._ensemble.without_rivals()
        values = ensemble.best.apparatus.copy()
        values[LOSS] = 1 - values[LOSS]  # the contrast
        errors = ensemble.standard_error(lambda estimate: estimate.apparatus)
        of_pulses_and_readout = _fitted_errors(values, errors, observations.apparatus_widths)

        def bloch_errors(estimate: Estimate) -> Array:
            """The prepared minus the intended states, as Bloch vectors (K, 3)."""
            return np.sqrt(2) * (estimate.initial - observations.preparations)[:, 1:]

        preparations = {}
        if observations.fits_preparations:
            for state, *estimates in zip(
                self.data.preparations()[0],
                bloch_errors(ensemble.best),
                ensemble.standard_error(bloch_errors),
                np.sqrt(2) * observations.preparation_widths,
                strict=True,
            ):
                preparations[state_label(state)] = _fitted_errors(*estimates)

        calibration = observations.calibration

        def readouts(estimate: Estimate) -> Array:
            """The contrast, offset and phase of each curve and of the other runs, (C + 1, 3)."""
            return np.transpose(calibration.readouts(estimate.apparatus))

        is_own = calibration.is_own
        is_own[calibration.is_raw, :2] = False  # a raw signal's contrast and offset are arbitrary
        estimates_of_curves = np.dstack(
            [readouts(ensemble.best), ensemble.standard_error(readouts)]
        )
        curves: dict[str, dict[str, FittedError]] = {}
        for place, kind in np.argwhere(is_own):
            value, error = estimates_of_curves[place, kind].tolist()
            readout = curves.setdefault(calibration.curves[place].name, {})
            readout[("contrast", "offset", "phase")[kind]] = FittedError(
                value, error, determined=True
            )
        over_rotation, z_over_rotation, contrast, offset = of_pulses_and_readout[:SHARED]
        return Apparatus(over_rotation, z_over_rotation, contrast, offset, preparations, curves)

    @cached_property
    def residuals(self) -> Array:
        """Measured minus fitted expectation values, (M,)."""
        return self.data.values - self._means(self.data)

    @cached_property
    def check(self) -> ResidualCheck:
        """The size of the residuals, and whether they look like noise."""
        return check_fit(self._ranking.winner, self.residuals)

    @cached_property
    def _verdict(self) -> Verdict:
        with one_thread():
            return judge_runs(self._ranking, self.check)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """Every reason not to take the fit at face value, each with a code and a sentence."""
        return (*self._verdict.cautions, *super().cautions)

    @property
    def loss(self) -> float:
        """The mean squared residual."""
        return self.risk(self.data)

    def risk(self, held_out: Trajectories | Runs) -> float:
        """The mean squared error of the predictions for other runs."""
        if not isinstance(held_out, Runs) or held_out.values is None:
            raise InputError("held_out must be Runs with values or counts.")
        return float(np.mean((held_out.values - self._means(held_out)) ** 2))

    def forecast(self, times: ArrayLike) -> Array:
        """Free evolution (K, N, d, d) from the prepared states, which its band takes as known."""
        return self.model.predict(self.initial, times)

    def _trajectories(self, times: Array, estimate: Estimate) -> Array:
        return np.inner(to_coordinates(self.initial), estimate.model.real_maps(times))

    def _as_states(self, trajectories: Array) -> Array:
        return from_coordinates(trajectories)

    def least_eigenvalue(self, held_out: Trajectories | None = None) -> float:
        """The least eigenvalue of ρ in free evolution from the intended initial states."""
        if held_out is not None:
            return super().least_eigenvalue(held_out)
        maps = self.model.real_maps(self._observations.times)
        states = from_coordinates(np.inner(self._observations.intended, maps))
        return float(least_eigenvalue(states).min())

    @property
    def _reports_kernel(self) -> bool:
        return self.model.kind != "spectrum" and not any(self.data.curves)

    def _decays(self) -> Decays:
        return decays_in_runs(self.data)

    def _findings(self) -> Facts:
        # A memory that may only imitate faulty gates says nothing about the environment.
        environment = [] if self._verdict.cautions else self._kernel_facts
        return [*environment, ("Apparatus", str(self.apparatus))]
