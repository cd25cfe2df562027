"""Models without memory, to which the faults of a laboratory are allowed one after another."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy import sparse

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialFamily
from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.learn.faults.drift import Drift, DriftingObservations, drift_generators, drift_shapes
from memkern.learn.faults.excluded import without
from memkern.learn.faults.outliers import flag_outliers, residual_noise, worst_times
from memkern.learn.faults.reference import Reference
from memkern.learn.objective import FitObjective
from memkern.learn.observations import Readout, TrajectoryObservations
from memkern.learn.optimise import BREAKDOWNS
from memkern.learn.residuals import residuals_of
from memkern.learn.search import descend_gradually
from memkern.learn.thresholds import ROUGH
from memkern.learn.trial import Trial

_READOUT_ERROR = 0.1  # the typical size of a wrong gain, an offset, or a skew in radians
_SMOOTH_TERMS = 12  # of a drift; they follow six swings of the frequency across the delays
_MOST_AMPLITUDES = 320  # unknowns of a drift; the cost of an iteration grows as their square
_ROUGH_NOISE = 0.01  # a rough start needs firm priors, however exact the data are
_ITERATIONS = 25  # of one descent; each starts from the end of another, so few are needed
_STALLED = 0.005  # a descent that closes less of its gap to the fit in a step will not arrive


class Fault(StrEnum):
    """What an explanation allows, besides all that comes before it."""

    NONE = "imperfect preparations"
    READOUT = "errors of readout and skewed axes"
    SAMPLES = "a few bad samples"
    TRAJECTORIES = "a frequency that drifts between trajectories"
    DELAYS = "a frequency that drifts between delays"
    JITTER = "a frequency that jumps between delays"
    # Those of runs.
    APPARATUS = "errors of preparation and readout, and one over-rotation"
    GATES = "an error of angle and axis for each pulse"


@dataclass(frozen=True, eq=False)
class MemorylessFit:
    """The best model without memory that allows for a `fault`.

    `ignored` (K, N, d²) masks the values that it takes for bad samples.
    """

    fault: Fault
    trial: Trial
    ignored: Array


def readout_of(data: Trajectories, faulty: bool = False) -> Readout:
    """The unknown errors of readout to fit to these data, each scaled to a prior of width one.

    A raw signal always has an unknown offset and gain. Otherwise there are none, unless the
    detector may be `faulty`: each measured component of a qubit may then have an offset, and
    pick up some of every component.

    The detector reports ``(1 + Σ a_j E_j) r`` for the coordinates r = (trace, X, Y, Z). Each E_j
    has one nonzero entry, the typical size of that error, so the unknown a_j is of order one.
    """
    size = data.dimension**2
    widths = np.zeros((size, size))  # of the prior on each entry of the readout matrix
    if data.signal is not None:
        widths[3, [0, 3]] = 1.0  # the signal is stored as Z; column 0 is an offset, 3 a gain
    elif faulty and data.dimension == 2:
        # Beyond a qubit the generator is unconstrained, and absorbs any linear error of readout.
        widths[data.seen] = _READOUT_ERROR
    entries = widths.ravel()
    errors = np.diag(entries)[entries > 0].reshape(-1, size, size)
    return Readout(errors, np.ones(len(errors)))


def memoryless_fits(
    reference: Reference, fit_plain: Callable[[Trajectories], Trial]
) -> Iterator[MemorylessFit]:
    """Fit models without memory, allowing for one more fault of the experiment each time.

    `reference` holds the fit that they must match, with the part of its data that they are fitted
    to and its noise level. The first model is made by `fit_plain`, which allows no fault. Errors of
    readout, bad samples and ever less regular drifts of the frequency are then added. Each fit
    starts from the one before, and is made only when it is asked for.
    """
    data = reference.reweighted
    none_ignored = np.zeros_like(data.measured)
    plain = fit_plain(data)
    if data.dimension > 2:
        plain = _with_any_generator(plain)
    plain = _converge(plain, reference.noise)
    yield MemorylessFit(Fault.NONE, plain, none_ignored)

    readout = readout_of(data, faulty=True)
    trial = _converge(_restart(plain, TrajectoryObservations(data, readout)), reference.noise)
    if data.dimension == 2:  # a larger system has no separate errors of readout
        yield MemorylessFit(Fault.READOUT, trial, none_ignored)

    trial, ignored = _without_bad_samples(trial, reference)
    yield MemorylessFit(Fault.SAMPLES, trial, ignored)

    for fault, drift in _drifts(reference, trial.model.real_generator):
        observations = DriftingObservations(data, readout, drift)
        trial = _restart(trial, observations).descend(_ITERATIONS, tolerance=ROUGH)
        if fault is not Fault.JITTER:
            # A drift of several radians looks like fast decay, unless it is followed from early on.
            # So a second start is fitted to ever longer parts of the record, and the better kept.
            with suppress(*BREAKDOWNS):
                start = _restart(plain, observations).weighed_against(trial.objective.noise)
                followed = descend_gradually(start, _fastest_rate(plain))
                trial = min(trial, followed, key=lambda end: end.cost)
        trial = _converge(trial, reference.noise)
        trial, ignored = _without_bad_samples(trial, reference)
        yield MemorylessFit(fault, trial, ignored)


def _drifts(reference: Reference, generator: Array) -> Iterator[tuple[Fault, Drift]]:
    """The drifts of frequency worth trying, from the simplest, each with the name of its fault.

    The frequency may differ between trajectories, then vary smoothly with the delay, and then jump
    from one delay to the next (jitter). `reference` holds the fit to be matched and its data.
    `generator` (d², d²) is that of a model without memory, whose oscillations are to drift.
    """
    data = reference.data
    times = data.times
    generators = drift_generators(generator, data)
    # Each term in time has one unknown amplitude for each trajectory and each rotation.
    most_terms = min(_MOST_AMPLITUDES // (len(data) * len(generators)), len(times))
    if len(data) > 1:
        yield Fault.TRAJECTORIES, Drift(generators, drift_shapes(times, terms=1))

    # With more than a term for every three delays, a drift would no longer be smooth.
    terms = max(min(_SMOOTH_TERMS, len(times) // 3, most_terms), 2)
    yield Fault.DELAYS, Drift(generators, drift_shapes(times, terms))

    # A free phase at each delay could explain any one component. With two, their norm is left.
    components = data.seen.sum()
    # Jitter is ruled out if the fit leaves mere noise, with too few unknowns to follow each delay.
    model_unknowns = reference.freedom - components * len(data)  # less the initial states
    may_be_jitter = model_unknowns > len(times) / 3 or not reference.check.fits
    if data.dimension == 2 and components > 1 and may_be_jitter:
        yield Fault.JITTER, Drift(generators, drift_shapes(times, most_terms, jitter=True))


def _with_any_generator(trial: Trial) -> Trial:
    """The model and the states of `trial`, as the start of a fit of an unconstrained generator.

    `trial` is a fit without memory, dx/dt = A x. In the new one, A may be any real matrix that
    preserves the trace. Its parameters are in units of the fastest rate of the old fit.
    """
    levels = trial.observations.dimension
    basis = sparse.csr_array(Structure("general", levels).basis.reshape(-1, levels**4))
    family = ExponentialFamily(levels, basis, _fastest_rate(trial))
    # The prior keeps the entries that the data leave open within twice that rate.
    objective = FitObjective(family, trial.observations, widths=2.0, curved=True)
    parameters = family.locate(trial.model.real_generator)
    return Trial(objective, objective.pack(parameters, trial.point))


def _fastest_rate(trial: Trial) -> float:
    """The largest rate or frequency of a fit without memory, and at least four per window."""
    poles = np.linalg.eigvals(trial.model.real_generator)
    return float(max(np.abs(poles).max(), 4 / trial.observations.times[-1]))


def _restart(trial: Trial, observations: TrajectoryObservations) -> Trial:
    """The model and states of `trial`, as a start on `observations` that allow more faults.

    The errors of readout and the amplitudes of drift that it has are kept. New ones start at zero.

    The unknowns of the apparatus are the errors of readout, followed by the amplitudes of any
    drift, whose last axis counts its terms in time. A new drift has at least the terms of the old.
    """
    point = trial.point
    apparatus = np.zeros_like(observations.apparatus_widths)
    if isinstance(trial.observations, DriftingObservations):
        assert isinstance(observations, DriftingObservations)
        old_errors, old_amplitudes = trial.observations.split(point.apparatus)
        errors, amplitudes = observations.split(apparatus)  # views, which fill in the apparatus
        errors[:] = old_errors
        amplitudes[..., : old_amplitudes.shape[2]] = old_amplitudes
    else:
        apparatus[: len(point.apparatus)] = point.apparatus
    objective = replace(trial.objective, observations=observations)
    return Trial(objective, objective.pack(point.parameters, replace(point, apparatus=apparatus)))


def _converge(trial: Trial, noise: float) -> Trial:
    """Descend to a minimum, or until it is clear that the residuals will not fall to `noise`.

    The priors are weighed against that noise. While the residuals are far larger, the priors are
    firmer, and the descent is repeated as they are relaxed.

    `trial` is a model without memory, and `noise` is the rms residual of the fit that it must
    match.
    """

    def prior_weight(trial: Trial) -> float:
        """The noise to assume: a third of the rms residual, capped, and at least `noise`."""
        return max(noise, min(trial.rms / 3, _ROUGH_NOISE))

    # Up to three descents are made, for as long as each at least halves the assumed noise.
    for _ in range(3):
        weight = prior_weight(trial)
        excess = 1 - (noise / trial.rms) ** 2 if trial.rms > noise else 0.0  # fraction of its χ²
        # A relative gain of 1/count is about one unit of χ², which is not worth a further step.
        tolerance = max(1 / trial.count, _STALLED * excess)
        trial = trial.weighed_against(weight).descend(_ITERATIONS, tolerance)
        if prior_weight(trial) > weight / 2:
            break
    return trial


def _without_bad_samples(trial: Trial, reference: Reference) -> tuple[Trial, Array]:
    """`trial` refitted without its outliers and its three worst times, and their mask (K, N, d²).

    This is more generous than the screening before a fit, because a fit with memory can follow a
    bad sample, which must not count as evidence of memory.

    `reference` holds the data and the noise level of the fit that `trial` must match. At the worst
    times, only the values several standard deviations out are left out.
    """
    data = reference.reweighted
    residuals = residuals_of(trial, data)
    deviations = np.nan_to_num(np.abs(residuals) / residual_noise(data, residuals))
    ignored = flag_outliers(data, residuals) | worst_times(deviations)
    if ignored.any():
        assert isinstance(trial.observations, TrajectoryObservations)
        observations = trial.observations.like(without(data, ignored))
        trial = _converge(_restart(trial, observations), reference.noise)
    return trial, ignored
