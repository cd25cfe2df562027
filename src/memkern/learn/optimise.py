"""The optimiser behind every fit: it minimises a sum of squared residuals r(x)."""

from dataclasses import dataclass

import numpy as np
import scipy

from memkern._checks import Array
from memkern.errors import FitError, InputError, SolverError
from memkern.learn.normal import NormalEquations
from memkern.learn.thresholds import ROUND_OFF

METHODS = ("lm", "bfgs", "normal")

BREAKDOWNS = (FitError, SolverError, np.linalg.LinAlgError)
"""What a model raises at parameters where it cannot be evaluated."""

MAX_ITERATIONS = 200
"""The default limit. A descent that needs more is creeping along a redundant direction."""

_HUGE_RESIDUAL = 1e50  # reported to SciPy where the model breaks down; its square does not overflow
_TINY_SLOPE = 1e-100  # below the round-off of any real derivative, yet its square is not zero
_MOST_DAMPING = 1e8  # the step is then 1e-8 of an undamped one, and its gain is round-off
_LEAST_DAMPING = 4 * np.finfo(float).eps  # less would vanish when added to the diagonal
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
    """Whether the parameters are of one scale and enter the model squared, as amplitudes do.

    The method ``"normal"`` then damps all of them alike, because their own derivatives vanish at
    zero. It also bends each step to follow the curved valleys of the cost (geodesic acceleration).
    """

    def residuals(self, x: Array) -> Array:
        """The M residuals r at the P unknowns `x`."""
        raise NotImplementedError

    def jacobian(self, x: Array) -> Array:
        """The derivatives J = ∂r/∂x, of shape (M, P)."""
        raise NotImplementedError

    def normal_equations(self, x: Array, residuals: Array) -> NormalEquations:
        """JᵀJ and Jᵀr at `x`, where r are the `residuals` there."""
        jacobian = self.jacobian(x)
        return NormalEquations(jacobian.T @ jacobian, jacobian.T @ residuals)

    def bounds(self) -> tuple[Array | float, Array | float]:
        """Lower and upper limits on the unknowns. Only the method ``"normal"`` honours them."""
        return -np.inf, np.inf


def _evaluate(problem: LeastSquares, x: Array) -> tuple[Array | None, float]:
    """The residuals at `x` and their sum of squares, or None and infinity if the model fails."""
    try:
        residuals = problem.residuals(x)
    except BREAKDOWNS:
        return None, np.inf
    squares = float(residuals @ residuals)
    if squares < _HUGE_RESIDUAL**2:  # false for NaN too
        return residuals, squares
    return None, np.inf


def cost(problem: LeastSquares, x: Array) -> float:
    """The sum of squared residuals at `x`, or infinity where the model breaks down."""
    with np.errstate(all="ignore"):
        _, squares = _evaluate(problem, x)
    return squares


def minimise(
    problem: LeastSquares,
    start: Array,
    *,
    method: str = "lm",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = 1e-8,
    floor: float = 0.0,
    damping: float = 1e-4,
) -> tuple[Array, Status]:
    """Minimise the sum of squared residuals, and return the unknowns and how the descent ended.

    Parameters
    ----------
    start : (P,) array
        The unknowns to begin with. A FitError is raised if the model breaks down there.
    method : str
        ``"lm"`` is SciPy's Levenberg–Marquardt and ``"bfgs"`` its quasi-Newton method. ``"normal"``
        is Levenberg–Marquardt on the normal equations, with bounds. It suits problems whose JᵀJ is
        far cheaper than a factorisation of J.
    tolerance : float
        The relative decrease of the cost that counts as none.
    floor : float
        The method ``"normal"`` also stops once the cost is below this.
    damping : float
        The first damping of ``"normal"``, relative to the diagonal of JᵀJ. A nearly linear problem
        wants a small one.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    with np.errstate(all="ignore"):
        residuals, squares = _evaluate(problem, start)
        if residuals is None:
            raise FitError("The model cannot be evaluated at the starting point.")
        if method == "normal":
            return _levenberg_marquardt(
                problem, start, residuals, max_iterations, tolerance, floor, damping
            )

        guarded = _GuardedProblem(problem, start, len(residuals), squares)
        try:
            if method == "lm":
                return guarded.minimise_by_minpack(max_iterations, tolerance)
            return guarded.minimise_by_bfgs(max_iterations, tolerance)
        except BREAKDOWNS:  # of the derivatives. Every step lowers the cost, so keep the last
            x = guarded.latest
            return x, Status(False, guarded.jacobians, cost(problem, x), _NO_DERIVATIVES)


@dataclass
class _GuardedProblem:
    """A problem as SciPy's optimisers need it: a breakdown of the model looks like a huge cost.

    Attributes
    ----------
    latest : (P,) array
        The start, and later the point of lowest cost at which derivatives were asked for.
    count : int
        The number of residuals.
    first_cost : float
        Their sum of squares at the start.
    jacobians : int
        How many Jacobians have been asked for.
    """

    problem: LeastSquares
    latest: Array
    count: int
    first_cost: float
    jacobians: int = 0

    def _jacobian(self, x: Array) -> Array:
        """The Jacobian at `x`. Raises FitError if it is not finite."""
        self.jacobians += 1
        jacobian = self.problem.jacobian(x)
        if not np.isfinite(jacobian).all():
            raise FitError(_NO_DERIVATIVES)  # SciPy would take it for a minimum
        return jacobian

    def minimise_by_bfgs(self, max_iterations: int, tolerance: float) -> tuple[Array, Status]:
        """SciPy's BFGS on the cost |r|², in units of its first value. The gradient is 2 Jᵀr."""
        unit = self.first_cost or 1.0
        lowest_cost = self.first_cost

        def cost_and_gradient(x: Array) -> tuple[float, Array]:
            """The scaled cost and its gradient at `x`. The best point so far is remembered."""
            nonlocal lowest_cost
            residuals, squares = _evaluate(self.problem, x)
            if residuals is None:
                return _HUGE_RESIDUAL, np.zeros_like(x)
            if squares < lowest_cost:  # a line search also tries points that are worse
                lowest_cost = squares
                self.latest = x.copy()
            return squares / unit, 2 * residuals @ self._jacobian(x) / unit

        options = {"maxiter": max_iterations, "gtol": tolerance}
        result = scipy.optimize.minimize(
            cost_and_gradient, self.latest, jac=True, method="BFGS", options=options
        )
        converged = result.status in (0, 2)  # 2 means that no step lowers the cost
        return result.x, Status(converged, result.nit, cost(self.problem, result.x), result.message)

    def minimise_by_minpack(self, max_iterations: int, tolerance: float) -> tuple[Array, Status]:
        """SciPy's Levenberg–Marquardt, made repeatable.

        Where the Jacobian is nearly singular, the MINPACK of SciPy 1.17 computes the remaining norm
        of a column again, and reads one number past its end. After the last column that is stray
        memory, so the same fit can end differently each time. We add a dummy parameter, with a
        residual of its own. Its column is the shortest, so pivoting leaves it last, and it is
        orthogonal to the others, so its norm is never computed again.
        """
        # MINPACK wants no fewer residuals than parameters.
        padding = max(len(self.latest) - self.count, 0)

        def padded_residuals(padded_x: Array) -> Array:
            """The residuals, then zeros, then that of the dummy, which is the last parameter."""
            residuals, _ = _evaluate(self.problem, padded_x[:-1])
            if residuals is None:
                residuals = np.full(self.count, _HUGE_RESIDUAL)
            return np.concatenate([residuals, np.zeros(padding), _TINY_SLOPE * padded_x[-1:]])

        def padded_jacobian(padded_x: Array) -> Array:
            """The Jacobian, with rows for the zeros, and a row and a column for the dummy."""
            self.latest = padded_x[:-1].copy()
            jacobian = np.pad(self._jacobian(self.latest), ((0, padding + 1), (0, 1)))
            jacobian[-1, -1] = _TINY_SLOPE
            return jacobian

        result = scipy.optimize.least_squares(
            padded_residuals,
            np.append(self.latest, 0),
            padded_jacobian,
            method="lm",
            x_scale="jac",
            ftol=tolerance,
            xtol=ROUND_OFF,  # so that neither of these two tests ends the descent before `ftol`
            gtol=ROUND_OFF,
            max_nfev=max_iterations,
        )
        x = result.x[:-1]
        return x, Status(result.success, result.njev, cost(self.problem, x), result.message)


def _linearise(problem: LeastSquares, x: Array, residuals: Array) -> NormalEquations | None:
    """The normal equations at `x`, or None where the derivatives break down."""
    try:
        equations = problem.normal_equations(x, residuals)
    except BREAKDOWNS:
        return None
    return equations if np.isfinite(equations.diagonal + equations.gradient).all() else None


def _levenberg_marquardt(
    problem: LeastSquares,
    x: Array,
    residuals: Array,
    max_iterations: int,
    tolerance: float,
    floor: float,
    damping: float,
) -> tuple[Array, Status]:
    """Levenberg–Marquardt with bounds, from the unknowns `x` and their `residuals` r.

    Each iteration solves (JᵀJ + λD) δ = Jᵀr and moves to x − δ, clipped to the bounds. D is a
    diagonal metric. The `damping` λ is raised until the step lowers the cost. The other arguments
    say when to stop: after `max_iterations`, once the cost |r|² is below `floor`, or after two
    steps in a row whose relative gain is below `tolerance`. In a `curved` problem, whose parameters
    enter the model squared, each step is also corrected for the curvature.
    """
    lower, upper = problem.bounds()
    squares = float(residuals @ residuals)
    column_norms = np.zeros_like(x)
    # In a curved problem all unknowns are damped alike. In any other, this floor on the relative
    # norm of a column only keeps the unknowns without effect from making the system singular.
    least_relative_norm = 1 if problem.curved else 1e-9
    previous_step_was_small = False

    for iteration in range(1, max_iterations + 1):
        if squares <= floor:
            return x, Status(True, iteration - 1, squares, "The residuals are negligible.")
        equations = _linearise(problem, x, residuals)
        if equations is None:
            return x, Status(False, iteration, squares, _NO_DERIVATIVES)
        gradient = equations.gradient
        # An unknown is held if it is at a bound, and the descent would take it beyond.
        at_bound = np.where(gradient > 0, x <= lower, (gradient < 0) & (x >= upper))

        # Marquardt's metric is the squared norm of each column of J. Earlier norms fade slowly, so
        # that an unknown whose effect has just vanished cannot run away.
        column_norms = np.maximum(column_norms / 2, np.sqrt(np.abs(equations.diagonal)))
        least_norm = least_relative_norm * column_norms.max() + _TINY_SLOPE
        metric = np.maximum(column_norms, least_norm) ** 2

        new_residuals: Array | None = residuals
        while True:
            if damping > _MOST_DAMPING or at_bound.all():
                if new_residuals is None:
                    message = "The model breaks down at every step."
                    return x, Status(False, iteration, squares, message)
                return x, Status(True, iteration, squares, "No step lowers the cost.")
            shift = damping * metric
            solve = equations.solver(shift, at_bound[: len(equations.shared)])
            if solve is not None and np.isfinite(step := solve(gradient)).all():
                new_x = np.clip(x - step, lower, upper)
                new_residuals, new_squares = _evaluate(problem, new_x)
                if problem.curved and new_residuals is not None and equations.transposed:
                    # Geodesic acceleration. The linear model errs by e = Δr − J Δx along the step.
                    # A second solve, with Jᵀe, corrects for that, if the correction is the smaller.
                    actual_change = equations.transposed(new_residuals - residuals)
                    correction = solve(actual_change - equations.times(new_x - x))
                    if correction**2 @ metric < step**2 @ metric:
                        new_x = np.clip(new_x - correction, lower, upper)
                        new_residuals, new_squares = _evaluate(problem, new_x)
                if new_residuals is not None and new_squares < squares:
                    break
            damping *= 6  # any factor from 2 to 10 serves

        # Nielsen's update: the damping falls if the gain is close to that of the linear model.
        gain = squares - new_squares
        predicted_gain = step @ (gradient + shift * step)
        gain_ratio = min(gain / predicted_gain, 1)
        damping_factor = max(0.1, 1 - (2 * gain_ratio - 1) ** 3)  # at most tenfold in one step
        damping = max(damping * damping_factor, _LEAST_DAMPING)
        x = new_x
        residuals = new_residuals
        squares = new_squares

        # One small step may only mean that the damping was too high, so it takes two in a row.
        step_is_small = gain <= tolerance * squares
        if step_is_small and previous_step_was_small:
            return x, Status(True, iteration, squares, "The cost has stopped falling.")
        previous_step_was_small = step_is_small
    return x, Status(False, max_iterations, squares, "The limit on iterations was reached.")
