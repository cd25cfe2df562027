"""A grid of Padé fits over the two weights of the penalty."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from memkern._checks import Array, as_array
from memkern._parallel import run_jobs
from memkern.ansatz.pade.options import Pade
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.api import fit as fit_data
from memkern.learn.pade.learner import check_weight
from memkern.learn.result import Fit

# The paper's grid.
ALPHAS = (0.0, 1e-6, 1e-4, 1e-3, 1e-2)
BETAS = (0.0, 0.5, 0.9, 0.95, 1.0)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Fits on a grid, with α down the rows and β along the columns.

    Attributes
    ----------
    alphas : array
    betas : array
    fits : list of lists of Fit
    held_out : Trajectories or None
    """

    alphas: Array
    betas: Array
    fits: list[list[Fit]]
    held_out: Trajectories | None = None

    @property
    def loss(self) -> Array:
        """The loss of each fit on its training data."""
        return np.array([[fit.loss for fit in row] for row in self.fits])

    @property
    def risk(self) -> Array:
        """The loss of each fit on the held-out data."""
        if self.held_out is None:
            raise InputError("This sweep has no held-out data. Pass held_out= to sweep.")
        return np.array([[fit.risk(self.held_out) for fit in row] for row in self.fits])

    @property
    def least_eigenvalue(self) -> Array:
        """The least eigenvalue of ρ on the held-out states, or else on the training states."""
        return np.array([[fit.least_eigenvalue(self.held_out) for fit in row] for row in self.fits])

    @property
    def converged(self) -> Array:
        """Whether each optimisation converged."""
        return np.array([[fit.converged for fit in row] for row in self.fits])


def _fit_at(
    data: Trajectories, ansatz: Pade, options: dict[str, Any], weights: tuple[float, float]
) -> Fit:
    """Fit at one pair of `weights` (α, β). As a plain function, it can go to an executor."""
    alpha, beta = weights
    return fit_data(data, ansatz, alpha=alpha, beta=beta, progress=False, **options)


def _checked_weights(values: Sequence[float], name: str) -> list[float]:
    """The argument `name` as a list of one or more numbers from 0 to 1."""
    label = f"each of {name}"
    weights = [check_weight(value, label) for value in as_array(values, label, real=True).flat]
    if not weights:
        raise InputError("alphas and betas must each hold at least one value.")
    return weights


def sweep(
    data: Trajectories,
    ansatz: Pade,
    alphas: Sequence[float] = ALPHAS,
    betas: Sequence[float] = BETAS,
    *,
    held_out: Trajectories | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Fit a Padé ansatz afresh at every pair of α and β. The default grid is the paper's.

    At α = 0, β has no effect, and one fit stands for the row. The fits give no warnings, but each
    keeps its own in ``notes``. With an `executor` they run side by side, with the same results.
    Other `options` go to :func:`memkern.fit`.
    """
    if not isinstance(ansatz, Pade):
        raise InputError(f"ansatz must be a Pade object, such as Pade(3, 3), but is {ansatz!r}.")
    for name in ("alpha", "beta"):
        if name in options:
            raise InputError(f"A sweep takes a list {name}s=[...], not one value.")
    alphas = _checked_weights(alphas, "alphas")
    betas = _checked_weights(betas, "betas")

    # α and β are the two weights of the penalty. All pairs with α = 0 are made the same pair.
    grid = [[(alpha, beta if alpha else betas[0]) for beta in betas] for alpha in alphas]
    distinct_pairs = list(dict.fromkeys(pair for row in grid for pair in row))
    job = partial(_fit_at, data, ansatz, {"quiet": True} | options)
    results = run_jobs(job, distinct_pairs, executor, label="sweep", progress=progress)
    fit_by_pair = dict(zip(distinct_pairs, results, strict=True))
    fits = [[fit_by_pair[pair] for pair in row] for row in grid]
    return Sweep(np.array(alphas), np.array(betas), fits, held_out)
