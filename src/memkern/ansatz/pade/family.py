"""The Padé kernels of one order and structure, with exact derivatives."""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import comb

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.pade.blocks import combined, split
from memkern.ansatz.pade.entries import (
    allowed_entries,
    charges,
    check_independent,
    coherence_entries,
    is_real,
    pattern,
)
from memkern.ansatz.pade.model import PadeModel, grid_for, on_the_lags
from memkern.ansatz.pade.options import Pade
from memkern.ansatz.structure import Structure, as_structure
from memkern.errors import InputError, SolverError
from memkern.model import Scope
from memkern.quantum import to_real
from memkern.solver import Propagator, interpolation_matrix

HIGH_ORDER = 6
_LARGEST_EXPONENT = 25.0  # beyond it a factor's pole is at zero or infinity for every purpose

Groups = list[tuple[str, ...]]


def _groups(structure: str | Structure, d: int) -> Groups:
    """The entries that each independent function fills."""
    if structure == "scalar":
        return [coherence_entries(d)]
    return [(name,) for name in allowed_entries(as_structure(structure, d))]


def _components(groups: Groups, d: int, real: bool) -> tuple[Array, Array]:
    """Which functions are complex, and a matrix for each real part and then each imaginary one."""
    patterns = np.array([sum(pattern(name, d) for name in group) for group in groups])
    patterns = patterns.reshape(len(groups), 2, d * d, d * d)
    mask = np.array([not (real or is_real(group[0], d)) for group in groups], dtype=bool)
    return mask, np.concatenate([patterns[:, 0], patterns[mask, 1]])


class PadeFamily(Family):
    """The models of a :class:`Pade` ansatz whose degrees, structure and time scale are all given.

    The parameters are the free entries of A, then for each function the real and the imaginary
    parts of its numerator and of its denominator, with times counted in the ansatz's time scale.
    They are the polynomials' coefficients, or the ξ of a factored denominator. A shared
    denominator has one ξ, which comes last, and numerators in an orthogonal basis.

    Parameters
    ----------
    ansatz : Pade
    dimension : int
    window : float
        The last time in the data.
    step : float
        The step on which the equation is solved.

    Attributes
    ----------
    labels : list of str
        What each parameter belongs to, such as ``"A"`` or ``"b33 numerator"``.
    patterns : (S, d², d²) array
        The kernel is ``components @ patterns``.
    local : (G, d², d²) array
        The derivatives of A by the first G parameters.
    linear : (P,) mask
        The parameters in which A and B are linear.
    owners, sectors : (P,) arrays
        Labels that split the parameters by function, and by the block of coordinates they act on.
    coordinate_sectors : (d²,) array
        The same labels for the coordinates.
    """

    def __init__(self, ansatz: Pade, dimension: int, window: float, step: float) -> None:
        if ansatz.q is None or ansatz.r is None or not (ansatz.structure and ansatz.time_scale):
            raise InputError("A family needs an ansatz with degrees, structure and time_scale.")
        self.ansatz, self.window, self.step = ansatz, window, step
        self.q, self.r, self.unit = ansatz.q, ansatz.r, ansatz.time_scale
        self.form = ansatz.denominator or "free"
        self.order = 2 if ansatz.scheme == "crank-nicolson" else HIGH_ORDER
        self.dimension = d = dimension
        scalar = ansatz.structure == "scalar"
        self.structure = as_structure("phase-covariant" if scalar else ansatz.structure, d)
        self.groups = _groups(ansatz.structure, d)
        if ansatz.entries is not None:
            self.groups = [(name,) for name in ansatz.entries]
            check_independent(tuple(ansatz.entries), d)
            for name in ansatz.entries:
                if len(set(charges(name, self.structure))) > 1:
                    raise InputError(f"The {self.structure} structure forbids the entry {name}.")
        self.complex, self.patterns = _components(self.groups, d, ansatz.real)
        self._set_generator(ansatz.generator, ansatz.structure)
        self._lay_out()
        self._last: tuple[bytes, list[Propagator]] | None = None
        self._sampling: tuple[bytes, Array | None] | None = None

    def _set_generator(self, generator: Any, structure: str | Structure) -> None:
        """Set the fixed part of A, and the directions in which it is learned."""
        n = self.dimension**2
        self.fixed, groups = np.zeros((n, n)), []
        if isinstance(generator, str | Structure | None):
            groups = _groups(generator or structure, self.dimension)
        elif np.shape(generator) != (n, n):
            raise InputError(
                f"generator must be {n} × {n} for these data, but has shape {np.shape(generator)}."
            )
        else:
            self.fixed = to_real(generator)
        self.local = _components(groups, self.dimension, False)[1] / self.unit

    def _lay_out(self) -> None:
        """Record for each parameter of the kernel its function, its power and its factor 1 or i."""
        slots: list[tuple[int, int, complex, bool]] = []
        for f, is_complex in enumerate(self.complex):
            units = (1, 1j) if is_complex else (1,)
            slots += [(f, k, unit, True) for unit in units for k in range(self.q + 1)]
            units = {"free": units, "shared": ()}.get(self.form, (1,))  # type: ignore[assignment]
            slots += [(f, k, unit, False) for unit in units for k in range(self.r)]
        table = np.array(slots, dtype=complex).reshape(-1, 4).T
        self._owner, self._power = table[:2].real.astype(int)
        self._factor, self._upper = table[2], table[3].real.astype(bool)
        self._shared = self.form == "shared" and self.r > 0 and bool(self.groups)
        self._own = slice(len(self.local), len(self.local) + len(slots))
        self.size = self._own.stop + self._shared
        self.linear = np.zeros(self.size, dtype=bool)
        self.linear[: self._own.start], self.linear[self._own] = True, self._upper
        owners = [self.groups[f][0] for f in self._owner]
        self.labels = ["A"] * len(self.local) + [
            f"{name} {'numerator' if upper else 'denominator'}"
            for name, upper in zip(owners, self._upper, strict=True)
        ]
        self.labels += ["shared denominator"] * self._shared
        self.owners = np.zeros(self.size, dtype=int)
        self.sectors = np.zeros(self.size, dtype=int)
        self.coordinate_sectors, self._blocks = split(self.fixed, self.local, self.patterns)
        if not self._shared:
            self.owners[self._own] = self._owner
            rows = np.concatenate([self.local, self.patterns[self._owner]]).any(axis=2)
            self.sectors = self.coordinate_sectors[rows.argmax(axis=1)]
        self._basis = _legendre_numerators(self.q) if self._shared else np.eye(self.q + 1)

    def with_step(self, step: float) -> Self:
        """The same family, solved on another grid."""
        other = copy(self)
        other.step = step
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None, "_sampling": None}

    def _coefficients(self, parameters: Array) -> tuple[Array, Array]:
        """The numerators (F, q + 1), and the denominators' coefficients or rates (F, r)."""
        count, upper = len(self.groups), self._upper
        values = parameters[self._own] * self._factor
        top, bottom = np.zeros((count, self.q + 1), complex), np.zeros((count, self.r), complex)
        np.add.at(top, (self._owner[upper], self._power[upper]), values[upper])
        np.add.at(bottom, (self._owner[~upper], self._power[~upper]), values[~upper])
        if self._shared:
            bottom[:] = parameters[-1]
        if self.form in ("factored", "shared"):
            bottom = np.exp(-np.clip(bottom.real, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return top, bottom

    def blank(self, distances: Array) -> Array:
        """Parameters with B = 0, no learned A, and poles at −`distances`, broadcast to (F, r)."""
        scaled = np.broadcast_to(distances / self.unit, (len(self.groups), self.r))
        if self.form in ("factored", "shared"):
            parameters = self.with_denominators(np.log(scaled))
            if self._shared:
                parameters[-1] = np.log(scaled).mean()
            return parameters
        rows = [np.atleast_1d(np.poly(-1 / row))[1:] for row in scaled]
        return self.with_denominators(np.reshape(rows, scaled.shape))

    def with_denominators(self, values: Array) -> Array:
        """Parameters that are zero but for the denominators' own, given as (F, r)."""
        parameters, lower = np.zeros(self.size), ~self._upper
        chosen = values[self._owner[lower], self._power[lower]]
        parameters[self._own][lower] = (chosen / self._factor[lower]).real
        return parameters

    def _parts(self, parameters: Array, lags: Array) -> tuple[Array, Array, Array, Array]:
        """The numerators' basis (q + 1, N), the functions and denominators (F, N), and `bottom`."""
        top, bottom = self._coefficients(parameters)
        s = lags / self.unit
        if self.form in ("factored", "shared"):
            denominators = np.prod(1 + bottom[..., None] * s, axis=1)
        else:
            denominators = 1 + bottom @ s ** np.arange(1, self.r + 1)[:, None]
        argument = s * bottom[0, 0] if self._shared else s
        basis = self._basis @ argument ** np.arange(self.q + 1)[:, None] / self.unit**2
        return basis, top @ basis / denominators, denominators, bottom

    def components(self, parameters: Array, lags: Array) -> Array:
        """The real parts of the functions, then the imaginary parts of the complex ones, (N, S)."""
        values = self._parts(parameters, lags)[1]
        return np.concatenate([values.real, values[self.complex].imag]).T

    def components_jacobian(self, parameters: Array, lags: Array) -> Array:
        """The derivatives (P, N, S) of :meth:`components`."""
        basis, values, denominators, bottom = self._parts(parameters, lags)
        s, owner, power, upper = lags / self.unit, self._owner, self._power, self._upper
        change = np.empty((len(owner), len(s)), complex)
        change[upper] = basis[power[upper]] / denominators[owner[upper]]
        f, k = owner[~upper], power[~upper]
        if self.form == "factored":
            change[~upper] = values[f] * (1 - 1 / (1 + bottom[f, k, None] * s))
        else:
            change[~upper] = -(values / denominators)[f] * s ** (k[:, None] + 1)
        change *= self._factor[:, None]
        jacobian = np.zeros((self.size, len(s), len(self.patterns)))
        rows, paired = np.arange(self._own.start, self._own.stop), self.complex[owner]
        jacobian[rows, :, owner] = change.real
        imaginary = len(self.groups) + np.cumsum(self.complex) - 1
        jacobian[rows[paired], :, imaginary[owner[paired]]] = change[paired].imag
        if self._shared:
            z, powers = s * bottom[0, 0], np.arange(self.q + 1)[:, None]
            slopes = self._coefficients(parameters)[0] @ self._basis @ (powers * z**powers)
            moved = self.r * z / (1 + z) * values - slopes / denominators / self.unit**2
            jacobian[-1] = np.concatenate([moved.real, moved[self.complex].imag]).T
        return jacobian

    def generator(self, parameters: Array) -> Array:
        """A in the real basis."""
        return self.fixed + np.tensordot(parameters[: len(self.local)], self.local, axes=1)

    def _rates(self, bottom: Array) -> Array:
        """The λ_j (F, r) for which the denominators are Π (1 + λ_j s)."""
        if self.form in ("factored", "shared") or not bottom.size:
            return bottom
        companion = np.tile(np.eye(self.r, k=-1, dtype=complex), (len(bottom), 1, 1))
        companion[:, 0] = -bottom
        rates, real = np.empty_like(bottom), ~bottom.imag.any(axis=1)
        rates[real] = -np.linalg.eigvals(companion[real].real)
        rates[~real] = -np.linalg.eigvals(companion[~real])
        return rates

    def refuse_poles(self, parameters: Array, end: float) -> None:
        """Raise SolverError if a pole lies within half a step of the lags from 0 to `end`."""
        if self.form in ("free", "real"):
            rates = self._rates(self._coefficients(parameters)[1])
            if on_the_lags(-self.unit / rates[rates != 0], end, self.step).any():
                raise SolverError("The kernel has a pole among the lags.")

    def model(self, parameters: Array) -> PadeModel:
        top, rates = self._coefficients(parameters)
        if self._shared:
            top = top @ self._basis * rates[0, 0] ** np.arange(self.q + 1)
        copies = [len(group) for group in self.groups]
        model = PadeModel(
            self.generator(parameters),
            [name for group in self.groups for name in group],
            np.repeat(top, copies, axis=0),
            np.repeat(self._rates(rates), copies, axis=0),
            step=self.step,
            order=self.order,
            time_scale=self.unit,
        )
        model.scope = Scope(self.window)
        return model

    def _solve(self, parameters: Array, grid: Array) -> list[Propagator]:
        key, last = parameters.tobytes() + grid[-1].tobytes(), self._last
        if last is None or last[0] != key:
            local, kernel = parameters[: len(self.local)], self.components(parameters, grid)
            solved = [block.solve(local, kernel, self.step, self.order) for block in self._blocks]
            self._last = last = key, solved
        return last[1]

    def _at(self, times: Array, values: Array) -> Array:
        """Values (..., grid, n, n) taken to `times`."""
        key, last = times.tobytes(), self._sampling
        if last is None or last[0] != key:
            on_grid = np.abs(times / self.step - np.arange(len(times))).max() < 1e-9
            matrix = None if on_grid else interpolation_matrix(values.shape[-3], self.step, times)
            self._sampling = last = key, matrix
        if last[1] is None:
            return values[..., : len(times), :, :]
        moved = last[1] @ values.reshape(*values.shape[:-2], -1)
        return moved.reshape(*moved.shape[:-1], *values.shape[-2:])

    def maps(self, parameters: Array, times: Array) -> Array:
        maps = np.tile(np.eye(self.dimension**2), (len(times), 1, 1))
        solved = self._solve(parameters, grid_for(times.max(), self.step))
        for block, propagator in zip(self._blocks, solved, strict=True):
            block.place(self._at(times, propagator.maps), maps)
        return maps

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        grid = grid_for(times.max(), self.step)
        jacobian = np.zeros((self.size, len(times), *self.fixed.shape))
        local, kernel = (
            np.eye(self.size, len(self.local)),
            self.components_jacobian(parameters, grid),
        )
        moves = np.hstack([local != 0, kernel.any(axis=1)])
        for block, propagator in zip(self._blocks, self._solve(parameters, grid), strict=True):
            acts = np.concatenate([block.local, block.patterns]).any(axis=(1, 2))
            rows = np.flatnonzero(moves @ acts)
            if rows.size:
                dA, dB = combined(local[rows], block.local), combined(kernel[rows], block.patterns)
                block.place(self._at(times, propagator.derivative(dA, dB)), jacobian, rows)
        return jacobian

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        return np.tensordot(self.components_jacobian(parameters, lags), self.patterns, axes=1)

    def generator_jacobian(self, parameters: Array) -> Array:
        return np.pad(self.local, ((0, self.size - len(self.local)), (0, 0), (0, 0)))


def _legendre_numerators(q: int) -> Array:
    """Row k holds the coefficients of ``(1 + z)^q P_k((z − 1)/(z + 1))``, for Legendre's P_k."""
    rows = []
    for k in range(q + 1):
        j = np.arange(k + 1)
        rest = polynomial.polypow([1, 1], q - k, maxpower=None)
        rows.append(np.convolve((-1.0) ** (k - j) * comb(k, j) ** 2, rest))
    return np.array(rows)
