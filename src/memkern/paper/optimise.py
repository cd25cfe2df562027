"""The objective J = (1 − α) J_loss + α J_reg, a start for it, and two ways down."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from memkern.paper.pade import Ansatz
from memkern.paper.solver import crank_nicolson, deconvolve, evolve

INCREMENT = 1.5e-8  # the root of round-off, which suits a forward difference best
FIRST_DAMPING = 1e-2  # as in MATLAB's lsqnonlin, which the paper uses
MOST_DAMPING = 1e20  # by which a step is below round-off


@dataclass(frozen=True, eq=False)
class Objective:
    """J for an ansatz, and trajectories (K, N, d) at N even times from 0."""

    ansatz: Ansatz
    times: NDArray
    data: NDArray
    alpha: float = 0.0
    beta: float = 0.5

    def __post_init__(self) -> None:
        t, N, d = self.times, len(self.times), len(np.asarray(self.ansatz.A))
        if N < 2 or t[-1] <= 0 or not np.allclose(t / t[-1], np.linspace(0, 1, N)):
            raise ValueError("times must be even, from 0. Or use memkern.fit.")
        if self.data.shape[1:] != (N, d) or not np.isfinite(self.data).all():
            raise ValueError(f"data must be finite, with shape (K, {N}, {d}).")
        if not (0 <= self.alpha < 1 and 0 <= self.beta <= 1):
            raise ValueError("alpha must lie in [0, 1), and beta in [0, 1].")

    def predict(self, A: NDArray, B: NDArray) -> NDArray:
        """The trajectories of this equation from the data's initial states."""
        return evolve(crank_nicolson(A, B, self.times[1]), self.data[:, 0])

    def terms(self, A: NDArray, B: NDArray) -> NDArray:
        """Real numbers whose squares add up to J, for one equation or a batch."""
        h, K, alpha, beta = self.times[1], len(self.data), self.alpha, self.beta
        w = np.full((len(self.times), 1), h)  # the trapezoidal weights
        w[[0, -1]] /= 2
        parts = [
            np.sqrt((1 - alpha) * w / K) * (self.predict(A, B) - self.data),
            np.sqrt(alpha * (1 - beta) * w[..., None]) * B,
            np.sqrt(alpha * beta / h) * np.diff(B, axis=-3),
        ]
        rows = [part.reshape(*A.shape[:-2], -1) for part in parts]
        return np.hstack(rows, dtype=complex).view(float)  # Re, Im, Re, Im, …

    def residuals(self, xi: NDArray) -> NDArray:
        """The terms at ξ. They are not finite if the solution overflows."""
        with np.errstate(all="ignore"):
            return self.terms(*self.ansatz(xi, self.times))

    def linearise(self, xi: NDArray) -> tuple[NDArray, NDArray]:
        """The residuals and their Jacobian, by forward differences in one batch."""
        steps = INCREMENT * np.maximum(1, np.abs(xi))
        r = self.residuals(np.vstack([xi, xi + np.diag(steps)]))
        return r[0], (r[1:] - r[0]).T / steps

    def __call__(self, xi: NDArray) -> float:
        """J at the parameters ξ."""
        r = self.residuals(xi)
        with np.errstate(all="ignore"):
            return float(r @ r) if np.isfinite(r).all() else np.inf


@dataclass(frozen=True, eq=False)
class Result:
    """Where an optimiser stopped: ξ, its A, its B at the data's times, and J."""

    xi: NDArray
    A: NDArray
    B: NDArray
    J: float
    steps: int
    converged: bool


def _result(
    objective: Objective, xi: NDArray, steps: int, converged: bool
) -> Result:
    A, B = objective.ansatz(xi, objective.times)
    return Result(xi, A, B, objective(xi), steps, converged)


def _check_start(objective: Objective, xi: NDArray) -> None:
    if not np.isfinite(objective(xi)):
        raise ValueError("The solution overflows at this start. Try zeros.")


def levenberg_marquardt(
    objective: Objective,
    xi: NDArray,
    *,
    tolerance: float = 1e-4,
    max_steps: int = 100,
) -> Result:
    """Descend from ξ until a step lowers J by less than the share `tolerance`."""
    _check_start(objective, xi)
    damping = FIRST_DAMPING
    for step in range(1, max_steps + 1):
        r, G = objective.linearise(xi)
        J, gradient, curvature = r @ r, G.T @ r, G.T @ G
        while damping < MOST_DAMPING:
            damped = curvature + damping * np.eye(len(xi))
            trial = xi - np.linalg.lstsq(damped, gradient)[0]
            if (lower := objective(trial)) < J:
                break
            damping *= 10  # a shorter step, more nearly down the gradient
        else:
            return _result(objective, xi, step, converged=True)  # no step helps
        xi, damping = trial, damping / 10
        if lower > (1 - tolerance) * J:
            return _result(objective, xi, step, converged=True)
    return _result(objective, xi, max_steps, converged=False)


def quasi_newton(
    objective: Objective,
    xi: NDArray,
    *,
    tolerance: float = 1e-9,
    max_steps: int = 500,
) -> Result:
    """Descend from ξ by BFGS, until the gradient is below `tolerance`."""
    _check_start(objective, xi)

    def J_and_slope(xi: NDArray) -> tuple[float, NDArray]:
        r, G = objective.linearise(xi)
        return r @ r, 2 * G.T @ r

    options = {"gtol": tolerance, "maxiter": max_steps}
    with np.errstate(all="ignore"):  # a line search may try a kernel that overflows
        found = minimize(J_and_slope, xi, jac=True, method="BFGS", options=options)
    return _result(objective, found.x, found.nit, found.success)


def transfer_tensor_seed(ansatz: Ansatz, times: NDArray, E: NDArray) -> NDArray:
    """A start from measured maps E (N, d, d): deconvolve, and fit each entry."""
    B = deconvolve(E, np.asarray(ansatz.A), times[1])  # at times[1:]
    xi: list[float] = []
    for name, form in ansatz.functions.items():
        row, column = int(name[1]) - 1, int(name[2]) - 1
        xi.extend(form.fit(times[2:], B[1:, row, column]))  # skip the first
    return np.append(xi, np.zeros(len(ansatz.A_terms)))
