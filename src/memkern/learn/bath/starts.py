"""Proposals for a first bath, and for ways to enlarge one.

Rates are in units of the typical rate of the data. The sizes used here are arbitrary: they only
have to put a term where the optimiser can feel it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from memkern._checks import Array
from memkern.ansatz.bath.family import Coupling, Shape, Sketch
from memkern.ansatz.structure import Structure
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real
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
    # Somewhat warm, because an amplitude that starts at zero stays there.
    values = [np.log(width), frequency, 0.85 * strength, 0.5 * strength, 0.0]
    return shape, np.array(values[: len(shape.value)])


def _gap(sketch: Sketch, rng: np.random.Generator) -> float:
    """The splitting of two neighbouring levels, where a bath has most effect."""
    return max(float(rng.choice(np.diff(np.linalg.eigvalsh(sketch.hamiltonian)))), 0.5)


def _added(sketch: Sketch, operator: Array, term: tuple[Shape, Array]) -> Sketch:
    return replace(sketch, couplings=(*sketch.couplings, Coupling(operator, (term,))))


def with_new_bath(
    sketch: Sketch, operator: Array, rng: np.random.Generator, scatter: float
) -> list[Sketch]:
    """The sketch with a bath of one term added through `operator`: a line, a decay, another line.

    `scatter` is the relative size of random changes to the operator and to the rates.
    """
    d = len(operator)
    strength = float(np.clip(np.linalg.norm(operator) / np.sqrt(d), 0.08, 1.5))
    found = []
    for shape, frequency, width in (
        (Shape.LINE, 1, 0.25),
        (Shape.DECAY, 0, 0.6),
        (Shape.LINE, 1.7, 0.4),
    ):
        noise = from_coordinates(np.append(0, rng.normal(size=d * d - 1))) / d
        factors = np.exp(scatter * rng.normal(size=2))
        term = _term(
            shape, frequency * _gap(sketch, rng) * factors[0], strength, width * factors[1]
        )
        found.append(_added(sketch, operator / strength + (0.05 + scatter) * noise, term))
    return found


def with_rotating_bath(sketch: Sketch, strength: float, rng: np.random.Generator) -> Sketch:
    """The sketch with a mode added that takes quanta down the levels, nearly on resonance."""
    d = len(sketch.hamiltonian)
    frequency = np.diff(sketch.hamiltonian.diagonal().real).mean() + rng.normal(0, 0.15)
    term = _term(Shape.MODE, frequency, float(np.clip(1.5 * strength, 0.1, 1.5)), 0.3)
    return _added(sketch, np.diag(np.sqrt(np.arange(1, d)), 1).astype(complex), term)


def with_line(sketch: Sketch, frequency: float, width: float, strength: float) -> Sketch:
    """The sketch with noise along z of correlation strength·exp(−width·t) cos(frequency·t)."""
    amplitude = np.sqrt(strength / 2)
    term = Shape.LINE, np.array([np.log(width), frequency, amplitude, amplitude, 0.0])
    return _added(sketch, np.diag(np.linspace(1, -1, len(sketch.hamiltonian))) + 0j, term)


def with_new_term(sketch: Sketch, rng: np.random.Generator) -> Iterator[Sketch]:
    """The sketch with one more term in one of its baths: a fast decay, or a line."""
    for index, coupling in enumerate(sketch.couplings):
        fastest = max(float(np.exp(values[0])) for _, values in coupling.terms)
        if coupling.rotating:
            centre = coupling.terms[0][1][1]
            terms = [_term(Shape.MODE, centre + side, 0.15, 0.3) for side in (-0.5, 0.5)]
        else:
            terms = [
                _term(Shape.DECAY, 0.0, 0.15, max(3 * fastest, 2.0)),
                _term(Shape.LINE, _gap(sketch, rng) * rng.uniform(0.5, 1.5), 0.1, 0.4),
            ]
        for term in terms:
            couplings = list(sketch.couplings)
            couplings[index] = replace(coupling, terms=(*coupling.terms, term))
            yield replace(sketch, couplings=tuple(couplings))


def with_damping(
    sketch: Sketch, structure: Structure, rate: float, rng: np.random.Generator
) -> Sketch:
    """The sketch with Lindblad terms of this symmetry, at about `rate`, added to any it has."""
    d = structure.dimension
    noise = rng.normal(size=(d * d, d, d, 2)) @ [1, 1j] * np.sqrt(rate) / d**2
    jumps = noise if sketch.jumps is None else np.concatenate([sketch.jumps, noise])
    return replace(sketch, jumps=jumps, damping=structure)
