"""Normal equations whose unknowns are a few shared ones and many small independent groups."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from memkern._checks import Array
from memkern.learn.thresholds import ROUND_OFF

LinearMap = Callable[[Array], Array]

_NO_GROUPS = np.zeros((0, 0, 0))


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """JᵀJ and Jᵀr, for S shared unknowns followed by K groups of m.

    A group is the initial state of one trajectory. It moves no other trajectory, so JᵀJ has no
    entries between groups::

        JᵀJ = [[H,   C₁, C₂, …],
               [C₁ᵀ, L₁, 0,  …],
               [C₂ᵀ, 0,  L₂, …], …]

    Eliminating the groups (a Schur complement) takes a time linear in K, where a dense solve would
    take K³.

    Attributes
    ----------
    shared : (S, S) array
        The block H.
    gradient : (S + K·m,) array
        Jᵀr, which is half the gradient of the sum of squares.
    cross : (K, S, m) array
        The blocks C.
    local : (K, m, m) array
        The blocks L.
    transposed : callable, optional
        Multiplies any vector of residuals by Jᵀ.
    """

    shared: Array
    gradient: Array
    cross: Array = field(default_factory=_NO_GROUPS.copy)
    local: Array = field(default_factory=_NO_GROUPS.copy)
    transposed: LinearMap | None = None

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of JᵀJ, (S + K·m,)."""
        return np.append(self.shared.diagonal(), self.local.diagonal(axis1=1, axis2=2))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """A `vector` (S + K·m,) as its shared part (S,) and its groups (K, m)."""
        size = len(self.shared)
        return vector[:size], vector[size:].reshape(self.local.shape[:2])

    def times(self, vector: Array) -> Array:
        """JᵀJ times a `vector` (S + K·m,).

        The vector has S shared entries and then K groups of m. JᵀJ is stored as the block of the
        shared unknowns, a `local` block for each group, and the `cross` blocks between the two.
        """
        shared_part, groups = self.split(vector)
        shared_product = self.shared @ shared_part
        if not groups.size:
            return shared_product
        shared_product += np.einsum("ksm,km->s", self.cross, groups)
        group_products = shared_part @ self.cross + np.einsum("kij,kj->ki", self.local, groups)
        return np.append(shared_product, group_products)

    def eliminated(self, shift: Array) -> tuple[Array, Array, Array]:
        """Eliminate the groups from JᵀJ + diag(`shift`), where `shift` is (S + K·m,).

        The unknowns are S shared ones and K independent groups of m. JᵀJ has the block H among the
        shared ones, a block L within each group, and a block C between each group and the shared.

        Returns
        -------
        complement : (S, S) array
            The Schur complement H − Σ C L⁻¹ Cᵀ, where H and L include the shift.
        inverses : (K, m, m) array
            Each L⁻¹.
        couplings : (K, S, m) array
            Each C L⁻¹. When the shared unknowns move by δ, the best group moves by −δᵀ C L⁻¹.
        """
        shared_shift, group_shifts = self.split(shift)
        complement = self.shared + np.diag(shared_shift)
        if not group_shifts.size:
            return complement, self.local, self.cross
        inverses = np.linalg.inv(self.local + diagonal_matrices(group_shifts))
        couplings = self.cross @ inverses
        complement -= np.tensordot(couplings, self.cross, ((0, 2), (0, 2)))
        return complement, inverses, couplings

    def solver(self, shift: Array, held: Array) -> LinearMap | None:
        """A function that solves (JᵀJ + diag(`shift`)) δ = b for δ, given b.

        The shared unknowns in the mask `held` (S,) are kept at δ = 0. The result is None if the
        matrix is not positive definite.

        The unknowns are S shared ones and K independent groups. With L the block of a group and C
        its block with the shared unknowns, those are solved for first, from the Schur complement
        and ``b_shared − Σ C L⁻¹ b_group``. Each group is then ``L⁻¹ (b_group − Cᵀ δ_shared)``.
        """
        complement, inverses, couplings = self.eliminated(shift)
        if held.any():  # give them the rows and columns of the identity
            complement[held] = 0
            complement[:, held] = 0
            complement[held, held] = 1
        # LAPACK is called directly, since SciPy's checks would take longer than a small solve.
        cholesky, failed = lapack.dpotrf(complement.T, lower=1, overwrite_a=True, clean=False)

        def solve(right_side: Array) -> Array:
            """The solution δ for the `right_side` b, by elimination and back-substitution."""
            shared_part, groups = self.split(right_side)
            if groups.size:
                shared_part = shared_part - np.einsum("ksm,km->s", couplings, groups)
            shared_step, _ = lapack.dpotrs(cholesky, np.where(held, 0, shared_part), lower=1)
            if not groups.size:
                return shared_step
            group_steps = np.einsum("kij,kj->ki", inverses, groups) - shared_step @ couplings
            return np.append(shared_step, group_steps)

        return None if failed else solve

    def determined(self, variance: float) -> float:
        """How many unknowns the data determine better than a prior of width one does.

        For noise of the `variance` σ², and the n eigenvalues λ of JᵀJ, this is::

            Σ λ/(λ + σ²) = n − σ² tr (JᵀJ + σ²)⁻¹
        """
        variance = max(variance, ROUND_OFF * self.diagonal.sum())  # smaller λ are round-off
        complement, inverses, couplings = self.eliminated(np.full_like(self.gradient, variance))
        shared_inverse = np.linalg.inv(complement)
        trace = np.trace(shared_inverse)
        # A group's block of the inverse is L⁻¹ + (C L⁻¹)ᵀ complement⁻¹ (C L⁻¹), where L is its own
        # block of the matrix and C its block with the shared unknowns.
        if inverses.size:
            trace += np.einsum("kii->", inverses) + np.vdot(couplings, shared_inverse @ couplings)
        return float(self.gradient.size - variance * trace)


def from_slopes(shared: Array, local: Array, residuals: Array) -> NormalEquations:
    """The normal equations of K trajectories with M residuals each, from their derivatives.

    These are JᵀJ and Jᵀr for the Jacobian J. Its columns are S unknowns that all trajectories
    share, and then a group of m for each trajectory, which are its initial coordinates.

    Parameters
    ----------
    shared : (S, K, M) array
        The derivatives by the shared unknowns.
    local : (K, m, M) array
        The derivatives of each trajectory by its own group.
    residuals : (K·M,) array
    """
    flat_shared = shared.reshape(len(shared), -1)

    def transposed(vector: Array) -> Array:
        """Jᵀ times a `vector` (K·M,) of residuals."""
        by_trajectory = vector.reshape(len(local), -1, 1)
        return np.append(flat_shared @ vector, local @ by_trajectory)

    return NormalEquations(
        shared=flat_shared @ flat_shared.T,
        gradient=transposed(residuals),
        cross=shared.swapaxes(0, 1) @ local.mT,
        local=local @ local.mT,
        transposed=transposed,
    )


def from_maps(
    slopes: Array, local: Array, initial: Array, weights: Array, residuals: Array
) -> NormalEquations:
    """The normal equations of many trajectories of one linear map, without their Jacobian.

    Residual i of trajectory k is ``weights[k, i] · (map[i] · initial[k] − value[k, i])``. The
    trajectories enter JᵀJ only through weighted moments of their initial states, so no array needs
    K·M·S entries.

    Parameters
    ----------
    slopes : (S, M, n) array
        The derivatives of the map's M rows by the shared unknowns.
    local : (M, m) array
        The columns of the map that multiply the free coordinates of an initial state.
    initial : (K, n) array
    weights : (K, M) array
    residuals : (K·M,) array
    """
    slopes_by_row = slopes.transpose(1, 2, 0)  # (M, n, S)
    squared_weights = weights**2

    def transposed(vector: Array) -> Array:
        """Jᵀ times a `vector` (K·M,) of residuals."""
        weighted = weights * vector.reshape(weights.shape)
        return np.append(np.tensordot(slopes, weighted.T @ initial), weighted @ local)

    moments = gram_matrices(initial, squared_weights.T)  # (M, n, n)
    shared = np.tensordot(slopes, moments @ slopes_by_row)
    weighted_initial = np.einsum("ki,kn->kin", squared_weights, initial)
    cross = np.empty((len(initial), len(slopes), local.shape[1]))
    for j, column in enumerate(local.T):  # one at a time, to keep the memory that of `slopes`
        cross[..., j] = np.tensordot(weighted_initial, column[:, None, None] * slopes_by_row)
    local_blocks = gram_matrices(local, squared_weights)
    return NormalEquations(shared, transposed(residuals), cross, local_blocks, transposed)


def gram_matrices(basis: Array, factors: Array) -> Array:
    """``basisᵀ · diag(w) · basis`` for a `basis` (N, r) and each row w of `factors` (S, N)."""
    outer_products = np.einsum("ni,nj->nij", basis, basis)
    return np.tensordot(factors, outer_products, axes=1)


def diagonal_matrices(diagonals: Array) -> Array:
    """The K diagonal matrices (K, m, m) that have these `diagonals` (K, m)."""
    return diagonals[..., None] * np.eye(diagonals.shape[1])
