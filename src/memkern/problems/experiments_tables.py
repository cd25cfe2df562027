"""The computations behind the paper's three tables, and its count of parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean
from time import process_time
from typing import Any

import numpy as np
from scipy.linalg import expm

from memkern import paper
from memkern._checks import Array, as_count
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.options import Pade
from memkern.errors import InputError
from memkern.problems.experiments import Outcome, jaynes_cummings
from memkern.problems.experiments_approximants import Approximant, compare_approximants
from memkern.problems.rabi import Rabi
from memkern.problems.replica import Replica
from memkern.quantum import from_real, to_real, vec
from memkern.solver import propagate, series
from memkern.solver.direct import crank_nicolson_direct

__all__ = [
    "Approximant",
    "HistoryCost",
    "RabiErrors",
    "compare_approximants",
    "history_cost",
    "parameter_counts",
    "rabi_errors",
    "regularisation_table",
]


def regularisation_table(**changes: Any) -> list[Outcome]:
    """The Jaynes–Cummings fit at the paper's three weights: none, its choice, and too much."""
    weights = ((0.0, 0.0), (1e-6, 0.5), (1e-3, 0.9))
    return [jaynes_cummings(alpha=alpha, beta=beta, **changes).run() for alpha, beta in weights]


@dataclass(frozen=True)
class RabiErrors:
    """Relative errors of the held-out Rabi trajectories, all entries and times stacked.

    Attributes
    ----------
    grid : float
        The joint system stepped 256 times against 4096 times. Both are exact, so this is round-off.
    truncation : float
        The mode's Fock levels against twice as many.
    learned : float
        The learned equation, solved by Crank–Nicolson on 256 points.
    learned_own_grid : float
        The same on the grid that it was fitted on.
    scheme : float
        Crank–Nicolson with the exact kernel, on that grid.
    """

    grid: float
    truncation: float
    learned: float
    learned_own_grid: float
    scheme: float


def _stepped(problem: Rabi, steps: int) -> Array:
    """The maps at 0 and after each of `steps` equal steps by the joint system's propagator."""
    joint = problem._projected
    propagator = expm(joint * problem.window / steps)
    states = [np.eye(len(joint), 4)]
    for _ in range(steps):
        states.append(propagator @ states[-1])
    return from_real(np.array(states)[:, :4])


def _learned_maps(outcome: Outcome | Replica, times: Array) -> Array:
    """The learned equation, solved by Crank–Nicolson on these even times."""
    if isinstance(outcome, Replica):
        A, B = outcome.objective.ansatz(outcome.result.xi, times)
    else:
        A, B = outcome.fit.model.generator, outcome.fit.model.kernel(times)
    return paper.crank_nicolson(A, B, times[1])


def rabi_errors(outcome: Outcome | Replica) -> RabiErrors:
    """Where the error of a fit to the Rabi problem comes from."""
    problem = outcome.experiment.problem
    if not isinstance(problem, Rabi):
        raise InputError("outcome must be that of experiments.rabi().run().")
    initial = vec(outcome.experiment.held_out().states[:, 0]).T

    def error(maps: Array, reference: Array) -> float:
        return float(
            np.linalg.norm((maps - reference) @ initial) / np.linalg.norm(reference @ initial)
        )

    times, exact = np.linspace(0, problem.window, 256), problem.maps()
    return RabiErrors(
        error(_stepped(problem, 256), _stepped(problem, 4096)[::16]),
        error(exact, replace(problem, photons=2 * problem.photons).maps()),
        error(_learned_maps(outcome, times), problem.maps(times)),
        error(_learned_maps(outcome, problem.times), exact),
        error(problem.maps(method="crank-nicolson"), exact),
    )


@dataclass(frozen=True)
class HistoryCost:
    """The O(N²) loop against the FFT, at one length of record.

    Attributes
    ----------
    points : int
    sum_speed_up, sum_difference : float
        For the memory sums at all times, given a trajectory that is already known: the ratio of
        the two processor times, and the largest difference between the results, relative to the
        largest sum.
    solve_speed_up, solve_difference : float
        The same for solving the equation, where each value is needed for the next. The loop follows
        one state, while the FFT finds the whole map and applies it.
    """

    points: int
    sum_speed_up: float
    sum_difference: float
    solve_speed_up: float
    solve_difference: float


def _processor_seconds(work: Callable[[], Array]) -> float:
    """The least processor time of one call, among as many as fill a twentieth of a second."""
    durations: list[float] = []
    while sum(durations) < 0.05:
        start = process_time()
        work()
        durations.append(process_time() - start)
    return min(durations) or fmean(durations)  # the clock may be too coarse for one call


def _race(slow: Callable[[], Array], fast: Callable[[], Array]) -> tuple[float, float]:
    """The ratio of two functions' times, and the relative difference of their results."""
    reference = slow()
    difference = np.abs(fast() - reference).max() / np.abs(reference).max()
    return _processor_seconds(slow) / _processor_seconds(fast), float(difference)


def history_cost(points: int, problem: Rabi | None = None) -> HistoryCost:
    """Time the memory sum, and the whole solve, directly and by FFT on the exact Rabi kernel."""
    problem = problem or Rabi()
    times = np.linspace(0, problem.window, as_count(points, "points", 2))
    A, B, step = to_real(problem.generator), to_real(problem.kernel(times)), float(times[1])
    x0 = np.array([[1.0], [0.6], [0.0], [0.8]])
    x = propagate(A, B, step).maps @ x0

    def direct_sums() -> Array:
        row, column = B[::-1].swapaxes(0, 1).reshape(4, -1), x.reshape(-1, 1)
        return np.array([row[:, -size:] @ column[:size] for size in range(4, len(column) + 1, 4)])

    sums = _race(direct_sums, lambda: series.multiply(B, x, points))
    solves = _race(
        lambda: crank_nicolson_direct(A, B, x0, step), lambda: propagate(A, B, step).maps @ x0
    )
    return HistoryCost(points, *sums, *solves)


def parameter_counts(dimension: int, q: int = 3, r: int = 3) -> dict[str, int]:
    """The real parameters of a [q/r] model with A learned, unconstrained and by structure.

    The paper's count, ``2d⁴(q + r + 2) + 2d⁴``, takes every entry as a free complex function.

    >>> parameter_counts(2)
    {'unconstrained': 288, 'general': 96, 'parity': 48, 'phase-covariant': 32}
    """
    counts = {"unconstrained": 2 * as_count(dimension, "dimension", 2) ** 4 * (q + r + 3)}
    for name in ("general", "parity", "phase-covariant"):
        counts[name] = PadeFamily(Pade(q, r, structure=name, time_scale=1), dimension, 1, 1).size
    return counts
