"""The one posterior: the Gaussian approximation to the objective around a trial's minimum."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import ExponentialModel
from memkern.learn.objective import Objective
from memkern.learn.observations import Point, TrajectoryObservations
from memkern.learn.trial import Trial
from memkern.learn.truncation import Extension


def effective_noise(trial: Trial) -> float:
    """The standard deviation of a residual, for the purpose of error bars.

    It is never taken below the stated errors, and is raised if neighbouring residuals are
    correlated, since they then carry less information than their number suggests.
    """
    noise = max(trial.noise, trial.observations.error or 0.0, 1e-14)  # the last is round-off
    # Two standard errors of the correlation are put down to chance. The cap keeps this finite.
    correlation = np.clip(trial.correlation - 2 / np.sqrt(trial.count), 0, 0.95)
    return float(noise * np.sqrt((1 + correlation) / (1 - correlation)))


class Posterior:
    """Independent one-sigma changes of a trial's unknowns, D in all.

    The variance of any quantity is the sum of the squares of its D changes. The preparations share
    their rows, so that holds for one trajectory at a time, and not for sums over them.

    Attributes
    ----------
    shared : (D, P + R) array
        Changes of the family's parameters and of the apparatus.
    initial : (D, K, d²) array
        Changes of the prepared states.
    extension : Extension or None
        If there is one, the last change is not noise. It is how the fit moves when a term that
        was too weak to be selected is let in, with the amplitudes `amounts`.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial, self.noise = trial, effective_noise(trial)
        point, seen, used = trial.point, trial.observations, trial.objective
        # A broad prior keeps what the data leave open finite, and visibly wide.
        widths = 1 / np.hypot(1 / used.widths, 1 / (2 + 2 * np.abs(point.parameters)))
        stiffness = Objective(trial.family, seen, self.noise, widths).stiffness
        columns, local = seen.slopes(trial.family, point)
        size = len(columns)
        priors = np.vstack(
            [np.diag(stiffness[:size]), used.penalty_jacobian(point) / used.observations.emphasis]
        )
        self.extension = self._extension()
        if self.extension is not None:
            zero = Point(np.zeros(self.extension.size), point.apparatus, point.initial)
            extra = seen.slopes(self.extension, zero)[0][: self.extension.size]
            columns = np.concatenate([columns, extra, [-seen.residuals(trial.family, point)]])
            ridge = self.noise * np.eye(len(extra), len(columns), size)
            priors = np.vstack([np.pad(priors, ((0, 0), (0, len(extra) + 1))), ridge])

        # QR, and not the normal equations: for exact data their condition number passes 1e16.
        # Each preparation is eliminated by a small QR of its own.
        count, free, rows = local.shape
        holds = stiffness[size:].reshape(count, free, 1) * np.eye(free)
        basis, own = np.linalg.qr(np.concatenate([local.mT, holds], axis=1))
        columns = np.pad(columns.transpose(1, 2, 0), ((0, 0), (0, free), (0, 0)))
        coupling = basis.mT @ columns
        columns -= basis @ coupling
        matrix = np.vstack([columns.reshape(count * (rows + free), -1), priors])
        upper = np.asarray(np.linalg.qr(matrix, mode="r"))

        changes = np.zeros((size + free, upper.shape[1]))
        changes[:size, :size] = self.noise * solve_triangular(upper[:size, :size], np.eye(size)).T
        if self.extension is not None:
            self.amounts = solve_triangular(upper[size:-1, size:-1], upper[size:-1, -1])
            absorbed = solve_triangular(upper[:size, :size], upper[:size, size:-1] @ self.amounts)
            changes = np.vstack([changes, np.concatenate([-absorbed, self.amounts, [0]])])
        inverse = np.linalg.inv(own)
        moved = -(inverse @ coupling @ changes.T).transpose(2, 0, 1)
        moved[size : size + free] = self.noise * inverse.transpose(2, 0, 1)
        self.shared = changes[:, :size]
        self.initial = np.zeros((len(changes), *point.initial.shape))
        if free:
            self.initial[..., -free:] = moved

    def _extension(self) -> Extension | None:
        trial, model = self.trial, self.trial.model
        if not (trial.truncated and isinstance(trial.observations, TrajectoryObservations)):
            return None
        if not (isinstance(model, ExponentialModel) and model.order):
            return None
        return Extension(model, trial.family.generator_jacobian(trial.point.parameters))

    def from_noise(self, derivatives: Array) -> Array:
        """Changes, through noise alone, of a quantity with these derivatives (P, ...)."""
        return np.tensordot(self.shared[: self.shared.shape[1], : len(derivatives)], derivatives, 1)

    def of_model(self, derivatives: Callable[[Family, Array], Array]) -> Array:
        """Changes (D, ...) of a quantity, given its `derivatives` for a family and parameters."""
        family = self.trial.family
        own = derivatives(family, self.trial.point.parameters)
        changes = np.tensordot(self.shared[:, : family.size], own, axes=1)
        if self.extension is not None:
            extra = derivatives(self.extension, 0 * self.amounts)
            changes[-1] += np.tensordot(self.amounts, extra, axes=1)
        return changes

    def kernel(self, lags: Array) -> Array:
        """Changes of the kernel, (D, N, d², d²)."""
        return self.of_model(lambda family, at: family.kernel_jacobian(at, lags))

    def states(self, initial: Array, times: Array) -> Array:
        """Changes (D, K, N, d²) of the states that follow from exactly known starts (K, d²)."""
        return self.of_model(lambda family, at: family.states_jacobian(at, times, initial))

    def trajectories(self, times: Array) -> Array:
        """Changes (D, K, N, d²) of the fitted trajectories, as the detector reports them."""
        trial, seen, point = self.trial, self.trial.observations, self.trial.point
        assert isinstance(seen, TrajectoryObservations)
        maps = trial.model.real_maps(times)
        changes = self.states(point.initial, times) + np.tensordot(self.initial, maps, (2, 2))
        if len(point.apparatus):
            skews = np.tensordot(self.shared[:, trial.family.size :], seen.readout.errors, axes=1)
            changes = changes @ seen.readout.matrix(point.apparatus).T
            changes += np.einsum("dij,njl,kl->dkni", skews, maps, point.initial, optimize=True)
        return seen.data.to_frame(changes)
