"""Qubits in environments of many kinds, drawn at random, with exact answers.

QuTiP builds each joint generator: a Liouvillian, or the right-hand side of a hierarchy (HEOM).
No model of memkern takes part, so these systems can judge its fits.

    environment = draw("warm mode", seed=3)
    fit = memkern.fit(environment.trajectories(seed=3))
    error = fit.model.kernel(lags) - environment.kernel(lags)
"""

from dataclasses import dataclass
from functools import cached_property
from zlib import crc32

import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver
from scipy import sparse
from scipy.integrate import solve_ivp

from memkern import Trajectories, quantum

PAULI = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
LOWER = qutip.destroy(2)  # takes |1>, the excited state, to |0>
COMPLETE = tuple(quantum.complete_names(2))
OUR_ORDER = [0, 3, 2, 1]  # where ρ00, ρ11, ρ01 and ρ10 stand when columns are stacked


@dataclass(frozen=True, eq=False)
class Environment:
    """A qubit and its surroundings as one linear system, dy/dt = joint y.

    A joint state y is a list of blocks, each ordered like [ρ00, ρ11, ρ01, ρ10]. The surroundings
    start with the weights `rest` on the blocks, and the weights `trace` sum the blocks to ρ.
    """

    kind: str
    parameters: dict
    joint: sparse.csr_array
    rest: np.ndarray
    trace: np.ndarray

    @property
    def window(self):
        """The time up to which the qubit is observed."""
        return self.parameters["window"]

    @cached_property
    def embedding(self):
        """The (n, 4) matrix from vec(ρ) to the joint state at t = 0."""
        return np.kron(self.rest[:, None], np.eye(4, dtype=complex))

    @cached_property
    def reduction(self):
        """The (4, n) matrix from a joint state to vec(ρ)."""
        return np.kron(self.trace[None], np.eye(4, dtype=complex))

    @property
    def generator(self):
        """A, (4, 4), of the exact Nakajima–Zwanzig equation."""
        return self.reduction @ (self.joint @ self.embedding)

    def kernel(self, lags):
        """B, (N, 4, 4), of the exact Nakajima–Zwanzig equation."""
        outflow = self.reduction @ self.joint

        def hidden(y):
            """Q L y, where Q removes the part that the qubit's state accounts for."""
            return self.joint @ y - self.embedding @ (outflow @ y)

        return outflow @ _integrate(hidden, hidden(self.embedding), lags, tolerance=1e-8)

    def maps(self, times):
        """The dynamical maps, (N, 4, 4)."""
        return self.reduction @ _integrate(self.joint.dot, self.embedding, times)

    def bloch(self, states, times):
        """Exact Bloch vectors (K, N, 3), from K names or density matrices."""
        x = np.einsum("nij,kj->kni", self.maps(times), _vectors(states).reshape(-1, 4))
        return np.sqrt(2) * quantum.to_coordinates(quantum.unvec(x))[..., 1:]

    def trajectories(self, states=COMPLETE, times=100, shots=1000, seed=0):
        """Tomography with `shots` for each of X, Y and Z, or exact data for ``shots=None``.

        `times` is an array, or a number of even times from 0 to the end of the window.
        """
        times = np.linspace(0, self.window, times) if np.ndim(times) == 0 else times
        states = [states] if isinstance(states, str) else states
        values, errors = self.bloch(states, times), None
        if shots is not None:
            values, errors = measure(values, shots, np.random.default_rng(seed))
        labels = states if isinstance(states[0], str) else None
        return Trajectories.from_bloch(times, values, errors, initial=states, labels=labels)

    def prepare(self, states):
        """The joint state (n,) of a name or a density matrix, or (n, K) of K of them."""
        return self.embedding @ _vectors(states).T

    def evolve(self, y, duration, hamiltonian=None):
        """The joint state after `duration`, with a (2, 2) `hamiltonian` added to the qubit's."""
        joint = self.joint
        if hamiltonian is not None:
            joint = joint + self._lift(qutip.liouvillian(qutip.Qobj(hamiltonian)))
        return _integrate(joint.dot, y, [duration])[0]

    def rotate(self, y, unitary):
        """The joint state after an instant (2, 2) `unitary` on the qubit."""
        return self._lift(qutip.to_super(qutip.Qobj(unitary))) @ y

    def reduce(self, y):
        """The qubit's density matrix (2, 2), or (K, 2, 2)."""
        return quantum.unvec((self.reduction @ y).T)

    def _lift(self, superoperator):
        block = superoperator.full()[np.ix_(OUR_ORDER, OUR_ORDER)]
        return sparse.kron(sparse.eye_array(len(self.rest)), block, format="csr")


def measure(expectations, shots, rng):
    """Means of `shots` outcomes ±1, and their standard errors as estimated from the counts."""
    counts = rng.binomial(shots, np.clip((1 + expectations) / 2, 0, 1))
    share = (counts + 1) / (shots + 2)  # Laplace's rule: the error of a unanimous count is not 0
    return 2 * counts / shots - 1, 2 * np.sqrt(share * (1 - share) / shots)


def _vectors(states):
    return quantum.vec(quantum.states.as_states(states, 2, "states"))


def _integrate(slope, start, times, tolerance=1e-10):
    """The solution of dy/dt = slope(y) at `times`."""
    times, order = np.unique(times, return_inverse=True)
    if times[-1] == 0:
        return start[None][order]
    solution = solve_ivp(
        lambda _, y: slope(y.reshape(start.shape)).ravel(),
        (0, times[-1]),
        start.astype(complex).ravel(),
        method="DOP853",
        t_eval=times,
        rtol=tolerance,
        atol=tolerance / 10,
    )
    return solution.y.T.reshape(-1, *start.shape)[order]


def _reordered(superoperator, positions):
    """A QuTiP superoperator in blocks. `positions` has each block's column-stacked entries."""
    order = positions.reshape(-1, 4)[:, OUR_ORDER].ravel()
    return sparse.csr_array(superoperator.to("CSR").data_as("csr_matrix"))[order][:, order]


def _lindblad(p, parts):
    """The qubit beside independent parts, each (Hamiltonian with the qubit, jumps, state)."""
    sizes = [2, *(state.shape[0] for _, _, state in parts)]
    hamiltonian, jumps = qutip.expand_operator(_qubit(p), sizes, 0), []
    for i, (pair, own, _) in enumerate(parts, 1):
        hamiltonian += qutip.expand_operator(pair, sizes, [0, i])
        jumps += [qutip.expand_operator(jump, sizes, i) for jump in own]
    rest = qutip.tensor([state for _, _, state in parts]).full()
    n = len(rest)
    positions = np.arange(4 * n * n).reshape(2, n, 2, n).transpose(1, 3, 0, 2)
    joint = _reordered(qutip.liouvillian(hamiltonian, jumps), positions)
    return joint, rest.ravel("F"), np.eye(n).ravel()


def _hierarchy(system, bath, coupling, depth):
    """The qubit, given by a Hamiltonian or a Liouvillian, in a Gaussian bath."""
    right_side = HEOMSolver(system, (bath, coupling), depth).rhs(0)
    n = right_side.shape[0]
    first = np.eye(1, n // 4)[0]
    return _reordered(right_side, np.arange(n)), first, first


def _qubit(p):
    return -p["frequency"] / 2 * PAULI[2]


def _axis(tilt, azimuth):
    x, y, z = PAULI
    return np.sin(tilt) * (np.cos(azimuth) * x + np.sin(azimuth) * y) + np.cos(tilt) * z


def _mode(p, operator, levels, tag=""):
    """A mode that leaks at the rate `width`, coupled as g (operator a† + h.c.)."""
    a, width, warmth = qutip.destroy(levels), p[f"width{tag}"], p[f"occupation{tag}"]
    exchange = p[f"coupling{tag}"] * (operator & a.dag())
    energy = p[f"mode{tag}"] * (qutip.qeye(2) & qutip.num(levels))
    jumps = [np.sqrt(width * (1 + warmth)) * a, np.sqrt(width * warmth) * a.dag()]
    return energy + exchange + exchange.dag(), jumps, qutip.thermal_dm(levels, warmth)


def _warm_mode(p):
    return _lindblad(p, [_mode(p, _axis(p["tilt"], p["azimuth"]), 10)])


def _two_modes(p):
    first, second = _axis(p["tilt1"], p["azimuth"]), _axis(p["tilt2"], p["azimuth"] + np.pi / 2)
    return _lindblad(p, [_mode(p, first, 4, "1"), _mode(p, second, 4, "2")])


def _rotating_wave(p):
    return _lindblad(p, [_mode(p | {"mode": p["frequency"] + p["detuning"]}, LOWER, 8)])


def _defect(p):
    return _lindblad(p, [_mode(p | {"mode": p["frequency"] + p["detuning"]}, LOWER, 2)])


def _telegraph(p):
    """A classical two-state fluctuator, whose correlation decays at the rate `width`."""
    jumps = [np.sqrt(p["width"] / 2) * flip for flip in (LOWER, LOWER.dag())]
    return _lindblad(p, [(p["coupling"] * (PAULI[2] & PAULI[2]), jumps, qutip.qeye(2) / 2)])


def _spins(p):
    """Unpolarised nuclei that precess at `larmor`, in a hyperfine field whose sign is σz."""
    parts = []
    for i in range(1, 1 + sum(name.startswith("coupling") for name in p)):
        hyperfine = p[f"coupling{i}"] / 2 * (PAULI[2] & _axis(p[f"tilt{i}"], 0))
        precession = p["larmor"] / 2 * (qutip.qeye(2) & PAULI[2])
        parts.append((hyperfine + precession, [], qutip.qeye(2) / 2))
    return _lindblad(p, parts)


def _gaussian(p):
    """Ornstein–Uhlenbeck noise on σz, with C(t) = coupling² exp(−width t)."""
    bath = qutip.ExponentialBosonicEnvironment([p["coupling"] ** 2], [p["width"]], [], [])
    return _hierarchy(_qubit(p), bath, PAULI[2], depth=24)


def _drude(p):
    """J = 2λγω/(γ² + ω²), with λ = coupling²/2T, so that C(0) is about coupling².

    The exact C(t) diverges at 0. Two Matsubara terms are kept, and the others act at once, in A.
    """
    T, operator = p["temperature"], _axis(p["tilt"], p["azimuth"])
    exact = qutip.DrudeLorentzEnvironment(T, p["coupling"] ** 2 / (2 * T), p["width"])
    bath, remainder = exact.approximate("matsubara", Nk=2, compute_delta=True)
    system = qutip.liouvillian(_qubit(p)) + qutip.system_terminator(operator, remainder)
    return _hierarchy(system, bath, operator, depth=6)


def _underdamped(p):
    """J = λ²Γω/((ω0² − ω²)² + Γ²ω²), with λ² = 2ω0 coupling², and one Matsubara term."""
    strength = p["coupling"] * np.sqrt(2 * p["mode"])
    exact = qutip.UnderDampedEnvironment(p["temperature"], strength, p["width"], p["mode"])
    bath = exact.approximate("matsubara", Nk=1)
    return _hierarchy(_qubit(p), bath, _axis(p["tilt"], p["azimuth"]), depth=7)


def _ohmic(p):
    """J = αω exp(−ω/cutoff), with C(0) = coupling² when cold, as three fitted exponentials."""
    alpha = np.pi * (p["coupling"] / p["cutoff"]) ** 2
    exact = qutip.OhmicEnvironment(p["temperature"], alpha, p["cutoff"], s=1)
    bath, _ = exact.approximate("esprit", np.linspace(0, 10, 60), Nr=3)
    return _hierarchy(_qubit(p), bath, _axis(p["tilt"], p["azimuth"]), depth=3)


def _none(p):
    """Relaxation and dephasing with no memory."""
    jumps = [
        np.sqrt(p["relaxation"] * (1 + p["occupation"])) * LOWER,
        np.sqrt(p["relaxation"] * p["occupation"]) * LOWER.dag(),
        np.sqrt(p["dephasing"] / 2) * PAULI[2],
    ]
    return _reordered(qutip.liouvillian(_qubit(p), jumps), np.arange(4)), np.ones(1), np.ones(1)


def _numbered(ranges, count):
    return {f"{name}{i + 1}": span for i in range(count) for name, span in ranges.items()}


# Each parameter is uniform over its range. Angles are in radians, and tilts are from the z axis.
_QUBIT = {"frequency": (1, 2), "window": (10, 20)}
_AXIS = {"tilt": (0.5, 1.3), "azimuth": (0, 2 * np.pi)}
_LINE = {"coupling": (0.15, 0.4), "width": (0.2, 1)}
_NEAR = _LINE | {"coupling": (0.2, 0.5), "detuning": (-0.5, 0.5)}
_NOISE = {"coupling": (0.15, 0.35), "width": (0.2, 0.8)}
_COOL = _LINE | {"coupling": (0.15, 0.3), "mode": (0.8, 2.2), "occupation": (0, 0.1)}
_APART = {"tilt1": (1.1, 1.57), "tilt2": (0, 0.5), "azimuth": (0, 2 * np.pi)}
_NUCLEUS = {"coupling": (0.15, 0.5), "tilt": (0.4, 1.3)}
_RECIPES = {
    "warm mode": (_warm_mode, _LINE | _AXIS | {"mode": (1, 2), "occupation": (0.1, 0.5)}),
    "two modes": (_two_modes, _numbered(_COOL, 2) | _APART),
    "rotating wave": (_rotating_wave, _NEAR | {"occupation": (0, 0.3)}),
    "drude": (_drude, _AXIS | _NOISE | {"width": (0.4, 1), "temperature": (0.5, 1.4)}),
    "underdamped": (_underdamped, _LINE | _AXIS | {"mode": (1, 2), "temperature": (0.3, 1)}),
    "ohmic": (
        _ohmic,
        _AXIS | {"coupling": (0.2, 0.35), "cutoff": (1, 2), "temperature": (0.2, 0.6)},
    ),
    "telegraph": (_telegraph, _NOISE),
    "gaussian": (_gaussian, _NOISE),
    "defect": (_defect, _NEAR | {"width": (0.1, 0.5), "occupation": (0, 0.1)}),
    "two spins": (_spins, _numbered(_NUCLEUS, 2) | {"larmor": (0.5, 1.5)}),
    "three spins": (_spins, _numbered(_NUCLEUS, 3) | {"larmor": (0.5, 1.5)}),
    "none": (_none, {"relaxation": (0.04, 0.2), "dephasing": (0.02, 0.15), "occupation": (0, 0.2)}),
}
KINDS = tuple(_RECIPES)


def draw(kind, seed=0, **fixed):
    """An environment of one of the `KINDS`. Keywords fix parameters, as in ``frequency=0``."""
    if kind not in KINDS:
        raise ValueError(f"There is no kind {kind!r}. Choose from {', '.join(KINDS)}.")
    build, ranges = _RECIPES[kind]
    rng = np.random.default_rng([seed, crc32(kind.encode())])
    parameters = {name: rng.uniform(*span) for name, span in (_QUBIT | ranges).items()}
    if unknown := set(fixed) - set(parameters):
        raise ValueError(f"{kind} has no {unknown.pop()!r}, only {', '.join(parameters)}.")
    parameters |= fixed
    return Environment(kind, parameters, *build(parameters))
