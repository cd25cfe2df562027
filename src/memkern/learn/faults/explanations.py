"""Models without memory, to which the faults of a laboratory are allowed one after another."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy import sparse

from memkern._checks import Array
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.exponential import ExponentialFamily, SystemFamily
from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.faults.drift import Drift, DriftingObservations, drift_shapes, drifting_turns
from memkern.learn.faults.excluded import without
from memkern.learn.faults.reference import Reference
from memkern.learn.faults.screening import astray, noise_of
from memkern.learn.faults.starts import dominant_frequency, starting_generators
from memkern.learn.objective import Objective
from memkern.learn.observations import Readout, TrajectoryObservations
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.search import descend_gradually
from memkern.learn.trial import Trial
from memkern.quantum import from_real
from memkern.quantum.lindblad import nearest_lindblad

_READOUT_ERROR = 0.1  # the typical size of a wrong gain, an offset, or a skew in radians
_SLOW_TERMS = 12  # of a smooth drift; they follow six swings of the frequency across the delays
_MOST_PHASES = 320  # unknowns of a drift; the cost of an iteration grows as their square
_BAD_DELAYS = 3  # besides those that jumps give away
_SUSPECT = 3.5  # standard deviations, from which a value at such a delay is passed over
_FIRST_NOISE = 0.01  # a rough start needs firm priors, however exact the data are
_ITERATIONS = 25
_SMALL_PHASE = 0.25  # radians; a smaller drift is nearly linear, so a plain descent finds it
_STALLED = 0.005  # a descent that closes less of its gap to the fit in a step will not arrive


class Fault(StrEnum):
    """What an explanation allows, besides all that comes before it."""

    NONE = "imperfect preparations"
    READOUT = "errors of readout and skewed axes"
    SAMPLES = "a few bad samples"
    RUNS = "a frequency that drifts between trajectories"
    DELAYS = "a frequency that drifts between delays"
    JITTER = "a frequency that jumps between delays"


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best fit with a `fault`, its residuals (K, N, d²), and the mask that it passed over."""

    fault: Fault
    trial: Trial
    residuals: Array
    aside: Array


def readout_of(data: Trajectories, faulty: bool = False) -> Readout:
    """The errors that the detector may have, each scaled to a prior of width one."""
    n = data.dimension**2
    widths = np.zeros((n, n))
    # Beyond a qubit the generator is unconstrained, and absorbs any linear error of readout.
    if faulty and data.dimension == 2:
        widths[data.seen] = _READOUT_ERROR
    if data.signal is not None:
        widths[3, [0, 3]] = 1.0  # any offset and any gain
    errors = np.diag(widths.ravel())[widths.ravel() > 0].reshape(-1, n, n)
    return Readout(errors, np.ones(len(errors)))


class Explainer:
    """Fits the explanations of one data set, each starting from the one before."""

    def __init__(self, reference: Reference) -> None:
        self.reference, self.data, self.noise = reference, reference.evened(), reference.noise
        data, d = self.data, self.data.dimension
        self.frequency = dominant_frequency(reference)
        self.rate = max(self.frequency, 4 / data.times[-1])
        self.family: SystemFamily
        if d == 2:
            self.family = EmbeddingFamily(Structure("general"), (0,), self.rate)
        else:  # a Lindblad equation would have twice the unknowns, and converge slowly
            basis = Structure("general", d).basis
            self.family = ExponentialFamily(d, sparse.csr_array(basis.reshape(-1, d**4)), self.rate)

    def attempts(self) -> Iterator[Attempt]:
        """The fits, from the plainest. Each is made only when it is asked for."""
        data, given = self.data, self.reference.data
        plain, faulty = readout_of(given), readout_of(given, True)
        trial = self._first(TrajectoryObservations(data, plain))
        yield Attempt(Fault.NONE, trial, self._residuals(trial), np.zeros_like(data.measured))
        start = self._moved(trial, faulty, None)
        if data.dimension == 2:
            start = self._converged(start)
            yield Attempt(
                Fault.READOUT, start, self._residuals(start), np.zeros_like(data.measured)
            )
        last = self._attempt(Fault.SAMPLES, start)
        yield last
        for fault, shapes in self._drifts():
            drift = Drift(drifting_turns(last.trial, data), shapes)
            start = self._moved(last.trial, faulty, drift)
            # A drift of several radians looks like fast decay, unless it is followed from early on.
            if fault is not Fault.JITTER and self._phase_error(last, drift) > _SMALL_PHASE:
                fresh = self._moved(trial, faulty, drift).weighed_against(self._weight(last.trial))
                start = _best([start], [fresh], self.rate)
                start = Trial(start.objective, start.x)
            last = self._attempt(fault, start)
            yield last

    def _phase_error(self, attempt: Attempt, drift: Drift) -> float:
        """About how many radians a drift would need to cause the whole misfit of the attempt."""
        data, trial = self.data, attempt.trial
        states = np.inner(trial.point.initial, trial.model.real_maps(data.times))
        turned = data.to_frame(states @ drift.turns[:, None].mT) * data.measured
        misfit = np.nansum(attempt.residuals**2) - np.nansum(self.reference.residuals**2)
        weakest = np.sum(turned**2, axis=(1, 2, 3)).min()
        return float(np.sqrt(max(misfit, 0.0) / max(weakest, 1e-300)))

    def _drifts(self) -> Iterator[tuple[Fault, Array]]:
        data, times = self.data, self.data.times
        most = _MOST_PHASES // (len(data) * (data.dimension - 1))
        if len(data) > 1:
            yield Fault.RUNS, drift_shapes(times, 1)
        yield Fault.DELAYS, drift_shapes(times, max(min(_SLOW_TERMS, len(times) // 3, most), 2))
        # A free phase at each delay could explain any one component. With two, their norm is left.
        if data.dimension == 2 and data.seen.sum() > 1 and self.reference.may_hide_jitter:
            yield Fault.JITTER, drift_shapes(times, min(len(times), most), rough=True)

    def _weight(self, trial: Trial) -> float:
        """The noise against which priors are weighed: the fit's, unless the misfit dwarfs it."""
        return max(self.noise, min(trial.rms / 3, _FIRST_NOISE))

    def _first(self, observations: TrajectoryObservations) -> Trial:
        """The best Lindblad equation from a few starts."""
        noise = max(self.noise, _FIRST_NOISE)
        objective = Objective(self.family, observations, noise, 2.0, curved=True)
        starts = []
        for generator in starting_generators(self.reference, self.frequency):
            x = objective.pack(self._parameters(generator))
            starts.append(Trial(objective, x))
        return self._converged(_best(starts[:1], starts, self.rate))

    def _parameters(self, generator: Array) -> Array:
        if isinstance(self.family, ExponentialFamily):
            return self.family.locate(generator)
        assert isinstance(self.family, EmbeddingFamily)
        hamiltonian, jumps = nearest_lindblad(from_real(generator) / self.rate)
        # A jump that starts at zero stays there, so each gets a little.
        seeds = 0.03 * np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]], [[1, 0], [0, -1]]])
        return self.family.pack(hamiltonian, np.concatenate([jumps, seeds]), np.ones(1))

    def _moved(self, trial: Trial, readout: Readout, drift: Drift | None) -> Trial:
        """The same curves, with more of the apparatus free to change."""
        old, point = trial.observations, trial.point
        assert isinstance(old, TrajectoryObservations)
        errors, amounts = np.split(point.apparatus, [len(old.readout.widths)])
        change = old.readout.matrix(errors) - np.eye(point.initial.shape[1])
        units = readout.errors.reshape(len(readout.errors), change.size)
        apparatus = units @ change.ravel() / np.sum(units**2, axis=1)
        observations = TrajectoryObservations(old.data, readout)
        if drift is not None:
            observations = DriftingObservations(old.data, readout, drift)
            new = np.zeros((len(drift.turns), len(self.data), len(drift.shapes)))
            if isinstance(old, DriftingObservations) and len(old.drift.turns) == len(new):
                phases = amounts.reshape(*new.shape[:2], -1) @ old.drift.shapes
                new = phases @ np.linalg.pinv(drift.shapes, rcond=1e-4)
            apparatus = np.append(apparatus, new)
        objective = replace(trial.objective, observations=observations)
        return Trial(
            objective, objective.pack(point.parameters, replace(point, apparatus=apparatus))
        )

    def _converged(self, trial: Trial) -> Trial:
        for _ in range(3):  # the priors are relaxed as the misfit falls
            weight = self._weight(trial)
            excess = 1 - (self.noise / max(trial.rms, self.noise)) ** 2
            tolerance = max(1 / trial.count, _STALLED * excess)
            trial = trial.weighed_against(weight).descend(_ITERATIONS, tolerance)
            if self._weight(trial) > weight / 2:
                break
        return trial

    def _attempt(self, fault: Fault, trial: Trial) -> Attempt:
        """Converge, pass over the few values that fit worst, and converge again."""
        data, old = self.data, trial.observations
        assert isinstance(old, TrajectoryObservations)
        if not trial.status.converged:
            trial = self._converged(trial)
        aside = _worst(data, self._residuals(trial))
        if not np.array_equal(aside, data.measured & ~old.data.measured):
            objective = replace(trial.objective, observations=old.like(without(data, aside)))
            trial = self._converged(Trial(objective, trial.x))
        return Attempt(fault, trial, self._residuals(trial), aside)

    def _residuals(self, trial: Trial) -> Array:
        data = self.data
        return np.where(data.measured, data.coordinates - trial.trajectories(data.times), np.nan)


def _best(direct: list[Trial], gradual: list[Trial], rate: float) -> Trial:
    """The lowest end of short descents: on all the data at once, and on a window that grows."""
    ends: list[Trial] = []
    for start in direct + gradual:
        with suppress(*BREAKDOWNS):
            grows = len(ends) >= len(direct)
            ends.append(descend_gradually(start, rate) if grows else start.descend(10, 1e-2))
    if not ends:
        raise FitError("No model without memory could be fitted.")
    return min(ends, key=lambda end: end.cost)


def _worst(data: Trajectories, residuals: Array) -> Array:
    """A mask of what could be bad samples: values cut off by jumps, and the worst few delays."""
    pulls = np.nan_to_num(np.abs(residuals) / noise_of(data, residuals))
    delays = np.argsort(-pulls.max(axis=(0, 2)))[: min(_BAD_DELAYS, len(data.times) // 6)]
    mask = astray(data, residuals, level=False) & (pulls > _SUSPECT / 2)
    mask[:, delays] |= pulls[:, delays] > _SUSPECT
    return mask
