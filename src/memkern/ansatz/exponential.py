"""Kernels that are sums of damped exponentials."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from memkern._checks import Array, as_array, as_count
from memkern.ansatz.base import Family
from memkern.ansatz.driven import two_time_kernel
from memkern.ansatz.flow import Flow
from memkern.ansatz.schedule import Schedule, final_states
from memkern.ansatz.structure import Structure
from memkern.ansatz.trains import Dephasing, Trains
from memkern.data.sequence import Steps
from memkern.errors import InputError, SolverError
from memkern.model import Model
from memkern.quantum import from_real


@dataclass(frozen=True)
class Exponential:
    """Ask :func:`memkern.fit` for a sum of damped exponentials. What is left None is chosen.

    Parameters
    ----------
    order : int, optional
        The best fit with at most this many exponentials in the kernel, counting a damped
        oscillation as two. Zero means no memory.
    structure : str or Structure, optional
        A symmetry to impose.
    """

    order: int | None = None
    structure: str | Structure | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            as_count(self.order, "order", 0)


def _modes(matrix: Array) -> Array:
    """Eigenvalues, the slowest first, with real parts at round-off set to zero."""
    values = np.linalg.eigvals(matrix).astype(complex)
    values.real[np.abs(values.real) < 1e-11 * np.abs(values).max(initial=0.0)] = 0
    return values[np.lexsort((-values.imag, -values.real))]


class ExponentialModel(Model):
    """A state r coupled linearly to m hidden variables h that start at zero.

    ``d(r, h)/dt = [[A, C], [D, F]] (r, h)``, so the kernel is ``B(t) = C exp(F t) D`` and the maps
    are a corner of a matrix exponential. Both are exact at any time: nothing is stepped.

    Parameters
    ----------
    system : (d² + m, d² + m) real array
        The block matrix, with r in the basis :func:`memkern.quantum.hermitian_basis`.
    dimension : int
        The number of levels d.

    Examples
    --------
    >>> system = np.zeros((5, 5))
    >>> system[3, 4], system[4, 3], system[4, 4] = 1, -2, -3  # z' = −2 ∫ exp(−3(t − s)) z(s) ds
    >>> model = ExponentialModel(system, 2)
    >>> model.rates, model.dynamical_rates.round(9)
    (array([3.]), array([0., 0., 1., 2.]))
    """

    kind = "exponential"
    _flow_type: ClassVar[type[Flow]] = Flow

    def __init__(self, system: ArrayLike, dimension: int) -> None:
        self.dimension = as_count(dimension, "dimension", 2)
        self.system = as_array(system, "system", real=True)
        n, shape = self.dimension**2, self.system.shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < n:
            raise InputError(f"system must be a square matrix of at least {n} rows, not {shape}.")
        self.system.flags.writeable = False
        self._n, self._flow = n, self._flow_type(self.system)
        self._memory = self._flow_type(self.system[n:, n:])

    @property
    def order(self) -> int:
        """The number m of exponentials in the kernel. Zero means no memory."""
        return len(self.system) - self._n

    @property
    def rates(self) -> Array:
        """The decay rates γ in ``B(t) = Σ amplitude · exp((−γ + iω) t)``, the slowest first."""
        return 0.0 - _modes(self._memory.matrix).real

    @property
    def frequencies(self) -> Array:
        """The angular frequencies ω that go with :attr:`rates`. They come in pairs ±ω."""
        return _modes(self._memory.matrix).imag

    @property
    def amplitudes(self) -> Array:
        """The matrices (m, d², d²) that go with :attr:`rates`, acting on ``vec(ρ)``."""
        n = self._n
        values, vectors = np.linalg.eig(self._memory.matrix)
        out, into = (self.system[:n, n:] @ vectors).T, np.linalg.solve(vectors, self.system[n:, :n])
        left = list(range(self.order))
        places = [
            left.pop(int(np.argmin(np.abs(values[left] - mode))))
            for mode in _modes(self._memory.matrix)
        ]
        return from_real((out[:, :, None] * into[:, None, :])[places])

    @property
    def dynamical_rates(self) -> Array:
        """The decay rates seen in the state itself, leaving out the conserved trace."""
        return 0.0 - _modes(self.system[1:, 1:]).real

    @property
    def dynamical_frequencies(self) -> Array:
        """The angular frequencies that go with :attr:`dynamical_rates`."""
        return _modes(self.system[1:, 1:]).imag

    @property
    def real_generator(self) -> Array:
        return self.system[: self._n, : self._n]

    def real_kernel(self, lags: Array) -> Array:
        n = self._n
        if not self.order:
            return np.zeros((len(lags), n, n))
        return _finite(self._memory, self.system[:n, n:], self.system[n:, :n], lags, "kernel")

    def real_maps(self, times: Array) -> Array:
        corner = np.eye(len(self.system), self._n)
        return _finite(self._flow, corner.T, corner, times, "solution")

    @property
    def dephasing(self) -> Dephasing | None:
        """The model as Gaussian noise on a qubit's σz, if it is that."""
        return None

    def real_after(self, initial: Array, sequences: Sequence[Steps]) -> Array:
        if not self.controllable or self.dimension != 2:
            return super().real_after(initial, sequences)
        if (noise := self.dephasing) and (trains := Trains.of(sequences)):
            return trains.states(noise, initial)
        distinct, starts = np.unique(initial, axis=0, return_inverse=True)
        with np.errstate(over="ignore", invalid="ignore"):
            states = final_states(self.system, Schedule(sequences, starts.ravel()), distinct)
        if not np.isfinite(states).all():
            raise SolverError("The solution grows and overflows. Shorten the sequence.")
        return states

    def real_driven_kernel(self, steps: Steps, times: Array) -> Array:
        if not self.controllable or self.dimension != 2:
            return super().real_driven_kernel(steps, times)
        return two_time_kernel(self.system, steps, times)

    def describe(self) -> str:
        if not self.order:
            return "no memory"
        return f"{self.order} exponential{'s' * (self.order > 1)}"

    def fields(self) -> dict[str, Any]:
        return {"system": self.system, "dimension": self.dimension}


def _finite(flow: Flow, left: Array, right: Array, times: Array, name: str) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        values = flow(left, right, times)
    if not np.isfinite(values).all():
        raise SolverError(f"The {name} grows and overflows by t = {times.max():g}. Stop earlier.")
    return values


class SystemFamily(Family):
    """A family whose parameters set the block matrix of an :class:`ExponentialModel`."""

    _flow_type: ClassVar[type[Flow]] = Flow
    _latest: tuple[Array, Flow] | None = None

    @abstractmethod
    def system(self, parameters: Array) -> Array:
        """The matrix ``[[A, C], [D, F]]``."""

    @abstractmethod
    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        """Derivatives (..., P) of ``left · system · right``, for vectors that broadcast."""

    def model(self, parameters: Array) -> ExponentialModel:
        return ExponentialModel(self.system(parameters), self.dimension)

    def _flow(self, parameters: Array) -> tuple[Flow, Array]:
        """The flow and the columns of the state. An optimiser asks several times at each point."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], parameters):
            self._latest = latest = parameters.copy(), self._flow_type(self.system(parameters))
        return latest[1], np.eye(len(latest[1].matrix), self.dimension**2)

    def maps(self, parameters: Array, times: Array) -> Array:
        flow, corner = self._flow(parameters)
        return flow(corner.T, corner, times)

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        identity = np.eye(self.dimension**2)
        return self.states_jacobian(parameters, times, identity).transpose(0, 2, 3, 1)

    def states_jacobian(self, parameters: Array, times: Array, initial: Array) -> Array:
        if len(initial) > initial.shape[1]:
            return super().states_jacobian(parameters, times, initial)
        corner = self._flow(parameters)[1]
        change = self._change(parameters, slice(None), corner.T, corner @ initial.T, times)
        return change.transpose(0, 3, 1, 2)

    def _change(
        self, parameters: Array, part: slice, left: Array, right: Array, times: Array
    ) -> Array:
        """Derivatives of ``left @ exp(L t) @ right``, where L is the system or its hidden part."""

        def pairing(*vectors: Array) -> Array:
            if part.start:
                shown = [np.zeros((*v.shape[:-1], part.start)) for v in vectors]
                vectors = tuple(
                    np.concatenate(both, -1) for both in zip(shown, vectors, strict=True)
                )
            return self.pairing(parameters, *vectors)

        return self._block(parameters, part).derivative(pairing, left, right, times)

    def _block(self, parameters: Array, part: slice) -> Flow:
        """The flow of the whole system, or of its hidden part."""
        whole = self._flow(parameters)[0]
        return whole if part.start is None else whole.corner(part.start)

    def _entries(self, parameters: Array, rows: slice, columns: slice) -> Array:
        """Derivatives (P, rows, columns) of a block of the system."""
        units = np.eye(len(self._flow(parameters)[1]))
        return self.pairing(parameters, units[rows, None], units[None, columns]).real.transpose(
            2, 0, 1
        )

    def dephasing(self, batch: Array) -> list[Dephasing]:
        """The models as Gaussian noise on σz, for a family that predicts trains in closed form.

        The rows of `batch` are parameters that differ only by the steps of a finite difference.
        """
        return []

    def tangents(self, parameters: Array) -> Array:
        """Derivatives (P, M, M) of the whole system."""
        return self._entries(parameters, slice(None), slice(None))

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        n, system = self.dimension**2, self.system(parameters)
        if len(system) == n:
            return np.zeros((self.size, len(lags), n, n))
        shown, hidden = slice(n), slice(n, None)
        out, into = system[shown, hidden], system[hidden, shown]
        flow, identity = self._block(parameters, hidden), np.eye(len(into))
        change = self._change(parameters, hidden, out, into, lags)
        ahead = flow(identity, into, lags)
        behind = self._flow_type(flow.matrix.T)(identity, out.T, lags)
        change += np.tensordot(self._entries(parameters, shown, hidden), ahead, (2, 1)).swapaxes(
            1, 2
        )
        last = np.tensordot(self._entries(parameters, hidden, shown), behind, (1, 1))
        change += last.transpose(0, 2, 3, 1)
        return change

    def generator_jacobian(self, parameters: Array) -> Array:
        return self._entries(parameters, slice(self.dimension**2), slice(self.dimension**2))


class ExponentialFamily(SystemFamily):
    """The block matrices spanned by an orthonormal basis, in units of `rate`.

    Each row of the sparse matrix `basis`, (P, M²), is one flattened member of the basis.
    """

    def __init__(self, dimension: int, basis: sparse.csr_array, rate: float) -> None:
        self.dimension, self.size = dimension, basis.shape[0]
        self._basis, self._rate, self._side = basis, rate, round(basis.shape[1] ** 0.5)

    def system(self, parameters: Array) -> Array:
        return (self._basis.T @ parameters).reshape(self._side, -1) * self._rate

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        rows, columns = np.divmod(self._basis.indices, self._side)
        terms = left[..., rows] * right[..., columns] * (self._basis.data * self._rate)
        return np.add.reduceat(terms, self._basis.indptr[:-1], axis=-1)

    @property
    def ceiling(self) -> Array:
        """Upper bounds that keep the diagonal of F, its modes' growth rates, from passing zero."""
        hidden = np.diag(np.arange(self._side) >= self.dimension**2).astype(float)
        return np.where(self.locate(hidden) > 0, 0.0, np.inf)

    def locate(self, system: Array) -> Array:
        """The parameters of the member nearest to `system`."""
        return self._basis @ system.ravel() / self._rate
