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
from memkern.learn.api import fit
from memkern.learn.pade.learner import check_weight
from memkern.learn.result import Fit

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
        return np.array([[one.loss for one in row] for row in self.fits])

    @property
    def risk(self) -> Array:
        """The loss of each fit on the held-out data."""
        if self.held_out is None:
            raise InputError("This sweep has no held-out data. Pass held_out= to sweep.")
        return np.array([[one.risk(self.held_out) for one in row] for row in self.fits])

    @property
    def least_eigenvalue(self) -> Array:
        """The least eigenvalue of ρ on the held-out states, or else on the training states."""
        return np.array([[one.least_eigenvalue(self.held_out) for one in row] for row in self.fits])

    @property
    def converged(self) -> Array:
        """Whether each optimisation converged."""
        return np.array([[one.converged for one in row] for row in self.fits])


def _fit_at(data: Trajectories, ansatz: Any, options: Any, weights: tuple[float, float]) -> Fit:
    return fit(data, ansatz, alpha=weights[0], beta=weights[1], progress=False, **options)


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
    if twice := {"alpha", "beta"} & set(options):
        raise InputError(f"A sweep takes a list {twice.pop()}s=[...], not one value.")
    rows, columns = (
        [check_weight(value, name) for value in np.ravel(as_array(values, name, real=True))]
        for values, name in ((alphas, "each of alphas"), (betas, "each of betas"))
    )
    if not (rows and columns):
        raise InputError("alphas and betas must each hold at least one value.")
    grid = [[(alpha, beta if alpha else columns[0]) for beta in columns] for alpha in rows]
    pairs = list(dict.fromkeys(pair for row in grid for pair in row))
    job = partial(_fit_at, data, ansatz, {"quiet": True} | options)
    results = run_jobs(job, pairs, executor, label="sweep", progress=progress)
    found = dict(zip(pairs, results, strict=True))
    fits = [[found[pair] for pair in row] for row in grid]
    return Sweep(np.array(rows), np.array(columns), fits, held_out)
