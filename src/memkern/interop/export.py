"""Models as QuTiP's objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memkern import quantum
from memkern._checks import Array, levels
from memkern.ansatz import Bath, BathModel, ExponentialModel, LindbladModel
from memkern.errors import InputError
from memkern.model import Model
from memkern.quantum.states import as_states

# A mode is cut where its thermal population falls to this, which is below any solver's tolerance.
_EMPTY_LEVEL = 1e-9
_MOST_MODE_LEVELS = 64  # in all; more would take HEOMSolver gigabytes
# An export is converged for this many windows of the data, or else decay times of the bath.
_HORIZON = 6
_CHECKED_TIMES = 200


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
    """The real and imaginary parts of C(t), each as a sum of QuTiP's exponents.

    `caps` holds the highest power of each term, and `operator` is the bath's as a ``Qobj``.
    """
    from qutip.solver.heom import BathExponent

    terms = zip(bath.rates, bath.emission, bath.absorption, caps, strict=True)
    for rate, emission, absorption, cap in terms:
        if rate.imag:
            real = (emission + absorption.conjugate()) / 2
            imaginary = (emission - absorption.conjugate()) / 2j
            yield BathExponent("RI", None, operator, real, rate, imaginary)
            yield BathExponent("RI", None, operator, *np.conj([real, rate, imaginary]))
        else:
            amplitude = emission + absorption
            yield BathExponent("RI", cap + 1, operator, amplitude.real, rate.real, amplitude.imag)


def _as_modes(model: BathModel, depth: int) -> tuple[Array, list[Array], Array]:
    """H, the jumps and the ancilla's state, with each rotating-wave term as a damped thermal mode.

    A term with the rate γ + iω, the emission g²(n + 1) and the absorption g²n is a mode b of
    frequency ω, coupled by g(S b† + S† b), with the jumps √(2γ(n + 1)) b and √(2γn) b†.

    A mode gets the levels that heat fills, or that a drive may fill, and d more for what the system
    holds at first. A hierarchy that converges at `depth` needs no more than `depth`/2 quanta, since
    each quantum counts once on either side of ρ.
    """
    hamiltonian = model.hamiltonian
    jumps = list(model.jumps)
    state = np.eye(1)
    for bath in (bath for bath in model.baths if bath.rotating):
        for rate, *weights in zip(bath.rates, bath.emission, bath.absorption, strict=True):
            operator = bath.operator
            frequency = rate.imag
            emission, absorption = np.real(weights)
            if absorption > emission:  # an inverted mode is a plain one, upside down
                operator = operator.conj().T
                frequency = -frequency
                emission, absorption = absorption, emission
            boltzmann = max(absorption / emission if emission > 0 else 0, _EMPTY_LEVEL)
            thermal = np.log(_EMPTY_LEVEL) / np.log(boltzmann) if boltzmann < 1 else np.inf
            quanta = max(thermal, depth // 2)
            if (
                np.imag(weights).any()
                or (quanta + model.dimension) * len(state) > _MOST_MODE_LEVELS
            ):
                raise InputError(
                    "HEOMSolver has no rotating-wave coupling, and this bath is too hot or too "
                    "strongly driven to stand in as a few damped modes. Use "
                    "to_qutip(model.maps(times))."
                )
            count = int(quanta) + model.dimension
            lowering = np.diag(np.sqrt(np.arange(1, count)), 1)
            mode = np.kron(np.eye(len(hamiltonian)), lowering)
            coupling = np.kron(operator, np.eye(len(state) * count))
            exchange = np.sqrt(emission - absorption) * coupling @ mode.T
            hamiltonian = np.kron(hamiltonian, np.eye(count)) + frequency * mode.T @ mode
            hamiltonian = hamiltonian + exchange + exchange.conj().T
            loss = np.sqrt(2 * rate.real / (1 - boltzmann))  # n + 1 = 1/(1 − boltzmann)
            jumps = [np.kron(jump, np.eye(count)) for jump in jumps]
            jumps += [loss * mode, loss * np.sqrt(boltzmann) * mode.T]
            populations = boltzmann ** np.arange(count)
            state = np.kron(state, np.diag(populations / populations.sum()))
    return hamiltonian, jumps, state


def _converged_depth(model: BathModel) -> int:
    """The depth that the model's free evolution needs up to the horizon. It warns if none does."""
    slowest = min((bath.rates.real.min() for bath in model.baths), default=np.inf)
    times = np.linspace(0, _HORIZON * (model.scope.window or 1 / slowest), _CHECKED_TIMES)
    _, depth = model._converge(
        lambda system: ExponentialModel(system, model.dimension).real_maps(times)
    )
    return depth


def to_heom(model: Model, dims: Sequence[int] | None = None) -> HierarchyEquation:
    """The hierarchy behind a ``"bath"`` model, in the unit of its data.

    With ``equation = to_heom(fit.model)``, run ``HEOMSolver(*equation)`` from
    ``equation.initial("+")``. Then ``equation.reduce`` turns each of its states into what
    ``model.predict`` gives, to about 0.001.

    The hierarchy is as deep as that takes, under the model's own Hamiltonian, for six times the
    window of the data. For a model built by hand, it is six decay times of its slowest term. If no
    depth within the limit of :class:`~memkern.ansatz.BathModel` is enough, an
    :class:`~memkern.errors.AccuracyWarning` says so. Later times, or pulses that you add in QuTiP,
    may need more: build the model with a greater depth, or with the drive in its Hamiltonian.

    QuTiP's hierarchy has no rotating-wave coupling. Such a bath becomes a damped mode beside the
    system. Without one, the solver's states are those of the system already.
    """
    if not isinstance(model, BathModel):
        raise InputError(
            f"Only the model of a fit with ansatz='bath' has a hierarchy, not {model!r}. For any "
            "model, to_qutip(model.maps(times)) gives superoperators."
        )
    qutip = _qutip()
    from qutip.solver import heom

    depth = _converged_depth(model)
    hamiltonian, jumps, state = _as_modes(model, depth)
    system = _equation(hamiltonian, jumps, state, _dims(model.dimension, dims))
    white_noises = []
    baths = []
    remaining_caps = iter(model._caps_at(depth))
    for bath in model.baths:
        caps = [next(remaining_caps) for _ in bath.rates]
        if not bath.rotating:
            matrix = np.kron(bath.operator, np.eye(len(state)))
            operator = qutip.Qobj(matrix, dims=system.hamiltonian.dims)
            white_noises.append(np.sqrt(bath.white) * operator)
            baths.append(heom.Bath(list(_exponents(bath, caps, operator))))
    if not baths:  # the solver insists on one, so it gets one that does nothing
        baths = [heom.Bath([heom.BathExponent("R", 1, 0 * system.hamiltonian, 0.0, 1.0)])]
    liouvillian = qutip.liouvillian(system.hamiltonian, [*system.c_ops, *white_noises])
    return HierarchyEquation(liouvillian, baths, depth, system)
