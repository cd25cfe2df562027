"""One Padé family fitted to the data, from several starts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np

from memkern._checks import Array
from memkern._parallel import run_jobs
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError, SolverError
from memkern.learn.objective import Objective, first_states
from memkern.learn.optimise import Status, minimise
from memkern.learn.pade.coordinates import Held, Nodal
from memkern.learn.pade.penalty import Setup
from memkern.learn.pade.project import cost, crossed, pole_guesses, projected
from memkern.learn.pade.seeds import (
    evenly_sampled,
    regression,
    transfer_tensor_estimate,
)

SEEDINGS = ("data", "transfer-tensor", "regression", "random")
_SCREENING = 30  # the most iterations for each start, before the best goes on
_BATCHES = (2, 2)
_MOST_DRAWS = 200  # random points to try for one at which the objective is finite
_MOST_STEPS = 8192
_FREE_POLE_DEGREE = 4


@dataclass(frozen=True, eq=False)
class Trial:
    """Where the optimiser ended. `x` holds the parameters, then any free initial states."""

    setup: Setup
    x: Array
    status: Status

    @property
    def parameters(self) -> Array:
        return self.x[: self.setup.family.size]

    def initial(self, data: Trajectories) -> Array:
        """The initial coordinates, (K, d²)."""
        initial = first_states(data)
        if not self.setup.pinned:
            initial[:, 1:] = self.x[self.setup.family.size :].reshape(len(data), -1)
        return initial


def best_seed(objective: Objective, seeds: Sequence[Array]) -> Array:
    """The unknowns for whichever of `seeds` has the least cost."""
    return min((objective.pack(seed) for seed in seeds), key=partial(cost, objective))


def seeds_from_data(
    setup: Setup, data: Trajectories, seeding: str, rng: np.random.Generator
) -> Iterator[Array]:
    """Starting points without end. ``"data"`` alternates transfer tensors and regression."""
    family, objective = setup.family, setup(data)
    while seeding == "random":
        draws = (objective.pack(rng.normal(size=family.size)) for _ in range(_MOST_DRAWS))
        yield next(
            (x for x in draws if cost(objective, x) < np.inf), objective.pack(np.zeros(family.size))
        )
    grid, states = evenly_sampled(data, int(np.clip(len(data.times), 16, 400)))
    estimate = None
    if seeding != "regression" and family.groups:
        estimate = transfer_tensor_estimate(family, grid, states)
        if not np.abs(estimate[2]).max() * family.window**2 < 1e12:
            estimate = None  # the deconvolution has amplified the noise beyond any use
    for index, blank in enumerate(pole_guesses(family, rng)):
        if estimate is not None and (index % 2 == 0 or seeding == "transfer-tensor"):
            seeds = [projected(family, *estimate, [blank], 0, linearised=index == 0)]
        else:
            seeds = regression(family, blank, grid, states)
        best = best_seed(objective, seeds)
        yield best if cost(objective, best) < np.inf else objective.pack(blank)


def descend(
    setup: Setup,
    data: Trajectories,
    x: Array,
    method: str,
    iterations: int,
    tolerance: float,
    tick: Callable[[], object] = lambda: None,
) -> Trial:
    """Minimise from `x`. Raises FitError if the model breaks down there."""
    found, status = minimise(
        setup(data), x, method=method, max_iterations=iterations, tolerance=tolerance, tick=tick
    )
    return Trial(setup, found, status)


def glide(
    setup: Setup,
    data: Trajectories,
    x: Array,
    iterations: int,
    tolerance: float,
    tick: Callable[[], object] = lambda: None,
    *,
    tied: bool = False,
    method: str = "normal",
) -> Trial:
    """Like :func:`descend`, but in the coordinates in which this family converges fastest."""
    family = setup.family
    if not family.groups:
        return descend(setup, data, x, method, iterations, tolerance, tick)
    problem: Held | Nodal
    if family.form == "shared" and min(family.q, family.r) > _FREE_POLE_DEGREE:
        # The numerators can make up for any move of the pole, and without it little is nonlinear.
        problem = Held(setup(data), family.size - 1)
    else:
        problem = Nodal(setup(data), family, x, setup.lags[-1], tied)
    found, status = minimise(
        problem,
        problem.enter(x),
        method=method,
        max_iterations=iterations,
        tolerance=tolerance,
        damping=1e-9 if family.form == "shared" else 1e-6,
        tick=tick,
    )
    return Trial(setup, problem.leave(found), status)


def _screen(
    setup: Setup, data: Trajectories, method: str | None, steps: int, x: Array
) -> Trial | None:
    try:
        if method is not None:
            return descend(setup, data, x, method, steps, 1e-3)
        return glide(setup, data, x, steps, 3e-3, tied=setup.family.form == "factored")
    except (FitError, SolverError):
        return None


def _fits_closely(trial: Trial, data: Trajectories) -> bool:
    """Whether the cost is nearly all penalty, so that the ansatz is not what limits the fit."""
    return cost(trial.setup(data, False), trial.x) < 0.2 * trial.status.cost


def best_start(
    setup: Setup,
    data: Trajectories,
    seeds: Iterator[Array],
    count: int | None,
    method: str | None,
    iterations: int,
    executor: Executor | None,
    progress: bool | None,
) -> Array:
    """Descend roughly from `count` seeds, and combine the best of what they reach.

    Without a count, up to four are tried: fewer if the first fits closely, or if two agree.
    Without a method, the descent is by :func:`glide`.
    """
    family = setup.family
    factored = family.form == "factored" and family.r > 1 and bool(family.groups)
    if count == 1 and (method is not None or not factored):
        return next(seeds)
    if count is None and not factored:
        first = _screen(setup, data, method, min(iterations, 2), next(seeds))
        if first is not None and _fits_closely(first, data):
            return first.x
        seeds = chain([first.x] if first else [], seeds)
    job = partial(_screen, setup, data, method, min(iterations, _SCREENING))
    trials: list[Trial] = []
    for size in _BATCHES if count is None else (count,):
        batch = run_jobs(job, islice(seeds, size), executor, label="starts", progress=progress)
        trials += [trial for trial in batch if trial is not None]
        costs = sorted(trial.status.cost for trial in trials)
        if len(costs) > 1 and costs[1] <= 1.02 * costs[0]:
            break
    if not trials:
        raise FitError("The model breaks down at every start. Raise starts, or lower the order.")
    blocks = family.sectors
    if not setup.pinned:
        blocks = np.append(blocks, np.tile(family.coordinate_sectors[1:], len(data)))
    x = crossed(setup(data), [trial.x for trial in trials], blocks)
    if factored and method is None:
        with suppress(FitError, SolverError):
            x = _parted(glide(setup, data, x, iterations, 1e-5, tied=True), data, iterations)
    return x


def _parted(tied: Trial, data: Trajectories, iterations: int) -> Array:
    """Let the poles of each factored denominator part, if that does better than tying them."""
    setup, family = tied.setup, tied.setup.family
    objective = setup(data)
    problem = Nodal(objective, family, tied.x, setup.lags[-1])
    y = problem.enter(tied.x)
    y[np.flatnonzero(~family.linear)] += np.tile(
        np.linspace(-0.3, 0.3, family.r), len(family.groups)
    )
    x = glide(setup, data, problem.leave(y), min(iterations, 6), 1e-3).x
    x = crossed(objective, [tied.x, x], np.pad(family.sectors, (0, len(x) - family.size)))
    if cost(objective, x) > (1 - 1e-3) * tied.status.cost:
        return tied.x
    return glide(setup, data, x, iterations, 1e-4).x


def grid_error(trial: Trial, data: Trajectories) -> tuple[float, float]:
    """The rms change in the fitted values on halving the step, and the rms residual."""
    family, parameters, initial = trial.setup.family, trial.parameters, trial.initial(data)
    try:
        coarse, fine = (
            np.einsum("nij,kj->kni", one.maps(parameters, data.times), initial)[data.measured]
            for one in (family, family.with_step(family.step / 2))
        )
    except SolverError:
        return np.inf, 0.0
    misses = coarse - data.coordinates[data.measured]
    return float(np.sqrt(np.mean((fine - coarse) ** 2))), float(np.sqrt(np.mean(misses**2)))


def resolved(
    trial: Trial, data: Trajectories, again: Callable[[Setup, Array], Trial], halvings: int
) -> tuple[Trial, bool]:
    """Refit on finer grids until the scheme's error is small beside the residuals.

    Also returns whether that was achieved. The paper's scheme is left on the data's grid.
    """
    for left in range(halvings, -1, -1):
        family = trial.setup.family
        if family.order == 2:
            break
        error, residual = grid_error(trial, data)
        if error <= max(0.2 * residual, 3e-6 if family.form == "shared" else 1e-8):
            break
        if not left or family.window / family.step * family.dimension > _MOST_STEPS:
            return trial, False
        try:
            trial = again(replace(trial.setup, family=family.with_step(family.step / 2)), trial.x)
        except (FitError, SolverError):
            return trial, False
    return trial, True
