"""Varied fits whose forecast errors the first release set, and later ones must match.

Run as a script, it prints the errors of the installed version as JSON. The fixture
``reference-fits.json`` holds those of commit dfe778b, each measured against the exact system.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import memkern
from memkern import Trajectories, problems, quantum
from memkern.ansatz import LindbladModel, Pade

RELEASED = Path(__file__).parents[1] / "fixtures" / "reference-fits.json"
JC, RABI = problems.JaynesCummings(), problems.Rabi()


def embedding(seed, d=2, levels=2):
    rng, size = np.random.default_rng(seed), d * levels
    first, *rest = rng.normal(size=(3, size, size, 2)) @ [1, 1j] / np.sqrt(2 * size)
    return LindbladModel(first + first.conj().T, 0.6 * np.array(rest), np.diag(np.eye(levels)[0]))


def even(end, count=60):
    return np.linspace(0, end, count)


UNEVEN = np.sort(np.random.default_rng(0).uniform(0.1, 5, 80))
PAPER = {"alpha": 1e-4, "beta": 0.5, "pin_initial": True}

# name: (system, times, noise, ansatz, options, how the data are cut down)
CASES = {
    "clean JC": (JC, even(5), 0, "auto", {}, {}),
    "clean Rabi": (RABI, even(12, 120), 0, "auto", {}, {}),
    "clean qutrit": (embedding(1, 3, 1), even(6, 40), 0, "auto", {}, {}),
    "clean, one state": (JC, even(5), 0, "auto", {}, {"states": ["+"]}),
    "noisy JC": (JC, even(5), 0.01, "exponential", {}, {}),
    "noisy Rabi": (RABI, even(12, 120), 0.01, "exponential", {}, {}),
    "noisy, uneven": (JC, UNEVEN, 0.01, "exponential", {}, {}),
    "noisy, fixed order": (RABI, even(12), 0.01, "exponential", {"order": 4}, {}),
    "noisy qutrit": (embedding(2, 3, 1), even(6, 40), 0.01, "exponential", {}, {}),
    "default, embedding": (embedding(3), even(8), 0.01, "auto", {}, {}),
    "default, one state": (JC, even(3), 0.03, "auto", {}, {"states": ["+"]}),
    "default, no Z": (embedding(4, 2, 1), even(8), 0.01, "auto", {}, {"hide": 3}),
    "cp, JC": (JC, even(5), 0.01, "cp", {}, {}),
    "cp, fixed ancilla": (embedding(0), even(8), 0, "cp", {"ancilla": 2}, {}),
    "markov": (embedding(5, 2, 1), even(6, 40), 0.01, "markov", {}, {}),
    "markov, qutrit": (embedding(6, 3, 1), even(6, 40), 0, "markov", {}, {}),
    "Padé, automatic": (JC, even(5), 0.01, "pade", {}, {}),
    "Padé, clean": (JC, even(5), 0, "pade", {}, {}),
    "Padé, uneven": (JC, UNEVEN, 0.01, "pade", {}, {"hide": 3}),
    "Padé, paper's": (JC, even(5), 0, Pade(2, 2, structure="phase-covariant"), PAPER, {}),
    "Padé, factored": (RABI, even(12), 0, Pade(3, 3, denominator="factored"), PAPER, {}),
}


def errors(name):
    """The rms error of the measured components in the window, and in the half window after it."""
    system, times, noise, ansatz, options, cut = CASES[name]
    d = round(len(system.generator) ** 0.5)
    states = quantum.states.as_states(cut.get("states", quantum.complete_states(d)), d)

    def truth(when):
        moved = np.einsum("nij,kj->kni", system.maps(when), quantum.vec(states))
        return quantum.to_coordinates(quantum.unvec(moved))

    values = truth(times)
    values += noise / np.sqrt(2) * np.random.default_rng(1).normal(size=values.shape)
    values[..., cut.get("hide", 0)] = np.nan
    data = Trajectories.from_coordinates(times, values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", memkern.MemkernWarning)
        fit = memkern.fit(data, ansatz, **options)
        misses = [
            quantum.to_coordinates(fit.forecast(when)) - truth(when)
            for when in (times, np.linspace(1, 1.5, 30) * times[-1])
        ]
    return [float(f"{np.sqrt(np.mean(miss[..., data.seen] ** 2)):.3g}") for miss in misses]


@pytest.mark.parametrize("name", CASES)
def test_forecasts_are_as_good_as_the_first_releases(name):
    released = json.loads(RELEASED.read_text("utf-8"))[name]
    # The path of an optimiser moves an error a little, and a forecast more. Below the floor,
    # the error is that of stopping, not of the method.
    for found, before, factor in zip(errors(name), released, (1.3, 2), strict=True):
        assert found <= max(factor * before, 1e-5)


if __name__ == "__main__":
    json.dump({name: errors(name) for name in CASES}, sys.stdout, indent=1, ensure_ascii=False)
