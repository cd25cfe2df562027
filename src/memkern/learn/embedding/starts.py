"""The prior and the starting points of a Lindblad equation with an ancilla.

The factors in the random draws are arbitrary. They only have to spread the starts over the right
order of magnitude, in units of the family's rate.
"""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.base import Family
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.structure import Structure
from memkern.learn.objective import FitObjective
from memkern.learn.search import Search
from memkern.model import Model
from memkern.quantum.lindblad import nearest_lindblad, partial_trace

_FIRST_NOISE = 1e-3  # a rough start needs firm priors, however exact the data are
_WEAK = 0.2  # the relative size of random terms, which let the optimiser leave a saddle point


def lindblad_objective(search: Search, family: Family, is_jump: Array) -> FitObjective:
    """The misfit of a family of Lindblad equations, with Gaussian priors on its parameters.

    The priors pin the redundant parameters. On the amplitudes of the jumps, which `is_jump` (P,)
    marks, they amount to an exponential prior on the total rate, whose mean is four times the decay
    seen in the data. That switches off the jumps that the data do not ask for.

    The hints are estimates from earlier fits: the noise, the decay rate of the data, and their
    typical rate of change, which is the unit of the parameters. A jump's rate is its amplitude
    squared, which curves the valleys that the optimiser follows.
    """
    hints = search.hints
    widths = np.where(is_jump, np.sqrt(2 * hints.decay / hints.rate), 2.0)
    noise = max(hints.noise, _FIRST_NOISE)
    return FitObjective(family, search.observations, noise, widths, curved=True)


def ancilla_charges(structure: Structure, levels: int) -> list[tuple[int, ...]]:
    """The ways to assign the symmetry's conserved charge to the `levels` of an ancilla.

    They are a ladder 0, 1, 2, … like a mode's, all levels neutral like a classical fluctuator's,
    and ladders that start with several neutral levels. Those that the symmetry cannot tell apart
    are listed once.

    Each way is a tuple with one integer charge, such as a number of excitations, for each level.
    The symmetry `structure` reduces the charges to what it conserves, for example modulo 2 for
    parity.
    """
    ladders = [np.maximum(np.arange(levels) - neutral, 0) for neutral in range(levels)]
    ordered = [ladders[0], ladders[-1], *ladders[1:-1]]
    return list(dict.fromkeys(tuple(structure.reduce(charges).tolist()) for charges in ordered))


def _random(rng: np.random.Generator, *shape: int) -> Array:
    """Complex Gaussian matrices of this shape, whose norm is about one."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2 * shape[-1])


def _draw_kernel_term(
    guide: Model, rate: float, window: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The strength g, frequency ω and decay γ of one term g² exp((iω − γ)t) of the guide's kernel.

    They are in units of `rate`. Terms are drawn by their effect on the states, which is about
    g²/γ². A guide without memory gives a narrow term at a random frequency.

    The guide is an earlier, simpler fit, and `window` is the last time in the data. No decay counts
    as slower than 1/window. The 1/4 added to γ keeps the slowest terms from taking every draw, and
    g and γ are capped at 1 and 2 to keep the start moderate.
    """
    if not (isinstance(guide, ExponentialModel) and guide.order):
        return 0.5, rng.uniform(), 0.1
    sizes = np.linalg.norm(guide.amplitudes, axis=(1, 2)) + np.finfo(float).tiny
    decays = np.maximum(guide.rates, 1 / window)
    effects = sizes / (decays / rate + 1 / 4) ** 2
    term = rng.choice(guide.order, p=effects / effects.sum())
    strength = min(np.sqrt(sizes[term]) / rate, 1.0)
    return strength, guide.frequencies[term] / rate, min(decays[term] / rate, 2.0)


def coupled(
    family: EmbeddingFamily, guide: Model, window: float, rng: np.random.Generator
) -> Array:
    """Parameters of `family` for the guide's time-local part, coupled at random to an ancilla.

    The ancilla imitates one term g² exp((iω − γ)t) of the guide's kernel. To second order, that is
    what a mode gives if it has the frequency ω, is damped at 2γ and is coupled at g. `window` is
    the last time in the data.

    The guide is an earlier, simpler fit. The result (P,) packs the joint Hamiltonian and jumps on
    system ⊗ ancilla, in units of ``family.rate``, and the amplitudes of the ancilla's initial
    state.
    """
    dimension = family.dimension
    levels = family.levels
    size = dimension * levels
    hamiltonian, jumps = nearest_lindblad(guide.generator / family.rate)
    strength, frequency, decay = _draw_kernel_term(guide, family.rate, window, rng)
    # Under a symmetry, an ancilla whose levels all have zero charge exchanges no excitations.
    if not any(family.charges) and family.structure.name != "general":
        # An ancilla that takes no energy leaves the system's own frequency in the kernel's.
        # So that is subtracted, and half of the starts take zero frequency instead.
        frequency = (abs(frequency) - np.ptp(np.linalg.eigvalsh(hamiltonian))) * rng.integers(2)

    # A random coupling, of which we keep the part that the symmetry allows and the ancilla feels.
    lowering = np.kron(np.eye(dimension), np.diag(np.sqrt(np.arange(1, levels)), 1))
    coupling = _random(rng, size, size)
    # Packing and unpacking projects on the symmetry. The partial trace acts on the system alone.
    packed = family.pack(coupling + coupling.conj().T, lowering[None], np.ones(levels))
    coupling = family.unpack(packed)[0]
    coupling -= np.kron(partial_trace(coupling, dimension) / levels, np.eye(levels))
    coupling *= rng.uniform(0.5, 1) * strength / (np.linalg.norm(coupling, 2) or 1)
    joint = np.kron(hamiltonian, np.eye(levels)) + coupling + frequency * lowering.T @ lowering

    # The jumps are the ancilla's damping, the system's own at half their amplitude, and weak random
    # ones, because a jump that starts at zero stays there.
    damping = np.sqrt(decay * rng.uniform(0.5, 2))
    own_jumps = np.kron(jumps, np.eye(levels)) / 2
    weak_jumps = _WEAK * damping * _random(rng, 2 * size, size, size)
    all_jumps = np.concatenate([[damping * lowering], own_jumps, weak_jumps])
    # The ancilla starts mixed, as a classical fluctuator would, or nearly in its lowest level.
    mixed = rng.integers(2)
    amplitudes = rng.uniform(0.5, 1, levels) if mixed else _WEAK + np.eye(levels)[0]
    return family.pack(joint, all_jumps, amplitudes)


def enlarged(
    family: EmbeddingFamily, smaller: EmbeddingFamily, parameters: Array, rng: np.random.Generator
) -> Array:
    """Parameters of `family` for the model that has one ancilla level less, with that level added.

    The new level is nearly empty. It continues the ladder of a mode: it couples to the level below
    as that does to the one below it. `parameters` are those of the `smaller` family.

    The result (P,) packs the joint Hamiltonian and jumps on system ⊗ ancilla, and the amplitudes of
    the ancilla's initial state. Weak random terms let the optimiser leave a saddle point.
    """
    hamiltonian, jumps, amplitudes = smaller.unpack(parameters)
    identity = np.eye(family.dimension)
    levels = family.levels
    size = family.dimension * levels
    embed = np.kron(identity, np.eye(levels, levels - 1))  # leaves each level where it is
    shift = np.kron(identity, np.eye(levels, levels - 1, -1))  # moves each level up by one
    is_new = np.tile(np.arange(levels) == levels - 1, family.dimension)
    involves_new = is_new[:, None] | is_new

    random = _random(rng, size, size)
    new_couplings = rng.uniform(0, 2) * shift @ hamiltonian @ shift.T
    new_couplings += _WEAK * (random + random.conj().T)
    joint = embed @ hamiltonian @ embed.T + involves_new * new_couplings
    old_jumps = embed @ jumps @ embed.T + involves_new * (shift @ jumps @ shift.T)
    # A weak jump from the new level to the one below it.
    decay = _WEAK * involves_new * (embed @ shift.T)
    all_jumps = np.concatenate([old_jumps, [decay], _WEAK**2 * _random(rng, size, size, size)])
    return family.pack(joint, all_jumps, np.append(amplitudes, _WEAK * abs(amplitudes).max() / 2))


def perturbed(
    family: EmbeddingFamily,
    hamiltonian: Array,
    jumps: Array,
    rotation_rate: float,
    rng: np.random.Generator,
) -> Array:
    """Parameters for a Lindblad equation without an ancilla, with a random rotation added.

    `hamiltonian` (d, d) and `jumps` (R, d, d) are in units of the family's rate. Every possible
    jump also gets a small amplitude, because one that starts at zero stays there.

    The rotation is a random Hamiltonian whose eigenvalues span `rotation_rate`, in the same unit.
    """
    random = _random(rng, family.dimension**2, *hamiltonian.shape)
    rotation = random[0] + random[0].conj().T
    rotation *= rotation_rate / np.ptp(np.linalg.eigvalsh(rotation))
    all_jumps = np.concatenate([jumps, _WEAK**2 / 2 * random])
    return family.pack(hamiltonian + rotation, all_jumps, np.ones(1))  # the ancilla has one level
