"""Starting points for a Padé fit, computed from the data."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import scipy
from numpy.typing import ArrayLike

from memkern._checks import Array, as_square
from memkern.ansatz.pade.model import PadeModel, as_positive
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.observations import first_states
from memkern.learn.optimise import cost
from memkern.learn.pade.loss import family_of
from memkern.learn.pade.project import pole_guesses, project
from memkern.learn.thresholds import ROUND_OFF
from memkern.learn.trial import Trial
from memkern.model import Model
from memkern.solver import series

SEEDINGS = ("data", "transfer-tensor", "regression", "random")

_MOST_STEPS = 400  # of a seed's grid: enough for some fifty cycles in the window
_MOST_DRAWS = 200  # random points to try for one at which the objective is finite
_LEAST_SPAN = 0.02  # a direction in which the initial states differ less than this shows only noise


def transfer_tensor_kernel(maps: ArrayLike, generator: ArrayLike, step: float) -> Array:
    """The kernel at the lags h, 2h, … from the maps at 0, h, 2h, …, by deconvolution.

    This is the paper's recursion, ``h B_n = (E_n − E_{n−1})/h − A E_n − h Σ B_{n−m} E_m`` with m
    from 1 to n − 1. It is of first order in h, and its first value is wrong at order one, because
    the recursion has no term for B(0).

    Parameters
    ----------
    maps : (N, n, n) array
    generator : (n, n) array
        The known A.
    step : float

    Returns
    -------
    (N − 1, n, n) array
    """
    E = as_square(maps, "maps")
    A = as_square(generator, "generator")
    if E.ndim != 3 or len(E) < 2 or A.shape != E.shape[1:]:
        raise InputError(
            "maps and generator must have shapes (N, n, n) and (n, n) with N at least 2, "
            f"but have shapes {E.shape} and {A.shape}."
        )
    return _deconvolve(E, A, as_positive(step, "step"))


def _deconvolve(maps: Array, generator: Array, step: float) -> Array:
    """Solve ``h B_n = (E_n − E_{n−1})/h − A E_n − h Σ_{m=1}^{n−1} B_{n−m} E_m`` for B_1, B_2, ….

    The E_n are the `maps` (N, n, n), A is the `generator` and h the `step`. Returns (N − 1, n, n).

    E_n is the dynamical map at the time n·h, and B_n the memory kernel at that lag.
    """
    kernel = (np.diff(maps, axis=0) / step - generator @ maps[1:]) / step
    for k in range(1, len(kernel)):  # kernel[k] is B_{k+1}
        kernel[k] -= np.sum(kernel[:k] @ maps[k:0:-1], axis=0)
    return kernel


def evenly_sampled(data: Trajectories, step: float) -> tuple[Array, Array]:
    """An even grid (N,) from 0 to the data's last time, and the states (N, n, K) on it.

    The grid is as fine as `step` or as the data, whichever is finer, up to 400 steps. Each
    coordinate is interpolated linearly across its gaps, from the best guess at its initial value.
    The memory equation is linear, so many trajectories are replaced by their K ≤ n leading
    linear combinations, which obey it too.

    The axes of the states are N times, the n = d² real coordinates, and K trajectories. The data's
    own number of steps is also capped at 400.
    """
    window = data.times[-1]
    steps = np.clip(round(window / step), len(data.times) - 1, _MOST_STEPS)
    grid = np.linspace(0, window, steps + 1)
    initial = first_states(data)
    usable = data.measured & (data.times > 0)[:, None]
    trajectory_count, n = initial.shape
    states = np.empty((len(grid), n, trajectory_count))
    for trajectory, coordinate in np.ndindex(initial.shape):
        known = usable[trajectory, :, coordinate]
        times = np.append(0, data.times[known])
        later_values = data.coordinates[trajectory, known, coordinate]
        values = np.append(initial[trajectory, coordinate], later_values)
        states[:, coordinate, trajectory] = np.interp(grid, times, values)
    combinations = np.linalg.svd(states.reshape(-1, trajectory_count), full_matrices=False).Vh[:n]
    return grid, states @ combinations.T


def solve_normal(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right`` for a positive semidefinite matrix (P, P) and right (P, ...).

    The matrix is scaled to a unit diagonal, and a tiny ridge is added, so that unknowns of very
    different sizes do no harm and those that are undetermined come out as zero.
    """
    scale = np.sqrt(matrix.diagonal()) + np.finfo(float).eps
    balanced = matrix / np.outer(scale, scale) + ROUND_OFF * np.eye(len(scale))
    solution = np.linalg.solve(balanced, (right.T / scale).T)
    return (solution.T / scale).T


def regression_seed(trial: Trial, pole_distances: Array, grid: Array, states: Array) -> Array:
    """Parameters (P,) with the given poles, whose A and numerators come from a linear regression.

    With the measured states put in for x, the integrated memory equation
    ``x(t) = x(0) + ∫₀ᵗ (A x + B ∗ x)`` is linear in A and in the numerators. Integration averages
    the noise, which a deconvolution would amplify.

    The equation is ``dx/dt = A x + B ∗ x``, with the generator A and a convolution with the kernel
    B. The entries of B are rational functions of the lag, and the poles fix their denominators.

    Parameters
    ----------
    trial : Trial
        Gives the family, and the penalty that regularises the regression.
    pole_distances : array
        How far before lag zero the poles lie.
    grid : (N,) array
    states : (N, n, K) array
        Even times from zero, and K trajectories at those times.
    """
    family = family_of(trial)
    linear = family.linear
    parameters = family.zero_kernel(pole_distances)
    step = grid[1]
    points, n, trajectory_count = states.shape

    def centred_integral(slopes: Array) -> Array:
        """The integral from 0 along the first axis, less its mean, which eliminates x(0)."""
        integral = scipy.integrate.cumulative_trapezoid(slopes, dx=step, axis=0, initial=0)
        return integral - integral.mean(axis=0)

    # The contribution of each of the L linear parameters to dx/dt, as (N, L·n, K). Halving the
    # first term of both series turns their discrete convolution into the trapezoidal rule.
    dA = family.generator_jacobian(parameters)[linear].reshape(-1, n)
    dB = family.kernel_jacobian(parameters, grid)[linear].swapaxes(0, 1).reshape(points, -1, n)
    dB[0] /= 2
    halved_states = np.concatenate([states[:1] / 2, states[1:]])
    slopes = dA @ states + step * series.multiply(dB, halved_states, points)

    effects = centred_integral(slopes).reshape(points, -1, n * trajectory_count)
    design = effects.swapaxes(0, 1).reshape(-1, states.size)  # one row for each parameter
    target = states - states.mean(axis=0) - centred_integral(family.known_generator @ states)
    normal_matrix = design @ design.T
    objective = trial.objective
    if objective.penalty is not None:  # its weight is relative to the objective's own residuals
        penalty = (
            objective.penalty.jacobian(parameters)[:, linear] / objective.observations.emphasis
        )
        normal_matrix += penalty.T @ penalty
    parameters[linear] = solve_normal(normal_matrix, design @ target.ravel())
    return parameters


def transfer_tensor_seed(trial: Trial, pole_distances: Array, grid: Array, states: Array) -> Array:
    """The paper's seed (P,): deconvolve the maps, and fit rational functions to the result.

    The maps are those that take the first of the `states` (N, n, K) to the later ones, on the
    even `grid` (N,). The poles start `pole_distances` before lag zero.

    A seed is a vector of starting parameters for the family of rational kernels in `trial`. The
    states have N times, n real coordinates and K trajectories. Deconvolution solves the discretised
    ``dE/dt = A E + B ∗ E`` for the kernel B, given the maps E and the generator A.
    """
    family = family_of(trial)
    step = grid[1]
    maps = states @ np.linalg.pinv(states[0], _LEAST_SPAN)
    generator = family.known_generator
    if len(family.generator_terms):  # A = dE/dt at t = 0
        generator = np.gradient(maps, step, axis=0, edge_order=2)[0]
    with np.errstate(all="ignore"):  # noise can make it overflow; the poles alone are then the seed
        kernel = _deconvolve(maps, generator, step)
        # B_n is centred on the lag (n − 1) h, and B_1 is unusable.
        return project(family, generator, grid[1:-1], kernel[1:], [pole_distances])


def random_seed(trial: Trial, rng: np.random.Generator) -> Array:
    """Standard normal parameters (P,), drawn again while the trial's objective is infinite.

    The objective is infinite where the model breaks down, as with a pole among the lags. If every
    draw fails, the parameters are all zero.
    """
    for _ in range(_MOST_DRAWS):
        parameters = rng.normal(size=trial.family.size)
        if np.isfinite(cost(trial.objective, trial.objective.pack(parameters))):
            return parameters
    return np.zeros(trial.family.size)


def seeds(
    trial: Trial, data: Trajectories, seeding: str | Model, rng: np.random.Generator
) -> Iterator[Array]:
    """Starting parameters (P,) for the trial's family: one from a model, or else without end.

    `seeding` is one of :data:`SEEDINGS`, or an earlier model. ``"data"`` takes every third seed
    from transfer tensors, and the rest from regression. The first seeds take their poles from
    :func:`pole_guesses`, and the later ones scatter the first guess at random.

    The family is a set of rational kernels. A transfer-tensor seed deconvolves the dynamical maps
    of the `data`, and a regression seed solves the integrated memory equation by linear least
    squares. A guess gives the distances of the r poles before lag zero, and the scatter differs for
    each group of kernel entries. A model's seed is the nearest rational kernel to its own.
    """
    family = family_of(trial)
    grid, states = evenly_sampled(data, family.step)
    guesses = pole_guesses(family)
    if isinstance(seeding, Model):
        # A pole in the seed needs no warning, since the fit reports any of its own.
        sample = seeding.samples if isinstance(seeding, PadeModel) else seeding.real_kernel
        yield project(family, seeding.real_generator, grid, sample(grid), guesses)
        return
    while seeding == "random":
        yield random_seed(trial, rng)
    methods = {
        "data": [regression_seed, regression_seed, transfer_tensor_seed],
        "regression": [regression_seed],
        "transfer-tensor": [transfer_tensor_seed],
    }
    remaining_guesses = iter(guesses)
    for method in cycle(methods[seeding]):
        scattered = guesses[0] * rng.lognormal(size=(len(family.groups), family.r))
        yield method(trial, next(remaining_guesses, scattered), grid, states)
