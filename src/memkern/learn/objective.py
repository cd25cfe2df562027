"""The weighted misfit between a family of models and the data."""

from typing import Protocol

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.data.trajectories import Trajectories
from memkern.learn.optimise import LeastSquares
from memkern.quantum import to_coordinates

PREPARATION_ERROR = 0.05
"""The prior standard deviation of a coordinate about the state that was meant to be prepared."""


class Penalty(Protocol):
    """Extra residuals that depend on the family's parameters alone."""

    def residuals(self, parameters: Array) -> Array: ...

    def jacobian(self, parameters: Array) -> Array: ...


def trapezoid_weights(times: Array) -> Array:
    """Weights w for which ``w @ f`` is the trapezoidal integral of f."""
    halves = np.diff(times) / 2
    return np.append(halves, 0) + np.insert(halves, 0, 0)


def statistical_weights(data: Trajectories) -> Array:
    """(K, N, d²) factors on the residuals: 1/error, or 1 without errors, and 0 if unmeasured."""
    return np.where(data.measured, 1.0 if data.errors is None else 1 / data.errors, 0.0)


def typical_error(data: Trajectories) -> float:
    """The rms of the errors, or 1 without any. Values switched off by a huge one do not count."""
    variances = statistical_weights(data)[data.measured] ** -2.0
    return float(np.sqrt(np.mean(variances[variances < 1e4 * np.median(variances)])))


def relative_weights(data: Trajectories) -> Array:
    """The statistical weights, scaled so that weighted residuals keep the size of plain ones."""
    return statistical_weights(data) * typical_error(data)


def first_states(data: Trajectories) -> Array:
    """A first guess (K, d²) at the initial coordinates.

    It is the sample at t = 0, failing that the intended state, then the first sample, then zero.
    """
    first = data.measured.argmax(axis=1)
    guess = np.nan_to_num(np.take_along_axis(data.coordinates, first[:, None], axis=1)[:, 0])
    if data.initial is None:
        return guess
    at_zero = data.measured[:, 0] & (data.times[0] == 0)
    return np.where(at_zero, guess, to_coordinates(data.initial))


class Objective(LeastSquares):
    """The residuals ``weights · (E(t) r_k − data)``, followed by those of priors and penalty.

    The unknowns are the family's parameters and, unless `pinned`, the initial coordinates r_k
    after them.

    Parameters
    ----------
    weights : array that broadcasts to (K, N, d²)
        Factors on the residuals. Unmeasured values get zero.
    initial : (K, d²) array
        The initial coordinates: fixed if `pinned`, and otherwise the centre of their prior.
    prior : array that broadcasts to (K, d² − 1)
        Factors on the residuals that hold free initial coordinates near `initial`.
    """

    def __init__(
        self,
        family: Family,
        data: Trajectories,
        weights: Array | float,
        initial: Array,
        *,
        pinned: bool = False,
        prior: Array | float = 0.0,
        penalty: Penalty | None = None,
    ) -> None:
        self.family, self.times, self.penalty = family, data.times, penalty
        self.initial, self.pinned = initial, pinned
        self.weights = np.where(data.measured, weights, 0.0)[..., 1:]
        self.values = np.nan_to_num(data.coordinates)[..., 1:]
        self.prior = np.broadcast_to(prior, initial[:, 1:].shape)
        self.ceiling: Array | float = np.inf  # upper bounds on the family's parameters
        self._rest = np.zeros(0)
        if pinned and len(data) > initial.shape[1] and np.all(self.weights == self.weights[0]):
            # With common weights, only the part of the data in the span of the initial states
            # depends on the model, so d² combinations stand for all K trajectories.
            basis, self.initial = np.linalg.qr(initial)
            inside = np.tensordot(basis.T, self.values, axes=1)
            outside = self.weights * (self.values - np.tensordot(basis, inside, axes=1))
            self._rest = np.array([np.linalg.norm(outside)])
            self.values, self.weights = inside, self.weights[: len(inside)]

    def bounds(self) -> tuple[float, Array]:
        ceiling = np.broadcast_to(self.ceiling, self.family.size)
        return -np.inf, self.pack(ceiling, np.full(self.initial.shape, np.inf))

    def pack(self, parameters: Array, initial: Array | None = None) -> Array:
        """The vector of unknowns."""
        if self.pinned:
            return parameters
        return np.append(parameters, (self.initial if initial is None else initial)[:, 1:])

    def unpack(self, x: Array) -> tuple[Array, Array]:
        """The family's parameters, and the initial coordinates to which the maps are applied."""
        initial = self.initial.copy()
        if not self.pinned:
            initial[:, 1:] = x[self.family.size :].reshape(len(initial), -1)
        return x[: self.family.size], initial

    def residuals(self, x: Array) -> Array:
        parameters, initial = self.unpack(x)
        states = (self.family.maps(parameters, self.times)[:, 1:] @ initial.T).transpose(2, 0, 1)
        parts = [(self.weights * (states - self.values)).ravel(), self._rest]
        if not self.pinned:
            parts.append((self.prior * (initial - self.initial)[:, 1:]).ravel())
        if self.penalty is not None:
            parts.append(self.penalty.residuals(parameters))
        return np.concatenate(parts)

    def jacobian(self, x: Array) -> Array:
        parameters, initial = self.unpack(x)
        size, rows = self.family.size, self.values.size
        extra = np.zeros((0, size)) if self.penalty is None else self.penalty.jacobian(parameters)
        free = len(x) - size
        transposed = np.zeros((len(x), rows + len(self._rest) + free + len(extra)))
        moved = self.family.states_jacobian(parameters, self.times, initial)[..., 1:]
        transposed[:size, :rows] = (moved * self.weights).reshape(size, rows)
        transposed[:size, transposed.shape[1] - len(extra) :] = extra.T
        if not self.pinned:
            maps = self.family.maps(parameters, self.times)[:, 1:, 1:].transpose(2, 0, 1)
            width, height = len(maps), rows // len(initial)
            for k, weights in enumerate(self.weights):
                block = np.s_[
                    size + k * width : size + (k + 1) * width, k * height : (k + 1) * height
                ]
                transposed[block] = (maps * weights).reshape(width, height)
            transposed[size + np.arange(free), rows + np.arange(free)] = self.prior.ravel()
        return transposed.T


def free_objective(family: Family, data: Trajectories, noise: float = 1e-6) -> Objective:
    """The statistical misfit with the initial states among the unknowns.

    They carry a weak prior, which settles what was not measured. An intended state is trusted to
    :data:`PREPARATION_ERROR` wherever no measurement at t = 0 can speak for itself. `noise` is the
    size of the residuals, against which the prior is weighed.
    """
    unseen = ~data.measured[:, 0, 1:] | (data.times[0] > 0)
    width = np.where(unseen & (data.initial is not None), PREPARATION_ERROR, 1.0)
    return Objective(family, data, relative_weights(data), first_states(data), prior=noise / width)
