"""The bath models of one shape, by parameters that cannot make a spectrum negative."""

from dataclasses import dataclass, replace
from enum import Enum
from itertools import accumulate, pairwise, starmap

import numpy as np
from scipy.linalg import null_space

from memkern._checks import Array
from memkern.ansatz.bath.hierarchy import BathArrays, hierarchy, local_generator, right_factors
from memkern.ansatz.bath.model import Bath, BathModel
from memkern.ansatz.embedding import JumpSpace, central_differences
from memkern.ansatz.exponential import DenseFamily
from memkern.ansatz.structure import Structure, hermitian_space

Exponent = tuple[Array, Array, Array]
"""The rate, emission and absorption of one term of a :class:`~memkern.ansatz.Bath`."""


class Shape(Enum):
    """The forms of a term, each with the names of its parameters. Rates are in the family's unit.

    DECAY is C = g²·exp(−γt − iθ), with the least white noise that keeps its spectrum positive, and
    `white` more. θ = 0 is classical (Ornstein–Uhlenbeck) noise, and θ = γ/2T a Drude bath.

    DRUDE is a cold Drude bath: that decay with Im C(0) = −g², and the two slowest Matsubara terms.
    The faster ones become white noise at their full height, so the spectrum stays positive.

    MODE is a damped mode with C(0) = g², whose spectrum is a Lorentzian at ω and one at −ω. Their
    weights differ by the fraction `asymmetry`: 1 for a cold mode, and 0 for classical noise.

    LINE rotates that asymmetry by the angle `skew` into an interference of the two Lorentzians. It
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
        """Whether the coupling is the rotating-wave one, which is so if its terms are modes."""
        shape, _ = self.terms[0]
        return shape is Shape.MODE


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
        """The shape and parameters of every term of every bath."""
        return [term for coupling in self.couplings for term in coupling.terms]


def _decay(rate: Array, amplitude: Array) -> Exponent:
    """The term C(t) = amplitude · exp(−rate · t), for a real rate."""
    half = amplitude / 2
    return rate, half, half


def _exponents(shape: Shape, values: Array) -> tuple[list[Exponent], Array]:
    """The exponents of C(t) and the white noise that make up one term of a sketch.

    `values` holds the parameters that the `shape` names, along its first axis. Any further axis is
    a batch, and is the shape of each result.

    A term is one physical contribution to a bath's correlation C(t), in the family's unit of rate.
    Each exponent is (ν, emission, absorption), and adds
    emission · exp(−νt) + absorption · exp(−ν* t). The first value is always ln γ, for the decay
    rate γ, and g is the coupling.
    """
    decay = np.exp(values[0])
    if shape is Shape.DECAY:
        # C = g² exp(−γt − iθ), with the least white noise that keeps its spectrum positive.
        _, g, theta, extra_white = values
        amplitude = g**2 * np.exp(-1j * theta)
        least_white = (g**2 - amplitude.real) / decay
        return [_decay(decay, amplitude)], least_white + extra_white

    if shape is Shape.DRUDE:
        # This is a Drude bath at θ = γ/2T, with its two slowest Matsubara terms.
        _, g, log_theta, extra_white = values
        theta = np.exp(log_theta)
        rates = [decay]
        amplitudes = [g**2 * (1 / np.tan(theta) - 1j)]
        for matsubara in (np.pi, 2 * np.pi):  # its frequency, in units of 2T = γ/θ
            rates.append(decay * matsubara / theta)
            amplitudes.append(2 * g**2 * matsubara / (matsubara**2 - theta**2))
        # The white noise is what these terms leave of the exact P(0) = 2g²/γθ.
        remainder = g**2 / (decay * theta) - np.divide(amplitudes, rates).real.sum(axis=0)
        return list(map(_decay, rates, amplitudes)), 2 * remainder + extra_white

    # A damped mode has Lorentzians at ±frequency, whose weights differ by the fraction `asymmetry`.
    # For a LINE, the angle `skew` turns part of that into an interference of the two.
    _, frequency, g, asymmetry = values[:4]
    skew = values[4] if shape is Shape.LINE else 0.0
    rate = decay + 1j * frequency
    imbalance = asymmetry * np.cos(skew)
    interference = asymmetry * np.sin(skew) * decay / rate
    emission = g**2 * (1 + interference + imbalance) / 2
    absorption = g**2 * (1 + interference.conj() - imbalance) / 2
    return [(rate, emission, absorption)], np.zeros_like(decay)


def _components(space: Array, operator: Array) -> Array:
    """The real components Re tr(G† S) of an operator S along the matrices G of `space`."""
    return np.tensordot(space.conj(), operator, axes=2).real


def _operator_space(structure: Structure, coupling: Coupling) -> Array:
    """A real orthonormal basis (S, d, d) of the operators that the symmetry allows a coupling.

    `coupling` holds a bath's operator, and says whether it couples in the rotating-wave form. A
    level's charge is the integer that the symmetry conserves. If two spaces are allowed, the one
    that holds more of the present operator is returned.
    """
    changes = np.subtract.outer(structure.charges, structure.charges)
    if coupling.rotating:  # it lowers the charge by one, whatever the symmetry of the rest
        d = structure.dimension
        units = np.eye(d * d).reshape(d, d, d, d)[changes == -1]
        return np.concatenate([units, 1j * units])
    # A Hermitian operator keeps the charge, or under parity it may also flip it.
    conserved = structure.reduce(changes)
    allowed_changes = (0, 1) if structure.name == "parity" else (0,)
    spaces = [hermitian_space(conserved == change) for change in allowed_changes]
    return max(spaces, key=lambda space: np.sum(_components(space, coupling.operator) ** 2))


def _operator_frame(structure: Structure, coupling: Coupling) -> Array:
    """The allowed operator nearest to the coupling's, and then the directions in which to tilt it.

    They are orthogonal, (S, d, d), and normalised as :class:`~memkern.ansatz.Bath` describes. An
    operator's length has no effect, nor has the phase of a rotating-wave one, so those directions
    are left out.
    """
    space = _operator_space(structure, coupling)
    # The small addition gives a direction to an operator that the symmetry forbids.
    nearest = _components(space, coupling.operator) + 1e-9
    nearest /= np.linalg.norm(nearest)
    # A Hermitian operator S has tr S² = d, and a rotating-wave one has tr S†S = d/2. The components
    # of the latter are its real and then its imaginary parts, so i·S is (−imaginary, real).
    without_effect = [nearest]
    squared_length = float(structure.dimension)
    if coupling.rotating:
        real, imaginary = np.split(nearest, 2)
        without_effect.append(np.append(-imaginary, real))
        squared_length /= 2
    directions = np.vstack([nearest, null_space(without_effect).T])
    return np.sqrt(squared_length) * np.tensordot(directions, space, axes=1)


def _tilted(frame: Array, tilts: Array) -> Array:
    """The frame's first operator plus `tilts` (S − 1, ...) of its others, at the same length.

    `frame` (S, d, d) holds orthogonal operators of equal norm.
    """
    length = np.sqrt(1 + (tilts**2).sum(axis=0))
    operator = frame[0] + np.einsum("s...,sij->...ij", tilts, frame[1:])
    return operator / length[..., None, None]


class BathFamily(DenseFamily):
    """The bath models that are shaped like a sketch and respect a symmetry.

    The parameters are the allowed entries of H, those of the jumps, and then for each bath the
    tilt of its operator away from the sketch's, and its terms. The family's own predictions come
    from the hierarchy at `depth`, whereas its models deepen that as needed.

    Parameters
    ----------
    structure : Structure
    sketch : Sketch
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
    rows : int
        The size of the hierarchy.
    """

    controllable = True

    def __init__(self, structure: Structure, sketch: Sketch, rate: float, depth: int) -> None:
        """Lay out the parameters around a `sketch`, which is a bath model in units of `rate`.

        They come in groups: the components of H that the symmetry `structure` allows, the entries
        of the jumps, and for each bath the tilts of its operator and then each term's values. A
        bath's frame is its operator, followed by the orthogonal directions in which it may tilt.
        The hierarchy of equations of motion is cut at `depth`.
        """
        self.structure = structure
        self.dimension = structure.dimension
        self.rate = rate
        self.depth = depth
        self._sketch = sketch
        changes = structure.reduce(np.subtract.outer(structure.charges, structure.charges))
        self._energy_space = hermitian_space(changes == 0)
        self._frames = [_operator_frame(structure, coupling) for coupling in sketch.couplings]

        energies = _components(self._energy_space, sketch.hamiltonian)
        self._jump_space = None
        entries = np.zeros(0)
        if sketch.damping is not None and sketch.jumps is not None:
            self._jump_space = JumpSpace(sketch.damping)
            entries = self._jump_space.pack(sketch.jumps)
        groups = [energies, entries]
        names = ["energy"] * len(energies) + ["jump"] * len(entries)
        for frame, coupling in zip(self._frames, sketch.couplings, strict=True):
            tilts = np.zeros(len(frame) - 1)
            groups.append(tilts)
            names += ["operator"] * len(tilts)
            for shape, values in coupling.terms:
                groups.append(values)
                names += shape.value
        self.start = np.concatenate(groups)
        self.names = np.array(names)
        self.size = len(names)
        ends = accumulate(map(len, groups), initial=0)
        self._groups = list(starmap(slice, pairwise(ends)))

        oscillating, self.caps = _truncation(sketch, depth)
        self._hierarchy = hierarchy(self.dimension, oscillating, depth, self.caps)
        self.rows = self._hierarchy.rows

    def sketch(self, parameters: Array) -> Sketch:
        """The sketch at the parameters (P,).

        For a batch (B, P), its matrices get a first axis B, and each term's values a last axis B.

        A sketch is a bath model in the family's unit of rate: H, the jumps, and each bath's
        operator and terms. The groups of parameters are read in that order, and an operator's
        parameters tilt it away from the one with which the family was built.
        """
        groups = (parameters.T[group] for group in self._groups)
        hamiltonian = np.einsum("s...,sij->...ij", next(groups), self._energy_space)
        entries = next(groups).T
        jumps = None if self._jump_space is None else self._jump_space.unpack(entries)
        couplings = []
        for frame, coupling in zip(self._frames, self._sketch.couplings, strict=True):
            operator = _tilted(frame, next(groups))
            terms = tuple((shape, next(groups)) for shape, _ in coupling.terms)
            couplings.append(Coupling(operator, terms))
        return replace(
            self._sketch, hamiltonian=hamiltonian, couplings=tuple(couplings), jumps=jumps
        )

    def _physical(self, parameters: Array) -> tuple[Array, Array, list[BathArrays]]:
        """H, the jumps and the baths in the unit of the data, for the parameters (P,) or (B, P)."""
        # The sketch holds the same in units of `rate`. Each of its terms gives some exponents of
        # the correlation C(t), as (rate, emission, absorption), and some white noise. C is a rate
        # squared.
        sketch = self.sketch(parameters)
        jumps = sketch.jumps
        if jumps is None:
            jumps = np.zeros((0, self.dimension, self.dimension))
        baths = []
        for coupling in sketch.couplings:
            exponents: list[Exponent] = []
            white = np.zeros(())
            for shape, values in coupling.terms:
                term_exponents, term_white = _exponents(shape, values)
                exponents += term_exponents
                white = white + term_white
            rates, emission, absorption = np.swapaxes(exponents, 0, 1)
            baths.append(
                BathArrays(
                    coupling.operator,
                    self.rate * rates,
                    self.rate**2 * emission,
                    self.rate**2 * absorption,
                    self.rate * white,
                )
            )
        return self.rate * sketch.hamiltonian, np.sqrt(self.rate) * jumps, baths

    def baths(self, parameters: Array) -> list[Bath]:
        """The baths at these parameters, in the unit of the data and the order of the sketch."""
        _, _, baths = self._physical(parameters)
        # Round-off, or a small step past its bound, can leave the white noise below zero.
        return [Bath(*bath._replace(white=max(bath.white, 0.0))) for bath in baths]

    def model(self, parameters: Array) -> BathModel:
        # The closed form is the exact solution for a qubit with noise on σz alone. It needs phase
        # covariance both of the family and of its Lindblad terms, whose symmetry is `damping`.
        hamiltonian, jumps, _ = self._physical(parameters)
        # Under this symmetry, all members of the family have the closed form or none has. So the
        # differences between them, which make a confidence band, never mix two methods.
        symmetries = {self.structure.name, (self._sketch.damping or self.structure).name}
        closed_form = symmetries == {"phase-covariant"}
        baths = self.baths(parameters)
        return BathModel(hamiltonian, baths, jumps, self.depth, self.caps, closed_form)

    def local_and_baths(self, batch: Array) -> tuple[Array, list[BathArrays]]:
        """The time-local generators (B, d², d²) and the baths, for parameters `batch` (B, P)."""
        hamiltonian, jumps, baths = self._physical(batch)
        return local_generator(hamiltonian, jumps, baths), baths

    def _right_factors(self, batch: Array) -> Array:
        return right_factors(*self.local_and_baths(batch))

    def system(self, parameters: Array) -> Array:
        return self._hierarchy.assemble(self._right_factors(parameters[None]))[0]

    def _compute_tangents(self, parameters: Array) -> Array:
        # The hierarchy is linear in its right factors, which are small and cheap.
        return self._hierarchy.assemble(central_differences(self._right_factors, parameters))


def _truncation(sketch: Sketch, depth: int) -> tuple[tuple[bool, ...], tuple[int, ...]]:
    """For each exponent of the sketch's baths: whether it oscillates, and its highest power.

    The power that an exponent needs grows with its coupling over its decay rate. So the strongest
    by that measure gets the whole `depth`, and the others get their proportion of it and two more.

    The sketch is a bath model, and an exponent is one damped exponential in a bath's correlation
    function. Its power is the tier that it may reach in the hierarchy of equations of motion.
    """
    oscillating = []
    strengths = []
    for shape, values in sketch.terms:
        exponents, _ = _exponents(shape, values)
        for rate, emission, absorption in exponents:
            oscillating.append("frequency" in shape.value)
            strengths.append(np.sqrt(abs(emission) + abs(absorption)) / rate.real)
    strongest = max(strengths, default=0.0) + 1e-9  # all may be zero
    caps = [min(depth, 2 + int(depth * strength / strongest)) for strength in strengths]
    return tuple(oscillating), tuple(caps)
