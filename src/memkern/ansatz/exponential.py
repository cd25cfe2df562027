"""Kernels that are sums of damped exponentials."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from memkern._checks import Array, as_array, as_count
from memkern.ansatz import dual
from memkern.ansatz.base import Family
from memkern.ansatz.flow import Flow
from memkern.ansatz.schedule import Schedule, two_time_kernel
from memkern.ansatz.structure import Structure
from memkern.ansatz.trains import DephasingNoise, Trains
from memkern.data.sequence import Steps
from memkern.errors import InputError, SolverError
from memkern.model import Model
from memkern.quantum import from_real

# Entries of the derivatives of a system that are exponentiated at once. Some twenty powers of them
# are kept, which makes 160 MB.
_MOST_TANGENT_ENTRIES = 1_000_000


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


def _modes(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, the most slowly decaying first, and their eigenvectors as columns.

    Real parts that are mere round-off are set to zero.
    """
    values, vectors = np.linalg.eig(matrix)
    values = values.astype(complex)
    values.real[np.abs(values.real) < 1e-11 * np.abs(values).max(initial=0.0)] = 0
    order = np.argsort(-values)  # complex numbers sort by the real part, then by the imaginary
    return values[order], vectors[:, order]


def _blocks(system: Array, n: int) -> tuple[Array, Array, Array]:
    """C, F and D of ``system = [[A, C], [D, F]]``, in which A is n × n."""
    return system[:n, n:], system[n:, n:], system[n:, :n]


def _finite(values: Array, fault: str) -> Array:
    """The values, unless any has overflowed. Then it raises an error with the text `fault`."""
    if not np.isfinite(values).all():
        raise SolverError(fault)
    return values


class ExponentialModel(Model):
    """A state r coupled linearly to m hidden variables h that start at zero.

    ``d(r, h)/dt = [[A, C], [D, F]] (r, h)``, so the kernel is ``B(t) = C exp(F t) D`` and the maps
    are a corner of a matrix exponential. Both are exact to round-off at any time.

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

    def __init__(self, system: ArrayLike, dimension: int) -> None:
        """Check and keep the real matrix ``[[A, C], [D, F]]``, whose A is d² × d² for d levels."""
        self.dimension = as_count(dimension, "dimension", 2)
        self.system = as_array(system, "system", real=True)
        self._n = self.dimension**2
        shape = self.system.shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < self._n:
            raise InputError(
                f"system must be a square matrix of at least {self._n} rows, not {shape}."
            )
        self.system.flags.writeable = False

    @property
    def order(self) -> int:
        """The number m of exponentials in the kernel. Zero means no memory."""
        return len(self.system) - self._n

    @cached_property
    def _kernel_modes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of F."""
        return _modes(self.system[self._n :, self._n :])

    @property
    def rates(self) -> Array:
        """The decay rates γ in ``B(t) = Σ amplitude · exp((−γ + iω) t)``, the slowest first."""
        eigenvalues, _ = self._kernel_modes
        return 0.0 - eigenvalues.real  # a plain minus would print a zero as −0

    @property
    def frequencies(self) -> Array:
        """The angular frequencies ω that go with :attr:`rates`. They come in pairs ±ω."""
        eigenvalues, _ = self._kernel_modes
        return eigenvalues.imag.copy()

    @property
    def amplitudes(self) -> Array:
        """The matrices (m, d², d²) that go with :attr:`rates`, acting on ``vec(ρ)``."""
        # In B(t) = C exp(F t) D with F = V diag(λ) V⁻¹, the amplitude of exp(λₖt) is column k of C
        # V times row k of V⁻¹ D.
        from_hidden, _, to_hidden = _blocks(self.system, self._n)
        _, vectors = self._kernel_modes
        outputs = from_hidden @ vectors
        inputs = np.linalg.solve(vectors, to_hidden)
        return from_real(np.einsum("ik,kj->kij", outputs, inputs))

    @property
    def dynamical_rates(self) -> Array:
        """The decay rates seen in the state itself, leaving out the conserved trace."""
        eigenvalues, _ = _modes(self.system[1:, 1:])
        return 0.0 - eigenvalues.real

    @property
    def dynamical_frequencies(self) -> Array:
        """The angular frequencies that go with :attr:`dynamical_rates`."""
        eigenvalues, _ = _modes(self.system[1:, 1:])
        return eigenvalues.imag

    @property
    def dephasing(self) -> DephasingNoise | None:
        """The model as Gaussian noise on a qubit's σz, if it predicts by that closed form."""
        return None

    def _evaluate(self, quantity: Callable[[Array], Array], is_kernel: bool = False) -> Array:
        """A prediction, given as a function `quantity` of the block matrix. It may overflow.

        Every prediction passes through here, so that a model whose matrix is a truncation can
        converge it. `is_kernel` tells a kernel from states and maps, which are of order one.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return quantity(self.system)

    @property
    def real_generator(self) -> Array:
        return self.system[: self._n, : self._n]

    def real_kernel(self, lags: Array) -> Array:
        # B(t) = C exp(F t) D at the lags (N,), as (N, d², d²), for the system [[A, C], [D, F]]. The
        # `order` is the number of hidden variables, so without any there is no memory.
        def kernel(system: Array) -> Array:
            from_hidden, hidden, to_hidden = _blocks(system, self._n)
            return Flow(hidden)(from_hidden, to_hidden, lags)

        if not self.order:
            return np.zeros((len(lags), self._n, self._n))
        fault = f"The kernel grows and overflows by t = {lags.max():g}. Stop earlier."
        return _finite(self._evaluate(kernel, is_kernel=True), fault)

    def real_maps(self, times: Array) -> Array:
        # The maps (N, d², d²) are the upper left corner of exp(system · t), since the hidden
        # variables start at zero. A qubit with noise on σz alone may have a closed form instead.
        def maps(system: Array) -> Array:
            state_rows = np.eye(self._n, len(system))
            return Flow(system)(state_rows, state_rows.T, times)

        if noise := self.dephasing:
            return noise.maps(times)
        fault = f"The solution grows and overflows by t = {times.max():g}. Stop earlier."
        return _finite(self._evaluate(maps), fault)

    def real_after(self, initial: Array, sequences: Sequence[Steps]) -> Array:
        # The coordinates (S, 4) after S pulse sequences, each from its own row of `initial`. Trains
        # of instant π pulses under noise on σz have a closed form. Otherwise the sequences are
        # played on the whole linear system, where those with the same start share their work.
        if not self._follows_pulses:
            return super().real_after(initial, sequences)
        if (noise := self.dephasing) and (trains := Trains.of(sequences)):
            return trains.states(noise, initial)
        distinct, starts = np.unique(initial, axis=0, return_inverse=True)
        schedule = Schedule(sequences, starts.ravel())
        states = self._evaluate(partial(schedule.final_states, initial=distinct))
        return _finite(states, "The solution grows and overflows. Shorten the sequence.")

    def real_driven_kernel(self, steps: Steps, times: Array) -> Array:
        # B(t, s) for t and s among the `times`, (N, N, 4, 4), while the sequence `steps` plays.
        if not self._follows_pulses:
            return super().real_driven_kernel(steps, times)
        kernel = self._evaluate(partial(two_time_kernel, steps=steps, times=times), is_kernel=True)
        return _finite(kernel, "The kernel grows and overflows. Stop earlier.")

    def describe(self) -> str:
        # The `order` is the number of exponentials in the kernel.
        if not self.order:
            return "no memory"
        return "1 exponential" if self.order == 1 else f"{self.order} exponentials"

    def fields(self) -> dict[str, Any]:
        return {"system": self.system, "dimension": self.dimension}


def _remembered(method: Callable[[Any, Array], Any]) -> Callable[[Any, Array], Any]:
    """Decorate a method of the parameters, so that it keeps its last few results.

    An optimiser asks for the values and for several derivatives at the same point.
    """

    @lru_cache(maxsize=4)
    def from_bytes(family: Any, parameters: bytes) -> Any:
        return method(family, np.frombuffer(parameters))

    return lambda family, parameters: from_bytes(family, np.asarray(parameters, float).tobytes())


class SystemFamily(Family):
    """A family whose parameters set the block matrix L, (M, M), of an :class:`ExponentialModel`."""

    @abstractmethod
    def system(self, parameters: Array) -> Array:
        """The matrix ``L = [[A, C], [D, F]]``."""

    @abstractmethod
    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        """The derivatives (..., P) of ``left · L · right``, for vectors (..., M) that broadcast."""

    def tangents(self, parameters: Array) -> Array:
        """The derivatives (P, M, M) of L."""
        return self._corner_tangents(parameters, len(self._flow(parameters).matrix))

    def _corner_tangents(self, parameters: Array, rows: int) -> Array:
        """The derivatives (P, rows, rows) of the upper left corner of L."""
        units = np.eye(rows, len(self._flow(parameters).matrix))
        return self.pairing(parameters, units[:, None], units[None]).real.transpose(2, 0, 1)

    def model(self, parameters: Array) -> ExponentialModel:
        return ExponentialModel(self.system(parameters), self.dimension)

    @_remembered
    def _flow(self, parameters: Array) -> Flow:
        return Flow(self.system(parameters))

    def _state_rows(self, flow: Flow) -> Array:
        """The matrix (d², M) that picks the state out of a vector of the system."""
        return np.eye(self.dimension**2, len(flow.matrix))

    def maps(self, parameters: Array, times: Array) -> Array:
        # The maps (N, d², d²) are the upper left corner of exp(L t), for the block matrix L.
        flow = self._flow(parameters)
        state_rows = self._state_rows(flow)
        return flow(state_rows, state_rows.T, times)

    def maps_jacobian(self, parameters: Array, times: Array) -> Array:
        identity = np.eye(self.dimension**2)
        return self.states_jacobian(parameters, times, identity).transpose(0, 2, 3, 1)

    def states_jacobian(self, parameters: Array, times: Array, initial: Array) -> Array:
        # The derivatives (P, K, N, n) by the parameters of the state's part of exp(L t) r, for each
        # of the K rows r of `initial`, padded with zeros for the hidden variables.
        count, n = initial.shape
        if count > n:  # the maps have fewer columns than that
            return super().states_jacobian(parameters, times, initial)
        flow = self._flow(parameters)
        state_rows = self._state_rows(flow)
        starts = (initial @ state_rows).T
        # A mask of one keeps all of L. The result has the axes (P, N, n, K).
        jacobian = self._flow_jacobian(parameters, flow, np.ones(1), state_rows, starts, times)
        return jacobian.transpose(0, 3, 1, 2)

    def _flow_jacobian(
        self, parameters: Array, flow: Flow, mask: Array, left: Array, right: Array, times: Array
    ) -> Array:
        """The derivatives (P, N, rows, columns) of ``left @ exp(Q L Q t) @ right``.

        Q is diagonal, with the zeros and ones of `mask`, and `flow` is that of Q L Q. The matrices
        `left` (rows, M) and `right` (M, columns) are held constant.

        L (M, M) is the family's block matrix at the P `parameters`, and a flow evaluates the
        exponential of its matrix at the N `times`.
        """

        def masked_pairing(first: Array, second: Array) -> Array:
            """The derivatives (..., P) of ``first · Q L Q · second``."""
            return self.pairing(parameters, first * mask, second * mask)

        if flow.eigensystem is not None:
            return flow.derivative(masked_pairing, left, right, times)
        # Without reliable eigenvectors, the derivatives dL are carried through a series for the
        # exponential. They are stacked behind the matrix itself, whose result is then dropped.
        tangents = self.tangents(parameters) * np.outer(mask, mask)
        jacobians = []
        for chunk in np.array_split(tangents, 1 + tangents.size // _MOST_TANGENT_ENTRIES):
            generator = np.concatenate([flow.matrix[None], chunk])
            jacobians.append(dual.propagate(generator, left, right, times)[1:])
        return np.concatenate(jacobians)

    def kernel_jacobian(self, parameters: Array, lags: Array) -> Array:
        """The derivatives (P, N, n, n) of B(t) = C exp(F t) D, by the product rule.

        C, F and D are blocks of ``L = [[A, C], [D, F]]``, and `pairing` gives the derivatives of
        ``u · L · v`` for fixed vectors u and v. The three terms come from dC, dD and dF.
        """
        whole = self._flow(parameters)
        state_rows = self._state_rows(whole)
        # C, F and D are padded with zeros to the size of L, on which `pairing` acts.
        is_hidden = 1 - state_rows.sum(axis=0)
        hidden_rows = np.diag(is_hidden)
        from_hidden = state_rows @ whole.matrix * is_hidden
        hidden = Flow(whole.matrix * np.outer(is_hidden, is_hidden))
        to_hidden = hidden_rows @ whole.matrix @ state_rows.T

        after_c = hidden(hidden_rows, to_hidden, lags).mT  # the columns of exp(F t) D
        before_d = Flow(hidden.matrix.T)(hidden_rows, from_hidden.T, lags).mT  # rows of C exp(F t)
        by_c = self.pairing(parameters, state_rows[:, None], after_c[:, None])
        by_d = self.pairing(parameters, before_d[:, :, None], state_rows)
        by_f = self._flow_jacobian(parameters, hidden, is_hidden, from_hidden, to_hidden, lags)
        return by_f + (by_c + by_d).real.transpose(3, 0, 1, 2)

    def generator_jacobian(self, parameters: Array) -> Array:
        return self._corner_tangents(parameters, self.dimension**2)


class DenseFamily(SystemFamily):
    """A family that is small enough to hold the derivatives of L as whole matrices."""

    @abstractmethod
    def _compute_tangents(self, parameters: Array) -> Array:
        """The derivatives (P, M, M) of L."""

    @_remembered
    def tangents(self, parameters: Array) -> Array:
        return self._compute_tangents(parameters)

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        # This is left · dL · right, (..., P), for vectors (..., M) and the P derivatives dL (M, M)
        # of the block matrix, which are called its tangents.
        tangents = self.tangents(parameters)
        if left.size < right.size:  # apply the tangents to whichever side has fewer vectors
            tangents = tangents.mT
            left, right = right, left
        # Viewed as real, a complex column is two columns, and the product takes half the time.
        columns = np.ascontiguousarray(right.reshape(-1, right.shape[-1]).T, dtype=complex)
        images = (tangents @ columns.view(float)).view(complex)  # dL · right, (P, M, vectors)
        images = np.ascontiguousarray(images.transpose(2, 0, 1))
        images = images.reshape(*right.shape[:-1], self.size, -1)
        return (images @ left[..., None])[..., 0]


class ExponentialFamily(SystemFamily):
    """The block matrices L = rate · Σ parameters[p] · basis[p].

    Parameters
    ----------
    dimension : int
        The number of levels d.
    basis : (P, M²) sparse array
        Orthonormal matrices, each flattened into a row.
    rate : float
        A typical rate of the dynamics.
    """

    def __init__(self, dimension: int, basis: sparse.csr_array, rate: float) -> None:
        """Keep the `basis` (P, M²) of flattened matrices, and the `rate` that is the unit of L."""
        self.dimension = dimension
        self.size, entries = basis.shape
        self._basis = basis
        self._rate = rate
        self._rows = round(entries**0.5)

    def system(self, parameters: Array) -> Array:
        return (self._basis.T @ parameters).reshape(self._rows, self._rows) * self._rate

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        # This is left · dL · right, (..., P), where dL = rate · basis[p] for parameter p.
        # One product for each nonzero entry of the basis, summed over the entries of each member.
        rows, columns = np.divmod(self._basis.indices, self._rows)
        products = left[..., rows] * right[..., columns] * (self._basis.data * self._rate)
        return np.add.reduceat(products, self._basis.indptr[:-1], axis=-1)

    def _corner_tangents(self, parameters: Array, rows: int) -> Array:
        # They are the basis itself. Through `pairing`, sixteen levels would take ten gigabytes.
        matrices = (self._basis * self._rate).toarray().reshape(-1, self._rows, self._rows)
        return matrices[:, :rows, :rows]

    def locate(self, system: Array) -> Array:
        """The parameters of the member that is nearest to the matrix `system`."""
        return self._basis @ system.ravel() / self._rate
