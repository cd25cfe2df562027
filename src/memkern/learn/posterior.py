"""The one posterior: the Gaussian approximation to the objective around a trial's minimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import ExponentialFamily, ExponentialModel, SystemFamily
from memkern.learn.cost import FEWER_LEVELS, Cost
from memkern.learn.objective import Objective
from memkern.learn.observations import Observations, Point, TrajectoryObservations
from memkern.learn.thresholds import SMALL
from memkern.learn.trial import Trial
from memkern.learn.truncation import Extended, Extension

# The largest Jacobian that is factorised itself: in a tenth of a second, or for exact data in a few
# seconds and a gigabyte. Their normal equations have a condition number beyond 1e16.
_MOST_ENTRIES, _MOST_EXACT_ENTRIES = 1e6, 4e7

Factors = tuple[Array, Array, Array]
"""The triangular factor of JᵀJ, with the preparations first: the block (C, C) of the other
columns, the block (K, m, m) of each preparation, and those between them (K, m, C)."""

# Linearising, and choosing a model by the same data, make error bars a little too short. This is
# the factor that they lacked on simulated environments of eleven kinds.
_MARGIN = 1.08


def effective_noise(trial: Trial) -> float:
    """The standard deviation of a residual, for the purpose of error bars.

    It is never taken below the stated errors, and is raised if neighbouring residuals are
    correlated, since they then carry less information than their number suggests.
    """
    noise = max(trial.noise, trial.observations.error or 0.0, 1e-14)  # the last is round-off
    # Two standard errors of the correlation are put down to chance. The cap keeps this finite.
    correlation = np.clip(trial.correlation - 2 / np.sqrt(trial.count), 0, 0.95)
    return float(_MARGIN * noise * np.sqrt((1 + correlation) / (1 - correlation)))


def _by_qr(
    seen: Observations, family: Family, point: Point, columns: Array, priors: Array, holds: Array
) -> Factors:
    """From the Jacobian, with the negative residuals as one more column.

    `columns` picks from those. `priors` are further rows, and `holds` (K, m) the stiffness of the
    prior on the preparations. Each of those is eliminated by a small QR of its own.
    """
    shared, local = seen.slopes(family, point)
    shared = np.concatenate([shared, [-seen.residuals(family, point)]])[columns]
    count, free, rows = local.shape
    held = holds[:count, :, None] * np.eye(free)
    basis, own = np.linalg.qr(np.concatenate([local.mT, held], axis=1))
    shared = np.pad(shared.transpose(1, 2, 0), ((0, 0), (0, free), (0, 0)))
    coupling = basis.mT @ shared
    shared -= basis @ coupling
    matrix = np.vstack([shared.reshape(count * (rows + free), -1), priors])
    return np.asarray(np.linalg.qr(matrix, mode="r")), own, coupling


def _by_cholesky(
    seen: Observations, family: Family, point: Point, columns: Array, priors: Array, holds: Array
) -> Factors:
    """The same from the normal equations, in a fraction of the time and memory."""
    residuals = seen.residuals(family, point).ravel()
    equations = seen.normal_equations(family, point, residuals)
    count, size, free = equations.cross.shape
    head, groups = np.split(-equations.gradient, [size])
    # The last diagonal entry is never used, and is doubled to keep the matrix definite.
    gram = np.block([[equations.shared, head[:, None]], [head, 2 * residuals @ residuals + 1]])
    gram = gram[np.ix_(columns, columns)] + priors.T @ priors
    cross = np.concatenate([equations.cross.mT, groups.reshape(count, free, 1)], axis=2)
    own = np.linalg.cholesky(equations.local + holds[:count, :, None] ** 2 * np.eye(free))
    coupling = np.linalg.solve(own, cross[..., columns])
    flat = coupling.reshape(count * free, len(columns))
    round_off = 1e-15 * len(columns) * np.diag(gram.diagonal())
    return np.linalg.cholesky(gram - flat.T @ flat + round_off).T, own.mT, coupling


class _Along(SystemFamily):
    """The members of a family that lie along `directions` (D, P) from the `centre`.

    Its derivatives mix the directions before they are spread over many times, and not after.
    """

    def __init__(self, family: SystemFamily, centre: Array, directions: Array) -> None:
        self.family, self.centre, self.directions = family, centre, directions
        self.dimension, self.size = family.dimension, len(directions)

    def system(self, parameters: Array) -> Array:
        return self.family.system(self.centre + parameters @ self.directions)

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        own = self.family.pairing(self.centre + parameters @ self.directions, left, right)
        mixed = np.tensordot(own.real, self.directions, (-1, 1))
        if np.isrealobj(own):
            return mixed
        return mixed + 1j * np.tensordot(own.imag, self.directions, (-1, 1))


def cost_of(trial: Trial) -> Cost:
    """That of a trial's posterior. An extension has at most d⁴ parameters."""
    extra = trial.family.dimension**4 if trial.truncated else 0
    return Cost(trial.observations.load, trial.family.size + extra)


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
        cost_of(trial).require("The uncertainty of this fit", FEWER_LEVELS)
        self.trial, self.noise = trial, effective_noise(trial)
        point, seen, used = trial.point, trial.observations, trial.objective
        # A broad prior keeps what the data leave open finite, and visibly wide.
        widths = 1 / np.hypot(1 / used.widths, 1 / (2 + 2 * np.abs(point.parameters)))
        stiffness = Objective(trial.family, seen, self.noise, widths).stiffness
        size, free = trial.family.size + len(point.apparatus), seen.preparation_widths.shape[1]
        priors = np.vstack(
            [np.diag(stiffness[:size]), used.penalty_jacobian(point) / used.observations.emphasis]
        )
        self.extension = self._extension()
        family, columns = trial.family, np.arange(size)
        if self.extension is not None:
            extra, own = self.extension.size, family.size
            family = Extended(family, self.extension)
            point = replace(point, parameters=np.pad(point.parameters, (0, extra)))
            # The extension follows the apparatus, and the last column is the misfit it may remove.
            columns = np.r_[:own, own + extra : size + extra, own : own + extra, size + extra]
            ridge = self.noise * np.eye(extra, len(columns), size)
            priors = np.vstack([np.pad(priors, ((0, 0), (0, extra + 1))), ridge])
        holds = stiffness[size:].reshape(len(point.initial), free)
        entries = trial.weighted_residuals.size * len(columns)
        by_qr = entries < (_MOST_EXACT_ENTRIES if self.noise < SMALL else _MOST_ENTRIES)
        factor = _by_qr if by_qr else _by_cholesky
        upper, local, coupling = factor(seen, family, point, columns, priors, holds)

        changes = np.zeros((size + free, upper.shape[1]))
        changes[:size, :size] = self.noise * lapack.dtrtri(upper[:size, :size])[0].T
        if self.extension is not None:
            self.amounts = solve_triangular(upper[size:-1, size:-1], upper[size:-1, -1])
            absorbed = solve_triangular(upper[:size, :size], upper[:size, size:-1] @ self.amounts)
            changes = np.vstack([changes, np.concatenate([-absorbed, self.amounts, [0]])])
        inverse = np.linalg.inv(local)
        moved = -np.tensordot(changes, inverse @ coupling, (1, 2))
        moved[size : size + free] = self.noise * inverse.transpose(2, 0, 1)
        self.shared = changes[:, :size]
        self.initial = np.zeros((len(changes), *point.initial.shape))
        if free:
            self.initial[..., -free:] = moved

    @cached_property
    def _along(self) -> _Along | None:
        family, parameters = self.trial.family, self.trial.point.parameters
        if not isinstance(family, ExponentialFamily):
            return None
        return _Along(family, parameters, self.shared[:, : family.size])

    @cached_property
    def _beyond(self) -> Extension:
        assert self.extension is not None
        return self.extension.along(self.amounts)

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
        if self._along is not None:
            changes = derivatives(self._along, np.zeros(self._along.size))
        else:
            own = derivatives(family, self.trial.point.parameters)
            changes = np.tensordot(self.shared[:, : family.size], own, axes=1)
        if self.extension is not None:
            extra = derivatives(self._beyond, np.zeros(1))
            changes[-1] += extra[0]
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
