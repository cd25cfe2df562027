"""A learned equation whose kernel entries are rational functions of the lag."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from numpy.typing import ArrayLike

from memkern._checks import Array, as_array, as_count, as_square, levels
from memkern.ansatz.pade.entries import check_independent, is_real, pattern
from memkern.errors import InputError, PoleWarning, SolverError, warn
from memkern.model import Model
from memkern.solver import interpolation_matrix, propagate

_STENCIL = 8  # grid points for interpolation, which is then more accurate than the scheme
_FEWEST_POINTS = 16  # enough for the start of the scheme at any order
_MOST_ENTRIES = 3.2e7  # of the maps on one grid: two million steps for a qubit


def as_positive(value: Any, name: str) -> float:
    """Return `value` as one positive, finite number, or raise an InputError that names it."""
    number = as_array(value, name, real=True)
    if number.ndim or number <= 0 or isinstance(value, str):
        raise InputError(f"{name} must be one positive number, but is {value!r}.")
    return float(number)


def grid_for(end: float, step: float) -> Array:
    """The lags ``k * step`` that cover the times from 0 to `end`, and at least 16 of them."""
    # The small factor keeps round-off from adding a step when `end` is on the grid.
    steps = int(np.ceil(end / step * (1 - 1e-10)))
    return step * np.arange(max(steps + 1, _FEWEST_POINTS))


def on_the_lags(poles: Array, end: float, step: float) -> Array:
    """A mask of the complex `poles` that lie within half a `step` of the lags from 0 to `end`.

    A grid with that step cannot resolve the peak that such a pole makes.
    """
    beside_the_lags = (poles.real >= 0) & (poles.real <= end)
    return beside_the_lags & (np.abs(poles.imag) < step / 2)


@dataclass(frozen=True, eq=False)
class Rational:
    """The function ``b(τ) = Σ n_k s^k / Π (1 + λ_j s) / u²`` of the scaled lag s = τ/u.

    Attributes
    ----------
    numerator : (q + 1,) array
        The coefficients n_k, constant first.
    rates : (r,) array
        The λ_j. Each that is not zero puts a pole at τ = −u/λ_j.
    time_scale : float
        The time u.

    Examples
    --------
    >>> b = Rational(np.array([3.0]), np.array([1.0, 0.25]))  # 4/(τ + 1) − 4/(τ + 4)
    >>> b.poles, b.residues, float(b(2.0).round(6))
    (array([-4., -1.]), array([-4.,  4.]), 0.666667)
    """

    numerator: Array
    rates: Array
    time_scale: float = 1.0

    def __call__(self, lags: ArrayLike) -> Array:
        """The values at real or complex lags of any shape."""
        s = np.asarray(lags) / self.time_scale
        denominator = np.prod(1 + np.multiply.outer(s, self.rates), axis=-1)
        conjugate_pairs = np.array_equal(
            np.sort_complex(self.rates), np.sort_complex(self.rates.conj())
        )
        if conjugate_pairs and np.isrealobj(s):
            denominator = denominator.real  # its imaginary part is round-off
        return polynomial.polyval(s, self.numerator) / denominator / self.time_scale**2

    @cached_property
    def _distinct_rates(self) -> tuple[Array, Array]:
        """The distinct rates other than zero, and how often each occurs."""
        return np.unique(self.rates[self.rates != 0], return_counts=True)

    @property
    def poles(self) -> Array:
        """The distinct poles, as lags."""
        rates, _ = self._distinct_rates
        return -self.time_scale / rates

    @property
    def multiplicities(self) -> Array:
        """How often each of :attr:`poles` is repeated."""
        _, multiplicities = self._distinct_rates
        return multiplicities

    @property
    def residues(self) -> Array:
        """The coefficient of 1/(τ − p) about each p of :attr:`poles`."""
        residues = []
        for rate, multiplicity in zip(*self._distinct_rates, strict=True):
            # Put s = −1/λ + ε. The pole's own m factors are then (λε)^m, so the residue comes from
            # the term in ε^(m − 1) of the Taylor series of the numerator over the other factors.
            shifted_numerator = Polynomial(self.numerator)(Polynomial([-1 / rate, 1]))
            taylor: Array = np.pad(shifted_numerator.coef, (0, multiplicity))
            for other_rate in self.rates[self.rates != rate]:
                factor_at_pole = 1 - other_rate / rate
                ratio = -other_rate / factor_at_pole
                reciprocal_series = ratio ** np.arange(multiplicity) / factor_at_pole
                # The function is N(s) / Π (1 + λ_j s) / u², with s = τ/u and the time scale u. Each
                # other factor divides N by a geometric series in ε.
                taylor = np.convolve(taylor, reciprocal_series)
            residues.append(taylor[multiplicity - 1] / rate**multiplicity / self.time_scale)
        return np.array(residues)

    @property
    def zeros(self) -> Array:
        """The roots of the numerator, as lags."""
        return polynomial.polyroots(self.numerator) * self.time_scale


class PadeModel(Model):
    """A generator A, and a kernel with one :class:`Rational` function in each independent entry.

    Parameters
    ----------
    real_generator : (d², d²) array
        A in the real basis, in the unit of the data.
    entries : F names
        The independent entries, such as ``"b33"``. The rest follow from trace and Hermiticity.
    numerators : (F, q + 1) array
    rates : (F, r) array
    time_scale : float
        For each entry, the fields of :class:`Rational`.
    step : float
    order : int
        The grid and the order on which the equation is solved; 2 is Crank–Nicolson. A fit stores
        its own, so that predictions continue exactly the trajectories that it matched to the data.

    Examples
    --------
    >>> model = PadeModel(np.zeros((4, 4)), ["b33"], [[-1.0]], [[0.0]], step=0.05)
    >>> float(model.predict("+", np.pi)[0, 0, 1].real.round(6))  # cos(t)/2
    -0.5
    """

    kind = "pade"

    def __init__(
        self,
        real_generator: ArrayLike,
        entries: Sequence[str],
        numerators: ArrayLike,
        rates: ArrayLike,
        *,
        step: float,
        order: int = 6,
        time_scale: float = 1.0,
    ) -> None:
        """Check and keep A, the rational function in each named entry, and the solver's grid.

        Row f of `numerators` and `rates` holds the n_k and λ_j of
        ``Σ n_k s^k / Π (1 + λ_j s) / u²`` for entry f, where s is the lag over the time scale u.
        The equation is solved with this `step` and this `order` of accuracy.
        """
        self._generator = as_square(as_array(real_generator, "real_generator", real=True), "A")
        if self._generator.ndim != 2:
            raise InputError("real_generator must be one matrix, not a stack of them.")
        self.dimension = levels(len(self._generator), "real_generator")
        self.entries = tuple(entries)
        check_independent(self.entries, self.dimension)

        self.numerators = as_array(numerators, "numerators").astype(complex)
        self.rates = as_array(rates, "rates").astype(complex)
        if not self.entries:  # an empty list has lost its second axis
            self.numerators = np.zeros((0, 1), complex)
            self.rates = np.zeros((0, 0), complex)
        count = len(self.entries)
        one_row_each = all(
            table.ndim == 2 and len(table) == count for table in (self.numerators, self.rates)
        )
        if not (one_row_each and self.numerators.shape[1]):
            raise InputError(
                f"numerators and rates must have one row for each of the {count} entries, "
                f"but have shapes {self.numerators.shape} and {self.rates.shape}."
            )
        self.step = as_positive(step, "step")
        self.order = as_count(order, "order", 2)
        self.time_scale = as_positive(time_scale, "time_scale")

    @cached_property
    def functions(self) -> dict[str, Rational]:
        """The function in each independent entry, with its poles, residues and zeros."""
        return {
            name: Rational(_real_if_possible(numerator), _real_if_possible(rates), self.time_scale)
            for name, numerator, rates in zip(
                self.entries, self.numerators, self.rates, strict=True
            )
        }

    def poles_within(self, end: float) -> list[tuple[str, complex]]:
        """The entries and poles, earliest first, within half a step of the lags 0 to `end`.

        A pole at a negative real lag does not count, however close to zero.
        """
        entries_and_poles = [
            (name, complex(pole))
            for name, function in self.functions.items()
            for pole in function.poles[on_the_lags(function.poles, end, self.step)]
        ]
        return sorted(entries_and_poles, key=lambda entry_and_pole: entry_and_pole[1].real)

    def pole_report(self, end: float) -> str:
        """A sentence on the first of :meth:`poles_within`, or an empty string."""
        entries_and_poles = self.poles_within(end)
        if not entries_and_poles:
            return ""
        name, pole = entries_and_poles[0]
        return (
            f"The kernel entry {name} has a pole at the lag {pole.real:.4g}, within the lags in "
            f"use (up to {end:.4g}), so later values cannot be trusted. Raise alpha, or fit with "
            "Pade(denominator='factored'), which keeps every pole at a negative lag."
        )

    @property
    def real_generator(self) -> Array:
        """A in the real basis, (d², d²)."""
        return self._generator

    def samples(self, lags: Array) -> Array:
        """The kernel (N, d², d²) in the real basis at the lags (N,), with no warning about poles.

        Raises SolverError if a lag falls exactly on a pole.
        """
        d = self.dimension
        kernel = np.zeros((len(lags), d * d, d * d))
        for name, function in self.functions.items():
            with np.errstate(all="ignore"):
                values = function(lags)
            singular_lags = lags[~np.isfinite(values)]
            if singular_lags.size:
                raise SolverError(
                    f"The kernel entry {name} is infinite at the lag "
                    f"{singular_lags[0]:.6g}. Keep to lags short of its pole."
                )
            # These are the kernels in which this entry is 1 and is i, with the other entries that
            # conservation of trace and of Hermiticity then demand.
            of_real_part, of_imaginary_part = pattern(name, d)
            kernel += np.multiply.outer(values.real, of_real_part)
            if not is_real(name, d):
                kernel += np.multiply.outer(values.imag, of_imaginary_part)
        return kernel

    def real_kernel(self, lags: Array) -> Array:
        """The kernel (N, d², d²) in the real basis. Warns if a pole comes before the last lag."""
        if report := self.pole_report(lags.max()):
            warn(report, PoleWarning)
        return self.samples(lags)

    def real_maps(self, times: Array) -> Array:
        """The maps (N, d², d²) in the real basis: solved on the model's grid, then interpolated."""
        end = float(times.max())
        steps = end / self.step
        if steps * self.dimension**4 > _MOST_ENTRIES:
            raise InputError(
                f"Reaching t = {end:g} takes {steps:.3g} steps of this model, which is "
                "too many. Check the unit of the times, or fit the exponential ansatz instead."
            )
        # Inside the window the maps are those matched to the data, and the fit reported any pole.
        beyond_window = end > (self.scope.window or 0) * (1 + 1e-9)  # by more than round-off
        if beyond_window and (report := self.pole_report(end)):
            warn(report, PoleWarning)
        kernel = self.samples(self._grid_to(end))
        grid_maps = propagate(self._generator, kernel, self.step, self.order).maps
        return _interpolate(grid_maps, times / self.step)

    def _grid_to(self, end: float) -> Array:
        """The lags on which to solve the equation up to the time `end`.

        A short grid is extended beyond `end`, to give the scheme enough points for its order.
        The extension stops short of any pole, which would spoil the earlier values.
        """
        grid = grid_for(end, self.step)
        later_poles = [pole.real for _, pole in self.poles_within(grid[-1]) if pole.real > end]
        if not later_poles:
            return grid
        before_pole = grid < later_poles[0] - self.step / 2
        needed = (grid < end + self.step) | (grid <= self.step)
        return grid[before_pole | needed]

    def describe(self) -> str:
        """The degrees and the entries, in a few words."""
        if not self.entries:
            return "Padé ansatz with no memory"
        # q and r are the degrees of the numerators and of the denominators.
        q = self.numerators.shape[1] - 1
        r = self.rates.shape[1]
        count = len(self.entries)
        entries = ", ".join(self.entries) if count <= 4 else f"{count} entries"
        return f"[{q}/{r}] Padé kernel in {entries}"

    def fields(self) -> dict[str, Any]:
        """The arguments that rebuild this model, as a saved file holds them."""
        return {
            "real_generator": self._generator,
            "entries": list(self.entries),
            "numerators": self.numerators,
            "rates": self.rates,
            "time_scale": self.time_scale,
            "step": self.step,
            "order": self.order,
        }


def _interpolate(grid_maps: Array, positions: Array) -> Array:
    """Interpolate maps (M, n, n) on an even grid to `positions` (N,), counted in steps.

    Each value comes from the polynomial through the eight nearest points. Only their weights are
    formed, since the whole N × M matrix would be too large for a long forecast.
    """
    points = len(grid_maps)
    stencil = min(_STENCIL, points)
    positions = np.minimum(positions, points - 1)  # round-off can put the last one past the end
    first_points = np.clip(np.ceil(positions - stencil / 2).astype(int), 0, points - stencil)
    # These are the weights (N, stencil) on a grid of `stencil` points with a step of one.
    weights = interpolation_matrix(stencil, 1.0, positions - first_points, stencil)
    maps = np.zeros((len(positions), *grid_maps.shape[1:]))
    for offset, weight in enumerate(weights.T):
        maps += weight[:, None, None] * grid_maps[first_points + offset]
    return maps


def _real_if_possible(values: Array) -> Array:
    """The complex `values` as a real array, if every imaginary part is zero."""
    return values if values.imag.any() else values.real
