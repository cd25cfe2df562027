"""One Padé family fitted to the data, from several starts."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from memkern._checks import Array
from memkern.data.trajectories import Trajectories
from memkern.learn.objective import Objective
from memkern.learn.optimise import BREAKDOWNS, cost, minimise
from memkern.learn.pade.coordinates import Coordinates, FixedPole, Nodal
from memkern.learn.pade.loss import family_of, last_lag
from memkern.learn.pade.project import crossed, pole_guesses, projected
from memkern.learn.pade.seeds import evenly_sampled, regression, transfer_tensor_estimate
from memkern.learn.search import Search
from memkern.learn.trial import Trial

SEEDINGS = ("data", "transfer-tensor", "regression", "random")
LONGEST_GRID = 400  # for a seed, whose cost grows as the square of its grid
_SCREENING = 30  # the most iterations for each start, before the best goes on
_MOST_DRAWS = 200  # random points to try for one at which the objective is finite
_FREE_POLE_DEGREE = 4  # above it, the numerators make up for any move of a shared pole


def best_seed(objective: Objective, seeds: Sequence[Array]) -> Array:
    """The unknowns for whichever of `seeds` has the least cost."""
    return min((objective.pack(seed) for seed in seeds), key=partial(cost, objective))


def seeds_from_data(
    blank_trial: Trial, data: Trajectories, seeding: str, rng: np.random.Generator
) -> Iterator[Array]:
    """Starting points without end. ``"data"`` alternates transfer tensors and regression."""
    family, objective = family_of(blank_trial), blank_trial.objective
    while seeding == "random":
        draws = (objective.pack(rng.normal(size=family.size)) for _ in range(_MOST_DRAWS))
        yield next(
            (x for x in draws if cost(objective, x) < np.inf), objective.pack(np.zeros(family.size))
        )
    grid, states = evenly_sampled(data, int(np.clip(len(data.times), 16, LONGEST_GRID)))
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


def descend_plainly(trial: Trial, method: str, iterations: int, tolerance: float) -> Trial:
    """Minimise in the family's own parameters. Raises FitError if the model breaks down."""
    x, status = minimise(
        trial.objective, trial.x, method=method, max_iterations=iterations, tolerance=tolerance
    )
    return replace(trial, x=x, status=status)


def descend_quickly(
    trial: Trial, iterations: int, tolerance: float, *, tied: bool = False, method: str = "normal"
) -> Trial:
    """The same in the coordinates in which this family converges fastest."""
    family = family_of(trial)
    if not family.groups:
        return descend_plainly(trial, method, iterations, tolerance)
    problem: Coordinates
    if family.form == "shared" and min(family.q, family.r) > _FREE_POLE_DEGREE:
        problem = FixedPole(trial.objective, family)
    else:
        problem = Nodal(trial.objective, family, trial.x, last_lag(trial), tied)
    y, status = minimise(
        problem,
        problem.enter(trial.x),
        method=method,
        max_iterations=iterations,
        tolerance=tolerance,
        damping=1e-9 if family.form == "shared" else 1e-6,  # the problem is nearly linear
    )
    return replace(trial, x=problem.leave(y), status=status)


def _screen(trial: Trial, method: str | None, steps: int) -> Trial:
    """A descent that is good enough to compare starts."""
    if method is not None:
        return descend_plainly(trial, method, steps, 1e-3)
    return descend_quickly(trial, steps, 3e-3, tied=family_of(trial).form == "factored")


def best_start(
    search: Search,
    blank: Trial,
    seeds: Iterator[Array],
    count: int | None,
    method: str | None,
    iterations: int,
) -> Trial:
    """Descend roughly from `count` seeds, and combine the best of what they reach.

    Without a count, up to four are tried: fewer if the first fits closely, or if two agree.
    Without a method, the descent is by :func:`descend_quickly`.
    """
    family, objective = family_of(blank), blank.objective
    factored = family.form == "factored" and family.r > 1 and bool(family.groups)
    if count == 1 and (method is not None or not factored):
        return replace(blank, x=next(seeds))
    if count is None and not factored:
        with suppress(*BREAKDOWNS):
            first = _screen(replace(blank, x=next(seeds)), method, min(iterations, 2))
            # If the cost is nearly all penalty, the ansatz is not what limits the fit.
            if cost(replace(objective, penalty=None), first.x) < 0.2 * first.cost:
                return first
            seeds = chain([first.x], seeds)
    steps = min(iterations, _SCREENING)
    starts = (partial(_screen, replace(blank, x=x), method, steps) for x in seeds)
    ends = search.multistart(islice(starts, count or 4), count or 2)
    blocks = family.sectors
    if len(blank.x) > family.size:
        prepared = np.tile(family.coordinate_sectors[1:], len(blank.point.initial))
        blocks = np.concatenate([blocks, 0 * blank.point.apparatus, prepared])
    best = replace(blank, x=crossed(objective, [end.x for end in ends], blocks))
    if factored and method is None:
        with suppress(*BREAKDOWNS):
            return _with_poles_parted(
                descend_quickly(best, iterations, 1e-5, tied=True), iterations
            )
    return best


def _with_poles_parted(tied: Trial, iterations: int) -> Trial:
    """Let the poles of each factored denominator part, if that does better than tying them."""
    family = family_of(tied)
    problem = Nodal(tied.objective, family, tied.x, last_lag(tied))
    y = problem.enter(tied.x)
    # Coinciding poles feel no force to part, so they are set 30% apart and given a few steps.
    y[np.flatnonzero(~family.linear)] += np.tile(
        np.linspace(-0.3, 0.3, family.r), len(family.groups)
    )
    x = descend_quickly(replace(tied, x=problem.leave(y)), min(iterations, 6), 1e-3).x
    blocks = np.pad(family.sectors, (0, len(x) - family.size))
    parted = replace(tied, x=crossed(tied.objective, [tied.x, x], blocks))
    return tied if parted.cost > 0.999 * tied.cost else descend_quickly(parted, iterations, 1e-4)
