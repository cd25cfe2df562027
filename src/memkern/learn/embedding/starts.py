"""Starting points for a Lindblad embedding.

The factors in these random draws are arbitrary. They only have to spread the starts over the right
order of magnitude, in units of the family's rate.
"""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import EmbeddingFamily
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.structure import Structure
from memkern.model import Model
from memkern.quantum.lindblad import nearest_lindblad, partial_trace


def ancilla_charges(structure: Structure, levels: int) -> list[tuple[int, ...]]:
    """Charges worth trying for the ancilla: a ladder like a mode's, then more neutral levels."""
    ladders = [np.maximum(np.arange(levels) - neutral, 0) for neutral in range(levels)]
    found = [ladders[0], ladders[-1], *ladders[1:-1]]
    return list(dict.fromkeys(tuple(int(q) for q in structure.reduce(one)) for one in found))


def _random(rng: np.random.Generator, *shape: int) -> Array:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2 * shape[-1])


def coupled(
    family: EmbeddingFamily, guide: Model, window: float, rng: np.random.Generator
) -> Array:
    """The local part of `guide`, coupled at random to an ancilla that mimics a mode of its kernel.

    A kernel term of size g² that turns at ω and decays at γ is what an ancilla of that frequency,
    damped at 2γ and coupled at g, gives to second order. Terms are drawn by their weight.
    """
    d, m = family.dimension, family.levels
    hamiltonian, jumps = nearest_lindblad(guide.generator / family.rate)
    strength, frequency, decay = 0.5, rng.uniform(0, 1), 0.1
    if isinstance(guide, ExponentialModel) and guide.order:
        sizes = np.linalg.norm(guide.amplitudes, axis=(1, 2))
        rates = np.maximum(guide.rates, 1 / window)
        weights = sizes / (rates + family.rate / 4) ** 2 + 1e-300
        j = rng.choice(guide.order, p=weights / weights.sum())
        strength = min(np.sqrt(sizes[j]) / family.rate, 1.0)
        frequency, decay = guide.frequencies[j] / family.rate, min(rates[j] / family.rate, 2.0)
    if not any(family.charges) and family.structure.name != "general":
        # A neutral ancilla leaves the system's own frequency in the kernel's.
        frequency = (abs(frequency) - np.ptp(np.linalg.eigvalsh(hamiltonian))) * rng.integers(2)
    ladder = np.kron(np.eye(d), np.diag(np.sqrt(np.arange(1, m)), 1))
    coupling = _random(rng, d * m, d * m)
    # Keep the part that the symmetry allows and that acts on the ancilla.
    coupling = family.unpack(family.pack(coupling + coupling.conj().T, ladder[None], np.ones(m)))[0]
    coupling -= np.kron(partial_trace(coupling, d) / m, np.eye(m))
    coupling *= rng.uniform(0.5, 1.2) * strength / (np.linalg.norm(coupling, 2) + 1e-9)
    joint = np.kron(hamiltonian, np.eye(m)) + coupling + frequency * ladder.T @ ladder
    damping = np.sqrt(decay * rng.uniform(0.5, 2))
    others = 0.2 * damping * _random(rng, 6, d * m, d * m)
    operators = np.concatenate([[damping * ladder], np.kron(jumps, np.eye(m)) / 2, others])
    # The ancilla starts mixed, as a classical fluctuator would, or nearly in its lowest level.
    amplitudes = rng.uniform(0.5, 1, m) if rng.random() < 0.4 else 0.15 + np.eye(m)[0]
    return family.pack(joint, operators, amplitudes)


def enlarged(
    family: EmbeddingFamily, smaller: EmbeddingFamily, parameters: Array, rng: np.random.Generator
) -> Array:
    """A smaller embedding with empty levels added, weakly coupled and decaying downwards."""
    hamiltonian, jumps, amplitudes = smaller.unpack(parameters)
    d, m, old = family.dimension, family.levels, smaller.levels
    pad = np.kron(np.eye(d), np.eye(m, old))
    # The new levels continue the ladder: each copies the last level's couplings, one rung up.
    rung = np.kron(np.eye(d), np.eye(m, old, old - m))
    new = np.tile(np.arange(m) >= old, d)
    touches = new[:, None] | new
    step = np.kron(np.eye(d), np.eye(m, k=1) * (np.arange(m) >= old))
    noise = _random(rng, d * m, d * m)
    joint = pad @ hamiltonian @ pad.T + touches * (
        rng.uniform(0, 1.4) * rung @ hamiltonian @ rung.T + 0.2 * (noise + noise.conj().T)
    )
    operators = pad @ jumps @ pad.T + touches * (rung @ jumps @ rung.T)
    operators = np.concatenate([operators, [0.3 * step], 0.03 * _random(rng, 6, d * m, d * m)])
    return family.pack(
        joint, operators, np.append(amplitudes, [0.1 * abs(amplitudes).max()] * (m - old))
    )


def perturbed(
    family: EmbeddingFamily, hamiltonian: Array, jumps: Array, turn: float, rng: np.random.Generator
) -> Array:
    """A plain Lindblad equation, with a random rotation at the rate `turn` added.

    Every jump gets a little too, since a jump that starts at zero stays there.
    """
    extra = _random(rng, family.dimension**2, *hamiltonian.shape)
    rotation = extra[0] + extra[0].conj().T
    rotation *= turn / np.ptp(np.linalg.eigvalsh(rotation))
    return family.pack(hamiltonian + rotation, np.concatenate([jumps, 0.02 * extra]), np.ones(1))
