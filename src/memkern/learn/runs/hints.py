"""What can be read off runs before any fit: the noise, the qubit's frequency and its decay."""

from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.schedule import rotations
from memkern.ansatz.structure import usual_structures
from memkern.data.runs import Runs
from memkern.data.sequence import NO_TURN, Segment, interrupts
from memkern.learn.objective import Objective
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Hints, rough_hints
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.quantum import to_bloch

_MANY_SHOTS = 30
_MOST_FREQUENCIES = 4_000
_MOST_FRINGE_RUNS = 2_000


def _fringe(runs: Runs) -> tuple[Array, Array, Array]:
    """The times, values and complex amplitudes a of the runs that give Re(a exp(iδt)) + constant.

    Those are the runs that wait in one piece, with any instant pulses before and after.
    """
    assert runs.values is not None
    found = []
    for steps, start, axis, value in zip(
        runs.steps, to_bloch(runs.initial), runs.axes, runs.values, strict=True
    ):
        segments = [step for step in steps if isinstance(step, Segment)]
        if len(segments) < len(steps) or interrupts(steps):
            continue
        time, turn = 0.0, np.eye(3)
        for segment in segments:
            if segment.angles != NO_TURN:
                turn = rotations(np.array(segment.angles))[1:, 1:] @ turn
            elif not time:
                start, turn = turn @ start, np.eye(3)
            time += segment.duration
        amplitude = complex(*start[:2]) * complex(*turn[axis, :2]).conjugate()
        if time and abs(amplitude) > 1e-6:
            found.append((time, value, amplitude))
    table = np.reshape(found[:: len(found) // _MOST_FRINGE_RUNS + 1], (-1, 3))
    return table[:, 0].real, table[:, 1].real, table[:, 2]


def detuning(runs: Runs) -> float:
    """The angular frequency at which the qubit turns about z, or zero if no run shows it."""
    times, values, amplitudes = _fringe(runs)
    if len(gaps := np.diff(np.unique(times))) < 2:
        return 0.0
    limit = np.pi / np.median(gaps)  # beyond this an even grid only shows aliases
    count = min(int(4 * limit * times.max()), _MOST_FREQUENCIES)
    frequencies = limit * np.linspace(-1, 1, 2 * (count // 2) + 1)
    # Late runs count for less, as the fringe has decayed by then.
    weighted = values * amplitudes * np.exp(-2 * times / times.max())
    return float(
        frequencies[np.argmax((np.exp(1j * np.outer(frequencies, times)) @ weighted).real)]
    )


def first_hints(seen: RunObservations) -> Hints:
    """Hints from the data alone, with a start for a plain Lindblad equation of each structure."""
    hints, frequency = rough_hints(seen), detuning(seen.runs)
    if seen.error is None:
        # Nothing says how well a model should fit, so none is adequate and every learner has a go.
        hints = replace(hints, noise=SMALL, squares=0.0)
    elif seen.runs.counts is not None:
        # Many shots that all agree leave next to no residual, so they add nothing to a good misfit.
        counts = seen.runs.counts
        unanimous = np.sum((counts.min(axis=1) == 0) & (counts.sum(axis=1) > _MANY_SHOTS))
        hints = replace(hints, squares=hints.squares - unanimous * seen.error**2)
    hints = replace(hints, rate=max(hints.rate, abs(frequency)))
    hamiltonian = np.diag([0.5, -0.5]) * frequency / hints.rate
    jumps = np.sqrt(hints.decay / hints.rate / 4) * np.array([np.diag([1, -1]), np.eye(2, k=1)])
    starts = {}
    for structure in usual_structures(2):
        family = EmbeddingFamily(structure, (0,), hints.rate)
        objective = Objective(family, seen)
        starts[structure] = Trial(
            objective, objective.pack(family.pack(hamiltonian, jumps, np.ones(1)))
        )
    return replace(hints, memoryless=starts)
