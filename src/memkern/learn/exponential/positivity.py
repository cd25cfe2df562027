"""Leaning an exponential fit towards physics, as far as the data allow.

Noise leaves some combinations of parameters loose, a relaxation time longer than the window for
one. Least squares fixes them by chance, although a quantum map has to be completely positive (for
a qubit, T₂ ≤ 2T₁). Here each negative Choi eigenvalue counts as one more residual, and the modes
of the kernel are held to decay. The result is kept only if the data do not object.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialFamily, ExponentialModel
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.objective import free_objective
from memkern.learn.optimise import minimise
from memkern.learn.selection import QUIET
from memkern.quantum import from_real, to_choi

GROWTH = 1e-6
"""A mode that grows by less than this in one window is round-off."""

_BUDGET = 2e10  # of arithmetic; the largest fits, with thousands of parameters, go without
_HORIZON = 2.0  # windows over which positivity is asked for


@cache
def _choi_basis(n: int) -> Array:
    return to_choi(from_real(np.eye(n * n).reshape(n * n, n, n)))


@dataclass(frozen=True)
class _Negativity:
    """The negative Choi eigenvalues at `times`, as residuals."""

    family: ExponentialFamily
    times: Array

    def _spectrum(self, parameters: Array) -> tuple[Array, Array]:
        maps = self.family.maps(parameters, self.times)
        choi = np.tensordot(maps.reshape(len(maps), -1), _choi_basis(maps.shape[1]), axes=1)
        return np.linalg.eigh(choi)

    def residuals(self, parameters: Array) -> Array:
        return np.minimum(self._spectrum(parameters)[0], 0).ravel()

    def jacobian(self, parameters: Array) -> Array:
        values, vectors = self._spectrum(parameters)
        count, n = values.shape
        outer = np.einsum("tie,tje->teij", vectors.conj(), vectors).reshape(count, n, -1)
        slopes = (outer @ _choi_basis(n).reshape(n * n, -1).T).real * (values < 0)[..., None]
        change = self.family.maps_jacobian(parameters, self.times).reshape(-1, count, n * n)
        return (slopes @ change.transpose(1, 2, 0)).reshape(count * n, -1)


def kernel_grows(model: ExponentialModel, window: float) -> bool:
    return bool(model.rates.min(initial=0.0) * window < -GROWTH)


def lean(
    data: Trajectories, family: ExponentialFamily, parameters: Array, initial: Array, freedom: int
) -> tuple[Array, Array]:
    """Parameters and initial coordinates that are more physical and fit as well, or those given.

    `freedom` is the number of parameters that the data determine. Constraints that the truth obeys
    raise χ² by about half of that at most, so a rise well beyond it rejects them.
    """
    window, count = data.times[-1], int(data.measured.sum())
    iterations = int(min(_BUDGET / (count * (family.size + initial.size) ** 2), 40))
    if iterations < 4:
        return parameters, initial
    misfit = free_objective(family, data, 0.0)
    before = float(np.sum(misfit.residuals(misfit.pack(parameters, initial)) ** 2))
    variance = before / max(count - freedom, 1)
    grows = kernel_grows(family.model(parameters), window)
    times = np.linspace(0, _HORIZON * window, min(2 * len(data.times), 160))[1:]
    penalty = _Negativity(family, times)
    noisy = variance > QUIET**2
    unphysical = noisy and np.sum(penalty.residuals(parameters) ** 2) > variance
    attempts = [penalty] * bool(unphysical) + [None] * (grows and noisy)
    for attempt in attempts:
        objective = free_objective(family, data, np.sqrt(variance))
        objective.penalty, objective.ceiling = attempt, family.ceiling
        start = objective.pack(np.minimum(parameters, family.ceiling), initial)
        try:
            x, _ = minimise(
                objective, start, method="normal", max_iterations=iterations, tolerance=0.02 / count
            )
        except FitError:  # damping the kernel made the trajectories overflow
            continue
        model = family.model(objective.unpack(x)[0])
        stable = model.dynamical_rates.min() >= 0 and (grows or not kernel_grows(model, window))
        if stable and np.sum(misfit.residuals(x) ** 2) - before < (10 + freedom / 2) * variance:
            return objective.unpack(x)
    return parameters, initial
