"""Starting points for a first bath, and for a bath that is one step larger.

Rates are in units of the typical rate of the data. The sizes used here are arbitrary: they only
have to put a term where the optimiser can feel it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
from scipy.linalg import null_space

from memkern._checks import Array
from memkern.ansatz.bath.family import Coupling, Shape, Sketch
from memkern.ansatz.structure import Structure
from memkern.model import Model
from memkern.quantum import from_coordinates, from_real, to_coordinates
from memkern.quantum.lindblad import nearest_lindblad

_WIDTH = 0.3  # of a new line, relative to the level splitting; neighbouring starts then overlap
_STRENGTH = 0.15  # of a further term: weak enough to leave the fit nearly as it is


def early_dynamics(guide: Model, rate: float) -> tuple[Array, Array]:
    """The Hamiltonian (d, d) of the model `guide`, and the operator through which a bath acts.

    At a short time t, a bath of strength g² that couples through S acts as a Lindblad term with the
    jump operator S and the rate g²t. So we take the logarithm of the guide's map at t ≈ 1/`rate`,
    and its strongest jump. That is reliable even where the guide's kernel is far from right.

    The guide is an earlier, simpler fit, and `rate` is how fast the data typically change.

    Returns
    -------
    hamiltonian, operator : (d, d) Hermitian arrays
        H and g·S, in units of `rate`.
    """
    # The antisymmetric part of the generator is its rotation, whose norm is the fastest frequency.
    frequency = np.linalg.norm(guide.real_generator - guide.real_generator.T, 2) / 2
    time = 1 / max(rate, frequency)  # a rotation by a radian at most has a unique logarithm
    eigenvalues, vectors = np.linalg.eig(guide.real_maps(np.array([time]))[0])
    # The small imaginary shift keeps the logarithm finite for zero and negative eigenvalues.
    logarithm = vectors * np.log(eigenvalues + 1e-9j) @ np.linalg.pinv(vectors)
    hamiltonian, jumps = nearest_lindblad(from_real(logarithm.real / (time * rate)))
    # A jump has an arbitrary phase. Choose the one that makes it most nearly Hermitian.
    jump = jumps[-1] * np.exp(-0.5j * np.angle(np.trace(jumps[-1] @ jumps[-1])))
    # The strongest jump is g·S·√t, so its Hermitian part is divided by √t.
    return hamiltonian, (jump + jump.conj().T) / (2 * np.sqrt(time * rate))


def with_term(
    sketch: Sketch, operator: Array, frequency: float, width: float, strength: float
) -> Sketch:
    """The sketch with one more term in a correlation function: g² exp(−width·t − i·frequency·t).

    The term joins the bath that has this very `operator` (d, d), or else makes a new bath. An
    operator that is not Hermitian gives a rotating-wave coupling. `strength` is g.

    A sketch is an editable bath model, with rates in units of the typical rate of the data. A term
    is its shape and its parameters. Those are (ln width, frequency, g, asymmetry) for a
    rotating-wave mode, the same and a skew for a line, and (ln width, g, phase, extra white noise)
    for a plain decay. The skew, the phase and the white noise start at zero.
    """
    asymmetry = 0.6  # between emission and absorption: the bath is neither cold nor classical
    if not np.allclose(operator, operator.conj().T):
        term = Shape.MODE, np.array([np.log(width), frequency, strength, asymmetry])
    elif frequency:
        term = Shape.LINE, np.array([np.log(width), frequency, strength, asymmetry, 0.0])
    else:
        term = Shape.DECAY, np.array([np.log(width), strength, 0.0, 0.0])
    return with_shape(sketch, operator, term)


def with_shape(sketch: Sketch, operator: Array, term: tuple[Shape, Array]) -> Sketch:
    """The sketch with `term` in the bath that has this very `operator`, or else in a new bath.

    A sketch is an editable bath model, with one coupling for each bath. `term` is one term of a
    correlation function, as its shape and its parameters. `operator` (d, d) is the system's side of
    the coupling, and is compared by identity.
    """
    couplings = list(sketch.couplings)
    for index, coupling in enumerate(couplings):
        if coupling.operator is operator:
            couplings[index] = replace(coupling, terms=(*coupling.terms, term))
            return replace(sketch, couplings=tuple(couplings))
    return replace(sketch, couplings=(*couplings, Coupling(operator, (term,))))


def _random_hermitian(dimension: int, rng: np.random.Generator) -> Array:
    """A traceless Hermitian matrix whose norm is about one."""
    return from_coordinates(np.append(0, rng.normal(size=dimension**2 - 1))) / dimension


def first_baths(
    hamiltonian: Array, operator: Array, scatter: float, rng: np.random.Generator
) -> list[Sketch]:
    """Four baths of one term: a resonant line, a decay, a rotating-wave mode and a broad line.

    Each is returned as a sketch, an editable bath model from which a fit can start. All rates are
    in units of the typical rate of the data.

    Parameters
    ----------
    hamiltonian, operator : (d, d) arrays
        Estimates of H and of g·S, for a coupling of strength g through the operator S.
    scatter : float
        The relative size of random changes to those, and to the rates and strengths.
    """
    dimension = len(operator)
    # Split g·S so that tr S² is about d. The additions keep g and S from vanishing.
    strength = np.linalg.norm(operator) / np.sqrt(dimension) + _STRENGTH / 2
    operator = operator / strength + (0.05 + scatter) * _random_hermitian(dimension, rng)
    empty = Sketch(hamiltonian + scatter / 2 * _random_hermitian(dimension, rng))
    # A bath has most effect at the splitting of two neighbouring levels.
    splitting = max(rng.choice(np.diff(np.linalg.eigvalsh(hamiltonian))), 0.5)
    # The rotating-wave mode couples through the ladder operator, at the ladder's signed spacing.
    resonance = np.diff(hamiltonian.diagonal().real).mean()
    lowering = np.diag(np.sqrt(np.arange(1, dimension)), 1) + 0j
    # Each is a coupling operator, a frequency, and a width as a fraction of the splitting.
    shapes = [
        (operator, splitting, _WIDTH),
        (operator, 0.0, 2 * _WIDTH),
        (lowering, resonance, _WIDTH),
        (operator, 1.5 * splitting, 2 * _WIDTH),
    ]
    sketches = []
    for coupling, frequency, width in shapes:
        factors = np.exp(scatter * rng.normal(size=3))
        scaled = factors * (frequency, width * splitting, strength)
        sketches.append(with_term(empty, coupling, *scaled))
    return sketches


def further_terms(sketch: Sketch, operators: Sequence[Array]) -> Iterator[Sketch]:
    """The sketch with one more weak term through one of `operators`: a decay, or a line.

    The lines take the operators in turn, on a grid of frequencies up to 2.4 times the level
    splitting. A line further out is too far from resonance to show.

    A sketch is an editable bath model, in units of the typical rate of the data. Each result adds
    g² exp(−width·t − i·frequency·t) to the correlation function of the bath that couples through
    one of the `operators` (d, d), or makes a new bath. Only the last two operators get a decay.
    """
    scale = max(np.ptp(np.linalg.eigvalsh(sketch.hamiltonian)), 1.0)
    for operator in operators[-2:]:
        yield with_term(sketch, operator, frequency=0.0, width=scale, strength=_STRENGTH)
    frequencies = np.linspace(0, 2.4 * scale, 4 * len(operators) + 1)[1:]
    for frequency, operator in zip(frequencies, cycle(operators)):
        yield with_term(sketch, operator, frequency, width=_WIDTH * scale / 2, strength=_STRENGTH)


def without_term(sketch: Sketch, index: int) -> Sketch:
    """The sketch without ``sketch.terms[index]``, and without a bath that this leaves empty.

    A sketch is an editable bath model. `index` counts the terms of all its baths' correlation
    functions, one bath after another.
    """
    left_out = sketch.terms[index]
    couplings = [
        replace(bath, terms=tuple(term for term in bath.terms if term is not left_out))
        for bath in sketch.couplings
    ]
    return replace(sketch, couplings=tuple(bath for bath in couplings if bath.terms))


def unused_operator(sketch: Sketch, rng: np.random.Generator) -> Array:
    """A random traceless Hermitian operator (d, d), through which a new bath could couple.

    It is orthogonal, in the trace inner product, to the Hermitian coupling operators of the first
    two baths of `sketch`, an editable bath model. Only two count, so that a direction is left even
    for a qubit.
    """
    identity = np.eye(len(sketch.hamiltonian))
    used = [identity, *(bath.operator for bath in sketch.couplings[:2] if not bath.rotating)]
    directions = null_space(to_coordinates(used))
    return from_coordinates(directions @ rng.normal(size=directions.shape[1]))


def as_cold_drude(sketch: Sketch) -> Iterator[Sketch]:
    """A bath of one decay, g² exp(−γt − iθ), recast as Drude baths with their Matsubara terms.

    For a Drude bath θ = γ/2T. The Matsubara terms have poles at θ = π and 2π, which a descent
    seldom crosses, so there is a start on each side of them. Other sketches give nothing.

    A sketch is an editable bath model. The Drude term has the parameters (ln γ, g, ln θ, extra
    white noise), and its g is chosen to keep the size of Im C(0), which is g² |sin θ| for the
    decay.
    """
    shape, values = sketch.terms[0]
    if len(sketch.terms) > 1 or shape is not Shape.DECAY:
        return
    log_decay, size, theta, _ = values
    strength = size * np.sqrt(abs(np.sin(theta)))
    for start in np.pi * np.array([0.5, 1.5, 2.5]):
        term = Shape.DRUDE, np.array([log_decay, strength, np.log(start), 0.0])
        yield replace(sketch, couplings=(replace(sketch.couplings[0], terms=(term,)),))


def with_damping(
    sketch: Sketch, structure: Structure, rate: float, rng: np.random.Generator
) -> Sketch:
    """The sketch with more Lindblad jumps, random ones of this symmetry at about `rate`.

    A sketch is an editable bath model, and `rate` is in its unit, the typical rate of the data. The
    d² new jump operators have complex Gaussian entries. The symmetry `structure` is only recorded
    here, and is imposed when the sketch becomes a family of models to fit.
    """
    dimension = structure.dimension
    entries = rng.normal(size=(dimension**2, dimension, dimension, 2)) @ [1, 1j]
    jumps = entries * np.sqrt(rate) / dimension**2
    if sketch.jumps is not None:
        jumps = np.concatenate([sketch.jumps, jumps])
    return replace(sketch, jumps=jumps, damping=structure)
