"""How well a learned equation matches a problem whose answer is known."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern import paper, quantum
from memkern._checks import Array
from memkern.errors import InputError
from memkern.problems.base import Problem

Entries = str | Sequence[str] | None

_POSITIONS = {f"b{i + 1}{j + 1}": (i, j) for i, j in np.ndindex(4, 4)}


class Scorer(ABC):
    """The values that the paper reports, for any learned equation of a problem.

    A subclass says what was learned, at ``problem.times``. States are x = [ρ00, ρ11, ρ01, ρ10].
    """

    problem: Problem

    @property
    @abstractmethod
    def maps(self) -> Array:
        """The learned maps (N, 4, 4) at ``problem.times``."""

    @property
    @abstractmethod
    def _learned_kernel(self) -> Array:
        """The learned kernel (N, 4, 4) at ``problem.times``."""

    @property
    @abstractmethod
    def _held_out_states(self) -> Array:
        """True trajectories (K, N, 4) that the fit did not see."""

    @cached_property
    def predicted(self) -> Array:
        """The learned counterparts of the held-out trajectories."""
        return paper.evolve(self.maps, self._held_out_states[:, 0])

    def _mean_square_integral(self, trajectories: Array) -> float:
        """∫ ‖x‖² dt, averaged over the trajectories (K, N, entries)."""
        squared_norms = (abs(trajectories) ** 2).sum(axis=-1)
        return float(np.trapezoid(squared_norms, self.problem.times).mean())

    def loss_on(self, data: Array) -> float:
        """∫ ‖data − prediction‖² dt, averaged over trajectories (K, N, 4)."""
        return self._mean_square_integral(data - paper.evolve(self.maps, data[:, 0]))

    @property
    def risk(self) -> float:
        """The loss on the held-out trajectories."""
        return self.loss_on(self._held_out_states)

    @property
    def population_risk(self) -> float:
        """The part of the risk that is due to ρ00 and ρ11."""
        errors = self._held_out_states - self.predicted
        return self._mean_square_integral(errors[..., :2])

    @property
    def relative_risk(self) -> float:
        """The risk divided by the held-out data's own ∫ ‖x‖² dt."""
        return self.risk / self._mean_square_integral(self._held_out_states)

    @property
    def least_eigenvalue(self) -> float:
        """The least eigenvalue of ρ over all held-out predictions."""
        return float(quantum.least_eigenvalue(quantum.unvec(self.predicted)).min())

    @property
    def least_choi_eigenvalue(self) -> float:
        """The least Choi eigenvalue of the learned maps over the window."""
        return float(quantum.least_choi_eigenvalue(self.maps).min())

    def kernel_error(self, entries: Entries = None) -> float:
        """The relative L² error over the window of B, or of named entries such as ``"b33"``."""
        names = list(_POSITIONS if entries is None else np.atleast_1d(entries))
        if not names or not set(names) <= set(_POSITIONS):
            raise InputError(f"entries must be names from 'b11' to 'b44', but is {entries!r}.")
        rows, columns = np.transpose([_POSITIONS[name] for name in names])
        exact = self.problem.kernel(self.problem.times)[None, :, rows, columns]
        error = self._learned_kernel[:, rows, columns] - exact
        return float(np.sqrt(self._mean_square_integral(error) / self._mean_square_integral(exact)))


@dataclass(frozen=True, eq=False)
class Scores(Scorer):
    """The values that the paper reports, for an equation solved by its Crank–Nicolson scheme.

    Attributes
    ----------
    problem : Problem
    A : (4, 4) array
    B : (N, 4, 4) array
        The kernel at ``problem.times``.
    held_out : (K, N, 4) array
        True trajectories that the fit did not see.
    """

    problem: Problem
    A: Array
    B: Array
    held_out: Array

    @cached_property
    def maps(self) -> Array:
        """The learned maps at ``problem.times``."""
        return paper.crank_nicolson(self.A, self.B, self.problem.times[1])

    @property
    def _learned_kernel(self) -> Array:
        return self.B

    @property
    def _held_out_states(self) -> Array:
        return self.held_out
