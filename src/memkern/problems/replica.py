"""The paper's experiments run through the paper's own method, :mod:`memkern.paper`.

The four chapters write these steps out. Pages that compare many fits call :func:`replicate`.

>>> from memkern.problems import experiments
>>> bool(replicate(experiments.born()).risk < 1.9e-4)
True
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from memkern import paper
from memkern._checks import Array
from memkern.errors import InputError
from memkern.problems.base import parity_blocks
from memkern.problems.experiments import Experiment
from memkern.problems.scores import Scores
from memkern.quantum import vec

__all__ = ["Replica", "Scores", "replicate"]

# A precession, a dephasing, and a flow of population each way.
_PHASE_COVARIANT = (
    parity_blocks(0, 0, 1j, 0),
    parity_blocks(0, 0, -1, 0),
    parity_blocks(-1, 0, 0, 0),
    parity_blocks(0, 1, 0, 0),
)

# With factored poles J creeps down a curved valley for hundreds of steps, so the descent ends once
# a step gains less than this fraction.
_FACTORED_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Replica(Scores):
    """The :class:`Scores` of an experiment's fit by the paper's method, with the fit itself."""

    experiment: Experiment
    objective: paper.Objective
    result: paper.Result

    @property
    def loss(self) -> float:
        """The loss on the training trajectories, over all four entries of ρ."""
        return self.loss_on(vec(self.experiment.training.states))

    @property
    def ball_risk(self) -> float:
        """The loss on held-out states from the whole Bloch ball."""
        return self.loss_on(vec(self.experiment.held_out("ball").states))


def _parity(b11: ArrayLike, b12: ArrayLike, b33: ArrayLike, b34: ArrayLike) -> Array:
    """The rows (4, 4, ...) of a kernel that conserves parity."""
    return np.moveaxis(parity_blocks(b11, b12, b33, b34), (-2, -1), (0, 1))


def _damping(b22: Array, b33: Array) -> Array:
    """The rows (4, 4, ...) of a kernel for decay into an empty reservoir."""
    return _parity(0, -b22, b33, 0)


def objective_of(experiment: Experiment) -> paper.Objective:
    """The experiment's ansatz, data and weights. Dephasing has one equation, for ρ01."""
    given, data = experiment.ansatz, vec(experiment.training.states)
    form = {None: paper.Pade, "free": paper.Pade, "factored": paper.FactoredPade}
    known = isinstance(given.generator, np.ndarray)
    shape = given.structure, given.entries, given.real
    if given.q is None or given.r is None or given.denominator not in form:
        raise InputError("The paper's method needs both degrees, and free or factored poles.")
    if not known and given.generator != "phase-covariant":
        raise InputError("The paper's method needs a known generator, or 'phase-covariant'.")
    real, complex_valued = (
        form[given.denominator](given.q, given.r, flag) for flag in (False, True)
    )
    A, terms = (np.asarray(given.generator), ()) if known else (np.zeros((4, 4)), _PHASE_COVARIANT)

    if shape == ("scalar", None, True) and known:
        ansatz = paper.Ansatz({"b11": real}, lambda b11: [[b11]], A[2:3, 2:3])
        data = data[..., 2:3]
    elif shape == (None, ("b22", "b33"), False):
        ansatz = paper.Ansatz({"b22": real, "b33": complex_valued}, _damping, A, terms)
    elif shape == ("parity", None, False):
        functions = {"b11": real, "b12": real, "b33": complex_valued, "b34": complex_valued}
        ansatz = paper.Ansatz(functions, _parity, A, terms)
    else:
        raise InputError("The paper has no kernel of this structure. Use experiment.run().")
    times = experiment.problem.times
    return paper.Objective(ansatz, times, data, experiment.alpha, experiment.beta)


def start_of(experiment: Experiment, objective: paper.Objective) -> Array:
    """The transfer-tensor seed, or ξ = 0 where there are no clean maps or A is unknown."""
    ansatz = objective.ansatz
    if experiment.noise or len(ansatz.A_terms):
        return np.zeros(ansatz.size)
    maps = experiment.problem.maps(method=experiment.data_method)
    scalar = objective.data.shape[-1] == 1
    return paper.transfer_tensor_seed(
        ansatz, objective.times, maps[:, 2:3, 2:3] if scalar else maps
    )


def replicate(experiment: Experiment) -> Replica:
    """Fit an experiment as the paper does: by BFGS for dephasing, else by Levenberg–Marquardt.

    The scheme is always Crank–Nicolson, and the unit of time is 1.
    """
    objective = objective_of(experiment)
    start = start_of(experiment, objective)
    if objective.data.shape[-1] == 1:
        result = paper.quasi_newton(objective, start)
        A, B = (parity_blocks(0, 0, scalar[..., 0, 0], 0) for scalar in (result.A, result.B))
    else:
        factored = experiment.ansatz.denominator == "factored"
        result = (
            paper.levenberg_marquardt(objective, start, tolerance=_FACTORED_TOLERANCE)
            if factored
            else paper.levenberg_marquardt(objective, start)
        )
        A, B = result.A, result.B
    held_out = vec(experiment.held_out().states)
    return Replica(experiment.problem, A, B, held_out, experiment, objective, result)
