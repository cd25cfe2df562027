"""The bath models of one shape, by parameters that cannot make a spectrum negative."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cache
from itertools import chain

import numpy as np
from scipy.linalg import null_space

from memkern._checks import Array
from memkern.ansatz.bath import hierarchy
from memkern.ansatz.bath.hierarchy import Term
from memkern.ansatz.bath.model import Bath, BathModel
from memkern.ansatz.bath.stepping import SteppedFlow, advanced
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.exponential import SystemFamily
from memkern.ansatz.structure import Structure
from memkern.quantum import from_coordinates, hermitian_basis, to_coordinates

_COMPLEX_STEP = 1e-30  # its square is far below round-off, so the derivative has no truncation


class Shape(Enum):
    """The forms of a term, each with the names of its parameters. Rates are in the family's unit.

    DECAY is C = g²·exp(−γt − iθ), with the least white noise that keeps its spectrum positive, and
    `white` more. θ = 0 is classical (Ornstein–Uhlenbeck) noise, and θ = γ/2T a Drude bath.

    DRUDE is a cold Drude bath: that decay with Im C(0) = −g², and the two slowest Matsubara terms.
    The faster ones become white noise at their full height, so the spectrum stays positive.

    MODE is a damped mode with C(0) = g², whose spectrum is a Lorentzian at ω and one at −ω. Their
    weights differ by the share `asymmetry`: 1 for a cold mode, and 0 for classical noise.

    LINE turns that asymmetry by the angle `skew` into an interference of the two Lorentzians. It
    is the most general positive spectrum with those poles, and covers a Brownian oscillator.
    """

    DECAY = ("log_decay", "g", "theta", "white")
    DRUDE = ("log_decay", "g", "log_theta", "white")
    MODE = ("log_decay", "frequency", "g", "asymmetry")
    LINE = ("log_decay", "frequency", "g", "asymmetry", "skew")


@dataclass(frozen=True, eq=False)
class Coupling:
    """One bath in a sketch: its operator (d, d), and each term's shape and parameters."""

    operator: Array
    terms: tuple[tuple[Shape, Array], ...]

    @property
    def rotating(self) -> bool:
        return self.terms[0][0] is Shape.MODE


@dataclass(frozen=True, eq=False)
class Sketch:
    """A bath model in the family's unit, in a form that is easy to edit.

    `damping` is the symmetry of the Lindblad terms `jumps`, or None if there are none.
    """

    hamiltonian: Array
    couplings: tuple[Coupling, ...] = ()
    jumps: Array | None = None
    damping: Structure | None = None

    @property
    def terms(self) -> list[tuple[Shape, Array]]:
        return [term for coupling in self.couplings for term in coupling.terms]


@cache
def operator_space(structure: Structure, change: int, hermitian: bool) -> Array:
    """A basis (S, 2, d²) of the traceless S₁ + iS₂ that change the charge by `change`."""
    d, charges = structure.dimension, np.array(structure.charges)
    allowed = structure.reduce(charges[:, None] - charges) == structure.reduce(np.array(change))
    basis = hermitian_basis(d)[1:]
    if hermitian:
        matrices = basis[~np.any((basis != 0) & ~allowed, axis=(1, 2))]
    else:
        units = np.eye(d * d).reshape(-1, d, d)[allowed.ravel()]
        matrices = np.concatenate([units, 1j * units])
    if not len(matrices):
        return np.zeros((0, 2, d * d))
    return np.stack([to_coordinates(matrices), to_coordinates(-1j * matrices)], axis=1)


def _project(space: Array, operator: Array) -> Array:
    return np.tensordot(space, to_coordinates([operator, -1j * operator]), axes=2)


def _frame(structure: Structure, coupling: Coupling) -> Array:
    """The allowed operator nearest to the coupling's, then the ways to turn it, (S, 2, d²).

    Its length has no effect, nor has the phase of a rotating-wave one, so those are left out.
    """
    if coupling.rotating:  # it lowers the charge, whatever the symmetry of the rest
        spaces = [operator_space(replace(structure, name="phase-covariant"), -1, False)]
    else:
        changes = (0, 1) if structure.name == "parity" else (0,)
        spaces = [operator_space(structure, change, True) for change in changes]
    space = max(spaces, key=lambda one: float(np.linalg.norm(_project(one, coupling.operator))))
    # The small addition gives a direction to an operator that the symmetry forbids.
    nearest = _project(space, coupling.operator) + 1e-9
    idle = [nearest / np.linalg.norm(nearest)]
    if coupling.rotating:
        real, imaginary = np.split(idle[0], 2)
        idle.append(np.append(-imaginary, real))
    return np.tensordot(np.vstack([idle[0], null_space(idle).T]), space, axes=1)


def _turned(frame: Array, turns: Array, rotating: bool) -> Array:
    """The operators (batch, 2, d²) that `turns` make of the frame's first, at their due length."""
    count, _, n = frame.shape
    flat = frame[0].ravel() + turns @ frame[1:].reshape(count - 1, 2 * n)
    squared = n**0.5 / (1 + rotating) / (1 + np.sum(turns**2, axis=1))
    return (flat * np.sqrt(squared)[:, None]).reshape(len(turns), 2, n)


def _terms(shape: Shape, operator: Array, values: Array) -> tuple[list[Term], Array]:
    """The terms for parameters (batch, ...), and the white noise that goes with them."""
    decay, zero = np.exp(values[:, 0]), 0 * values[:, 0]
    if shape is Shape.DECAY:
        weight, theta = values[:, 1] ** 2, values[:, 2]
        total, difference = (weight * np.cos(theta), zero), (zero, -weight * np.sin(theta))
        white = (weight - total[0]) / decay + values[:, 3]
        return [Term(operator, decay, zero, total, difference, 1)], white
    if shape is Shape.DRUDE:
        weight, theta = values[:, 1] ** 2, np.exp(values[:, 2])
        terms = [Term(operator, decay, zero, (weight / np.tan(theta), zero), (zero, -weight), 1)]
        for turn in (np.pi, 2 * np.pi):
            total = (2 * weight * turn / (turn**2 - theta**2), zero)
            terms.append(Term(operator, decay * turn / theta, zero, total, (zero, zero), 1))
        # What those leave of the exact P(0) = 2g²/γθ.
        white = 2 * (weight / (decay * theta) - sum(term.total[0] / term.decay for term in terms))
        return terms, white + values[:, 3]
    frequency, weight = values[:, 1], values[:, 2] ** 2
    excess, skew = weight * values[:, 3], values[:, 4] if shape is Shape.LINE else zero
    cross = excess * np.sin(skew) * decay / (decay**2 + frequency**2)
    total = (weight + cross * decay, -cross * frequency)
    return [Term(operator, decay, frequency, total, (excess * np.cos(skew), zero), 2)], zero


class BathFamily(SystemFamily):
    """The bath models that are shaped like a sketch and respect a symmetry.

    The parameters are the allowed entries of H, those of the jumps, and then for each bath the
    turn of its operator away from the sketch's, and its terms.

    Parameters
    ----------
    rate : float
        The unit of the sketch: a typical rate of the dynamics.
    depth : int
        Of the hierarchy. Plain decays that are weak beside the strongest term get less.

    Attributes
    ----------
    names : (P,) array of str
        What each parameter is: ``"energy"``, ``"jump"``, ``"operator"``, or a name from a Shape.
    start : (P,) array
        The parameters nearest to the sketch.
    """

    controllable = True
    _flow_type = SteppedFlow
    _slopes: tuple[Array, Array] | None = None

    def __init__(self, structure: Structure, sketch: Sketch, rate: float, depth: int) -> None:
        self.structure, self.rate, self.depth, self._sketch = structure, rate, depth, sketch
        self.dimension = structure.dimension
        self._energies = operator_space(structure, 0, True)[:, 0]
        self._frames = [_frame(structure, coupling) for coupling in sketch.couplings]
        parts = [self._energies @ to_coordinates(sketch.hamiltonian), np.zeros(0)]
        self._damping = None
        if sketch.damping is not None and sketch.jumps is not None:
            self._damping = EmbeddingFamily(sketch.damping, (0,), 1.0)
            packed = self._damping.pack(sketch.hamiltonian, sketch.jumps, np.ones(1))
            parts[1] = packed[self._damping.dissipative]
        names = ["energy"] * len(parts[0]) + ["jump"] * len(parts[1])
        for frame, coupling in zip(self._frames, sketch.couplings, strict=True):
            parts += [np.zeros(len(frame) - 1), *(x for _, x in coupling.terms)]
            names += ["operator"] * (len(frame) - 1)
            names += [name for shape, _ in coupling.terms for name in shape.value]
        self.start, self.names, self.size = np.concatenate(parts), np.array(names), len(names)
        self._splits = np.cumsum([len(part) for part in parts])[:-1]
        terms = list(chain(*self._pieces(self.start[None])[1]))
        # How many powers a term needs goes with its coupling over its decay rate.
        reach = [
            np.abs([*term.total, *term.difference]).max() ** 0.5 / term.decay[0] for term in terms
        ]
        self.caps = tuple(min(depth, 2 + int(depth * one / (max(reach) + 1e-9))) for one in reach)
        variables = tuple(term.variables for term in terms)
        self._hierarchy = hierarchy.hierarchy(variables, depth, self.caps)
        self.rows = self._hierarchy.copies * self.dimension**2
        hierarchy.check_size(self.rows)

    def _pieces(self, batch: Array) -> tuple[Array, list[list[Term]], list[Array]]:
        """For parameters (batch, P): L without the jumps, and each bath's terms and white noise."""
        energies, _, *rest = np.split(batch, self._splits, axis=1)
        local, terms, whites = hierarchy.brackets(energies @ self._energies)[0], [], []
        values = iter(rest)
        for frame, coupling in zip(self._frames, self._sketch.couplings, strict=True):
            operator = _turned(frame, next(values), coupling.rotating)
            parts = [_terms(shape, operator, next(values)) for shape, _ in coupling.terms]
            terms.append([term for own, _ in parts for term in own])
            whites.append(np.sum([white for _, white in parts], axis=0))
            if any(term.variables == 1 for term in terms[-1]):
                local = local + hierarchy.white_noise(operator[:, 0], whites[-1])
        return local, terms, whites

    def _jump_parameters(self, parameters: Array) -> Array:
        assert self._damping is not None
        full = np.zeros(self._damping.size)
        full[self._damping.dissipative] = parameters[self.names == "jump"]
        return full

    def sketch(self, parameters: Array) -> Sketch:
        """The sketch at these parameters."""
        energies, _, *rest = np.split(parameters, self._splits)
        values, couplings = iter(rest), []
        for frame, coupling in zip(self._frames, self._sketch.couplings, strict=True):
            first, second = from_coordinates(
                _turned(frame, next(values)[None], coupling.rotating)[0]
            )
            terms = tuple((shape, next(values)) for shape, _ in coupling.terms)
            couplings.append(Coupling(first + 1j * second, terms))
        jumps = None
        if self._damping is not None:
            jumps = self._damping.unpack(self._jump_parameters(parameters))[1]
        hamiltonian = from_coordinates(energies @ self._energies)
        return replace(
            self._sketch, hamiltonian=hamiltonian, couplings=tuple(couplings), jumps=jumps
        )

    def baths(self, parameters: Array) -> list[Bath]:
        """The baths at these parameters, in the unit of the data and the order of the sketch."""
        _, terms, whites = self._pieces(parameters[None])
        found = []
        for own, white in zip(terms, whites, strict=True):
            first, second = from_coordinates(own[0].operator[0])
            total = np.concatenate([t.total[0] + 1j * t.total[1] for t in own])
            difference = np.concatenate([t.difference[0] + 1j * t.difference[1] for t in own])
            rates = np.concatenate([t.decay + 1j * t.frequency for t in own])
            emission, absorption = (total + difference) / 2, (total - difference).conj() / 2
            found.append(
                Bath(
                    first + 1j * second,
                    self.rate * rates,
                    self.rate**2 * emission,
                    self.rate**2 * absorption,
                    self.rate * max(float(np.sum(white)), 0.0),
                )
            )
        return found

    def model(self, parameters: Array) -> BathModel:
        sketch = self.sketch(parameters)
        jumps = () if sketch.jumps is None else np.sqrt(self.rate) * sketch.jumps
        baths = self.baths(parameters)
        return BathModel(self.rate * sketch.hamiltonian, baths, jumps, self.depth, self.caps)

    def system(self, parameters: Array) -> Array:
        local, terms, _ = self._pieces(parameters[None])
        if self._damping is not None:
            local = local + self._damping.system(self._jump_parameters(parameters))
        return self._hierarchy.assemble(
            self.rate * hierarchy.superoperators(local, list(chain(*terms)))
        )[0]

    def tangents(self, parameters: Array) -> Array:
        latest = self._slopes
        if latest is None or not np.array_equal(latest[0], parameters):
            local, terms, _ = self._pieces(parameters + 1j * _COMPLEX_STEP * np.eye(self.size))
            slopes = hierarchy.superoperators(local, list(chain(*terms))).imag / _COMPLEX_STEP
            if self._damping is not None:
                own = self._damping.tangents(self._jump_parameters(parameters))
                slopes[self.names == "jump", 0] = own[self._damping.dissipative]
            self._slopes = latest = parameters.copy(), self._hierarchy.assemble(self.rate * slopes)
        return latest[1]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_slopes": None, "_latest": None}  # megabytes, and soon made again

    def pairing(self, parameters: Array, left: Array, right: Array) -> Array:
        tangents = self.tangents(parameters)
        if left.size < right.size:  # apply the tangents to whichever side has fewer vectors
            tangents, left, right = tangents.mT, right, left
        columns = np.ascontiguousarray(right.reshape(-1, self.rows).T, dtype=complex)
        moved = (tangents @ columns.view(float)).view(complex).transpose(2, 0, 1)
        moved = np.ascontiguousarray(moved).reshape(*right.shape[:-1], self.size, -1)
        return (moved @ left[..., None])[..., 0]

    def _entries(self, parameters: Array, rows: slice, columns: slice) -> Array:
        return self.tangents(parameters)[:, rows, columns]

    def _change(
        self, parameters: Array, part: slice, left: Array, right: Array, times: Array
    ) -> Array:
        flow = self._block(parameters, part)
        if flow.diagonalises:
            return super()._change(parameters, part, left, right, times)
        generator = np.concatenate([flow.matrix[None], self.tangents(parameters)[:, part, part]])
        return advanced(generator, left, right, times)[1:]
