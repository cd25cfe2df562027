"""The optimiser behind every fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from memkern._checks import Array
from memkern.errors import FitError, InputError, SolverError
from memkern.learn.normal import NormalEquations

METHODS = ("lm", "bfgs", "normal")

BREAKDOWNS = (FitError, SolverError, np.linalg.LinAlgError)
"""What a model raises at parameters where it cannot be evaluated."""

_WALL = 1e50  # the residual reported to SciPy there: huge, yet its square does not overflow
_IDLE_SLOPE = 1e-100  # below the round-off of any real derivative, yet its square is not zero
_MOST_DAMPING = 1e8  # the step is then 1e-8 of a plain one, and its gain is round-off
_LEAST_DAMPING = 1e-15  # less would vanish when added to the diagonal
_PATIENCE = 10  # iterations at the present pace, within which a descent must reach its goal
_NO_DERIVATIVES = "The model's derivatives are not finite there. Try another seed or ansatz."


@dataclass(frozen=True)
class Status:
    """How an optimisation ended.

    Attributes
    ----------
    converged : bool
        False if its iterations ran out, or the model or its derivatives broke down.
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

    curved = False
    """Whether the parameters are of one scale and enter squared. ``"normal"`` allows for it.

    Their own curvature vanishes at zero, so all are damped alike. Their valleys are curved, so each
    step is bent to follow them (geodesic acceleration).
    """

    def residuals(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, x: Array) -> Array:
        raise NotImplementedError

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr."""
        transposed = self.jacobian(x).T
        return NormalEquations(transposed @ transposed.T, transposed @ residuals)

    def bounds(self) -> tuple[Array | float, Array | float]:
        """Limits on the parameters. Only the method ``"normal"`` honours them."""
        return -np.inf, np.inf


def _evaluate(problem: LeastSquares, x: Array) -> Array | None:
    """The residuals, or None where the model breaks down."""
    try:
        residuals = problem.residuals(x)
    except BREAKDOWNS:
        return None
    return residuals if np.abs(residuals).max() < _WALL else None


def cost(problem: LeastSquares, x: Array) -> float:
    """The sum of squares, or infinity where the model breaks down."""
    with np.errstate(all="ignore"):
        residuals = _evaluate(problem, x)
    return np.inf if residuals is None else float(residuals @ residuals)


def minimise(
    problem: LeastSquares,
    start: Array,
    *,
    method: str = "lm",
    max_iterations: int = 200,
    tolerance: float = 1e-8,
    floor: float = 0.0,
    damping: float = 1e-4,
    needed: float = -np.inf,
) -> tuple[Array, Status]:
    """Minimise the sum of squared residuals from `start`.

    ``"lm"`` is SciPy's Levenberg–Marquardt and ``"bfgs"`` its quasi-Newton method. ``"normal"`` is
    Levenberg–Marquardt on the normal equations, with bounds, for problems whose JᵀJ is far cheaper
    than a factorisation of J; it also stops once the cost is below `floor`. `tolerance` is the
    relative decrease of the cost that counts as none. `damping` is the first damping of
    ``"normal"``; a nearly linear problem wants a small one. If the result is of use only once the
    cost has fallen by `needed`, that method gives up when its steps gain too little for that.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    with np.errstate(all="ignore"):
        first = _evaluate(problem, start)
        if first is None:
            raise FitError("The model cannot be evaluated at the starting point.")
        if method == "normal":
            goal = float(first @ first) - needed
            return _damped(problem, start, first, max_iterations, tolerance, floor, damping, goal)
        return _scipy(problem, start, first, method, max_iterations, tolerance)


def _scipy(
    problem: LeastSquares,
    start: Array,
    first: Array,
    method: str,
    max_iterations: int,
    tolerance: float,
) -> tuple[Array, Status]:
    visited = [start]

    def residuals(x: Array) -> Array:
        found = _evaluate(problem, x)
        return np.full_like(first, _WALL) if found is None else found

    def jacobian(x: Array) -> Array:
        visited.append(x.copy())
        if not np.isfinite(matrix := problem.jacobian(x)).all():
            raise FitError(_NO_DERIVATIVES)  # SciPy would take it for a minimum
        return matrix

    def cost_and_gradient(x: Array) -> tuple[float, Array]:
        found, unit = residuals(x), max(first @ first, np.finfo(float).tiny)
        if found[0] == _WALL:
            return _WALL, np.zeros_like(x)
        return found @ found / unit, 2 * found @ jacobian(x) / unit

    try:
        if method == "lm":
            result = _minpack(residuals, jacobian, start, len(first), max_iterations, tolerance)
            converged, iterations = result.status > 0, result.njev
        else:
            options = {"maxiter": max_iterations, "gtol": tolerance}
            result = scipy.optimize.minimize(
                cost_and_gradient, start, jac=True, method="BFGS", options=options
            )
            converged, iterations = result.status in (0, 2), result.nit  # 2: no step gains
    except BREAKDOWNS:
        best = min(visited, key=lambda x: cost(problem, x))
        return best, Status(False, len(visited) - 1, cost(problem, best), _NO_DERIVATIVES)
    last = residuals(result.x)
    return result.x, Status(bool(converged), int(iterations), float(last @ last), result.message)


def _minpack(
    residuals: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    count: int,
    max_iterations: int,
    tolerance: float,
) -> "scipy.optimize.OptimizeResult":
    """SciPy's Levenberg–Marquardt on `count` residuals, made repeatable.

    Where the Jacobian is nearly singular, the MINPACK of SciPy 1.17 measures what is left of a
    column again, and reads one number past its end. After the last column that is stray memory, so
    the same fit can end differently from run to run. We add an idle parameter, with a residual of
    its own. Its column is the shortest, so pivoting leaves it last, and it is orthogonal to the
    others, so it is never measured again.
    """
    padding = max(len(start) - count, 0)  # MINPACK wants no fewer residuals than parameters

    def padded_residuals(x: Array) -> Array:
        return np.concatenate([residuals(x[:-1]), np.zeros(padding), _IDLE_SLOPE * x[-1:]])

    def padded_jacobian(x: Array) -> Array:
        matrix = np.pad(jacobian(x[:-1]), ((0, padding + 1), (0, 1)))
        matrix[-1, -1] = _IDLE_SLOPE
        return matrix

    # The other two tests of convergence are set near round-off, so that `tolerance` rules.
    limits = {"ftol": tolerance, "xtol": 1e-13, "gtol": 1e-13, "max_nfev": max_iterations}
    result = scipy.optimize.least_squares(
        padded_residuals, np.append(start, 0), padded_jacobian, method="lm", x_scale="jac", **limits
    )
    result.x = result.x[:-1]
    return result


def _linearised(problem: LeastSquares, x: Array, residuals: Array) -> NormalEquations | None:
    """The normal equations, or None where the derivatives break down."""
    try:
        equations = problem.normal_equations(x, residuals)
    except BREAKDOWNS:
        return None
    return equations if np.isfinite(equations.diagonal + equations.gradient).all() else None


def _damped(
    problem: LeastSquares,
    x: Array,
    residuals: Array,
    max_iterations: int,
    tolerance: float,
    floor: float,
    damping: float,
    goal: float,
) -> tuple[Array, Status]:
    lower, upper = problem.bounds()
    squares, idle = float(residuals @ residuals), 0
    scale = np.zeros(len(x))
    for iteration in range(1, max_iterations + 1):
        if squares <= floor:
            return x, Status(True, iteration - 1, squares, "The residuals are negligible.")
        if (equations := _linearised(problem, x, residuals)) is None:
            return x, Status(False, iteration, squares, _NO_DERIVATIVES)
        gradient = equations.gradient
        held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        # Marquardt's scaling. It fades slowly, so that a parameter whose effect has just vanished
        # cannot run away, and it has a floor for those that have no effect at all.
        scale = np.maximum(scale / 2, np.sqrt(np.abs(equations.diagonal)))
        metric = np.maximum(scale, (1 if problem.curved else 1e-9) * scale.max() + 1e-140) ** 2
        found: Array | None = residuals
        while True:
            if damping > _MOST_DAMPING and found is None:
                return x, Status(False, iteration, squares, "The model breaks down at every step.")
            if damping > _MOST_DAMPING or held.all():
                return x, Status(True, iteration, squares, "No step lowers the cost.")
            solve = equations.solver(damping * metric, held[: len(equations.shared)])
            if solve is not None and np.isfinite(step := solve(gradient)).all():
                trial = np.clip(x - step, lower, upper)
                found = _evaluate(problem, trial)
                if problem.curved and found is not None and equations.transposed:
                    # What the linear model missed along the step, taken off by a second solve.
                    missed = equations.transposed(found - residuals) - equations.times(trial - x)
                    bend = solve(missed)
                    if bend**2 @ metric < step**2 @ metric:
                        trial = np.clip(trial - bend, lower, upper)
                        found = _evaluate(problem, trial)
                if found is not None and found @ found < squares:
                    break
            damping *= 6  # any factor from 2 to 10 serves
        gain = squares - float(found @ found)
        promised = step @ (gradient + damping * metric * step)
        x, residuals, squares = trial, found, float(found @ found)
        # Nielsen's update: relax the damping as far as the step kept its promise.
        damping *= max(0.1, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
        damping = max(damping, _LEAST_DAMPING)
        idle = idle + 1 if gain <= max(tolerance * squares, (squares - goal) / _PATIENCE) else 0
        if idle == 2:  # one short step may only mean that the damping was too high
            return x, Status(True, iteration, squares, "The cost has stopped falling.")
    return x, Status(False, max_iterations, squares, "The limit on iterations was reached.")
