"""The decays from which coherence times are read, as functions of the unknowns of a fit.

A fit to runs models the whole qubit, so its decays are those of ideal experiments. A fit to
trajectories may know only one component from one state, so its decays come from the fitted curves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from memkern._checks import Array
from memkern.ansatz.ensemble import Estimate
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.probed import MarkovianQubit
from memkern.ansatz.settings import Settings
from memkern.ansatz.spectrum.model import SpectrumModel
from memkern.data.runs import Runs
from memkern.data.trajectories import Trajectories
from memkern.model import Model

HORIZON = 10
"""In windows of the data: how far a decay is followed. A later crossing would be a guess."""

# A smaller change of a coordinate, a seventh of a full decay, is an imperfection and no experiment.
_VISIBLE = 0.1
_PRECESSION = np.diag([0.0, 1.0, 0.0], -1) - np.diag([0.0, 1.0, 0.0], 1)  # about z, at the rate 1

Decay = Callable[[Array, Estimate], Array]
"""Takes N times and values of the unknowns to a curve (N,) whose modulus decays to zero."""


@dataclass(frozen=True)
class Decays:
    """What the data show of free evolution.

    Attributes
    ----------
    population, coherence : Decay or None
        The phase of the coherence is that of the fringe. A decay that was not measured is None.
    signed : bool
        Whether the data show the sense in which the coherence rotates.
    accepts : callable
        Whether the decays mean the same for another model as for the fitted one.
    """

    population: Decay | None = None
    coherence: Decay | None = None
    signed: bool = False
    accepts: Callable[[Model], bool] = bool


def _ideal_population(times: Array, estimate: Estimate) -> Array:
    """The part (N,) of an initial Z that survives at N `times`: the ZZ entry of the map."""
    return estimate.model.real_maps(times)[:, 3, 3]


def _ideal_coherence(times: Array, estimate: Estimate) -> Array:
    """X + iY (N,) at N `times` for a unit initial X, from the map's column for X."""
    return estimate.model.real_maps(times)[:, 1:3, 1] @ [1, 1j]


def decays_in_runs(runs: Runs) -> Decays:
    """The decays of ideal experiments. Runs show the coherence if a detuning would change them.

    Each run is simulated on a qubit that only precesses, with no detuning and with one of either
    sign. An echo refocuses the detuning, and a Ramsey sequence does not. Runs that tell the two
    signs apart also show the sense of the rotation.
    """
    settings, initial = Settings.of_runs(runs, runs.time_unit)
    # This rotates the longest run by two radians. A Ramsey sweep may be far shorter than that run.
    detuning = 2 / runs.durations.max()
    still, faster, slower = (
        settings.of_model(MarkovianQubit(sign * detuning * _PRECESSION, dimension=2), initial)
        for sign in (0, 1, -1)
    )
    angles = detuning * runs.durations
    # Free precession changes a mean by at least angle²/4, or by about the angle if it shows a sign.
    unrefocused = np.abs(faster - still) > _VISIBLE * angles**2
    signed = np.abs(faster - slower) > angles / 2
    # A few runs prove nothing: the shortest of an echo with slow pulses are hardly refocused.
    has_fringe, has_sign = np.sum([unrefocused, signed], axis=1, where=angles > 0) > 3
    return Decays(_ideal_population, _ideal_coherence if has_fringe else None, bool(has_sign))


def _has_modes(model: Model) -> bool:
    """Whether the model's free evolution is a sum of exponentials, and not only close to one."""
    return isinstance(model, ExponentialModel) and not isinstance(model, SpectrumModel)


def _fringe(trajectory: int, row: Array, window: float, times: Array, estimate: Estimate) -> Array:
    """The analytic signal of the component ``row @ coordinates`` of one trajectory.

    That is the sum of its modes of positive frequency. Those that complete less than half a cycle
    in the `window` are its baseline, and are left out.

    The model of the `estimate` is a linear system, whose first four variables are the coordinates
    of the qubit and whose others start at zero. The result is ``Σ a exp(λt)`` at the N `times`,
    over its eigenvalues λ. `trajectory` is the index of the initial state.
    """
    eigenvalues, vectors = np.linalg.eig(estimate.model.system)  # type: ignore[attr-defined]
    amplitudes = (row @ vectors[:4]) * (
        np.linalg.inv(vectors)[:, :4] @ estimate.initial[trajectory]
    )
    oscillating = eigenvalues.imag * window > np.pi
    return np.exp(np.outer(times, eigenvalues[oscillating])) @ amplitudes[oscillating]


def decays_in_trajectories(
    data: Trajectories, best: Estimate, fitted: Callable[[Array, Estimate], Array]
) -> Decays:
    """The decays of the fitted curves. `fitted` gives their coordinates (K, N, 4) at N times.

    If X and Y are known, the coherence is X + iY. A lone component that oscillates is a fringe, and
    so is the largest component of a qubit that precesses about another axis than z. A component
    that only relaxes is the population if it is Z, and otherwise the envelope of the coherence.

    `best` holds the fitted model and initial states. The coordinates 0 to 3 are the trace, X, Y and
    Z. Each decay is read from the trajectory that shows it most strongly.
    """
    model = best.model
    window = data.times[-1]
    curves = fitted(data.times, best)
    # How far each measured component of each trajectory varies, (K, 4).
    ranges = np.ptp(curves, axis=1) * data.measured.any(axis=1)
    _, has_x, has_y, has_z = data.seen

    def relaxing(trajectory: int, component: int, times: Array, estimate: Estimate) -> Array:
        """One fitted component at the `times`, less its baseline long after the data end."""
        values = fitted(np.append(times, HORIZON * window), estimate)[trajectory, :, component]
        return values[:-1] - values[-1]

    population: Decay | None = None
    # The model's own map gives the population if the initial states span all others (the span is
    # then None), or if the model is no sum of exponentials. Otherwise a fitted curve must.
    if has_z and (model.scope.span is None or not isinstance(model, ExponentialModel)):
        population = _ideal_population
    elif ranges[:, 3].max() > _VISIBLE:
        population = partial(relaxing, ranges[:, 3].argmax(), 3)

    is_spectrum = isinstance(model, SpectrumModel)
    # The axis of precession is tilted from z if X or Y is visibly carried into Z.
    is_tilted = has_z and np.abs(model.real_maps(data.times)[:, 3, 1:3]).max() > 3 * _VISIBLE
    if is_spectrum or (has_x and has_y and not is_tilted):
        sizes = np.linalg.norm(curves[:, 0, 1:3], axis=1)

        def transverse(times: Array, estimate: Estimate) -> Array:
            """X + iY at the `times`, of the trajectory that starts with the most coherence."""
            return fitted(times, estimate)[sizes.argmax(), :, 1:3] @ [1, 1j]

        signed = bool(has_x and has_y)
        coherence = transverse if sizes.max() > _VISIBLE and (has_x or has_y) else None
        return Decays(
            population,
            coherence,
            signed,
            accepts=lambda other: signed or isinstance(other, SpectrumModel),
        )
    if not _has_modes(model):
        return Decays()

    # The distance that a curve travels beyond its range is zero unless it turns back.
    returns = np.abs(np.diff(curves, axis=1)).sum(axis=1) * (ranges > 0) - ranges
    trajectory, component = divmod(int(returns.argmax()), 4)
    if returns.max() > max(ranges[trajectory, component] / 4, _VISIBLE):
        row = data.to_frame(np.eye(4))[:, component]
        fringe = partial(_fringe, trajectory, row, window)
        return Decays(
            None if is_tilted or component == 3 else population,
            coherence=fringe,
            signed=False,
            accepts=_has_modes,
        )
    # Nothing oscillates, so the X or Y that varies most is the envelope of the coherence.
    trajectory, component = divmod(int(ranges[:, :3].argmax()), 3)
    is_visible = ranges[trajectory, component] > _VISIBLE
    return Decays(population, partial(relaxing, trajectory, component) if is_visible else None)
