"""How often the verdict on memory is wrong, for a qubit measured in an imperfect laboratory.

Memoryless qubits get each of the `FAULTS` in each of the `LAYOUTS`, and should not be told that
they need memory. Qubits in the environments of ``environments.py`` should, where their memory
stands well above the noise: the best Lindblad equation leaves a reduced χ² of 2 or more.
"""

import time
from collections import Counter
from dataclasses import dataclass
from itertools import product
from zlib import crc32

import numpy as np
import qutip
from scipy.linalg import expm

import memkern
from benchmarks.environments import COMPLETE, KINDS, PAULI, draw, measure
from benchmarks.measure import on_all_cores, target
from memkern import Trajectories, quantum

FIRST_SEED = 1000  # the thresholds were chosen on smaller seeds
MEMORYLESS_DRAWS, MEMORY_DRAWS = 3, 1
# Free exponentials follow a fault most readily, so they are the harder test, and the quicker one.
DEFAULT_EVERY = 10  # of the memoryless sets gets the default fit, as all those with memory do
WELL_ABOVE_NOISE = 2.0  # the reduced χ² of the best Lindblad equation


@dataclass(frozen=True)
class Layout:
    """What is measured, and how it is handed over."""

    states: tuple
    components: str = "XYZ"
    times: int = 100
    errors: bool = True
    raw: bool = False


LAYOUTS = {
    "four states": Layout(COMPLETE),
    "four states, no errors": Layout(COMPLETE, times=60, errors=False),
    "four states, few times": Layout(COMPLETE, times=20),
    "one state": Layout(("+",)),
    "one state, X and Y": Layout(("+",), "XY", times=60),
    "one state, X alone": Layout(("+",), "X", errors=False),
    "one raw signal": Layout(("+",), "X", errors=False, raw=True),
}
FAULTS = (
    "bad samples",
    "bad first or last sample",
    "failed preparations",
    "preparation and readout",
    "skewed axes",
    "drift between trajectories",
    "drift between delays",
    "jitter between delays",
    "understated errors",
    "two faults",
)


def _bloch_generator(superoperator):
    return quantum.to_real(quantum.from_column_stacking(superoperator.full()))


def _frequency_shifts(faults, shape, rng):
    """The shift of the frequency at each (trajectory, delay), in radians per window."""
    shifts = np.zeros(shape)
    rows = shape[0] if rng.random() < 0.5 else 1  # states are taken in turn, or interleaved
    if "drift between trajectories" in faults:
        shifts += rng.uniform(0.3, 1.5) * rng.normal(size=(shape[0], 1))
    if "drift between delays" in faults:
        ramp = rng.choice([-1, 1]) * np.linspace(0, 1, rows * shape[1]).reshape(rows, -1)
        walk = np.cumsum(rng.normal(size=(rows, shape[1])), axis=1) / np.sqrt(shape[1])
        wave = np.sin(rng.uniform(3, 12) * ramp * rows + rng.uniform(0, 2 * np.pi)) / 2
        shifts += rng.uniform(0.7, 3) * [ramp, walk, wave][rng.integers(3)]
    if "jitter between delays" in faults:
        shifts += rng.uniform(0.3, 1) * rng.normal(size=(rows, shape[1]))
    return shifts


def _spoil_samples(values, faults, rng):
    """Move a few of the values (K, N, measured components) by 0.2 to 0.9, towards the middle."""
    count, length, width = values.shape
    places = []
    if "bad samples" in faults:
        places += [tuple(rng.integers(values.shape)) for _ in range(rng.integers(1, 5))]
    if "bad first or last sample" in faults:
        rows = range(count) if rng.random() < 0.4 else [rng.integers(count)]
        places += product(rows, [rng.choice([0, 0, length - 1])], range(width))
    for place in places:
        values[place] -= np.copysign(rng.uniform(0.2, 0.9), values[place])


def _hand_over(layout, times, values, errors, rng):
    """The measured components (K, N, C) as the data that a user would have."""
    if layout.raw:
        volts = rng.uniform(-5, 5) + rng.choice([-1, 1]) * rng.uniform(0.2, 2) * values[..., 0]
        return Trajectories.from_signal(times, 1e-3 * volts, unit="V")
    both = np.full((2, *values.shape[:2], 3), np.nan)
    both[..., ["XYZ".index(name) for name in layout.components]] = values, errors
    sigma = both[1] if layout.errors else None
    return Trajectories.from_bloch(times, both[0], sigma, initial=layout.states)


def memoryless(fault, layout, seed):
    """Data from a random Lindblad equation, with one of the `FAULTS`, in one of the `LAYOUTS`."""
    rng = np.random.default_rng([seed, crc32(f"{fault} {layout}".encode())])
    faults = rng.choice(FAULTS[:-1], 2, replace=False) if fault == "two faults" else [fault]
    layout, qubit = LAYOUTS[layout], draw("none", rng.integers(2**31))
    times = np.linspace(0, qubit.window, layout.times)
    shape = (len(layout.states), layout.times)

    drive = rng.uniform(0.2, 0.6) * (rng.random() < 0.25)  # a quarter of the qubits are driven
    flip, turn = (_bloch_generator(qutip.liouvillian(PAULI[i] / 2)) for i in (0, 2))
    shifts = _frequency_shifts(faults, shape, rng)[..., None, None] / qubit.window
    generators = quantum.to_real(qubit.generator) + drive * flip + shifts * turn

    starts = quantum.to_bloch(quantum.states.as_states(layout.states, 2))
    readout, offset = np.eye(3), np.zeros(3)
    if "preparation and readout" in faults:
        starts = starts + 0.06 * rng.normal(size=starts.shape)
        starts *= rng.uniform(0.85, 1) / np.linalg.norm(starts, axis=1, keepdims=True)
        misread = rng.uniform(0, 0.12, size=(2, 3))  # 0 as 1 and 1 as 0, for each axis
        readout, offset = np.diag(1 - misread.sum(axis=0)), misread[1] - misread[0]
    if "skewed axes" in faults:
        axes = np.eye(3) + rng.uniform(0.04, 0.12) * rng.normal(size=(3, 3))
        readout = readout @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
    starts = np.repeat(np.insert(starts, 0, 1, axis=1)[:, None], layout.times, axis=1)
    if "failed preparations" in faults:
        length = rng.integers(2, max(layout.times // 8, 3) + 1)
        first = rng.choice([0, rng.integers(layout.times - length), layout.times - length])
        rows = slice(None) if rng.random() < 0.5 else -1
        starts[rows, first : first + length] = 1, 0, 0, 1  # the qubit stays in |0>

    states = np.einsum("knij,knj->kni", expm(generators * times[:, None, None]), starts)
    seen = ["XYZ".index(name) for name in layout.components]
    exact = (states[..., 1:] @ readout.T + offset)[..., seen]
    values, errors = measure(exact, rng.choice([300, 1000, 4000]), rng)
    if "understated errors" in faults and rng.random() < 0.5:
        errors /= rng.uniform(1.5, 4)
    elif "understated errors" in faults:  # technical noise on top of the shot noise
        values += rng.uniform(1, 2.5) * np.median(errors) * rng.normal(size=values.shape)
    _spoil_samples(values, faults, rng)
    return _hand_over(layout, times, values, errors, rng)


def with_memory(kind, states, seed):
    """Tomography of a qubit in a random environment of this kind."""
    return draw(kind, seed).trajectories(states, seed=seed)


def _quiet_fit(data, ansatz="auto"):
    return memkern.fit(data, ansatz, progress=False, quiet=True)


def _tally(verdicts):
    counts = Counter(verdicts)
    return {"needed": counts[True], "undecided": counts[None], "not needed": counts[False]}


def _judged(fit):
    """The verdict, and the CPU seconds that it took."""
    start = time.process_time()
    return fit.memory.needed, time.process_time() - start


def _judge_memoryless(case):
    fault, layout, ansatz, seed = case
    return _judged(_quiet_fit(memoryless(fault, layout, seed), ansatz))


def _judge_memory(case):
    """The same, then whether the memory is well above the noise, and whether samples were lost."""
    kind, layout, seed = case
    data = with_memory(kind, LAYOUTS[layout].states, seed)
    fit, plain = _quiet_fit(data), _quiet_fit(data, "markov")
    return *_judged(fit), plain.check.reduced_chi2 >= WELL_ABOVE_NOISE, bool(fit.excluded)


def run():
    drawn = product(FAULTS, LAYOUTS, range(FIRST_SEED, FIRST_SEED + MEMORYLESS_DRAWS))
    cases = [
        (fault, layout, "exponential" if place % DEFAULT_EVERY else "auto", seed)
        for place, (fault, layout, seed) in enumerate(drawn)
    ]
    verdicts, seconds = zip(*on_all_cores(_judge_memoryless, cases), strict=True)
    false, seconds = dict(zip(cases, verdicts, strict=True)), list(seconds)

    seeds = range(FIRST_SEED, FIRST_SEED + MEMORY_DRAWS)
    cases = list(product(KINDS[:-1], ("four states", "one state"), seeds))
    clear, faint, touched = {}, {}, 0
    for case, found in zip(cases, on_all_cores(_judge_memory, cases), strict=True):
        needed, taken, is_clear, excluded = found
        (clear if is_clear else faint)[case] = needed
        seconds.append(taken)
        touched += excluded

    def by(verdicts, part):
        names = dict.fromkeys(key[part] for key in verdicts)
        return {n: _tally(v for key, v in verdicts.items() if key[part] == n) for n in names}

    def share(verdicts):
        return _tally(verdicts.values())["needed"] / len(verdicts)

    return {
        "memoryless": _tally(false.values()),
        "memoryless_by_fault": by(false, 0),
        "memoryless_by_layout": by(false, 1),
        "memoryless_by_ansatz": by(false, 2),
        "clear_memory": by(clear, 1),
        "faint_memory": by(faint, 1),
        "false_claims": [list(key) for key, needed in false.items() if needed],
        "missed": [list(key) for key, needed in clear.items() if not needed],
        "sound_sets_with_exclusions": touched,
        "verdict_cpu_seconds": {"median": np.median(seconds), "largest": max(seconds)},
        "targets": [
            target("Faulty memoryless data sets that claim memory", share(false), at_most=0.03),
            target("Memory well above the noise that is found", share(clear), at_least=0.95),
        ],
    }
