"""The verdict on memory for runs, the check of their residuals, and the budget of work."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import memkern
from memkern import Runs
from memkern.ansatz.spectrum.family import finite_differences
from memkern.data.sequence import parse
from memkern.learn import search
from memkern.learn.runs.gates import distinct_pulses, fit_gate_errors
from memkern.learn.runs.verdict import _compare

pytestmark = pytest.mark.filterwarnings("ignore::memkern.errors.MemkernWarning")


def counted(texts, state, basis, means, shots=1000):
    zeros = np.random.default_rng(0).binomial(shots, (1 + np.array(means)) / 2)
    return Runs(texts, state, basis, counts=np.c_[zeros, shots - zeros])


def fringe_and_echo(static):
    """A detuned qubit with T2 = 10 and quasi-static noise of this variance."""
    times = np.linspace(0.5, 20, 25)
    texts = [f"{t / 2}" for t in times] + [f"{t / 2} X180 {t / 2}" for t in times]
    fringe = np.cos(times) * np.exp(-times / 20 - static * (times / 2) ** 2 / 2)
    return counted(texts, "+", "X", 0.9 * np.append(fringe, np.exp(-times / 10)))


def gate_counts(x_error, y_error, powers=(1, 4, 8, 16)):
    """Sequences of gates on a qubit without memory, with these relative errors of the angles."""
    gates = {"X90 1": [1 + x_error, 0, 0], "Y90 1": [0, 1 + y_error, 0], "1": [0, 0, 0]}
    texts = []
    means = []
    for germ in (["1"], ["X90 1"], ["Y90 1"], ["X90 1", "Y90 1"]):
        for power in powers:
            for before, after in ([], []), (["X90 1"], []), ([], ["Y90 1"]), (["Y90 1"], ["X90 1"]):
                bloch = np.array([0, 0, 0.98])
                for gate in before + germ * power + after:
                    bloch = 0.998 * Rotation.from_rotvec(np.pi / 2 * np.array(gates[gate])).apply(
                        bloch
                    )
                texts.append(" ".join(before + germ * power + after))
                means.append(bloch[2])
    return counted(texts, "0", "Z", means)


def test_an_echo_that_outlasts_the_fringe_needs_memory():
    memory = memkern.fit(fringe_and_echo(static=0.2)).memory
    assert memory.needed and "each pulse" in memory.explanations[-1].allows


def test_not_needed_requires_that_memory_was_tried():
    runs = fringe_and_echo(static=0)
    assert memkern.fit(runs).memory.needed is False
    assert memkern.fit(runs, "markov").memory.needed is None


def test_errors_of_gates_are_not_called_memory(monkeypatch):
    monkeypatch.setattr(search, "_ALLOWANCE", 0.8)
    fit = memkern.fit(gate_counts(0.03, -0.02))
    assert fit.memory.needed is False
    (caution,) = (caution for caution in fit.cautions if caution.code == "gate_errors")
    angles = [float(part.split("%")[0]) for part in caution.text.split("angle ")[1:]]
    assert angles == pytest.approx([3, -2], abs=0.4)
    assert "\nBath" not in fit.summary()


def test_the_derivatives_by_the_errors_of_gates_are_right(monkeypatch):
    monkeypatch.setattr(search, "_ALLOWANCE", 0.05)
    texts = [f"X90 ({t} Y180:0.2 X-90)^{500 if t == 1 else 2} Y{30 * t}:{t}" for t in range(1, 13)]
    runs = Runs(texts, "0", "Z", values=np.cos(np.arange(12)) / 2, sigma=np.full(12, 1e-4))
    lindblad = memkern.fit(runs, "markov", structure="phase-covariant")._ranking.winner
    gates, complete = fit_gate_errors(lindblad, distinct_pulses(runs.steps))
    exact = gates.misfit.jacobian(gates.x)
    numerical = finite_differences(gates.misfit.residuals, gates.x).T
    assert np.abs(exact - numerical).max() < 1e-2 * np.abs(exact).max()
    assert not complete and _compare(lindblad, gates, lindblad).residuals != "noise"


def test_a_sweep_is_not_many_pulses():
    assert len(distinct_pulses(parse(f"X{37.1 * t:.5g}:{t}") for t in range(1, 50))) == 1
    assert len(distinct_pulses(parse(f"X{7 * n}:1") for n in range(1, 50))) == 3


@pytest.mark.parametrize(("repeats", "code"), [(8, "large"), (0, "few")])
def test_a_misfit_without_errors_is_not_called_noise(repeats, code, monkeypatch):
    monkeypatch.setattr(search, "_ALLOWANCE", 0.1)
    rng = np.random.default_rng(0)
    rows = np.r_[:30, :repeats]
    values = rng.uniform(-0.6, 0.6, 30)[rows] + 0.01 * rng.normal(size=len(rows))
    fit = memkern.fit(Runs([f"X{11 * n} 1 Y90" for n in rows], "0", "Z", values=values), "markov")
    assert fit.check.code == code and "look like noise" not in fit.check.verdict


def test_prepared_states_stay_in_the_bloch_sphere():
    times = np.linspace(0.2, 6, 20)
    values = 1.1 * np.cos(2 * times) * np.exp(-times / 8)
    runs = Runs([str(t) for t in times], "+", "X", values=values, sigma=np.full(20, 0.002))
    fit = memkern.fit(runs, "markov", structure="phase-covariant")
    assert np.linalg.eigvalsh(fit.initial).min() > -0.002
    assert fit.apparatus.contrast.value <= 1 and not fit.check.fits


def test_a_small_budget_skips_learners_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(search, "_ALLOWANCE", 0.1)
    fit = memkern.fit(gate_counts(0.03, -0.02), progress=True)
    assert "'bath' were not tried" in fit.reason and "ended by the budget" in fit.reason
    assert fit.memory.needed is None
    assert "/100" in capsys.readouterr().err
