"""Varied fits, each held to an explicit bound on its error against the exact system.

Errors are the rms over the measured coordinates. Each case bounds the error inside the window,
and that of the forecast over the half window after it.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest

import memkern
from memkern import Trajectories, problems, quantum
from memkern.ansatz import LindbladModel, Pade

JC = problems.JaynesCummings()
RABI = problems.Rabi()
UNEVEN = np.sort(np.random.default_rng(0).uniform(0.1, 5, 80))
PAPER = {"alpha": 1e-4, "beta": 0.5, "pin_initial": True}
PAPER_PADE = Pade(2, 2, structure="phase-covariant")
FACTORED_PADE = Pade(2, 2, structure="phase-covariant", denominator="factored")


def embedding(seed, d=2, levels=2):
    """A random Lindblad equation for `d` levels and an ancilla of `levels`."""
    size = d * levels
    parts = np.random.default_rng(seed).normal(size=(3, size, size, 2))
    coupling, *jumps = parts @ [1, 1j] / np.sqrt(2 * size)
    ground_state = np.diag(np.eye(levels)[0])
    return LindbladModel(coupling + coupling.conj().T, 0.6 * np.array(jumps), ground_state)


def even(end, count=60):
    return np.linspace(0, end, count)


@dataclass
class Case:
    """Data from an exact `system`, a way to fit them, and `bounds` in and after the window."""

    system: object
    times: np.ndarray
    bounds: tuple[float, float]
    noise: float = 0.0  # on each Bloch component
    ansatz: object = "auto"
    options: dict = field(default_factory=dict)
    states: list | None = None  # by default, a complete set
    without_z: bool = False


# These kernels are finite sums of exponentials, so only round-off is left.
ROUND_OFF = (1e-13, 1e-13)
CLEAN = {
    "clean JC": Case(JC, even(5), ROUND_OFF),
    "clean qutrit": Case(embedding(1, 3, 1), even(6, 40), ROUND_OFF),
    "clean, one state": Case(JC, even(5), ROUND_OFF, states=["+"]),
    # Rabi has more modes than the window shows. The search stops at a residual of 1e-9, and the
    # modes that it cannot see then cost five digits in the forecast.
    "clean Rabi": Case(RABI, even(12, 120), (3e-9, 3e-4)),
    # A descent over Lindblad equations stops at a residual of 1e-6. With an ancilla its valley is
    # flat, and it may end a digit short of that.
    "markov, qutrit": Case(embedding(6, 3, 1), even(6, 40), (1e-6, 1e-6), ansatz="markov"),
    "cp, fixed ancilla": Case(embedding(0), even(8), (1.3e-5, 6e-5), 0, "cp", {"ancilla": 2}),
}

# Least squares with P parameters on N values, each with the noise σ, has the error σ √(P/N). A
# Bloch noise of 0.01 is σ = 0.007 in coordinates, and the comments give P and N. The bound in the
# window is at most 1.5 times that error. These systems relax, so their forecasts are no worse,
# except where a comment says why.
NOISY = {
    # 20 of 720
    "noisy JC": Case(JC, even(5), (1.5e-3, 1e-3), 0.01, "exponential"),
    "cp, JC": Case(JC, even(5), (1.2e-3, 8e-4), 0.01, "cp"),
    # 20 of 960
    "noisy, uneven": Case(JC, UNEVEN, (1.4e-3, 1e-3), 0.01, "exponential"),
    # 50 of 1440. The qubit has not relaxed by the end of the window.
    "noisy Rabi": Case(RABI, even(12, 120), (1.8e-3, 3.7e-3), 0.01, "exponential"),
    # 144 of 2880
    "noisy qutrit": Case(embedding(2, 3, 1), even(6, 40), (2e-3, 1.1e-3), 0.01, "exponential"),
    # 24 of 480
    "markov": Case(embedding(5, 2, 1), even(6, 40), (1.8e-3, 1.3e-3), 0.01, "markov"),
    # 20 of 480
    "default, no Z": Case(embedding(4, 2, 1), even(8), (1.6e-3, 1.9e-3), 0.01, without_z=True),
    # 10 of 180, with three times the noise. The qubit has not relaxed.
    "default, one state": Case(JC, even(3), (5.2e-3, 1e-2), 0.03, states=["+"]),
    # 25 of 720, and of 640. The algebraic tail of a rational kernel spoils the forecast.
    "Padé, automatic": Case(JC, even(5), (2e-3, 1.3e-2), 0.01, "pade"),
    "Padé, uneven": Case(JC, UNEVEN, (1.6e-3, 1e-2), 0.01, "pade", without_z=True),
}

# The model is smaller than the system, so the error is mostly that of the best approximation. The
# comments give that error in the window.
TRUNCATED = {
    # 9e-3, with four exponentials
    "noisy, fixed order": Case(RABI, even(12), (1.1e-2, 1.7e-2), 0.01, "exponential", {"order": 4}),
    # 4e-3, as the noise hides the weaker of fifteen modes
    "default, embedding": Case(embedding(3), even(8), (4.8e-3, 4.5e-3), 0.01),
    # 1e-6, where the degrees stop rising. An algebraic tail follows the exponential one badly.
    "Padé, clean": Case(JC, even(5), (1.3e-5, 3.5e-2), 0, "pade"),
    # 4e-3, with the paper's degrees and weights
    "Padé, paper's": Case(JC, even(5), (5e-3, 3e-2), 0, PAPER_PADE, PAPER),
    # 1.1e-2, as a factored denominator has only real poles, and this kernel oscillates
    "Padé, factored": Case(JC, even(5), (1.4e-2, 0.13), 0, FACTORED_PADE, PAPER),
}

CASES = CLEAN | NOISY | TRUNCATED


def exact_coordinates(case, times):
    """The exact trajectories, (K, N, d²)."""
    d = round(len(case.system.generator) ** 0.5)
    states = quantum.states.as_states(case.states or quantum.complete_states(d), d)
    evolved = np.einsum("nij,kj->kni", case.system.maps(times), quantum.vec(states))
    return quantum.to_coordinates(quantum.unvec(evolved))


def rms_errors(case):
    """The errors of the fit inside the window and after it."""
    values = exact_coordinates(case, case.times)
    values += case.noise / np.sqrt(2) * np.random.default_rng(1).normal(size=values.shape)
    values[..., 3 if case.without_z else 0] = np.nan
    data = Trajectories.from_coordinates(case.times, values)
    errors = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", memkern.MemkernWarning)
        fit = memkern.fit(data, case.ansatz, **case.options)
        for times in (case.times, np.linspace(1, 1.5, 30) * case.times[-1]):
            error = quantum.to_coordinates(fit.forecast(times)) - exact_coordinates(case, times)
            errors.append(np.sqrt(np.mean(error[..., data.seen] ** 2)))
    return errors


@pytest.mark.parametrize("name", CASES)
def test_errors_against_the_exact_system_are_within_their_bounds(name):
    in_window, forecast = rms_errors(CASES[name])
    assert in_window <= CASES[name].bounds[0]
    assert forecast <= CASES[name].bounds[1]
