"""Simulated data of the shapes that strain a fit: long, wide, or with many levels."""

import numpy as np

from benchmarks.environments import measure
from memkern import Trajectories, quantum
from memkern.ansatz import LindbladModel

LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])
NOISE = 0.01  # of a Bloch component
WINDOW = 12.0


def _hermitian(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return (matrix + matrix.conj().T) / np.sqrt(8 * size)


def with_defect(levels, seed=0):
    """A random system that exchanges quanta with a damped two-level defect. It has no symmetry."""
    rng, system, defect = np.random.default_rng(seed), np.eye(levels), np.eye(2)
    coupling = 0.5 * np.kron(_hermitian(rng, levels), LOWER)
    hamiltonian = np.kron(2 * _hermitian(rng, levels), defect) + np.kron(system, np.diag([0, 1.1]))
    jumps = [0.6 * np.kron(system, LOWER), 0.15 * np.kron(np.eye(levels, k=1), defect)]
    return LindbladModel(hamiltonian + coupling + coupling.conj().T, jumps, np.diag([1.0, 0.0]))


def oscillator(levels):
    """A damped, slightly anharmonic oscillator without memory."""
    quanta = np.arange(levels)
    lower = np.diag(np.sqrt(quanta[1:]), 1)
    return LindbladModel(np.diag(0.5 * quanta - 0.005 * quanta**2), [0.2 * lower])


def noisy(model, states, count, seed=0, noise=NOISE):
    """Trajectories at `count` even times, with Gaussian noise and no stated errors."""
    times = np.linspace(0, WINDOW, count)
    values = np.inner(quantum.to_coordinates(states), model.real_maps(times))
    values[..., 1:] += np.random.default_rng(seed).normal(0, noise / 2**0.5, values[..., 1:].shape)
    return Trajectories(times, quantum.from_coordinates(values))


def qubit(states, count, seed=0, shots=None):
    """A qubit from the four usual states and then random ones, with Gaussian or shot noise."""
    starts = np.concatenate([quantum.complete_states(), quantum.sample_states(states, "ball")])
    data = noisy(with_defect(2, seed), starts[:states], count, seed, 0 if shots else NOISE)
    if not shots:
        return data
    exact = np.sqrt(2) * data.coordinates[..., 1:]
    return Trajectories.from_bloch(data.times, *measure(exact, shots, np.random.default_rng(seed)))


def qudit(levels, count, seed=0):
    """Full tomography of a system of so many levels."""
    return noisy(with_defect(levels, seed), quantum.complete_states(levels), count, seed)


def process_maps(count, seed=0):
    """Times and maps (N, 16, 16) of two transmons, as process tomography would report them.

    They are detuned, have a ZZ coupling, relax and dephase, and one of them talks to a defect.
    Preparation and readout lose a few per cent and are skewed, and each entry has shot noise.
    """
    rng, one = np.random.default_rng(seed), np.eye(2)
    a, b, c = (
        np.kron(np.kron(*pair), third)
        for *pair, third in ((LOWER, one, one), (one, LOWER, one), (one, one, LOWER))
    )
    na, nb, nc = a.T @ a, b.T @ b, c.T @ c
    hamiltonian = 1.3 * na + 2.1 * nb + 0.5 * na @ nb + 1.5 * nc + 0.25 * (a.T @ c + c.T @ a)
    jumps = [0.2 * a, 0.17 * b, 0.2 * na, 0.25 * nb, 0.5 * c]
    times = np.linspace(0, WINDOW, count)
    maps = LindbladModel(hamiltonian, jumps, np.diag([1.0, 0.0])).real_maps(times)

    def faulty():
        turn = LindbladModel(0.04 * _hermitian(rng, 4), [0.25 * np.kron(LOWER, one)])
        return np.diag([1] + [0.97] * 15) @ turn.real_maps(np.ones(1))[0]

    maps = faulty() @ maps @ faulty()
    maps[:, 1:] += rng.normal(0, 0.015, maps[:, 1:].shape)
    return times, quantum.from_real(maps)
