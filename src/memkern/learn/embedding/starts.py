"""Starting points for a Lindblad embedding, and the descent from one of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memkern._checks import Array
from memkern.ansatz.embedding import EmbeddingFamily, describe_ancilla
from memkern.ansatz.exponential import ExponentialModel
from memkern.ansatz.structure import Structure
from memkern.data.trajectories import Trajectories
from memkern.errors import FitError
from memkern.learn.objective import Objective, free_objective
from memkern.learn.optimise import Status, minimise
from memkern.learn.selection import SETTLED, Entry, information
from memkern.quantum.lindblad import nearest_lindblad, partial_trace


@dataclass(frozen=True)
class _Ridge:
    weights: Array

    def residuals(self, parameters: Array) -> Array:
        return self.weights * parameters

    def jacobian(self, parameters: Array) -> Array:
        return np.diag(self.weights)


def embedding_objective(
    family: EmbeddingFamily, noise: float, decay: float, data: Trajectories
) -> Objective:
    """The misfit, with a Gaussian prior that pins the redundant parameters.

    On the jumps it is an exponential prior on their total rate, with the mean `decay` in units of
    the family's rate. That switches off the jumps that the data do not ask for.
    """
    objective = free_objective(family, data, noise)
    widths = np.where(family.dissipative, np.sqrt(decay / 2), 2.0)
    objective.penalty, objective.quadratic = _Ridge(noise / widths), True
    return objective


@dataclass(frozen=True, eq=False)
class Trial:
    """An embedding on its way to the data. `noise` weighs the priors against the misfit."""

    data: Trajectories
    family: EmbeddingFamily
    parameters: Array
    initial: Array
    noise: float
    decay: float
    status: Status = Status(False, 0, np.inf, "It has not started.")  # noqa: RUF009  (immutable)

    @cached_property
    def squares(self) -> float:
        misfit = free_objective(self.family, self.data, 0.0)
        return float(np.sum(misfit.residuals(misfit.pack(self.parameters, self.initial)) ** 2))

    @property
    def count(self) -> int:
        return int(self.data.measured.sum())

    @cached_property
    def freedom(self) -> int:
        """The number of combinations of parameters that the data fix better than the prior does."""
        misfit = free_objective(self.family, self.data, 0.0)
        jacobian = misfit.jacobian(misfit.pack(self.parameters, self.initial))
        squares = np.linalg.eigvalsh(jacobian.T @ jacobian).clip(0)
        prior = max(self.squares / self.count, 1e-13 * squares[-1])
        return max(round(float(np.sum(squares / (squares + prior)))), 1)

    @property
    def cost(self) -> float:
        """The misfit and the prior together."""
        objective = embedding_objective(self.family, self.noise, self.decay, self.data)
        return float(
            np.sum(objective.residuals(objective.pack(self.parameters, self.initial)) ** 2)
        )

    @property
    def score(self) -> float:
        return information(self.squares, self.count, self.freedom)

    def entry(self) -> Entry:
        description = f"{self.family.structure}, {describe_ancilla(self.family.levels)}"
        return Entry(description, self.freedom, self.squares, self.count)

    def advance(self, iterations: int, tolerance: float, until: float = np.inf) -> "Trial":
        """Descend on the data up to the time `until`."""
        early = self.data.times <= until
        usable = self.data.measured[:, early].any(axis=(1, 2)).all()
        data = self.data.select(times=early) if usable and not early.all() else self.data
        objective = embedding_objective(self.family, self.noise, self.decay, data)
        x, status = minimise(
            objective,
            objective.pack(self.parameters, self.initial),
            method="normal",
            max_iterations=iterations,
            tolerance=tolerance,
            floor=0.25 * self.count * SETTLED**2,
        )
        total = self.status.iterations + status.iterations
        status = Status(status.converged, total, status.cost, status.message)
        return Trial(self.data, self.family, *objective.unpack(x), self.noise, self.decay, status)


def descend(job: tuple[Trial, bool]) -> Trial | None:
    """Take a start part of the way down; `gradual` lengthens the window step by step.

    On a short window the misfit has few minima, because no oscillation has had time to slip a
    cycle, and each window hands the next a start that is already in phase.
    """
    trial, gradual = job
    first, last = trial.data.times[[0, -1]]
    tenth = trial.data.times[:10][-1]
    span = max(4 / trial.family.rate, (last - first) / 16, tenth - first)
    try:
        while gradual and first + span < 0.7 * last:
            trial, span = trial.advance(8, 3e-2, first + span), 2.5 * span
        return trial.advance(20, 1e-2)
    except (FitError, np.linalg.LinAlgError):
        return None


def ancilla_charges(structure: Structure, levels: int) -> list[tuple[int, ...]]:
    """Charges worth trying for the ancilla: a ladder like a mode's, then more neutral levels."""
    ladders = [np.maximum(np.arange(levels) - neutral, 0) for neutral in range(levels)]
    found = [ladders[0], ladders[-1], *ladders[1:-1]]
    return list(dict.fromkeys(tuple(int(q) for q in structure.reduce(one)) for one in found))


def _random(rng: np.random.Generator, *shape: int) -> Array:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2 * shape[-1])


def couple(
    family: EmbeddingFamily, guide: ExponentialModel, window: float, rng: np.random.Generator
) -> Array:
    """The local part of `guide`, coupled at random to an ancilla that mimics a mode of its kernel.

    A kernel term of size g² that turns at ω and decays at γ is what an ancilla of that frequency,
    damped at 2γ and coupled at g, gives to second order. Terms are drawn by their weight.
    """
    d, m = family.dimension, family.levels
    hamiltonian, jumps = nearest_lindblad(guide.generator / family.rate)
    strength, frequency, decay = 0.5, rng.uniform(0, 1), 0.1
    if guide.order:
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
    coupling = family.unpack(family.pack(coupling + coupling.conj().T, ladder[None], np.ones(m)))[0]
    coupling -= np.kron(partial_trace(coupling, d) / m, np.eye(m))
    coupling *= rng.uniform(0.5, 1.2) * strength / (np.linalg.norm(coupling, 2) + 1e-9)
    joint = np.kron(hamiltonian, np.eye(m)) + coupling + frequency * ladder.T @ ladder
    damping = np.sqrt(decay * rng.uniform(0.5, 2))
    others = 0.2 * damping * _random(rng, 6, d * m, d * m)
    operators = np.concatenate([[damping * ladder], np.kron(jumps, np.eye(m)) / 2, others])
    amplitudes = rng.uniform(0.5, 1, m) if rng.random() < 0.4 else 0.15 + np.eye(m)[0]
    return family.pack(joint, operators, amplitudes)


def enlarge(family: EmbeddingFamily, smaller: Trial, rng: np.random.Generator) -> Array:
    """A smaller embedding with empty levels added, weakly coupled and decaying downwards."""
    hamiltonian, jumps, amplitudes = smaller.family.unpack(smaller.parameters)
    d, m, old = family.dimension, family.levels, smaller.family.levels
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


def shake(
    family: EmbeddingFamily, hamiltonian: Array, jumps: Array, turn: float, rng: np.random.Generator
) -> Array:
    """A plain Lindblad equation, with a random rotation at the rate `turn` added.

    Every jump gets a little too, since a jump that starts at zero stays there.
    """
    extra = _random(rng, family.dimension**2, *hamiltonian.shape)
    rotation = extra[0] + extra[0].conj().T
    rotation *= turn / np.ptp(np.linalg.eigvalsh(rotation))
    return family.pack(hamiltonian + rotation, np.concatenate([jumps, 0.02 * extra]), np.ones(1))
