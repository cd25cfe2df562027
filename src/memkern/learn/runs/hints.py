"""What can be read off runs before any fit: the noise, and the frequency of the qubit."""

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
from memkern.learn.search import Hints, hints_before_fitting
from memkern.learn.trial import Trial
from memkern.quantum import to_bloch

_MOST_FRINGE_POINTS = 2_000  # runs, and frequencies on each side of zero; 0.1 s for the periodogram


def _fringe(runs: Runs) -> tuple[Array, Array, Array]:
    """The runs that form a Ramsey fringe, value = Re(a exp(iδt)) + constant for a detuning δ.

    Those are the runs that wait in one piece, with any instant pulses before and after.

    Returns
    -------
    times, values, amplitudes : (M,) arrays
        The complex amplitude a follows from the state before the wait and the axis read after it.
    """
    assert runs.values is not None
    rows = []
    settings = zip(runs.steps, to_bloch(runs.initial), runs.axes, runs.values, strict=True)
    for steps, start, axis, value in settings:
        segments = [step for step in steps if isinstance(step, Segment)]
        if len(segments) < len(steps) or interrupts(steps):
            continue
        time = 0.0
        rotation = np.eye(3)  # of the pulses since the preparation, and then since the wait
        for segment in segments:
            if segment.angles != NO_TURN:
                rotation = rotations(np.array(segment.angles))[1:, 1:] @ rotation
            elif not time:
                start = rotation @ start
                rotation = np.eye(3)
            time += segment.duration
        amplitude = complex(*start[:2]) * complex(*rotation[axis, :2]).conjugate()
        if time and not np.isclose(amplitude, 0):
            rows.append((time, value, amplitude))
    table = np.reshape(rows[:: len(rows) // _MOST_FRINGE_POINTS + 1], (-1, 3))
    return table[:, 0].real, table[:, 1].real, table[:, 2]


def detuning(runs: Runs) -> float:
    """The angular frequency at which the qubit precesses about z, or zero if no run shows it.

    It is the peak of the periodogram of the Ramsey fringe.
    """
    times, values, amplitudes = _fringe(runs)
    gaps = np.diff(np.unique(times))
    if len(gaps) < 2:
        return 0.0
    nyquist = np.pi / np.median(gaps)  # beyond this an even grid only shows aliases
    count = min(int(2 * nyquist * times.max()), _MOST_FRINGE_POINTS)
    frequencies = nyquist * np.linspace(-1, 1, 2 * count + 1)
    # Late runs count for less, because the fringe has decayed by then.
    weighted = values * amplitudes * np.exp(-2 * times / times.max())
    periodogram = (np.exp(1j * np.outer(frequencies, times)) @ weighted).real
    return float(frequencies[np.argmax(periodogram)])


def first_hints(observations: RunObservations) -> Hints:
    """Hints from the data alone, with a start for a Lindblad equation of each structure."""
    hints = hints_before_fitting(observations, observations.noise)
    frequency = detuning(observations.runs)
    rate = max(hints.rate, abs(frequency))
    hamiltonian = np.diag([0.5, -0.5]) * frequency / rate
    dephasing_and_decay = np.array([np.diag([1, -1]), np.eye(2, k=1)])
    jumps = np.sqrt(hints.decay / rate / 4) * dephasing_and_decay
    starts = {}
    for structure in usual_structures(2):
        family = EmbeddingFamily(structure, (0,), rate)
        objective = Objective(family, observations)
        parameters = family.pack(hamiltonian, jumps, np.ones(1))
        starts[structure] = Trial(objective, objective.pack(parameters))
    return replace(hints, rate=rate, memoryless=starts)
