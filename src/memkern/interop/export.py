"""Models as QuTiP's objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern import quantum
from memkern._checks import Array, levels
from memkern.ansatz import Bath, BathModel, LindbladModel
from memkern.errors import InputError
from memkern.model import Model
from memkern.quantum.states import as_states

# A mode is cut where its thermal population falls to this, which is below any solver's tolerance.
_EMPTY_LEVEL = 1e-9
_MOST_MODE_LEVELS = 60  # in all; more would take HEOMSolver gigabytes


def _qutip() -> Any:
    try:
        import qutip
    except ImportError:
        raise ImportError("This needs QuTiP. Install it with: pip install qutip") from None
    return qutip


def _dims(d: int, dims: Sequence[int] | None) -> list[int]:
    if dims is not None and np.prod(dims) != d:
        raise InputError(f"dims must multiply to the {d} levels, but is {list(dims)}.")
    return [d] if dims is None else list(dims)


def to_qutip(superoperators: ArrayLike, dims: Sequence[int] | None = None) -> Any:
    """One QuTiP superoperator from (d², d²), or a list of them from (N, d², d²).

    Use it on ``model.maps(times)``, ``model.kernel(lags)`` or ``model.generator``. `dims` splits
    the levels into subsystems, as ``[2, 2]`` does for two qubits.
    """
    stacked = quantum.to_column_stacking(superoperators)
    if stacked.ndim > 2:
        return [to_qutip(one, dims) for one in np.asarray(superoperators)]
    side = [_dims(levels(len(stacked), "superoperators"), dims)] * 2
    return _qutip().Qobj(stacked, dims=[side, side], superrep="super")


@dataclass(frozen=True, eq=False)
class MasterEquation:
    """A Lindblad equation on system ⊗ ancilla, in QuTiP's objects.

    Attributes
    ----------
    hamiltonian : Qobj
    c_ops : list of Qobj
        The collapse operators.
    ancilla : Qobj or None
        The initial state of the ancilla. A Markovian model has none.
    """

    hamiltonian: Any
    c_ops: list[Any]
    ancilla: Any

    @property
    def _system(self) -> list[int]:
        return self.hamiltonian.dims[0][: None if self.ancilla is None else -1]

    def initial(self, rho0: Any) -> Any:
        """The joint state at t = 0, for a state of the system in any form that predict takes."""
        qutip, dims = _qutip(), self._system
        state = qutip.Qobj(as_states(rho0, int(np.prod(dims))), dims=[dims, dims])
        return state if self.ancilla is None else qutip.tensor(state, self.ancilla)

    def reduce(self, state: Any) -> Any:
        """The state of the system in a joint state."""
        return state if self.ancilla is None else state.ptrace(list(range(len(self._system))))


def _equation(
    hamiltonian: Array, jumps: list[Array], ancilla: Array, dims: list[int]
) -> MasterEquation:
    qutip, m = _qutip(), len(ancilla)
    side = dims + [m] * (m > 1)
    return MasterEquation(
        qutip.Qobj(hamiltonian, dims=[side, side]),
        [qutip.Qobj(jump, dims=[side, side]) for jump in jumps],
        qutip.Qobj(ancilla) if m > 1 else None,
    )


def to_mesolve(model: Model, dims: Sequence[int] | None = None) -> MasterEquation:
    """The Lindblad equation behind a ``"cp"`` or ``"markov"`` model, in the unit of its data.

    With ``equation = to_mesolve(fit.model)``, the call
    ``qutip.mesolve(equation.hamiltonian, equation.initial("+"), times, equation.c_ops)`` gives
    joint states, and ``equation.reduce`` turns each into what ``model.predict`` gives.
    """
    if not isinstance(model, LindbladModel):
        raise InputError(
            f"Only the model of a fit with ansatz='cp' or 'markov' is a Lindblad equation, not "
            f"{model!r}. For baths use to_heom; to_qutip(model.maps(times)) serves any model."
        )
    return _equation(
        model.hamiltonian, list(model.jumps), model.ancilla, _dims(model.dimension, dims)
    )


@dataclass(frozen=True, eq=False)
class HierarchyEquation:
    """The arguments of QuTiP's ``HEOMSolver``, under its own names and in its order.

    Attributes
    ----------
    H : Qobj
        The Liouvillian of the system, with its Lindblad terms and the baths' white noise.
    bath : list of qutip.solver.heom.Bath
    max_depth : int
    """

    H: Any
    bath: list[Any]
    max_depth: int
    _system: MasterEquation

    def __iter__(self) -> Iterator[Any]:
        return iter((self.H, self.bath, self.max_depth))

    def initial(self, rho0: Any) -> Any:
        """The state to give the solver, from any form of state that predict takes."""
        return self._system.initial(rho0)

    def reduce(self, state: Any) -> Any:
        """The state of the system in one that the solver returns."""
        return self._system.reduce(state)


def _exponents(bath: Bath, caps: Sequence[int], operator: Any) -> Iterator[Any]:
    """The real and imaginary parts of C(t), each as a sum of QuTiP's exponents."""
    from qutip.solver.heom import BathExponent

    for rate, c, d, cap in zip(bath.rates, bath.emission, bath.absorption, caps, strict=True):
        if rate.imag:
            real, imaginary = (c + d.conjugate()) / 2, (c - d.conjugate()) / 2j
            yield BathExponent("RI", None, operator, real, rate, imaginary)
            yield BathExponent("RI", None, operator, *np.conj([real, rate, imaginary]))
        else:
            yield BathExponent("RI", cap + 1, operator, (c + d).real, rate.real, (c + d).imag)


def _as_modes(model: BathModel) -> tuple[Array, list[Array], Array]:
    """H, jumps and the ancilla's state, with each rotating-wave term as a damped thermal mode."""
    hamiltonian, jumps, state = model.hamiltonian, list(model.jumps), np.eye(1)
    for bath in (bath for bath in model.baths if bath.rotating):
        for rate, *weights in zip(bath.rates, bath.emission, bath.absorption, strict=True):
            operator, frequency = bath.operator, rate.imag
            if weights[1].real > weights[0].real:  # an inverted mode is a plain one, upside down
                operator, frequency = operator.conj().T, -frequency
            less, more = sorted(weight.real for weight in weights)
            ratio = max(less / more, _EMPTY_LEVEL) if more > 0 else _EMPTY_LEVEL
            thermal = np.log(_EMPTY_LEVEL) / np.log(ratio) if ratio < 1 else np.inf
            if (
                np.imag(weights).any()
                or (thermal + model.dimension) * len(state) > _MOST_MODE_LEVELS
            ):
                raise InputError(
                    "HEOMSolver has no rotating-wave coupling, and this bath is too hot to stand "
                    "in as a few damped modes. Use to_qutip(model.maps(times))."
                )
            count = int(thermal) + model.dimension
            lower, occupation = np.diag(np.sqrt(np.arange(1, count)), 1), ratio / (1 - ratio)
            exchange = np.sqrt(more - less) * np.kron(
                np.kron(operator, np.eye(len(state))), lower.T
            )
            mode = np.kron(np.eye(len(hamiltonian)), lower)
            hamiltonian = np.kron(hamiltonian, np.eye(count)) + frequency * mode.T @ mode
            hamiltonian = hamiltonian + exchange + exchange.conj().T
            jumps = [np.kron(jump, np.eye(count)) for jump in jumps]
            jumps += [np.sqrt(2 * rate.real * (1 + occupation)) * mode]
            jumps += [np.sqrt(2 * rate.real * occupation) * mode.T]
            populations = ratio ** np.arange(count)
            state = np.kron(state, np.diag(populations / populations.sum()))
    return hamiltonian, jumps, state


def to_heom(model: Model, dims: Sequence[int] | None = None) -> HierarchyEquation:
    """The hierarchy behind a ``"bath"`` model, cut off as the model's is, in the unit of its data.

    With ``equation = to_heom(fit.model)``, run ``HEOMSolver(*equation)`` from
    ``equation.initial("+")``. Then ``equation.reduce`` turns each of its states into what
    ``model.predict`` gives.

    QuTiP's hierarchy has no rotating-wave coupling. Such a bath becomes a damped mode beside the
    system, which is exact, and so differs from the model by the model's own truncation. Without
    one, the solver's states are those of the system already.
    """
    if not isinstance(model, BathModel):
        raise InputError(
            f"Only the model of a fit with ansatz='bath' has a hierarchy, not {model!r}. For any "
            "model, to_qutip(model.maps(times)) gives superoperators."
        )
    qutip = _qutip()
    from qutip.solver import heom

    hamiltonian, jumps, state = _as_modes(model)
    system = _equation(hamiltonian, jumps, state, _dims(model.dimension, dims))
    white, baths, caps = [], [], list(model.caps)
    for bath in model.baths:
        own, caps = caps[: len(bath.rates)], caps[len(bath.rates) :]
        if not bath.rotating:
            operator = np.kron(bath.operator, np.eye(len(state)))
            operator = qutip.Qobj(operator, dims=system.hamiltonian.dims)
            white.append(np.sqrt(bath.white) * operator)
            baths.append(heom.Bath(list(_exponents(bath, own, operator))))
    if not baths:  # the solver insists on one, so it gets one that does nothing
        baths = [heom.Bath([heom.BathExponent("R", 1, 0 * system.hamiltonian, 0.0, 1.0)])]
    liouvillian = qutip.liouvillian(system.hamiltonian, [*system.c_ops, *white])
    return HierarchyEquation(liouvillian, baths, model.depth, system)
