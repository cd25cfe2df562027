"""Solving to high order when the kernel is known only at the output times."""

from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from memkern._checks import Array
from memkern.errors import SolverError
from memkern.solver.adaptive import integrate
from memkern.solver.grid import HIGHEST_ORDER, propagate
from memkern.solver.legendre import transform
from memkern.solver.series import filtered
from memkern.solver.survey import Survey, polynomial, survey

_GOOD_ENOUGH = 1e-6  # With no tolerance given, look no further than this.


def even_step(times: Array, slack: float) -> float | None:
    """The step of times that run evenly from 0, to within `slack` steps; otherwise None."""
    step = float(times[-1]) / (len(times) - 1)
    gap = np.abs(times - step * np.arange(len(times))).max()
    return step if step > 0 and gap <= slack * step + 1e-15 * times[-1] else None


def _sizes(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1)


def _effect(doubt: Array, values: Array, times: Array) -> float:
    """The relative error due to errors in B whose integrals over the steps are `doubt`."""
    sizes = _sizes(values)
    reached = np.maximum.accumulate(sizes) + 1e-300
    duration = (times[1:] - times[:-1]) @ (sizes / reached)[:-1]
    return float(doubt @ (reached[0] / reached[: len(doubt)]) * duration)


@lru_cache(maxsize=8)
def _least_squares(count: int) -> tuple[Array, Array]:
    """Legendre polynomials at even points, as many as stay well conditioned, and their inverse."""
    basis = legvander(np.linspace(-1, 1, count), min(48, count // 2, int(3.5 * count**0.5)))
    return basis, np.linalg.pinv(basis)


def _as_polynomial(samples: Array, window: float, tol: float) -> Survey | None:
    """The kernel as one polynomial, if its even samples are that smooth: the quickest case."""
    count, n, _ = samples.shape
    if not 24 <= count <= 2048:
        return None
    (basis, inverse), flat = _least_squares(count), samples.reshape(count, -1)
    coefficients = transform(inverse, flat)
    miss = np.abs(coefficients[-2:]).max() + np.abs(transform(basis, coefficients) - flat).max()
    if not miss * window * window <= tol / 10:
        return None
    return polynomial(coefficients.reshape(-1, n, n), window, float(miss * window))


def _gregory(A: Array, samples: Array, x0: Array, times: Array, step: float) -> tuple[Array, float]:
    """Values at the highest order, and their distance from those two orders below."""
    order = min(HIGHEST_ORDER, len(times))

    def run(order: int) -> Array:
        maps = propagate(A, samples, step, order).maps
        return (maps.reshape(-1, len(A)) @ x0).reshape(len(maps), *x0.shape)

    # The two orders share the error that a kink causes. High differences of B reveal it.
    taps = np.poly(np.ones(order - 1)) * (step / 2**order)
    roughness = _sizes(filtered(taps, samples)[order - 1 :])
    values = run(order)
    reached = np.maximum.accumulate(np.abs(values).max(axis=1)) + 1e-300
    gap = (np.abs(values - run(order - 2)).max(axis=1) / reached).max()
    return values, float(gap) + _effect(roughness, values, times) + 1e-16 * len(times)


def _spline(
    A: Array, samples: Array, x0: Array, times: Array, tol: float, degree: int
) -> tuple[Array, float, int]:
    """Values from Galerkin's method on a spline through the samples, at any step and stiffness."""
    from scipy.interpolate import make_interp_spline

    window, degree = times[-1], min(degree, len(times) - 1)
    unit = times / window
    spline = make_interp_spline(unit, samples, degree)
    rougher = make_interp_spline(unit, samples, max(0, degree - 2))
    middles = (unit[1:] + unit[:-1]) / 2
    doubt = _sizes(spline(middles) - rougher(middles)) * np.diff(times)
    tol = min(1e-4, max(tol, 1e-3 * doubt.sum() * (window / len(times))))
    kernel = survey(lambda lags: spline(lags / window), window, tol, len(times), np.empty(0))
    answer = integrate(A, kernel, x0, times[1:], tol)
    values = np.concatenate([x0[None], answer.values])
    return values, float(answer.errors.max()) + _effect(doubt, values, times), answer.panels


def solve_sampled(
    A: Array, samples: Array, x0: Array, times: Array, tol: float | None
) -> tuple[Array, str, float, int]:
    """Values (N, n, K), method, error estimate and steps, for times that increase from 0."""
    step, first = even_step(times, 1e-12), None
    goal = min(tol or 1.0, 1e-9)
    if step is not None and (kernel := _as_polynomial(samples, float(times[-1]), goal)):
        answer = integrate(A, kernel, x0, times[1:], goal)
        values = np.concatenate([x0[None], answer.values])
        return values, "galerkin", float(answer.errors.max()), answer.panels
    if step is not None and len(times) > 5:
        with suppress(SolverError):  # The scheme is unstable if the grid is too coarse for A.
            values, estimate = _gregory(A, samples, x0, times, step)
            first = values, "gregory", estimate, len(times) - 1
            if estimate <= (tol or _GOOD_ENOUGH):
                return first
    values, estimate, panels = _spline(A, samples, x0, times, (tol or 1e-8) / 2, 9 if step else 7)
    if first is not None and first[2] < min(estimate, 1e-3):
        return first
    return values, "galerkin", estimate, panels
