"""The one objective: the misfit between a family and the observations, and every prior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.learn.normal import NormalEquations
from memkern.learn.observations import Observations, Point
from memkern.learn.optimise import LeastSquares


class Penalty(Protocol):
    """Extra residuals that depend on the family's parameters alone."""

    def residuals(self, parameters: Array) -> Array: ...

    def jacobian(self, parameters: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class FitObjective(LeastSquares):
    """The residuals of the observations, then those of the Gaussian priors, then a penalty's.

    The unknowns x are the blocks of a :class:`Point` in a row: model, apparatus, preparations.
    Each has a Gaussian prior, whose residual is ``noise · (x − centre)/width``. The sum of squares
    is then −2 noise² times the logarithm of the posterior.

    Attributes
    ----------
    noise : float
        The size of the residuals, against which the priors are weighed. Zero turns them off.
    widths : (P,) array or float
        Of the prior on the family's parameters, which is centred on zero. By default it is flat.
    limits : pair of (P,) arrays or floats
        Lower and upper bounds on those parameters.
    """

    family: Family
    observations: Observations
    noise: float = 0.0
    widths: Array | float = np.inf
    penalty: Penalty | None = None
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    curved: bool = False

    def pack(self, parameters: Array, like: Point | None = None) -> Array:
        """The unknowns, with the other blocks as in `like`, or else at their prior's centre."""
        seen = self.observations
        initial = seen.preparations if like is None else like.initial
        apparatus = np.zeros(len(seen.apparatus_widths))
        if like is not None and len(like.apparatus) == len(apparatus):
            apparatus = like.apparatus
        free = initial[:, initial.shape[1] - seen.preparation_widths.shape[1] :]
        return np.concatenate([parameters, apparatus, free.ravel()])

    def unpack(self, x: Array) -> Point:
        seen, size = self.observations, self.family.size
        shared = size + len(seen.apparatus_widths)
        initial, widths = seen.preparations.copy(), seen.preparation_widths
        initial[:, initial.shape[1] - widths.shape[1] :] = x[shared:].reshape(widths.shape)
        return Point(x[:size], x[size:shared], initial)

    @cached_property
    def centre(self) -> Array:
        """The centre of the prior on each unknown."""
        return self.pack(np.zeros(self.family.size))

    @cached_property
    def stiffness(self) -> Array:
        """The factor on each unknown's distance from the centre."""
        seen, own = self.observations, np.broadcast_to(self.widths, self.family.size)
        widths = np.concatenate([own, seen.apparatus_widths, seen.preparation_widths.ravel()])
        return self.noise / widths

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.full((2, len(self.centre)), [[-np.inf], [np.inf]])
        lower[: self.family.size], upper[: self.family.size] = self.limits
        apparatus = self.family.size + np.arange(len(self.observations.apparatus_widths))
        lower[apparatus] = self.observations.least_apparatus
        return lower, upper

    def residuals(self, x: Array) -> Array:
        point, seen = self.unpack(x), self.observations
        return np.concatenate(
            [
                seen.residuals(self.family, point).ravel(),
                self.stiffness * (x - self.centre),
                () if self.penalty is None else self.penalty.residuals(point.parameters),
                [np.sqrt(seen.unexplained)],
            ]
        )

    def penalty_jacobian(self, point: Point) -> Array:
        """The derivatives of the penalty's residuals by model and apparatus, (rows, P + R)."""
        if self.penalty is None:
            return np.zeros((0, self.family.size + len(point.apparatus)))
        return np.pad(self.penalty.jacobian(point.parameters), ((0, 0), (0, len(point.apparatus))))

    def jacobian(self, x: Array) -> Array:
        point = self.unpack(x)
        shared, local = self.observations.slopes(self.family, point)
        misfit = np.vstack([shared.reshape(len(shared), -1), block_diag(*local)]).T
        penalty = np.pad(self.penalty_jacobian(point), ((0, 1), (0, len(x) - len(shared))))
        return np.vstack([misfit, np.diag(self.stiffness), penalty])

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        point = self.unpack(x)
        penalty = self.penalty_jacobian(point)
        rows = len(residuals) - len(x) - len(penalty) - 1  # those of the observations
        misfit = self.observations.normal_equations(self.family, point, residuals[:rows])

        def of_priors(vector: Array) -> Array:
            """Jᵀ times the part of a vector of residuals that belongs to priors and penalty."""
            product = self.stiffness * vector[rows : rows + len(x)]
            product[: penalty.shape[1]] += vector[rows + len(x) : -1] @ penalty
            return product

        def transposed(vector: Array) -> Array:
            assert misfit.transposed is not None
            return misfit.transposed(vector[:rows]) + of_priors(vector)

        head, groups = np.split(self.stiffness**2, [len(misfit.shared)])
        free = misfit.local.shape[1]
        return NormalEquations(
            misfit.shared + penalty.T @ penalty + np.diag(head),
            misfit.gradient + of_priors(residuals),
            misfit.cross,
            misfit.local + groups.reshape(len(misfit.local), free, 1) * np.eye(free),
            transposed,
        )
