"""The interface between an ansatz and everything that fits or analyses it."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from memkern._checks import Array
from memkern.model import Model


class Family(ABC):
    """The models of one ansatz at one size, as a smooth function of P real parameters.

    Matrices are in the real basis, n = d², and times in the unit of the data. Parameters are
    dimensionless and of order one. Some may be redundant. Derivatives carry the parameter on their
    leading axis.

    Attributes
    ----------
    dimension : int
        The number of levels d.
    size : int
        The number of parameters P.
    """

    dimension: int
    size: int
    controllable: ClassVar[bool] = False
    """Whether its models say what a pulse does."""

    @abstractmethod
    def model(self, parameters: Array) -> Model:
        """The model at these parameters."""

    def maps(self, parameters: Array, times: Array) -> Array:
        """The dynamical maps, (N, n, n)."""
        return self.model(parameters).real_maps(times)

    @abstractmethod
    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        """Exact derivatives of the maps, (P, N, n, n)."""

    @abstractmethod
    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        """Exact derivatives of the kernel B, (P, N, n, n)."""

    @abstractmethod
    def generator_jacobian(self, parameters: Array) -> Array:
        """Exact derivatives of the generator A, (P, n, n)."""

    def states_jacobian(self, parameters: Array, times: Array, initial: Array) -> Array:
        """Derivatives (P, K, N, n) of the trajectories from the coordinates `initial`, (K, n)."""
        by_maps = self.maps_jacobian(parameters, times)
        return np.tensordot(by_maps, initial, axes=(3, 1)).transpose(0, 3, 1, 2)
