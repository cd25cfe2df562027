"""Starting points for a Padé fit, computed from the data."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import PchipInterpolator

from memkern._checks import Array, as_square
from memkern.ansatz.pade_family import PadeFamily
from memkern.ansatz.pade_model import as_positive, on_the_lags
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.objective import first_states, trapezoid_weights
from memkern.learn.optimise import LeastSquares
from memkern.learn.pade_objective import Tikhonov

_RIDGES = (1e-10, 1e-7, 1e-4, 1e-2)


def transfer_tensor_kernel(maps: ArrayLike, generator: ArrayLike, step: float) -> Array:
    """The kernel at the lags h, 2h, … from the maps at 0, h, 2h, …, by deconvolution.

    This is the paper's recursion, ``h B_n = (E_n − E_{n−1})/h − A E_n − h Σ B_{n−m} E_m`` with m
    from 1 to n − 1. It is of first order in h, and its first value is wrong at order one, because
    the recursion has no term for B(0).

    Parameters
    ----------
    maps : (N, n, n) array
    generator : (n, n) array
        The known A.
    step : float

    Returns
    -------
    (N − 1, n, n) array
    """
    E, A = as_square(maps, "maps"), as_square(generator, "generator")
    if E.ndim != 3 or len(E) < 2 or A.shape != E.shape[1:]:
        raise InputError(
            "maps and generator must have shapes (N, n, n) and (n, n) with N at least 2, "
            f"but have shapes {E.shape} and {A.shape}."
        )
    return _deconvolve(E, A, as_positive(step, "step"), np.eye(A.size))


def _deconvolve(states: Array, A: Array, h: float, solver: Array) -> Array:
    """The recursion on states (N, n, K), where `solver` finds B from the flattened B X_0."""
    n = len(A)
    known = (np.diff(states, axis=0) / h - A @ states[1:]) / h
    kernel = np.zeros((n, len(known), n), known.dtype)
    backwards = states[::-1].reshape(-1, states.shape[2])
    for k in range(len(known)):
        history = kernel[:, :k].reshape(n, -1) @ backwards[len(backwards) - (k + 1) * n : -n]
        kernel[:, k] = (solver @ (known[k] - history).ravel()).reshape(n, n)
    return kernel.swapaxes(0, 1)


def evenly_sampled(data: Trajectories, count: int) -> tuple[Array, Array]:
    """An even grid from 0 and the states (count, n, K) on it, with every gap bridged."""
    grid = np.linspace(0, data.times[-1], count)
    states = np.tile(first_states(data).T, (count, 1, 1))
    measured = data.measured
    for k, i in np.argwhere(measured.any(axis=1)):
        later = measured[k, :, i] & (data.times > 0)
        if later.any():
            knots = np.append(0, data.times[later]) / grid[-1]
            values = np.append(states[0, i, k], data.coordinates[k, later, i])
            states[:, i, k] = PchipInterpolator(knots, values)(
                np.minimum(grid / grid[-1], knots[-1])
            )
    if len(data) > states.shape[1]:
        # The equation is linear, so d² combinations of the trajectories say all that they do.
        states = (
            states @ np.linalg.svd(states.reshape(-1, len(data)), False)[2][: states.shape[1]].T
        )
    return grid, states


def _structured_solver(patterns: Array, start: Array) -> Array:
    """The matrix that takes M X_0, flattened, to the least M among `patterns` that explains it."""
    effects = (patterns @ start).reshape(len(patterns), start.size)
    return patterns.reshape(len(patterns), len(start) ** 2).T @ np.linalg.pinv(effects.T, 0.02)


def transfer_tensor_estimate(
    family: PadeFamily, grid: Array, states: Array
) -> tuple[Array, Array, Array]:
    """A, some lags, and B at those lags, by deconvolving the states themselves."""
    h, n = grid[1], states.shape[1]
    slope = (4 * states[1] - 3 * states[0] - states[2]) / (2 * h)
    A = family.fixed + (_structured_solver(family.local, states[0]) @ slope.ravel()).reshape(n, n)
    with np.errstate(all="ignore"):
        kernel = _deconvolve(states, A, h, _structured_solver(family.patterns, states[0]))
    return A, grid[1:-1], kernel[1:]  # B_n is centred on the lag (n − 1) h, and B_1 is unusable


class Projection(LeastSquares):
    """The L² distance from the kernels of a family to one sampled in the real basis."""

    def __init__(self, family: PadeFamily, generator: Array, lags: Array, kernel: Array) -> None:
        self.family, self.lags = family, lags
        n = family.dimension**2
        flat = family.patterns.reshape(-1, n * n)
        self.target = kernel.reshape(len(lags), -1) @ np.linalg.pinv(flat)
        self.root = family.unit**2 * np.linalg.cholesky(flat @ flat.T)
        self.weights = np.sqrt(trapezoid_weights(lags / family.unit))[:, None]
        self.local = (generator - family.fixed).ravel() @ np.linalg.pinv(
            family.local.reshape(-1, n * n)
        )

    def _weighted(self, components: Array) -> Array:
        return (self.weights * components @ self.root).reshape(*components.shape[:-2], -1)

    def residuals(self, x: Array) -> Array:
        self.family.refuse_poles(x, self.lags[-1])
        misses = self._weighted(self.family.components(x, self.lags) - self.target)
        return np.append(misses, x[: len(self.local)] - self.local)

    def jacobian(self, x: Array) -> Array:
        moved = self._weighted(self.family.components_jacobian(x, self.lags))
        return np.hstack([moved, np.eye(len(x), len(self.local))]).T

    def completed(self, blank: Array) -> Array:
        """The best parameters that have the denominators of `blank`."""
        x, linear = blank.copy(), self.family.linear
        matrix = self.jacobian(blank)[:, linear]
        x[linear] -= _solve_normal(matrix.T @ matrix, matrix.T @ self.residuals(blank))
        return x

    def linearised(self) -> Array:
        """Free denominators from the iteration of Sanathanan and Koerner, as a blank."""
        family, count = self.family, len(self.family.groups)
        values = self.target[:, :count].astype(complex)
        values[:, family.complex] += 1j * self.target[:, count:]
        s = self.lags / self.lags[-1]
        top, bottom = s[:, None] ** np.arange(family.q + 1), s[:, None] ** (1 + np.arange(family.r))
        found = np.zeros((count, family.r), complex)
        for f, value in enumerate(values.T):
            for _ in range(6):
                weights = self.weights / np.maximum(np.abs(1 + bottom @ found[f]), 1e-6)[:, None]
                rows = weights * np.column_stack([top, -value[:, None] * bottom, value])
                if family.form == "real":
                    turned = weights * np.column_stack([1j * top, 0 * bottom, 0 * s])
                    rows = np.hstack([turned[:, : family.q + 1], rows])
                    rows = np.vstack([rows.real, rows.imag])
                solution = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
                found[f] = solution[len(solution) - family.r :]
            if on_the_lags(
                np.roots(np.append(found[f, ::-1], 1)), 1, family.step / self.lags[-1]
            ).any():
                found[f] = np.atleast_1d(np.poly(-np.geomspace(2, 4, family.r)))[1:]
        scales = (family.unit / self.lags[-1]) ** (1 + np.arange(family.r))
        return family.with_denominators(found * scales)


def _solve_normal(matrix: Array, right: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    balanced = matrix / np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    return np.linalg.solve(balanced, right / scale) / scale


def pole_guesses(family: PadeFamily, rng: np.random.Generator) -> Iterator[Array]:
    """Blanks without end: a few with poles spread about parts of the window, then random ones."""
    spread = np.geomspace(0.7, 1.4, family.r)
    for share in (1 / 6, 1 / 2, 1 / 24):
        yield family.blank(family.window * share * max(family.r, 1) ** 0.5 * spread)
    while True:
        exponents = rng.normal(-1, 1.2, (len(family.groups), 1))
        exponents = exponents + rng.normal(0, 1, (len(family.groups), family.r))
        yield family.blank(family.window * np.exp(exponents))


def regression(family: PadeFamily, blank: Array, grid: Array, states: Array) -> list[Array]:
    """Parameters with the denominators of `blank`, for a few strengths of smoothing.

    With the data put in for x, the integrated equation ``x(t) = x(0) + ∫ (A x + B ∗ x)`` is linear
    in A and in the numerators. Integration averages the noise, which deconvolution amplifies.
    """
    h, (count, n, _), linear = grid[1], states.shape, family.linear

    def integral(values: Array) -> Array:
        total = h * (np.cumsum(values, axis=0) - values / 2)
        return total - total.mean(axis=0)  # which leaves x(0) free

    local = family.generator_jacobian(blank)[linear]
    components = family.components_jacobian(blank, grid)[linear]
    ends = np.append(0.5, np.ones(count - 1))[:, None, None]
    length = fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(ends * states, length, axis=0)
    targets = states - states.mean(axis=0) - integral(family.fixed @ states)
    matrix, right = np.zeros((len(local), len(local))), np.zeros(len(local))
    acts = np.matmul(components.any(axis=1), family.patterns.any(axis=2)) | local.any(axis=2)
    for i in range(1, n):
        if not (used := np.flatnonzero(acts[:, i])).size:
            continue
        rows = (components[used] @ family.patterns[:, i]).swapaxes(0, 1)
        memory = fft.irfft(fft.rfft(ends * rows, length, axis=0) @ spectrum, length, axis=0)[:count]
        memory[0] = 0
        design = (
            integral(h * memory + local[used, i] @ states).swapaxes(0, 1).reshape(len(used), -1)
        )
        matrix[np.ix_(used, used)] += design @ design.T
        right[used] += design @ targets[:, i].ravel()
    lags = grid[-1] * np.linspace(0, 1, 12 + 2 * family.q) ** 2
    rough = Tikhonov(family, lags, 1.0, 0.5, fading=True).jacobian(blank)[:, linear]
    rough = rough.T @ rough
    rough *= np.median(np.diag(matrix) / np.diag(rough)) + 1e-12 * np.trace(matrix) / np.trace(
        rough
    )
    seeds = []
    for ridge in _RIDGES:
        seeds.append(blank.copy())
        seeds[-1][linear] = _solve_normal(matrix + ridge * rough, right)
    return seeds
