"""One step beyond a fitted kernel, to gauge what its truncation leaves out."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from scipy.linalg import block_diag, orth

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.exponential import ExponentialModel, SystemFamily
from memkern.model import Model


class Extension(SystemFamily):
    """The kernels ``B(t) + B₂(t) S`` around a fitted B, for matrices S of its symmetry.

    A criterion drops an exponential that the data barely show, and the kernel is then biased by
    more than its standard error. Any smooth addition, once the fitted parameters have absorbed what
    they can, has much the shape of what was dropped. B₂ is B with its decay rates halved, so it
    suits any rotating frame and reaches the lags at which B has died out. The parameters are the
    coefficients of S; the fit itself is at zero. The matrices `allowed` span the symmetry.
    """

    def __init__(self, model: ExponentialModel, allowed: Array) -> None:
        n, m = model.dimension**2, model.order
        matrices = orth(allowed.reshape(-1, n * n).T, rcond=1e-9).T.reshape(-1, n, n)
        values, vectors = np.linalg.eig(model.system[n:, n:])
        slower = (vectors * (values - values.real / 2) @ np.linalg.inv(vectors)).real
        self.dimension, self.size = model.dimension, len(matrices)
        self._inputs = model.system[n:, :n] @ matrices
        self._system = block_diag(model.system, slower)
        self._system[:n, -m:] = model.system[:n, n:]

    def along(self, amounts: Array) -> Self:
        """The extension by multiples of one S, which has these coefficients."""
        line = copy(self)
        line.size, line._inputs = 1, np.tensordot(amounts, self._inputs, axes=1)[None]
        return line

    def system(self, parameters: Array) -> Array:
        system, (m, n) = self._system.copy(), self._inputs.shape[1:]
        system[-m:, :n] = np.tensordot(parameters, self._inputs, axes=1)
        return system

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        m, n = self._inputs.shape[1:]
        moved = np.tensordot(left[..., -m:], self._inputs, axes=(-1, 1))
        return np.sum(moved * right[..., None, :n], axis=-1)


class Extended(Family):
    """A family whose parameters are followed by those of its extension, which must be zero."""

    def __init__(self, family: Family, extension: Extension) -> None:
        self.family, self.extension = family, extension
        self.dimension, self.size = family.dimension, family.size + extension.size

    def _stacked(self, parameters: Array, slopes: Callable[[Family, Array], Array]) -> Array:
        own, extra = np.split(parameters, [self.family.size])
        return np.concatenate([slopes(self.family, own), slopes(self.extension, extra)])

    def model(self, parameters: Array) -> Model:
        return self.family.model(parameters[: self.family.size])

    def maps(self, parameters: Array, times: Array) -> Array:
        return self.family.maps(parameters[: self.family.size], times)

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        return self._stacked(parameters, lambda one, at: one.maps_jacobian(at, times))

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        return self._stacked(parameters, lambda one, at: one.kernel_jacobian(at, lags))

    def generator_jacobian(self, parameters: Array) -> Array:
        return self._stacked(parameters, lambda one, at: one.generator_jacobian(at))

    def states_jacobian(self, parameters: Array, times: Array, initial: Array) -> Array:
        return self._stacked(parameters, lambda one, at: one.states_jacobian(at, times, initial))
