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

_STENCIL = 8
_FEWEST_POINTS = 16  # enough for the start of the scheme at any order
_MOST_ENTRIES = 3.2e7  # of the maps on one grid: two million steps for a qubit


def as_positive(value: Any, name: str) -> float:
    """Return one positive, finite number."""
    number = as_array(value, name, real=True)
    if number.ndim or number <= 0 or isinstance(value, str):
        raise InputError(f"{name} must be one positive number, but is {value!r}.")
    return float(number)


def grid_for(end: float, step: float) -> Array:
    """The lags ``k * step`` that cover the times up to `end`."""
    return step * np.arange(max(int(np.ceil(end / step * (1 - 1e-10))) + 1, _FEWEST_POINTS))


def on_the_lags(poles: Array, end: float, step: float) -> Array:
    """Which poles lie beside the lags from 0 to `end`, closer than a grid of `step` can resolve."""
    return (poles.real >= 0) & (poles.real <= end) & (np.abs(poles.imag) < step / 2)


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
        if np.array_equal(np.sort_complex(self.rates), np.sort_complex(self.rates.conj())):
            denominator = denominator if np.iscomplexobj(s) else denominator.real
        return polynomial.polyval(s, self.numerator) / denominator / self.time_scale**2

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self.rates[self.rates != 0], return_counts=True)

    @property
    def poles(self) -> Array:
        """The distinct poles, as lags."""
        return -self.time_scale / self._distinct[0]

    @property
    def multiplicities(self) -> Array:
        """How often each of :attr:`poles` is repeated."""
        return self._distinct[1]

    @property
    def residues(self) -> Array:
        """The coefficient of 1/(τ − p) about each p of :attr:`poles`."""
        found = []
        for rate, count in zip(*self._distinct, strict=True):
            s = Polynomial([-1 / rate, 1])
            series: Array = np.pad(Polynomial(self.numerator)(s).coef, (0, count))[:count]
            for other in self.rates[self.rates != rate]:
                gap = 1 - other / rate
                series = np.convolve(series, (-other / gap) ** np.arange(count) / gap)[:count]
            found.append(series[-1] / rate**count / self.time_scale)
        return np.array(found)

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
        self._generator = as_square(as_array(real_generator, "real_generator", real=True), "A")
        if self._generator.ndim != 2:
            raise InputError("real_generator must be one matrix, not a stack of them.")
        self.dimension = d = levels(len(self._generator), "real_generator")
        self.entries = tuple(entries)
        check_independent(self.entries, d)
        self.numerators = as_array(numerators, "numerators").astype(complex)
        self.rates = as_array(rates, "rates").astype(complex)
        if not self.entries:
            self.numerators, self.rates = np.zeros((0, 1), complex), np.zeros((0, 0), complex)
        shapes = self.numerators.shape, self.rates.shape
        if (
            any(len(shape) != 2 or shape[0] != len(self.entries) for shape in shapes)
            or not (self.numerators.shape[1])
        ):
            raise InputError(
                f"numerators and rates must have one row for each of the {len(self.entries)} "
                f"entries, but have shapes {shapes[0]} and {shapes[1]}."
            )
        self.step = as_positive(step, "step")
        self.order = as_count(order, "order", 2)
        self.time_scale = as_positive(time_scale, "time_scale")

    @cached_property
    def functions(self) -> dict[str, Rational]:
        """The function in each independent entry, with its poles, residues and zeros."""
        return {
            name: Rational(_plain(numerator), _plain(rates), self.time_scale)
            for name, numerator, rates in zip(
                self.entries, self.numerators, self.rates, strict=True
            )
        }

    def poles_within(self, end: float) -> list[tuple[str, complex]]:
        """The entries and poles, earliest first, within half a step of the lags 0 to `end`.

        A pole at a negative real lag does not count, however close to zero.
        """
        found = [
            (name, complex(pole))
            for name, function in self.functions.items()
            for pole in function.poles[on_the_lags(function.poles, end, self.step)]
        ]
        return sorted(found, key=lambda item: item[1].real)

    def pole_report(self, end: float) -> str:
        """A sentence on the first of :meth:`poles_within`, or an empty string."""
        if not (found := self.poles_within(end)):
            return ""
        name, pole = found[0]
        return (
            f"The kernel entry {name} has a pole at the lag {pole.real:.4g}, within the lags in "
            f"use (up to {end:.4g}), so later values cannot be trusted. Raise alpha, or fit with "
            "Pade(denominator='factored'), which keeps every pole at a negative lag."
        )

    @property
    def real_generator(self) -> Array:
        return self._generator

    def samples(self, lags: Array) -> Array:
        """:meth:`real_kernel` without its warning about poles."""
        d = self.dimension
        kernel = np.zeros((len(lags), d * d, d * d))
        for name, function in self.functions.items():
            with np.errstate(all="ignore"):
                values = function(lags)
            if not np.isfinite(values).all():
                raise SolverError(
                    f"The kernel entry {name} is infinite at the lag "
                    f"{lags[~np.isfinite(values)][0]:.6g}. Keep to lags short of its pole."
                )
            parts = np.column_stack([values.real, values.imag * (not is_real(name, d))])
            kernel += np.tensordot(parts, pattern(name, d), axes=1)
        return kernel

    def real_kernel(self, lags: Array) -> Array:
        if report := self.pole_report(lags.max()):
            warn(report, PoleWarning)
        return self.samples(lags)

    def real_maps(self, times: Array) -> Array:
        end = float(times.max())
        if end / self.step * self.dimension**4 > _MOST_ENTRIES:
            raise InputError(
                f"Reaching t = {end:g} takes {end / self.step:.3g} steps of this model, which is "
                "too many. Check the unit of the times, or fit the exponential ansatz instead."
            )
        # Inside the window the maps are those matched to the data, and the fit reported any pole.
        if end > (self.scope.window or 0) * (1 + 1e-9) and (report := self.pole_report(end)):
            warn(report, PoleWarning)
        grid = grid_for(end, self.step)
        if later := [pole.real for _, pole in self.poles_within(grid[-1]) if pole.real > end]:
            # A short grid is padded for the sake of the scheme's order, but not across a pole.
            grid = grid[
                (grid < later[0] - self.step / 2) | (grid < end + self.step) | (grid <= self.step)
            ]
        stencil = min(_STENCIL, len(grid))
        maps = propagate(self._generator, self.samples(grid), self.step, self.order).maps
        positions = np.minimum(times / self.step, len(grid) - 1)
        first = np.clip(np.ceil(positions - stencil / 2).astype(int), 0, len(grid) - stencil)
        weights = interpolation_matrix(stencil, 1.0, positions - first, stencil)
        values = np.zeros((len(times), *maps.shape[1:]))
        for offset, weight in enumerate(weights.T):
            values += weight[:, None, None] * maps[first + offset]
        return values

    def describe(self) -> str:
        if not self.entries:
            return "Padé ansatz with no memory"
        count, q, r = len(self.entries), self.numerators.shape[1] - 1, self.rates.shape[1]
        where = ", ".join(self.entries) if count <= 4 else f"{count} entries"
        return f"[{q}/{r}] Padé kernel in {where}"

    def fields(self) -> dict[str, Any]:
        return {
            "real_generator": self._generator,
            "entries": list(self.entries),
            "numerators": self.numerators,
            "rates": self.rates,
            "time_scale": self.time_scale,
            "step": self.step,
            "order": self.order,
        }


def _plain(values: Array) -> Array:
    return values if values.imag.any() else values.real
