"""The optimiser behind every fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from memkern._checks import Array
from memkern.errors import FitError, InputError, SolverError

METHODS = ("lm", "bfgs", "normal")
_WALL = 1e50  # the residual reported to SciPy where the model cannot be evaluated


@dataclass(frozen=True)
class Status:
    """How an optimisation ended.

    Attributes
    ----------
    converged : bool
        False if it stopped only because its iterations ran out.
    iterations : int
        The number of Jacobians it used.
    cost : float
        The final sum of squared residuals, penalties included.
    message : str
    """

    converged: bool
    iterations: int
    cost: float
    message: str


class LeastSquares:
    """A sum of squares to minimise. Give `jacobian`, or `normal_equations` if that is cheaper."""

    quadratic = False
    """Whether the parameters are of one scale and enter squared. ``"normal"`` allows for it.

    Their own curvature vanishes at zero, so all are damped alike. Their valleys are curved, so each
    step is bent to follow them (geodesic acceleration).
    """

    def residuals(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, x: Array) -> Array:
        raise NotImplementedError

    def normal_equations(self, x: Array, residuals: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr."""
        jacobian = self.jacobian(x)
        return jacobian.T @ jacobian, jacobian.T @ residuals

    def bounds(self) -> tuple[Array | float, Array | float]:
        """Limits on the parameters. Only the method ``"normal"`` honours them."""
        return -np.inf, np.inf


def _evaluate(problem: LeastSquares, x: Array) -> Array | None:
    """The residuals, or None where the model breaks down."""
    try:
        residuals = problem.residuals(x)
    except (SolverError, np.linalg.LinAlgError):
        return None
    return residuals if np.abs(residuals).max() < _WALL else None


def minimise(
    problem: LeastSquares,
    start: Array,
    *,
    method: str = "lm",
    max_iterations: int = 200,
    tolerance: float = 1e-8,
    floor: float = 0.0,
    damping: float = 1e-4,
    tick: Callable[[], object] = lambda: None,
) -> tuple[Array, Status]:
    """Minimise the sum of squared residuals from `start`.

    ``"lm"`` is SciPy's Levenberg–Marquardt and ``"bfgs"`` its quasi-Newton method. ``"normal"`` is
    Levenberg–Marquardt on the normal equations, with bounds, for problems whose JᵀJ is far cheaper
    than a factorisation of J; it also stops once the cost is below `floor`. `tolerance` is the
    relative decrease of the cost that counts as none, and `tick` is called at each iteration.
    `damping` is the first damping of ``"normal"``; a nearly linear problem wants a small one.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    with np.errstate(all="ignore"):
        first = _evaluate(problem, start)
        if first is None:
            raise FitError("The model cannot be evaluated at the starting point.")
        if method == "normal":
            return _damped(problem, start, first, max_iterations, tolerance, floor, damping, tick)
        return _scipy(problem, start, first, method, max_iterations, tolerance, tick)


def _scipy(
    problem: LeastSquares,
    start: Array,
    first: Array,
    method: str,
    max_iterations: int,
    tolerance: float,
    tick: Callable[[], object],
) -> tuple[Array, Status]:
    padding = max(len(start) - len(first), 0)  # MINPACK wants no fewer residuals than parameters

    def residuals(x: Array) -> Array:
        found = _evaluate(problem, x)
        return np.pad(np.full_like(first, _WALL) if found is None else found, (0, padding))

    def jacobian(x: Array) -> Array:
        tick()
        return np.pad(problem.jacobian(x), ((0, padding), (0, 0)))

    def cost_and_gradient(x: Array) -> tuple[float, Array]:
        found = _evaluate(problem, x)
        if found is None:
            return _WALL, np.zeros_like(x)
        tick()
        return found @ found / unit, 2 * found @ problem.jacobian(x) / unit

    if method == "lm":
        result = optimize.least_squares(
            residuals,
            start,
            jacobian,
            method="lm",
            x_scale="jac",
            ftol=tolerance,
            xtol=1e-13,
            gtol=1e-13,
            max_nfev=max_iterations,
        )
        converged, iterations = result.status > 0, result.njev
    else:
        unit = max(first @ first, np.finfo(float).tiny)
        options = {"maxiter": max_iterations, "gtol": tolerance}
        result = optimize.minimize(
            cost_and_gradient, start, jac=True, method="BFGS", options=options
        )
        converged, iterations = result.status in (0, 2), result.nit  # 2: no step lowers the cost
    last = residuals(result.x)
    return result.x, Status(bool(converged), int(iterations), float(last @ last), result.message)


def _damped(
    problem: LeastSquares,
    x: Array,
    residuals: Array,
    max_iterations: int,
    tolerance: float,
    floor: float,
    damping: float,
    tick: Callable[[], object],
) -> tuple[Array, Status]:
    lower, upper = problem.bounds()
    cost, quiet = float(residuals @ residuals), 0
    scale = np.zeros(len(x))

    def moved(point: Array, free: Array, step: Array) -> Array:
        point = point.copy()
        point[free] -= step
        return np.clip(point, lower, upper)

    for iteration in range(max_iterations):
        if cost <= floor:
            return x, Status(True, iteration, cost, "The residuals are negligible.")
        tick()
        if problem.quadratic:
            jacobian = problem.jacobian(x)
            hessian, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        else:
            hessian, gradient = problem.normal_equations(x, residuals)
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        scale = np.maximum(scale / 2, np.sqrt(np.abs(np.diag(hessian))))
        unit = np.maximum(scale, (1 if problem.quadratic else 1e-9) * scale.max() + 1e-150)[free]
        matrix = (hessian if free.all() else hessian[np.ix_(free, free)]) / np.outer(unit, unit)
        while True:
            if damping > 1e8 or not free.any():
                return x, Status(True, iteration + 1, cost, "No step lowers the cost.")
            damped = matrix.copy()
            damped.flat[:: len(unit) + 1] += damping
            factor, step, failed = lapack.dposv(
                damped.T, gradient[free] / unit, 1, overwrite_a=True
            )
            if not failed and np.isfinite(step).all():
                trial = moved(x, free, step / unit)
                found = _evaluate(problem, trial)
                if problem.quadratic and found is not None:
                    excess = jacobian.T @ (found - residuals - jacobian @ (trial - x))
                    bend = lapack.dpotrs(factor, excess[free] / unit, 1)[0]
                    if bend @ bend < step @ step:
                        trial = moved(trial, free, bend / unit)
                        found = _evaluate(problem, trial)
                if found is not None and found @ found < cost:
                    break
            damping *= 6
        gain = cost - float(found @ found)
        promised = step @ (gradient[free] / unit + damping * step)
        x, residuals, cost = trial, found, float(found @ found)
        damping = max(damping * max(0.1, 1 - (2 * min(gain / promised, 1) - 1) ** 3), 1e-15)
        quiet = quiet + 1 if gain <= tolerance * cost else 0
        if quiet == 2:
            return x, Status(True, iteration + 1, cost, "The cost has stopped falling.")
    return x, Status(False, max_iterations, cost, "The limit on iterations was reached.")
