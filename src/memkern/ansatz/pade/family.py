"""The Padé kernels of one order and structure, with exact derivatives."""

from copy import copy
from typing import Any, Self

import numpy as np
import scipy
from numpy.polynomial import polynomial
from scipy.special import comb

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.pade.entries import (
    allowed_entries,
    check_independent,
    coherence_entries,
    is_allowed,
    is_real,
    pattern,
)
from memkern.ansatz.pade.model import PadeModel, grid_for, on_the_lags
from memkern.ansatz.pade.options import Pade
from memkern.ansatz.structure import Structure, as_structure
from memkern.errors import InputError, SolverError
from memkern.model import Scope
from memkern.quantum import to_real
from memkern.solver import Propagator, interpolation_matrix, propagate

HIGH_ORDER = 6
"""The order of accuracy of the scheme ``"high-order"``."""

_LARGEST_EXPONENT = 25.0  # beyond it a factor's pole is at zero or infinity for every purpose
_ROUND_OFF = 1e-14  # relative to the largest entry of a matrix

Groups = list[tuple[str, ...]]
"""For each independent function, the names of the entries of the kernel that it fills."""


class PadeFamily(Family):
    """The models of a :class:`Pade` ansatz whose degrees, structure and time scale are all given.

    The kernel holds F functions ``b(τ) = N(s) / D(s) / u²`` of the scaled lag s = τ/u, where u is
    the time scale. Each has q + 1 coefficients n_k and r coefficients d_j:

    ==============  ========================================  ==========================
    denominator     N                                         D
    ==============  ========================================  ==========================
    free, real      Σ n_k s^k                                 1 + Σ d_j s^(j + 1)
    factored        Σ n_k s^k                                 Π (1 + s exp(−d_j))
    shared          Σ n_k (1 + z)^q P_k((z − 1)/(z + 1))      (1 + z)^r, z = s exp(−d)
    ==============  ========================================  ==========================

    P_k is Legendre's polynomial. The P real parameters are the free entries of A; then, for each
    function, the real and imaginary parts of its n_k and of its d_j; and last the one d of a
    shared denominator.

    Parameters
    ----------
    ansatz : Pade
    dimension : int
        The number of levels d. Matrices are n × n in the real basis, with n = d².
    window : float
        The last time in the data.
    step : float
        The step on which the equation is solved.

    Attributes
    ----------
    groups : list of F tuples of str
        The entries of the kernel that each function fills. Empty for a model without memory.
    is_complex : (F,) mask
        Which functions are complex.
    patterns : (S, n, n) array
        The kernel is the sum of these, weighted by the S real :meth:`components`.
    known_generator : (n, n) array
    generator_terms : (G, n, n) array
        A is the first, plus the sum of the second weighted by the first G parameters.
    labels : list of P str
        What each parameter belongs to, such as ``"A"`` or ``"b33 numerator"``.
    linear : (P,) mask
        The parameters in which A and B are linear: all but those of the denominators.
    """

    def __init__(self, ansatz: Pade, dimension: int, window: float, step: float) -> None:
        """Lay out the kernel's rational functions, the learned part of A, and their parameters.

        `ansatz` gives the degrees q of the numerators and r of the denominators. The system has
        `dimension` levels, the data end at the time `window`, and the equation is solved on a grid
        of this `step`. A group names the entries of the kernel that one function fills, and the
        patterns are the constant matrices that its real and imaginary parts multiply.
        """
        if ansatz.q is None or ansatz.r is None or not (ansatz.structure and ansatz.time_scale):
            raise InputError("A family needs an ansatz with degrees, structure and time_scale.")
        self.ansatz = ansatz
        self.dimension = dimension
        self.window = window
        self.step = step
        self.q = ansatz.q
        self.r = ansatz.r
        self.time_scale = ansatz.time_scale
        self.denominator = ansatz.denominator or "free"
        self.order = 2 if ansatz.scheme == "crank-nicolson" else HIGH_ORDER

        symmetry = "phase-covariant" if ansatz.structure == "scalar" else ansatz.structure
        self.structure = as_structure(symmetry, dimension)
        if ansatz.entries is None:
            self.groups = _groups_of(ansatz.structure, dimension)
        else:
            self.groups = _groups_of_entries(tuple(ansatz.entries), self.structure)
        self.is_complex, self.patterns = _patterns_of(self.groups, dimension, ansatz.real)
        self.known_generator, terms = _generator_of(ansatz.generator, ansatz.structure, dimension)
        self.generator_terms = terms / self.time_scale

        # A factored denominator is Π (1 + λ_j s) in the scaled lag s, with λ_j > 0. A shared one
        # has a single λ for all factors and functions, and its numerators use a Legendre basis.
        self._is_factored = self.denominator in ("factored", "shared")
        self._is_shared = self.denominator == "shared" and self.r > 0 and bool(self.groups)
        self._numerator_basis = (
            _legendre_numerators(self.q) if self._is_shared else np.eye(self.q + 1)
        )
        self.labels, self._layout = self._lay_out_parameters()
        self.size = len(self.labels)
        self.linear = np.array([not label.endswith("denominator") for label in self.labels], bool)

        self._blocks = _coupled_blocks(self.known_generator, self.generator_terms, self.patterns)
        self._last_solution: tuple[bytes, list[Propagator]] | None = None
        self._last_interpolation: tuple[bytes, Array | None] | None = None

    def _lay_out_parameters(self) -> tuple[list[str], Array]:
        """The label of each real parameter, and the linear map from them to the coefficients.

        The map has the shape (F, P, q + 1 + r). Its entry [f, p, c] is 1 if parameter p is the
        real part of coefficient c of function f, i if it is the imaginary part, and otherwise 0.
        The q + 1 coefficients of the numerator come before the r of the denominator.
        """
        numerator_columns = range(self.q + 1)
        denominator_columns = range(self.q + 1, self.q + 1 + self.r)
        labels = ["A"] * len(self.generator_terms)
        nonzero: list[tuple[int, int, int, complex]] = []
        for function, group in enumerate(self.groups):
            # A complex coefficient takes two parameters, with the units 1 and i. Only a "free"
            # denominator can be complex, and a "shared" one has no parameters for each function.
            numerator_units = (1, 1j) if self.is_complex[function] else (1,)
            denominator_units = {"free": numerator_units, "shared": ()}.get(self.denominator, (1,))
            for part, units, columns in (
                ("numerator", numerator_units, numerator_columns),
                ("denominator", denominator_units, denominator_columns),
            ):
                for unit in units:
                    for column in columns:
                        nonzero.append((function, len(labels), column, unit))
                        labels.append(f"{group[0]} {part}")
        if self._is_shared:
            labels.append("shared denominator")

        layout = np.zeros((len(self.groups), len(labels), denominator_columns.stop), complex)
        for function, parameter, column, value in nonzero:
            layout[function, parameter, column] = value
        if self._is_shared:
            layout[:, -1, denominator_columns.start :] = 1
        return labels, layout

    def with_step(self, step: float) -> Self:
        """The same family, solved on a grid with another step."""
        family = copy(self)  # this empties the caches, through __getstate__
        family.step = step
        return family

    def __getstate__(self) -> dict[str, Any]:
        """What is copied or pickled: everything but the two caches."""
        return {**self.__dict__, "_last_solution": None, "_last_interpolation": None}

    def zero_kernel(self, pole_distances: Array) -> Array:
        """The parameters (P,) whose numerators and learned A are zero, with the given poles.

        `pole_distances` is broadcast to (F, r). The poles lie that far before lag zero, in the
        data's unit of time. A shared denominator takes their geometric mean.
        """
        # There are F rational functions of the scaled lag s, each with r poles. A factored
        # denominator is Π (1 + s exp(−d_j)), so d_j is the logarithm of a scaled distance.
        scaled = np.broadcast_to(pole_distances / self.time_scale, (len(self.groups), self.r))
        if self._is_factored:
            coefficients = np.log(scaled)
        else:  # those of Π (1 + s/distance), without the constant 1
            polynomials = [np.atleast_1d(np.poly(-1 / distances))[1:] for distances in scaled]
            coefficients = np.reshape(polynomials, scaled.shape)
        # Each parameter becomes the mean of the coefficients whose real part it sets.
        # The layout (F, P, coefficients) maps parameters to coefficients, the numerator's first.
        sets_coefficient = self._layout[..., self.q + 1 :].real
        totals = np.einsum("fpj,fj->p", sets_coefficient, coefficients)
        counts = sets_coefficient.sum(axis=(0, 2))
        return totals / np.maximum(counts, 1)

    def _coefficients(self, parameters: Array) -> tuple[Array, Array]:
        """The numerators' coefficients n_k (F, q + 1), and the denominators' (F, r).

        The latter are the d_j of ``1 + Σ d_j s^(j + 1)``, or, if the denominators are factored or
        shared, the rates λ_j = exp(−d_j) of ``Π (1 + λ_j s)``.
        """
        # The layout maps the real parameters linearly to the coefficients of the F functions, whose
        # numerators have the degree q and whose denominators the degree r in the scaled lag s.
        numerators, denominators = np.hsplit(parameters @ self._layout, [self.q + 1])
        if self._is_factored:
            exponents = np.clip(denominators.real, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            denominators = np.exp(-exponents)
        return numerators, denominators

    def _numerator_powers(self, denominators: Array, scaled_lags: Array) -> Array:
        """The powers 0 to q of the numerators' variable at the scaled lags s (N,), as (q + 1, N).

        The variable is s, or z = λs for a shared denominator. Its rate λ fills `denominators`.
        """
        variable = scaled_lags * denominators[0, 0] if self._is_shared else scaled_lags
        return polynomial.polyvander(variable, self.q).T

    def _denominator_values(self, denominators: Array, scaled_lags: Array) -> Array:
        """D(s) as (F, N), for the `denominators` of :meth:`_coefficients` and scaled lags (N,)."""
        if self._is_factored:
            return np.prod(1 + denominators[..., None] * scaled_lags, axis=1)
        return 1 + denominators @ polynomial.polyvander(scaled_lags, self.r).T[1:]

    def _as_components(self, values: Array) -> Array:
        """Turn complex values (F, ...) of the functions into real components (..., S).

        These are the real parts of all functions, then the imaginary parts of the complex ones.
        """
        components = np.concatenate([values.real, values[self.is_complex].imag])
        return np.moveaxis(components, 0, -1)

    def components(self, parameters: Array, lags: Array) -> Array:
        """The weights (N, S) of :attr:`patterns` in the kernel at the lags (N,).

        They are the real and imaginary parts of the functions ``N(s) / D(s) / time_scale²``.

        The patterns are S constant matrices. N and D are the numerator and the denominator of each
        rational function, in the scaled lag s = lag / time_scale.
        """
        numerators, denominators = self._coefficients(parameters)
        scaled_lags = lags / self.time_scale
        powers = self._numerator_powers(denominators, scaled_lags)
        numerator_values = numerators @ self._numerator_basis @ powers
        values = numerator_values / self._denominator_values(denominators, scaled_lags)
        return self._as_components(values / self.time_scale**2)

    def components_jacobian(self, parameters: Array, lags: Array) -> Array:
        """The derivatives (P, N, S) of :meth:`components` by the parameters.

        By the quotient rule, ``∂(N/D) = (∂N − N ∂ ln D) / D``. This is taken by each function's
        own coefficients, and the chain rule then gives the derivatives by the real parameters.

        The components are the S real and imaginary parts of the kernel's F rational functions
        N(s) / D(s) / time_scale², of degrees q and r in s = lag / time_scale. D is 1 + Σ d_j
        s^(j + 1), or Π (1 + s exp(−d_j)) if factored. If it is shared, there is only one d, and N
        is a polynomial in z = s exp(−d).
        """
        numerators, denominators = self._coefficients(parameters)
        scaled_lags = lags / self.time_scale
        powers = self._numerator_powers(denominators, scaled_lags)
        monomial_coefficients = numerators @ self._numerator_basis
        numerator_values = (monomial_coefficients @ powers)[:, None]
        denominator_values = self._denominator_values(denominators, scaled_lags)[:, None]

        # ∂ ln D / ∂d_j, as (F, r, N)
        if self._is_factored:
            log_derivatives = 1 / (1 + denominators[..., None] * scaled_lags) - 1
        else:
            log_derivatives = polynomial.polyvander(scaled_lags, self.r).T[1:] / denominator_values
        by_denominator = -numerator_values * log_derivatives
        if self._is_shared:
            # N depends on d too, by ∂z^k/∂d = −k z^k. The layout adds up the r rows of the one d.
            by_denominator[:, 0] -= (monomial_coefficients * np.arange(self.q + 1)) @ powers
        by_numerator = np.tile(self._numerator_basis @ powers, (len(self.groups), 1, 1))

        by_coefficient = np.hstack([by_numerator, by_denominator])
        by_coefficient /= denominator_values * self.time_scale**2
        return self._as_components(self._layout @ by_coefficient)

    def generator(self, parameters: Array) -> Array:
        """A in the real basis, (n, n)."""
        weights = parameters[: len(self.generator_terms)]
        return self.known_generator + np.tensordot(weights, self.generator_terms, axes=1)

    def _rates(self, denominators: Array) -> Array:
        """The λ_j (F, r) for which D = Π (1 + λ_j s), given those of :meth:`_coefficients`."""
        if self._is_factored or not denominators.size:
            return denominators
        # With x = 1/s, D vanishes at the roots of x^r + d_0 x^(r − 1) + …, and these are the −λ_j.
        # A real polynomial is solved as real, so that its roots are exact conjugate pairs.
        roots = [
            np.roots(np.append(1, row if row.imag.any() else row.real)) for row in denominators
        ]
        return -np.array(roots, dtype=complex)

    def refuse_poles(self, parameters: Array, end: float) -> None:
        """Raise SolverError if a pole lies within half a step of the lags from 0 to `end`."""
        if self._is_factored:  # every pole is at a negative lag
            return
        _, denominators = self._coefficients(parameters)
        rates = self._rates(denominators)
        # A denominator is Π (1 + λ_j τ / time_scale) in the lag τ, and `rates` holds the λ_j.
        poles = -self.time_scale / rates[rates != 0]
        if on_the_lags(poles, end, self.step).any():
            raise SolverError("The kernel has a pole among the lags.")

    def model(self, parameters: Array) -> PadeModel:
        """The model at these parameters, whose kernel has entries N(s)/D(s), s = lag/time_scale.

        The family holds each numerator N in a basis of polynomials in z. That variable is λs if all
        denominators share one rate λ, and s otherwise. The model takes plain powers of s.
        """
        numerators, denominators = self._coefficients(parameters)
        # The coefficient of s^k is that of z^k times (z/s)^k, which is z^k at s = 1.
        conversion = self._numerator_powers(denominators, np.ones(1)).T
        numerators = numerators @ self._numerator_basis * conversion
        # One function may fill a group of entries, whereas the model takes a row for each entry.
        # Its denominators are given by the rates λ_j of Π (1 + λ_j s), with s = lag / time_scale.
        entries_per_function = [len(group) for group in self.groups]
        model = PadeModel(
            self.generator(parameters),
            [name for group in self.groups for name in group],
            np.repeat(numerators, entries_per_function, axis=0),
            np.repeat(self._rates(denominators), entries_per_function, axis=0),
            step=self.step,
            order=self.order,
            time_scale=self.time_scale,
        )
        model.scope = Scope(self.window)
        return model

    def _solve_blocks(self, parameters: Array, grid: Array) -> list[Propagator]:
        """Solve the memory equation on the even `grid`, for each block of coupled coordinates.

        The last solution is kept, because an optimiser asks for the maps and then for their
        derivatives at the same parameters.
        """
        key = parameters.tobytes() + grid[-1].tobytes()
        cached = self._last_solution
        if cached is None or cached[0] != key:
            A = self.generator(parameters)
            # The kernel is a sum of constant matrices, the patterns, with weights that vary with
            # lag.
            B = np.tensordot(self.components(parameters, grid), self.patterns, axes=1)
            propagators = [
                propagate(A[rows, columns], B[:, rows, columns], self.step, self.order)
                for rows, columns in self._blocks
            ]
            cached = (key, propagators)
            self._last_solution = cached
        return cached[1]

    def _interpolate(self, values: Array, times: Array) -> Array:
        """Take matrices (..., grid points, m, m) from the solver's grid to `times` (N,).

        The interpolation matrix of the last `times` is kept, since a fit asks for the same ones
        at every iteration. None stands for times that are the first points of the grid.
        """
        key = times.tobytes()
        cached = self._last_interpolation
        if cached is None or cached[0] != key:
            on_grid = np.allclose(times / self.step, np.arange(len(times)), rtol=0, atol=1e-9)
            matrix = None if on_grid else interpolation_matrix(values.shape[-3], self.step, times)
            cached = (key, matrix)
            self._last_interpolation = cached
        _, matrix = cached
        if matrix is None:
            return values[..., : len(times), :, :]
        *leading, points, rows, columns = values.shape
        interpolated = matrix @ values.reshape(*leading, points, rows * columns)
        return interpolated.reshape(*leading, len(times), rows, columns)

    def maps(self, parameters: Array, times: Array) -> Array:
        """The dynamical maps (N, n, n). A coordinate that is in no block stays constant."""
        propagators = self._solve_blocks(parameters, grid_for(times.max(), self.step))
        maps = np.tile(np.eye(self.dimension**2), (len(times), 1, 1))
        for (rows, columns), propagator in zip(self._blocks, propagators, strict=True):
            maps[:, rows, columns] = self._interpolate(propagator.maps, times)
        return maps

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        """The derivatives (P, N, n, n) of the maps by the parameters.

        Each block of coupled coordinates is differentiated by just the parameters that act on it.
        """
        grid = grid_for(times.max(), self.step)
        propagators = self._solve_blocks(parameters, grid)
        generator_jacobian = self.generator_jacobian(parameters)
        components_jacobian = self.components_jacobian(parameters, grid)
        # The kernel is Σ components[s] · patterns[s], with S constant matrices as the patterns.
        # This mask (P, S) says which parameters change which components.
        moves_component = np.asarray(components_jacobian.any(axis=1))

        jacobian = np.zeros((self.size, len(times), *self.known_generator.shape))
        for (rows, columns), propagator in zip(self._blocks, propagators, strict=True):
            patterns = self.patterns[:, rows, columns]
            dA = generator_jacobian[:, rows, columns]
            moves_kernel = moves_component @ patterns.any(axis=(1, 2))
            acting = np.flatnonzero(moves_kernel | dA.any(axis=(1, 2)))
            if acting.size:
                dB = np.tensordot(components_jacobian[acting], patterns, axes=1)
                derivatives = self._interpolate(propagator.derivative(dA[acting], dB), times)
                # NumPy puts the sliced axis, time, after the three that are indexed by arrays.
                jacobian[acting[:, None, None], :, rows, columns] = np.moveaxis(derivatives, 1, -1)
        return jacobian

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        """The derivatives (P, N, n, n) of the kernel at the lags (N,) by the parameters."""
        return np.tensordot(self.components_jacobian(parameters, lags), self.patterns, axes=1)

    def generator_jacobian(self, parameters: Array) -> Array:
        """The derivatives (P, n, n) of A, which are zero for the parameters of the kernel."""
        jacobian = np.zeros((self.size, *self.known_generator.shape))
        jacobian[: len(self.generator_terms)] = self.generator_terms
        return jacobian


def _groups_of(structure: str | Structure, dimension: int) -> Groups:
    """The entries that each independent function fills, in a kernel of this structure.

    A ``"scalar"`` kernel is one function in every coherence. Otherwise each entry has its own.
    """
    if structure == "scalar":
        return [coherence_entries(dimension)]
    return [(name,) for name in allowed_entries(as_structure(structure, dimension))]


def _groups_of_entries(entries: tuple[str, ...], structure: Structure) -> Groups:
    """One function for each named entry. Refuses entries that are dependent or break symmetry."""
    check_independent(entries, structure.dimension)
    for name in entries:
        if not is_allowed(name, structure):
            raise InputError(f"The {structure} structure forbids the entry {name}.")
    return [(name,) for name in entries]


def _patterns_of(groups: Groups, dimension: int, all_real: bool) -> tuple[Array, Array]:
    """Which of the F functions are complex, and the matrices that their parts multiply.

    A function is real if `all_real`, or if its entry joins two populations. The matrices
    (S, d², d²) are those of every real part, then those of the imaginary parts that exist.

    Each of the `groups` names the entries of the kernel that one function fills. The `pattern` of
    an entry is the pair of kernels in which it is 1 and is i.
    """
    n = dimension**2
    is_complex = np.array(
        [not (all_real or is_real(group[0], dimension)) for group in groups], bool
    )
    sums = np.array([sum(pattern(name, dimension) for name in group) for group in groups])
    of_real_part, of_imaginary_part = sums.reshape(len(groups), 2, n, n).swapaxes(0, 1)
    return is_complex, np.concatenate([of_real_part, of_imaginary_part[is_complex]])


def _generator_of(
    generator: Any, kernel_structure: str | Structure, dimension: int
) -> tuple[Array, Array]:
    """The known part (d², d²) of A, and the matrices (G, d², d²) whose weights are learned.

    `generator` is the field of :class:`Pade`: a matrix if A is known, or else the structure
    within which it is learned, where None means `kernel_structure`.
    """
    n = dimension**2
    if isinstance(generator, str | Structure | None):
        # A has the same independent entries as a kernel of that structure, with one matrix for the
        # real part of each and one for any imaginary part.
        groups = _groups_of(generator or kernel_structure, dimension)
        _, terms = _patterns_of(groups, dimension, all_real=False)
        return np.zeros((n, n)), terms
    if np.shape(generator) != (n, n):
        raise InputError(
            f"generator must be {n} × {n} for these data, but has shape {np.shape(generator)}."
        )
    return to_real(generator), np.zeros((0, n, n))


def _coupled_blocks(
    known_generator: Array, generator_terms: Array, patterns: Array
) -> list[tuple[Array, ...]]:
    """Split the coordinates into sets that evolve among themselves.

    A symmetry makes A and B block diagonal, and solving the blocks one by one is several times
    cheaper. Two coordinates are coupled if `known_generator` (n, n), or any of the matrices
    `generator_terms` and `patterns` (..., n, n), has an entry between them.

    Returns the index (rows, columns) of each block that is not zero.
    """
    magnitudes = np.abs(known_generator)
    coupled = magnitudes > _ROUND_OFF * magnitudes.max()
    coupled |= generator_terms.any(axis=0) | patterns.any(axis=0)
    count, labels = scipy.sparse.csgraph.connected_components(coupled, directed=False)
    blocks = [np.ix_(labels == label, labels == label) for label in range(count)]
    return [block for block in blocks if coupled[block].any()]


def _legendre_numerators(q: int) -> Array:
    """Row k holds the coefficients of ``(1 + z)^q P_k((z − 1)/(z + 1))``, constant first.

    P_k is Legendre's polynomial, for which ``(1 + z)^k P_k = Σ_j (−1)^(k − j) C(k, j)² z^j``.
    Over (1 + z)^q the rows are orthogonal polynomials on the half-line mapped to [−1, 1], so
    they stay well conditioned where plain powers do not. The shape is (q + 1, q + 1).
    """
    rows = []
    for k in range(q + 1):
        j = np.arange(k + 1)
        legendre_factor = (-1.0) ** (k - j) * comb(k, j) ** 2
        remaining_factor = polynomial.polypow([1, 1], q - k, maxpower=None)
        rows.append(np.convolve(legendre_factor, remaining_factor))
    return np.array(rows)
