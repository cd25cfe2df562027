"""The member of a Padé family that is nearest to a sampled kernel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.pade.family import PadeFamily
from memkern.ansatz.pade.model import PadeModel, on_the_lags
from memkern.errors import FitError, InputError, SolverError
from memkern.learn.observations import trapezoid_weights
from memkern.learn.optimise import LeastSquares, cost, minimise
from memkern.learn.pade.coordinates import Nodal
from memkern.model import Model
from memkern.quantum import to_real

Kernel = Callable[[Array], Array]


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
        x[linear] -= solve_normal(matrix.T @ matrix, matrix.T @ self.residuals(blank))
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


def solve_normal(matrix: Array, right: Array) -> Array:
    """Solve normal equations that may be badly scaled, or singular."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    balanced = matrix / np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    return np.linalg.solve(balanced, right / scale) / scale


def pole_guesses(
    family: PadeFamily, rng: np.random.Generator, nearest: float = 0.0
) -> Iterator[Array]:
    """Blanks, which are parameters with denominators only, without end.

    The first few have their poles about a part of the window away, but no less than `nearest`,
    and the rest are random.
    """
    spread = np.geomspace(0.7, 1.4, family.r)
    for share in (1 / 6, 1 / 2, 1 / 24):
        yield family.blank(max(family.window * share * max(family.r, 1) ** 0.5, nearest) * spread)
    while True:
        exponents = rng.normal(-1, 1.2, (len(family.groups), 1))
        exponents = exponents + rng.normal(0, 1, (len(family.groups), family.r))
        yield family.blank(family.window * np.exp(exponents))


def crossed(problem: LeastSquares, points: Sequence[Array], blocks: Array) -> Array:
    """The best of `points`, with each block of unknowns taken from whichever point does it best.

    A symmetry splits the cost into a sum over sectors, so one good start for each sector is enough.
    """
    if len(points) == 1:
        return points[0]
    costs = [cost(problem, x) for x in points]
    best, least = points[int(np.argmin(costs))], min(costs)
    labels = np.unique(blocks)
    for label in labels if len(labels) > 1 else ():
        for x in points:
            trial = np.where(blocks == label, x, best)
            if not np.array_equal(trial, best) and (found := cost(problem, trial)) < least:
                best, least = trial, found
    return best


def projected(
    family: PadeFamily,
    generator: Array,
    lags: Array,
    kernel: Array,
    blanks: list[Array],
    steps: int,
    linearised: bool = True,
) -> Array:
    """The parameters nearest to a generator and a sampled kernel, both in the real basis."""
    problem = Projection(family, generator, lags, kernel)
    if linearised and family.form in ("free", "real"):
        blanks = [problem.linearised(), *blanks]
    points = []
    for blank in blanks:
        with np.errstate(all="ignore"), suppress(FitError, SolverError):
            points.append(problem.completed(blank))
            if steps and family.groups:
                nodal = Nodal(problem, family, blank, lags[-1])
                found, _ = minimise(
                    nodal, nodal.enter(points[-1]), method="normal", max_iterations=steps
                )
                points[-1] = nodal.leave(found)
    return crossed(problem, points or blanks, family.owners)


def nearest_parameters(family: Family, generator: ArrayLike, kernel: Kernel) -> Array:
    """The parameters of the member of a Padé family that is nearest to a given equation.

    Distance is the L² norm of the kernel over the family's window. This is for comparing a fit
    with a known truth in the same coordinates; no fit starts from it.

    Parameters
    ----------
    family : PadeFamily
        The ``family`` of a Padé fit.
    generator : (d², d²) array
    kernel : callable
        Takes lags (N,) to B, (N, d², d²).
    """
    if not isinstance(family, PadeFamily):
        raise InputError(f"family must be that of a Padé fit, but is {type(family).__name__}.")
    lags = np.linspace(0, family.window, 257)
    A, B = to_real(generator), to_real(kernel(lags))
    if A.shape != family.fixed.shape or B.shape != (len(lags), *A.shape):
        raise InputError(
            f"generator and kernel must give matrices of shape {family.fixed.shape}, one for each "
            f"lag, but give {A.shape} and {B.shape}."
        )
    blanks = list(islice(pole_guesses(family, np.random.default_rng(0)), 4))
    return projected(family, A, lags, B, blanks, 60)


def carried_over(
    model: Model, family: PadeFamily, lags: Array, blanks: list[Array], steps: int = 30
) -> Array:
    """The parameters nearest to another model."""
    kernel = model.samples(lags) if isinstance(model, PadeModel) else model.real_kernel(lags)
    return projected(family, model.real_generator, lags, kernel, blanks, steps)
