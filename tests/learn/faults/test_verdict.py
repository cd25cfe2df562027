import json
from dataclasses import asdict

import numpy as np
import pytest

import memkern
from benchmarks.environments import draw
from memkern import Trajectories, quantum
from memkern.ansatz import LindbladModel
from memkern.learn.faults.reference import reference_of
from memkern.problems import JaynesCummings

TIMES = np.linspace(0, 12, 50)


def verdict(data, ansatz="exponential", **options):
    return memkern.fit(data, ansatz, quiet=True, **options).memory


def of_bloch(bloch, **options):
    return verdict(Trajectories.from_bloch(TIMES, bloch, 0.02), **options)


def test_a_plain_qubit_needs_no_excuse(precession):
    found = of_bloch(precession(TIMES))
    assert found.needed is False and "allowing" not in found.reason
    assert len(found.explanations) == 1 and found.explanations[0].rms == pytest.approx(0.02, 0.1)
    assert json.loads(json.dumps(asdict(found)))["needed"] is False  # it holds only plain values


@pytest.mark.parametrize(
    ("shifts", "rows", "named"),
    [
        (np.array([[0], [0], [0.02], [-0.02]]), slice(None), "between trajectories"),
        (np.array([[0], [0], [0.45], [-0.45]]), slice(None), "between trajectories"),
        (0.25 * TIMES / 12, slice(2, 3), "drifts between delays"),
        (0.06 * np.random.default_rng(0).normal(size=50), slice(2, 4), "jumps between delays"),
    ],
)
def test_a_drifting_frequency_is_named(precession, shifts, rows, named):
    found = of_bloch(precession(TIMES, shifts)[rows])
    assert found.needed is False and named in found.reason


def test_skewed_axes_and_readout_errors_are_named(precession):
    detector = np.array([[0.9, 0.1, 0.08], [0, 0.95, -0.1], [0, 0, 0.85]])
    found = of_bloch(precession(TIMES) @ detector.T + [0.05, 0, 0.04])
    assert found.needed is False and "readout and skewed axes" in found.reason


def test_understated_errors_are_named(precession):
    found = of_bloch(precession(TIMES, noise=0.06)[2])
    assert found.needed is False and "errors larger than those stated" in found.reason


def test_a_bad_first_sample_that_is_kept_is_still_no_memory(precession):
    bloch = precession(TIMES)[2]
    bloch[0, 0] -= 0.4
    found = of_bloch(bloch, keep_all=True)
    assert found.needed is False and "bad samples (X at t = 0" in found.reason


@pytest.mark.parametrize(
    ("kind", "states"), [("defect", ("0", "1", "+", "+i")), ("telegraph", "+")]
)
def test_real_memory_is_found(kind, states):
    found = verdict(draw(kind, 1).trajectories(states, 60))
    assert found.needed is True and found.reason.startswith("Needed.")


def test_a_revival_is_memory_only_once_the_coherences_are_seen_not_to_carry_it():
    times = np.linspace(0, 15, 60)
    exact = quantum.to_bloch(JaynesCummings(gamma0=1, kappa=0.2, detuning=0).evolve("1", times))
    bloch = np.random.default_rng(0).normal(exact, 0.02).reshape(60, 3)
    assert verdict(Trajectories.from_bloch(times, bloch)).needed is True
    bloch[:, :2] = np.nan
    alone = verdict(Trajectories.from_bloch(times, bloch))
    assert alone.needed is not True or alone.explanations[-1].rms > 0.025


def test_a_markovian_fit_that_fails_leaves_the_question_open():
    found = verdict(draw("defect", 1).trajectories("+", 40), "markov")
    assert found.needed is None and "default" in found.reason


@pytest.mark.parametrize(("levels", "ancilla"), [(3, 1), (3, 2)])
def test_exact_qutrits_are_judged(random_embedding, levels, ancilla):
    model, times = random_embedding(0, levels, ancilla), np.linspace(0, 4, 20)
    data = Trajectories.from_maps(times, model.maps(times))
    assert verdict(data, structure="general").needed is (ancilla > 1)


def test_long_records_and_many_states_are_condensed():
    rng, times = np.random.default_rng(0), np.linspace(0, 6, 1000)
    starts = quantum.from_bloch(rng.uniform(-0.55, 0.55, (20, 3)))
    model = LindbladModel(np.diag([0, 2]), [[[0, 0.5], [0, 0]]])
    bloch = rng.normal(quantum.to_bloch(model.predict(starts, times)), 0.05)
    data = Trajectories.from_bloch(times, bloch, 0.05)
    fit = memkern.fit(data, "exponential", structure="phase-covariant")
    small = reference_of(fit._ranking.winner, data)
    assert small.data.measured.sum() <= 3600
    assert small.check.reduced_chi2 == pytest.approx(1, abs=0.1)
    assert fit.memory.needed is False and "times were averaged" in fit.memory.reason


def test_runs_get_a_verdict():
    delays = np.linspace(0.2, 8, 25)
    texts = [f"{t}" for t in delays] + [f"{t / 2} X180 {t / 2}" for t in delays]
    values = np.random.default_rng(0).normal(np.tile(np.exp(-delays / 4), 2), 0.02)
    runs = memkern.Runs(texts, initial="+", basis="X", values=values, sigma=0.02)
    assert verdict(runs, "auto").needed is False


def test_the_verdict_keeps_the_trajectory_that_a_lindblad_equation_misses(precession):
    bloch = np.concatenate([precession(TIMES, noise=0.02 + 1e-3 * k) for k in range(5)])
    bloch[-3, :, 2] -= 0.3 * np.sin(TIMES) ** 2
    fit = memkern.fit(Trajectories.from_bloch(TIMES, bloch), "exponential", order=0, quiet=True)
    rows, worst = reference_of(fit._ranking.winner, fit.data).rows, fit._verdict.worst
    assert len(rows) < len(bloch) and rows[worst.row] == worst.index
    misses = np.sqrt(2) * worst.trial.trajectories(TIMES)[..., 1:] - bloch[rows]
    assert np.sum(misses**2, axis=(1, 2)).argmax() == worst.row
