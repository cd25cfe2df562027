"""Starting points for a Padé fit, computed from the data."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from memkern._checks import Array, as_square
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import as_positive
from memkern.data.trajectories import Trajectories
from memkern.errors import InputError
from memkern.learn.observations import first_states
from memkern.learn.pade.loss import Tikhonov
from memkern.learn.pade.project import solve_normal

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
    states: Array = np.tile(first_states(data).T, (count, 1, 1))
    # Components that were measured at the same times are interpolated together.
    later = (
        (data.measured & (data.times > 0)[:, None]).transpose(1, 2, 0).reshape(len(data.times), -1)
    )
    values, flat = (
        data.coordinates.transpose(1, 2, 0).reshape(later.shape),
        states.reshape(count, -1),
    )
    groups: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(later.any(axis=0)):
        groups.setdefault(later[:, column].tobytes(), []).append(int(column))
    for columns in groups.values():
        known = later[:, columns[0]]
        knots = np.append(0, data.times[known]) / grid[-1]
        curve = scipy.interpolate.PchipInterpolator(
            knots, np.vstack([flat[0, columns], values[known][:, columns]])
        )
        flat[:, columns] = curve(np.minimum(grid / grid[-1], knots[-1]))
    states = flat.reshape(states.shape)
    if len(data) > (n := data.dimension**2):
        # The equation is linear, so d² combinations of the trajectories say all that they do.
        states = states @ np.linalg.svd(states.reshape(-1, len(data)), False)[2][:n].T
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
    length = scipy.fft.next_fast_len(2 * count, real=True)
    spectrum = scipy.fft.rfft(ends * states, length, axis=0)
    targets = states - states.mean(axis=0) - integral(family.fixed @ states)
    matrix, right = np.zeros((len(local), len(local))), np.zeros(len(local))
    acts = np.matmul(components.any(axis=1), family.patterns.any(axis=2)) | local.any(axis=2)
    for i in range(1, n):
        if not (used := np.flatnonzero(acts[:, i])).size:
            continue
        rows = (components[used] @ family.patterns[:, i]).swapaxes(0, 1)
        memory = scipy.fft.irfft(
            scipy.fft.rfft(ends * rows, length, axis=0) @ spectrum, length, axis=0
        )[:count]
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
        seeds[-1][linear] = solve_normal(matrix + ridge * rough, right)
    return seeds
