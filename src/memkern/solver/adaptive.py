"""Choosing the meshes on which Galerkin's method meets a tolerance.

Each pass solves on equal panels up to the latest time still in doubt. The times that meet the
tolerance are settled, and the next pass has narrower panels. A fast start (a stiff A, a singular
kernel) thus costs a few short passes, not a fine mesh throughout. A time that falls on a kink ends
up as the end of a window, where the method is far more accurate than inside a panel.
"""

from math import ceil, log10
from typing import NamedTuple

import numpy as np

from memkern._checks import Array
from memkern.solver import series
from memkern.solver.galerkin import evaluate, locate, march
from memkern.solver.grid import finite
from memkern.solver.legendre import NODES
from memkern.solver.survey import Survey

_EPS = float(np.finfo(float).eps)
_FLOOR = 2e-14  # Legendre coefficients below this, relative to the solution, are round-off.
_MOST_PANELS = 2**15
_MOST_ENTRIES = 2**24
_MOST_PASSES = 200


class Answer(NamedTuple):
    """Values (N, n, K), their relative errors (N,), and the panels of the largest mesh."""

    values: Array
    errors: Array
    panels: int
    width: float  # Of the panels that settled the last time.


class _Attempt(NamedTuple):
    """What one mesh gives at the times in doubt."""

    values: Array
    errors: Array
    doubt: float  # The further error from what the survey could not resolve.
    rounding: float
    growth: float | None  # How much finer to make the next mesh; None if that cannot help.


class _Pass(NamedTuple):
    """A solution on one mesh, with what it says of its own accuracy."""

    coefficients: Array  # (panels, p, n, K)
    scale: Array  # (panels, K): the largest size reached before each panel
    local: Array  # (panels,): the relative size of what the polynomials miss
    exposure: float  # The relative error that a unit error in the rates would cause.


def _assess(coefficients: Array, x0: Array, width: float) -> _Pass:
    """Judge each panel by its last coefficients and by the jump at its left end."""
    ends = np.concatenate([x0[None], coefficients.sum(axis=1)])
    jumps = coefficients[:, ::2].sum(axis=1) * 2 - ends[1:] - ends[:-1]
    sizes = np.abs(coefficients).max(axis=2)
    missed = sizes[:, -2:].sum(axis=1) + np.abs(jumps).max(axis=1)
    bulk = sizes.max(axis=1)
    reached = np.maximum.accumulate(np.concatenate([np.abs(x0).max(axis=0)[None], bulk]))
    scale = reached[:-1]
    local = np.fmin((missed / scale).max(axis=1), 1.0)
    # Errors grow like the fastest column, even in a column that itself does not.
    lead = reached[-1].max() / reached[-1].min()
    exposure = width * (bulk / scale).max(axis=1).sum() * lead
    return _Pass(coefficients, scale, local, float(exposure))


def _collisions(local: Array) -> Array:
    """The error at each panel's right end that rough panels cause together.

    An error made at s reaches t through E(t − s). Galerkin's method cancels it as far as E is a
    polynomial there, so what is left is a product of two local errors.
    """
    column = local.reshape(-1, 1, 1)
    return np.abs(series.multiply(column, column, len(local)).ravel())


class Integrator:
    """Solves one equation, for initial states (n, K) whose largest entries are 1."""

    def __init__(self, A: Array, kernel: Survey, x0: Array, tol: float) -> None:
        self.A, self.kernel, self.x0, self.tol = A, kernel, x0, tol
        self.target = max(tol / 2, _FLOOR)
        n = len(A)
        self.norm = float(np.abs(A).sum(axis=1).max())
        self.p = 32 if n <= 2 else 24 if n <= 8 else 16 if n <= 32 else 12
        entries = self.p * n * (4 * n + x0.shape[1])
        self.most = max(8, min(_MOST_PANELS, _MOST_ENTRIES // entries))
        self.passes = 0
        # The radians of an oscillation that one panel resolves to the tolerance.
        self.radians = 1.4 * self.p * min(self.target, 1e-4) ** (1 / (self.p - 2))
        self.turning = self.norm
        if self.norm * kernel.edges[-1] > 2 * self.radians:  # Mere decay needs no fine mesh.
            growth = np.linalg.eigvalsh(A + A.conj().T)[-1]
            self.turning = float(np.linalg.norm(A - A.conj().T, 2) + max(0, growth)) / 2

    def _first_mesh(self, window: float) -> int:
        """Enough panels for the rates of A and B, unless that is many: they may not be needed."""
        _, rate = self.kernel.strength(window)
        panels = (self.turning + rate) * window / self.radians
        if self.kernel.whole is not None:
            panels = max(panels, (len(self.kernel.whole) - 8) / self.p)
        return max(1, ceil(panels)) if panels <= min(256, self.most) else min(16, self.most)

    def _solve(self, moments: Array, width: float, p: int) -> Array:
        n, columns = self.x0.shape
        if columns <= 2 * n:
            return march(self.A, moments, self.x0, width, p)
        return march(self.A, moments, np.eye(n), width, p) @ self.x0

    def _moments(self, window: float, panels: int) -> Array:
        moments = self.kernel.moments(window, panels, 2 * self.p)
        if panels > 4:  # A smooth kernel needs only half of them.
            sizes = np.abs(moments).max(axis=(2, 3))
            envelope = np.maximum.accumulate(sizes.max(axis=1))
            if np.all(sizes[:, self.p :].max(axis=1) <= min(self.target, 1e-10) * envelope):
                return moments[:, : self.p]
        return moments

    def _compare(self, result: _Pass, moments: Array, width: float) -> tuple[Array, float]:
        """Errors inside each panel and at the window's end, from a second solve of lower degree."""
        lower = self.p - max(3, self.p // 4)
        change = result.coefficients.copy()
        change[:, :lower] -= self._solve(moments, width, lower)
        at_ends = (np.abs(change.sum(axis=1)).max(axis=1) / result.scale).max(axis=1)
        at_ends = np.fmin(at_ends, 1.0)
        # The product has a derivative in it, so it counts the radians of the kernel in a panel.
        pieces = self.kernel.pieces(width * len(moments))
        collisions = _collisions(result.local) * (1 + NODES * pieces / len(moments))
        inside = result.local + collisions + at_ends
        inside[1:] += collisions[:-1] + at_ends[:-1]
        late = at_ends[len(at_ends) // 2 :].max()
        return inside, float(min(inside[-1], 3 * late + collisions[-2:].sum()))

    def _rounding(self, result: _Pass, times: Array, found: Array) -> Array:
        """The effect of round-off, from a second mesh that shares no sample of the kernel."""
        panels, window = len(result.local), float(times[-1])
        width = window / (panels + 1)
        other = evaluate(
            self._solve(self._moments(window, panels + 1), width, self.p), width, times
        )
        scale = result.scale[locate(times, window / panels, panels)]
        scale = np.maximum(scale, np.abs(found).max(axis=1))
        return np.fmin((np.abs(other - found).max(axis=1) / scale).max(axis=1), 1.0)

    def _attempt(self, times: Array, panels: int) -> _Attempt:
        """Solve on one mesh that ends at the last of `times`, and estimate the errors."""
        window = float(times[-1])
        width, (mass, rate) = window / panels, self.kernel.strength(window)
        moments = self._moments(window, panels)
        result = _assess(self._solve(moments, width, self.p), self.x0, width)
        if not np.isfinite(result.coefficients[-1]).all():
            sound = result.scale.max(axis=1) < 1e250
            if not sound.all() and result.local[sound].max() < 1e-3:
                finite(result.coefficients)  # The overflow is real, not a fault of the mesh.
        values = evaluate(result.coefficients, width, times)
        roughest = float(result.local.max())
        doubt = min(1.0, self.kernel.doubt * result.exposure) if self.kernel.doubt else 0.0
        # A bound, often far too high. When it matters, the effect is measured.
        rounding = _EPS * (16 + self.p * panels + (self.norm + mass) * result.exposure)
        if roughest <= self.target:
            errors = np.full(len(times), rounding)
            if not rounding <= self.tol / 2:
                errors = self._rounding(result, times, values) + _EPS * self.p * panels / 2
            return _Attempt(values, errors + roughest, doubt, rounding, None)

        if not rounding <= self.tol / 2:
            moments = self.kernel.moments(window, panels, moments.shape[1], NODES - 1)
        inside, at_end = self._compare(result, moments, width)
        errors = inside[locate(times, width, panels)]
        errors[-1] = at_end
        growth, typical = 2.0, float(np.median(result.local))
        if self.target < typical and roughest < 1e3 * typical:  # Too coarse all along.
            growth = min(3.0, 1.15 * (roughest / self.target) ** (1.2 / self.p))
        if width * (self.turning + rate) > self.p:
            growth = max(growth, self._audit(result, width, times, values, errors))
        return _Attempt(values, errors + 16 * _EPS, doubt, rounding, growth)

    def resolve(self, times: Array) -> Answer:
        """Solve at positive, increasing times."""
        panels, largest, width = self._first_mesh(float(times[-1])), 0, 0.0
        values = np.zeros((len(times), *self.x0.shape))
        errors = np.full(len(times), np.inf)
        pending, enough = np.arange(len(times)), max(self.tol, 4 * _FLOOR)
        while True:
            self.passes += 1
            window, largest = times[pending[-1]], max(largest, panels)
            if pending[-1] == len(times) - 1:
                width = window / panels
            attempt = self._attempt(times[pending], panels)
            # Once round-off holds one time back, more accuracy at the others serves nothing.
            idle = attempt.errors > errors[pending] / 2
            if idle[-1] and attempt.errors[-1] < min(1e-5, 30 * attempt.rounding):
                enough = max(enough, 2 * attempt.errors[-1])
            values = values.astype(np.result_type(values, attempt.values), copy=False)
            values[pending], errors[pending] = attempt.values, attempt.errors + attempt.doubt
            pending = pending[attempt.errors > max(enough, min(attempt.doubt, 1e-3))]
            if not pending.size or attempt.growth is None or self.passes >= _MOST_PASSES:
                break
            share = times[pending[-1]] / window
            if panels == self.most and share > 0.6:
                break
            panels = min(self.most, max(ceil(attempt.growth * panels * share), min(8, 2 * panels)))
        return Answer(values, errors, largest, width)

    def _audit(
        self, result: _Pass, width: float, times: Array, found: Array, estimates: Array
    ) -> float:
        """Check a mesh that is too coarse for the equation's rates, and amend its findings.

        Such a mesh silently damps any ringing that a rough panel sets off, so smooth panels after
        a rough one prove nothing. A rough start is therefore solved by itself, and the panel after
        it must agree with that. Returns the factor by which the mesh is too coarse, if known.
        """
        panels = len(result.local)
        rough = result.local > self.target
        early = np.flatnonzero(rough[: panels // 4 + 1])
        start = int(early[-1]) + 1 if early.size else 0
        if start > panels // 4 or panels < 4:
            start = 0
        suspicion = np.maximum.accumulate(np.where(np.arange(panels) < start, 0, result.local))
        np.maximum(estimates, suspicion[locate(times, width, panels)], out=estimates)
        if start == 0:
            return 1.0
        probes = (start + np.array([0.21, 0.58, 0.93])) * width
        count = times.searchsorted(probes[-1])
        merged = np.union1d(times[:count], probes)
        answer = self.resolve(merged)
        own, probed = merged.searchsorted(times[:count]), merged.searchsorted(probes)
        gap = np.abs(answer.values[probed] - evaluate(result.coefficients, width, probes))
        mismatch = max((gap / result.scale[start]).max(), answer.errors[probed].max())
        np.maximum(estimates, min(mismatch, 1.0), out=estimates)
        found[:count], estimates[:count] = answer.values[own], answer.errors[own]
        return width / answer.width if mismatch > self.tol else 1.0


def _at_once(A: Array, kernel: Survey, x0: Array, times: Array, tol: float) -> Answer | None:
    """Try one polynomial for the whole window, which settles most short, smooth problems."""
    if kernel.whole is None:
        return None
    window, n = float(times[-1]), len(A)
    mass, rate = kernel.strength(window)
    norm = abs(A.item()) if n == 1 else float(np.abs(A).sum(axis=1).max())
    needed = max(len(kernel.whole), 0.7 * (norm + rate) * window - 1.4 * log10(tol))
    if not needed <= min(56, 160 // n):
        return None
    coefficients = march(A, kernel.whole[None], x0, window, 2 * ceil(needed / 2))
    sizes = np.abs(coefficients[0])
    drift = _EPS * (16 + (norm + mass) * window) + kernel.doubt * window
    error = 4 * sizes[-2:].max() + drift * max(1, sizes.max()) ** 2
    if not error <= tol:
        return None
    return Answer(evaluate(coefficients, window, times), np.full(len(times), error), 1, window)


def integrate(A: Array, kernel: Survey, x0: Array, times: Array, tol: float) -> Answer:
    """Solve from x0 (n, K) at positive, increasing times, to the relative accuracy `tol`."""
    n, columns = x0.shape
    if n == 1:
        start, sizes = np.ones((1, 1)), x0
    else:
        sizes = np.abs(x0).max(axis=0)
        # A state in general position shows any growth that x0 happens to avoid.
        probe = np.cos(np.arange(n) ** 2 * 2.4)
        start = np.column_stack([x0 / np.where(sizes > 0, sizes, 1) + (sizes == 0), probe])
    answer = _at_once(A, kernel, start, times, tol)
    if answer is None:
        answer = Integrator(A, kernel, start, tol).resolve(times)
    return Answer(answer.values[..., :columns] * sizes, *answer[1:])
