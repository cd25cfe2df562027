"""The hints with which a fit to runs begins."""

from dataclasses import replace

import numpy as np

from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.structure import usual_structures
from memkern.learn.objective import FitObjective
from memkern.learn.runs.fringe import detuning_and_phase
from memkern.learn.runs.observations import RunObservations
from memkern.learn.search import Hints, hints_before_fitting
from memkern.learn.trial import Trial


def first_hints(observations: RunObservations) -> Hints:
    """The rough scales with which a fit to runs begins, and its starts without memory.

    These hints are the noise level and the typical rates, read from the `observations` without any
    fit. For each usual symmetry (a structure) they include a Lindblad equation to start from. It
    precesses at the frequency of the Ramsey fringe, and dephases and relaxes at about the rate at
    which the data decay. Its Hamiltonian and its squared jump operators are in units of `rate`.
    """
    hints = hints_before_fitting(observations, observations.noise)
    frequency, _ = detuning_and_phase(observations.runs)
    rate = max(hints.rate, abs(frequency))
    hamiltonian = np.diag([0.5, -0.5]) * frequency / rate
    dephasing_and_decay = np.array([np.diag([1, -1]), np.eye(2, k=1)])
    jumps = np.sqrt(hints.decay / rate / 4) * dephasing_and_decay
    starts = {}
    for structure in usual_structures(2):
        # An ancilla of a single level is no ancilla, which leaves a plain Lindblad equation.
        family = EmbeddingFamily(structure, charges=(0,), rate=rate)
        objective = FitObjective(family, observations)
        parameters = family.pack(hamiltonian, jumps, amplitudes=np.ones(1))
        starts[structure] = Trial(objective, objective.pack(parameters))
    return replace(hints, rate=rate, memoryless=starts)
