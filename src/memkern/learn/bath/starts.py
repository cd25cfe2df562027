"""Proposals for a first bath, and for ways to enlarge one.

Rates are in units of the typical rate of the data. The sizes used here are arbitrary: they only
have to put a term where the optimiser can feel it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import Coupling, Shape, Sketch
from memkern.ansatz.structure import Structure
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, hermitian_basis
from memkern.quantum.lindblad import nearest_lindblad


def first_guess(guide: Model, rate: float) -> tuple[Sketch, list[Array]]:
    """A Hamiltonian, and operators through which a bath seems to act, the strongest first.

    Over a short time t, a bath of strength g² acts like a jump through its own operator at the
    rate g²t. The guide's early map shows that, even where its kernel is far from right. Each
    operator has the size of its g.
    """
    turning = np.linalg.norm(guide.real_generator - guide.real_generator.T, 2) / 2
    time = 1 / max(rate, turning)  # a radian at most, so that the logarithm is plain
    values, vectors = np.linalg.eig(guide.real_maps(np.array([time]))[0])
    logarithm = vectors * np.log(values.astype(complex) + 1e-9) @ np.linalg.pinv(vectors)
    hamiltonian, jumps = nearest_lindblad(from_real(logarithm.real / (time * rate)))
    operators = []
    for jump in jumps[::-1]:
        turned = jump * np.exp(-0.5j * np.angle(np.trace(jump @ jump)))  # as Hermitian as it gets
        operators.append((turned + turned.conj().T) / (2 * np.sqrt(time * rate)))
    return Sketch(hamiltonian), operators


def _term(shape: Shape, frequency: float, strength: float, width: float) -> tuple[Shape, Array]:
    if shape is Shape.DECAY:
        return shape, np.array([np.log(width), strength, 0.0, 0.0])
    values = [np.log(width), frequency, strength, 0.6, 0.0]  # neither cold nor classical
    return shape, np.array(values[: len(shape.value)])


def _added(sketch: Sketch, operator: Array, term: tuple[Shape, Array]) -> Sketch:
    """The sketch with the term in the bath that has this very operator, or else in a new bath."""
    couplings = list(sketch.couplings)
    for index, coupling in enumerate(couplings):
        if coupling.operator is operator:
            couplings[index] = replace(coupling, terms=(*coupling.terms, term))
            return replace(sketch, couplings=tuple(couplings))
    return replace(sketch, couplings=(*couplings, Coupling(operator, (term,))))


def with_line(
    sketch: Sketch, operator: Array, frequency: float, width: float, strength: float
) -> Sketch:
    """The sketch with a line added, under rotating-wave coupling if `operator` is not Hermitian."""
    shape = Shape.LINE if np.allclose(operator, operator.conj().T) else Shape.MODE
    return _added(sketch, operator, _term(shape, frequency, strength, width))


def with_decay(sketch: Sketch, operator: Array, rate: float, strength: float) -> Sketch:
    """The sketch with a plain decay added."""
    return _added(sketch, operator, _term(Shape.DECAY, 0.0, strength, rate))


def with_classical_line(sketch: Sketch, frequency: float, width: float, weight: float) -> Sketch:
    """The sketch with noise along z of correlation weight·exp(−width·t) cos(frequency·t)."""
    term = Shape.LINE, np.array([np.log(width), frequency, np.sqrt(weight), 0.0, 0.0])
    return _added(sketch, np.diag(np.linspace(1, -1, len(sketch.hamiltonian))) + 0j, term)


def as_drude(sketch: Sketch) -> list[Sketch]:
    """A lone decay as a cold Drude bath: at its own temperature, and at two lower ones.

    Matsubara terms have poles at θ = π and 2π, which a descent seldom crosses.
    """
    (coupling,), (shape, values) = sketch.couplings[:1], sketch.terms[0]
    if len(sketch.terms) > 1 or shape is not Shape.DECAY or values[2] <= 0:
        return []
    strength = abs(values[1]) * np.sqrt(abs(np.sin(values[2])))
    thetas = [min(values[2], 2.8), *([4.5, 7.5] if values[2] > 2 else [])]
    terms = [(Shape.DRUDE, np.array([values[0], strength, np.log(theta), 0.0])) for theta in thetas]
    return [replace(sketch, couplings=(replace(coupling, terms=(term,)),)) for term in terms]


def far_afield(empty: Sketch, rng: np.random.Generator) -> Iterator[Sketch]:
    """Decays through each axis in turn, from weak to strong, with H changed at random.

    One trajectory says little about H, and a strong bath hides it even at early times.
    """
    d = len(empty.hamiltonian)
    for strength, rate in ((1.0, 1.0), (3.0, 3.0), (1.5, 5.0), (3.0, 1.5)):
        for operator in hermitian_basis(d)[1:][-3:]:
            change = from_coordinates(np.append(0, rng.normal(size=d * d - 1))) / d
            turned = replace(empty, hamiltonian=empty.hamiltonian + change)
            yield with_decay(turned, operator.copy(), rate, strength)


def with_white_resolved(sketch: Sketch, index: int, rate: float, white: float) -> Sketch:
    """The sketch with one bath's `white` noise replaced by a decay at `rate` of the same power."""
    term = Shape.DECAY, np.array([np.log(rate), np.sqrt(white * rate / 2), 0.0, -white])
    return _added(sketch, sketch.couplings[index].operator, term)


def lowering(d: int) -> Array:
    """A ladder down the levels."""
    return np.diag(np.sqrt(np.arange(1, d)), 1).astype(complex)


def first_baths(
    empty: Sketch, operator: Array, scatter: float, rng: np.random.Generator
) -> list[Sketch]:
    """Baths of one term through `operator`: a line, a decay, a rotating-wave mode, a broad line.

    `scatter` is the relative size of random changes to the operator and to the rates.
    """
    d = len(operator)
    strength = float(np.clip(np.linalg.norm(operator) / np.sqrt(d), 0.08, 1.5))
    noise = from_coordinates(np.append(0, rng.normal(size=d * d - 1))) / d
    turned = operator / strength + (0.05 + scatter) * noise
    # A bath has most effect near the splitting of two neighbouring levels.
    gap = max(float(rng.choice(np.diff(np.linalg.eigvalsh(empty.hamiltonian)))), 0.5)
    resonance = np.diff(empty.hamiltonian.diagonal().real).mean() + rng.normal(0, 0.1 + scatter)
    a, b, c = np.exp(scatter * rng.normal(size=3))
    return [
        with_line(empty, turned, a * gap, max(0.25, 0.15 * gap), strength),
        with_decay(empty, turned, b * max(0.6, 0.4 * gap), strength),
        with_line(empty, lowering(d), resonance, 0.3, 1.5 * strength),
        with_line(empty, turned, 1.3 * c * gap, 0.5 * gap, 1.3 * strength),
    ]


def unused_operators(sketch: Sketch, candidates: Sequence[Array]) -> list[Array]:
    """Hermitian operators, at right angles to the sketch's and to each other."""
    taken = [one.operator for one in sketch.couplings if not one.rotating]
    found: list[Array] = []
    for operator in candidates:
        left = operator / (np.linalg.norm(operator) + 1e-300)
        for used in taken + found:
            left = left - used * np.vdot(used, left) / np.vdot(used, used)
        if np.linalg.norm(left) > 0.4:  # mostly new, so that its direction is no accident
            found.append(left)
    return found[: 3 - min(len(taken), 1)]


def with_damping(
    sketch: Sketch, structure: Structure, rate: float, rng: np.random.Generator
) -> Sketch:
    """The sketch with Lindblad terms of this symmetry, at about `rate`, added to any it has."""
    d = structure.dimension
    noise = rng.normal(size=(d * d, d, d, 2)) @ [1, 1j] * np.sqrt(rate) / d**2
    jumps = noise if sketch.jumps is None else np.concatenate([sketch.jumps, noise])
    return replace(sketch, jumps=jumps, damping=structure)
