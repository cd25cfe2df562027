"""The objective of every fit: the misfit between a family and the observations, and the priors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.learn.normal import NormalEquations, diagonal_matrices
from memkern.learn.observations import Observations, Point
from memkern.learn.optimise import LeastSquares


class Penalty(Protocol):
    """Extra residuals that depend on the family's parameters alone."""

    def residuals(self, parameters: Array) -> Array:
        """The Q residuals at the `parameters` (P,)."""

    def jacobian(self, parameters: Array) -> Array:
        """Their derivatives, (Q, P)."""


@dataclass(frozen=True, eq=False)
class FitObjective(LeastSquares):
    """A sum of squares that is −2 noise² times the logarithm of the posterior.

    The unknowns x are the blocks of a :class:`Point` in a row: the P parameters of the family, the
    R errors of the apparatus, and the m free coordinates of each of the K prepared states.

    The residuals are, in this order:

    1. those of the observations;
    2. for each unknown, that of its Gaussian prior, ``noise · (x − centre)/width``;
    3. those of the penalty, if there is one;
    4. one constant, for the part of the misfit that the observations leave out.

    Attributes
    ----------
    noise : float
        The size of the residuals, against which the priors are weighed. Zero turns them off.
    widths : (P,) array or float
        Of the prior on the family's parameters, which is centred on zero. By default it is flat.
    limits : pair of (P,) arrays or floats
        Lower and upper bounds on those parameters.
    curved : bool
        See :attr:`LeastSquares.curved`.
    """

    family: Family
    observations: Observations
    noise: float = 0.0
    widths: Array | float = np.inf
    penalty: Penalty | None = None
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    curved: bool = False

    @cached_property
    def _shared_size(self) -> int:
        """P + R, the number of unknowns that all trajectories share."""
        return self.family.size + self.observations.apparatus_widths.size

    @cached_property
    def _free_coordinates(self) -> tuple[slice, slice]:
        """The index of the (K, m) coordinates that are fitted, in the (K, d²) prepared states."""
        _, free = self.observations.preparation_widths.shape
        _, coordinates = self.observations.preparations.shape
        return np.s_[:, coordinates - free :]

    def pack(self, parameters: Array, like: Point | None = None) -> Array:
        """The unknowns x for the family's `parameters` (P,).

        The apparatus and the prepared states are those of the point `like`. Without one, or if its
        apparatus is another, they are at the centre of their prior.
        """
        initial = self.observations.preparations
        apparatus = np.zeros(self.observations.apparatus_widths.size)
        if like is not None:
            initial = like.initial
            if like.apparatus.size == apparatus.size:
                apparatus = like.apparatus
        return np.concatenate([parameters, apparatus, initial[self._free_coordinates]], axis=None)

    def unpack(self, x: Array) -> Point:
        """The unknowns `x` as a point. Coordinates that are not fitted keep their known values.

        `x` holds the parameters of the model, the errors of the apparatus, and then the free
        coordinates of each prepared state.
        """
        initial = self.observations.preparations.copy()
        free_shape = self.observations.preparation_widths.shape
        initial[self._free_coordinates] = x[self._shared_size :].reshape(free_shape)
        return Point(x[: self.family.size], x[self.family.size : self._shared_size], initial)

    @cached_property
    def centre(self) -> Array:
        """The centre of the prior on each unknown."""
        return self.pack(np.zeros(self.family.size))

    @cached_property
    def prior_weights(self) -> Array:
        """noise/width for each unknown: the factor on its distance from the centre of its prior."""
        widths = [
            np.broadcast_to(self.widths, self.family.size),
            self.observations.apparatus_widths,
            self.observations.preparation_widths,
        ]
        return self.noise / np.concatenate(widths, axis=None)

    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper limits on each unknown. The prepared states have none.

        The unknowns are the parameters of the model, the errors of the apparatus, which may have
        lower limits, and then the coordinates of the prepared states.
        """
        upper = np.full_like(self.centre, np.inf)
        lower = -upper
        size = self.family.size
        lower[:size], upper[:size] = self.limits
        lower[size : self._shared_size] = self.observations.least_apparatus
        return lower, upper

    def residuals(self, x: Array) -> Array:
        """All residuals at the unknowns `x`, in one vector.

        They are those of the data, ``noise · (x − centre)/width`` for the Gaussian prior on each
        unknown, those of the penalty if there is one, and one constant. The square of the constant
        is the part of the misfit that no model can change, such as noise that was averaged away.
        """
        point = self.unpack(x)
        of_data = self.observations.residuals(self.family, point)
        of_priors = self.prior_weights * (x - self.centre)
        of_penalty = () if self.penalty is None else self.penalty.residuals(point.parameters)
        constant = np.sqrt(self.observations.unexplained)
        return np.concatenate([of_data, of_priors, of_penalty, constant], axis=None)

    def penalty_jacobian(self, point: Point) -> Array:
        """The derivatives of the penalty's Q residuals by model and apparatus, (Q, P + R)."""
        if self.penalty is None:
            return np.zeros((0, self._shared_size))
        return np.pad(self.penalty.jacobian(point.parameters), ((0, 0), (0, point.apparatus.size)))

    def jacobian(self, x: Array) -> Array:
        """The derivatives of all residuals by all unknowns, as one dense matrix.

        The rows are the data, the priors, the penalty and one constant. The columns are the
        unknowns `x`: the model and the apparatus, which all trajectories share, and then each
        prepared state, which moves only its own trajectory and so gives a diagonal block.
        """
        point = self.unpack(x)
        shared, local = self.observations.slopes(self.family, point)
        of_data = np.vstack([shared.reshape(self._shared_size, -1), block_diag(*local)]).T
        of_priors = np.diag(self.prior_weights)
        # The zeros are a row for the constant residual, and columns for the prepared states.
        padding = ((0, 1), (0, self.observations.preparation_widths.size))
        of_penalty = np.pad(self.penalty_jacobian(point), padding)
        return np.vstack([of_data, of_priors, of_penalty])

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr at `x`: those of the observations, plus those of the priors and penalty.

        `residuals` r are those at the unknowns `x`, in the order data, priors (one for each
        unknown), penalty, and one constant. J is their Jacobian. A prior adds only to the diagonal,
        and the penalty only to the block of the unknowns that all trajectories share.
        """
        point = self.unpack(x)
        penalty_jacobian = self.penalty_jacobian(point)
        # Where the residuals of the penalty and of the priors begin. The last is the constant.
        penalty_start = residuals.size - 1 - len(penalty_jacobian)
        priors_start = penalty_start - x.size
        of_data = self.observations.normal_equations(self.family, point, residuals[:priors_start])

        def transposed_priors(vector: Array) -> Array:
            """Jᵀ times a vector of residuals, counting only the rows of the priors and penalty."""
            product = self.prior_weights * vector[priors_start:penalty_start]
            product[: self._shared_size] += vector[penalty_start:-1] @ penalty_jacobian
            return product

        def transposed(vector: Array) -> Array:
            """Jᵀ times a vector of residuals."""
            assert of_data.transposed is not None
            return of_data.transposed(vector[:priors_start]) + transposed_priors(vector)

        shared_precisions, local_precisions = of_data.split(self.prior_weights**2)
        shared = of_data.shared + penalty_jacobian.T @ penalty_jacobian + np.diag(shared_precisions)
        return NormalEquations(
            shared=shared,
            gradient=of_data.gradient + transposed_priors(residuals),
            cross=of_data.cross,
            local=of_data.local + diagonal_matrices(local_precisions),
            transposed=transposed,
        )
