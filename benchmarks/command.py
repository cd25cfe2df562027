"""The whole of ``memkern fit``, from a file to its report, in a process of its own.

Each entry has the wall-clock `seconds`, the peak resident `bytes` of the largest process, and the
`outcome`: a model with its report, a refusal, or a failure.
"""

import json
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.measure import target
from memkern import quantum

RAMSEY = Path(__file__).parents[2] / "shared" / "data" / "ibm-ramsey" / "parity_Qubit_2.csv"
GIVE_UP = 90  # seconds

# A child inherits the peak memory of its parent, so a small process starts and measures it.
_LAUNCHER = f"""
import json, resource, subprocess, sys, time
start = time.perf_counter()
try:
    done = subprocess.run(sys.argv[1:], capture_output=True, text=True, timeout={GIVE_UP})
    error = done.stderr if done.returncode else ""
except subprocess.TimeoutExpired:
    error = "Traceback: not done in time"
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps([time.perf_counter() - start, peak, error]))
"""


def _command(path, *options):
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "memkern", "fit", str(path), "-o", folder, *options]
        printed = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *words])
        saved = (Path(folder) / "model.json").exists()
    seconds, peak, error = json.loads(printed)
    outcome = "model" if saved else "refusal"
    if "Traceback" in error:
        outcome = "failure"
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "bytes": peak * unit, "outcome": outcome}


def _stages(path):
    words = [sys.executable, "-m", "benchmarks.stages", str(path)]
    return json.loads(subprocess.check_output(words, cwd=Path(__file__).parents[1]))


def _on_arrays(measure, *options, **arrays):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", **arrays)
        return measure(path, *options)


def _on(data, measure=_command):
    return _on_arrays(measure, times=data.times, states=data.states)


@cache
def _qubit(states, count):
    return _on(inputs.qubit(states, count))


@cache
def _qudit(levels, seed):
    return _on(inputs.qudit(levels, 60, seed))


def _two_qubits(place):
    """The run at this place, by time, among five random systems. They differ twofold."""
    return sorted((_qudit(4, seed) for seed in range(5)), key=lambda run: run["seconds"])[place]


def _process_maps():
    times, maps = inputs.process_maps(160)
    return _on_arrays(_command, "--layout", "choi", times=times, choi=quantum.to_choi(maps))


def _sixteen_levels():
    start = np.full((1, 16, 16), 1 / 16)
    return _on(inputs.noisy(inputs.oscillator(16), start, 51))


ROWS = {
    "an IBM Ramsey file of 80 rows": partial(_command, RAMSEY),
    "two qubits, 16 states × 60 times": partial(_two_qubits, 2),
    "the slowest of five such systems": partial(_two_qubits, -1),
    "two-qubit process maps, 160 times": _process_maps,
    "4 states × 100,000 times": partial(_qubit, 4, 100_000),
    "1,500 states × 30 times": partial(_qubit, 1500, 30),
    "one trajectory of 16 levels, 51 times": _sixteen_levels,
}
CURVES = {
    "N": ((1000, 10_000, 100_000), partial(_qubit, 4)),
    "K": ((15, 150, 1500), lambda states: _qubit(states, 30)),
    "d": ((2, 3, 4), lambda levels: _qudit(levels, 0)),
}


def run():
    rows = {}
    for name, measure in ROWS.items():
        if "Ramsey" not in name or RAMSEY.exists():
            rows[name] = measure()
    # Sixteen levels may be refused as too large. Every other input must give a model.
    failures = sum(
        row["outcome"] not in (("model", "refusal") if "16 levels" in name else ("model",))
        for name, row in rows.items()
    )
    targets = [target("Inputs on which memkern fit fails", failures, at_most=0)]
    curves = {}
    gigabytes = rows["1,500 states × 30 times"]["bytes"] / 1e9
    targets.append(target("GB of memkern fit: 1,500 states × 30 times", gigabytes, at_most=1))
    for symbol, (sizes, measure) in CURVES.items():
        points = [measure(size) for size in sizes]
        curves[symbol] = {key: [point[key] for point in points] for key in ("seconds", "bytes")}
        curves[symbol]["sizes"] = sizes
    for symbol, what in (("N", "times"), ("K", "states")):
        for key, word in (("seconds", "Time"), ("bytes", "Memory")):
            values = np.array(curves[symbol][key])
            claim = f"{word} of memkern fit: worst growth for ten times the {what}"
            targets.append(target(claim, np.max(values[1:] / values[:-1]), at_most=12))
    stages = {"Ramsey": _stages(RAMSEY)} if RAMSEY.exists() else {}
    stages["two qubits"] = _on(inputs.qudit(4, 60, 1), _stages)
    return {"rows": rows, "curves": curves, "stages": stages, "targets": targets}
