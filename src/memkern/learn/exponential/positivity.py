"""Nudging an exponential fit towards physics, as far as the data allow.

Noise leaves some combinations of parameters loose, a relaxation time longer than the window for
one. Least squares fixes them by chance, although a quantum map has to be completely positive (for
a qubit, T₂ ≤ 2T₁). Here each negative Choi eigenvalue counts as one more residual, and the modes
of the kernel are held to decay. The result is kept only if the data do not object.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from memkern._checks import Array
from memkern.ansatz.exponential import ExponentialFamily, ExponentialModel
from memkern.errors import FitError
from memkern.learn.optimise import cost
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.model import Model
from memkern.quantum import from_real, to_choi

GROWTH = 1e-6
"""A mode that grows by less than this in one window is round-off."""

_BUDGET = 2e10  # of arithmetic; the largest fits, with thousands of parameters, go without
_HORIZON = 2.0  # windows over which positivity is asked for
_MOST_TIMES = 160  # at which it is checked; the eigenvalues are as smooth as the maps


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


def kernel_grows(model: Model, window: float) -> bool:
    """Whether the kernel is a sum of exponentials, one of which grows."""
    slowest = model.rates.min(initial=0.0) if isinstance(model, ExponentialModel) else 0.0
    return bool(slowest * window < -GROWTH)


def refit_with_cp_penalty(trial: Trial) -> Array:
    """Unknowns that are more physical than the trial's and fit as well, or else the trial's own."""
    family, seen, noise = trial.family, trial.observations, trial.noise
    assert isinstance(family, ExponentialFamily)
    # Most descents end within 40 iterations, and fewer than four achieve nothing.
    iterations = int(min(_BUDGET / (seen.load * family.size**2), 40))
    if noise < SMALL or iterations < 4:
        return trial.x
    window, parameters = seen.times[-1], trial.x[: family.size]
    grows = kernel_grows(family.model(parameters), window)
    times = np.linspace(0, _HORIZON * window, min(2 * len(seen.times), _MOST_TIMES))[1:]
    negativity = _Negativity(family, times)
    penalties: list[_Negativity | None] = []
    if np.sum(negativity.residuals(parameters) ** 2) > noise**2:
        penalties.append(negativity)
    if grows:  # failing that, hold the kernel to decay and ask no more
        penalties.append(None)
    # Constraints that the truth obeys raise χ² by half the number of parameters at most. A rise
    # of ten beyond that rejects them.
    limit = cost(trial.misfit, trial.x) + (10 + trial.freedom / 2) * noise**2
    for penalty in penalties:
        objective = replace(trial.objective, penalty=penalty, limits=(-np.inf, family.ceiling))
        try:  # until a step gains a fiftieth of a unit of χ²
            refit = Trial(objective, trial.x).descend(iterations, 0.02 / seen.count)
        except FitError:  # damping the kernel made the trajectories overflow
            continue
        model = family.model(refit.point.parameters)
        stable = model.dynamical_rates.min() >= 0 and (grows or not kernel_grows(model, window))
        if stable and refit.squares < limit:
            return refit.x
    return trial.x
