"""A whole chip through ``memkern fit --each qubit``, on one worker and on two.

The qubits are simulated Ramsey fringes. One in ten beats between two frequencies, as under a
charge-parity splitting, and three have damaged data. The fit is the exponential one, which keeps
the section short; each qubit gets its verdict on memory and its whole report.
"""

import csv
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.measure import target, timed

QUBITS, SHOTS = 100, 1000
TIMES = np.linspace(0, 100, 40)  # µs
DAMAGED = 3


def write_chip(path, qubits=QUBITS, seed=0):
    """Write the table. Returns the true decay time of each plain qubit, and those that beat."""
    rng, lines = np.random.default_rng(seed), ["qubit,t_us,X,Y,shots"]
    text, short, empty = rng.choice(qubits, DAMAGED, replace=False)
    decay_times, beating = {}, set()
    for q in range(qubits):
        decay, cycles, splitting = rng.uniform([20, 0.03, 0.015], [60, 0.08, 0.025])
        coherence = np.exp((2j * np.pi * cycles - 1 / decay) * TIMES)
        if q % 10 == 4:
            coherence *= np.cos(2 * np.pi * splitting * TIMES)
            beating.add(f"q{q}")
        else:
            decay_times[f"q{q}"] = decay
        means = np.column_stack([coherence.real, coherence.imag])
        values = 2 * rng.binomial(SHOTS, (1 + means) / 2) / SHOTS - 1
        cells = [f"{x:.3f},{y:.3f}" for x, y in values]
        if q == text:
            cells[7] = "overload,0.1"
        elif q == short:
            cells = cells[:4]
        elif q == empty:
            cells = [","] * len(cells)
        lines += [f"q{q},{t:.4f},{cell},{SHOTS}" for t, cell in zip(TIMES, cells, strict=False)]
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return decay_times, beating


def _command(table, output, jobs):
    """The exit status and the seconds of the whole command."""
    words = ["fit", table, "-o", output, "--each", "qubit", "--ansatz", "exponential", "-j", jobs]
    command = [sys.executable, "-m", "memkern", *map(str, words)]
    done, seconds = timed(lambda: subprocess.run(command, capture_output=True, check=False))
    return done.returncode, seconds


def _models(output):
    return {path.parent.name: path.read_bytes() for path in output.glob("*/model.json")}


def run(qubits=QUBITS):
    with tempfile.TemporaryDirectory() as name:
        table, one, two = (Path(name, part) for part in ("chip.csv", "one", "two"))
        decay_times, beating = write_chip(table, qubits)
        _, serial = _command(table, one, 1)
        status, parallel = _command(table, two, 2)
        _, rerun = _command(table, two, 2)
        models, same = len(_models(two)), _models(one) == _models(two)
        with (two / "overview.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
    fitted = [row for row in rows if row["status"] != "failed"]
    plain = [row for row in fitted if row["name"] in decay_times]
    errors = [abs(float(row["decay_time"]) / decay_times[row["name"]] - 1) for row in plain]
    wanted = qubits - DAMAGED
    return {
        "qubits": qubits,
        "damaged": DAMAGED,
        "times": len(TIMES),
        "models": models,
        "exit_status": status,
        "same_models": same,
        "wall_seconds": {"one_worker": serial, "two_workers": parallel, "rerun": rerun},
        "speed_up": serial / parallel,
        "results": {
            "plain": dict(Counter(row["status"] for row in plain)),
            "beating": dict(Counter(row["status"] for row in fitted if row["name"] in beating)),
        },
        "median_decay_time_error": float(np.median(errors)),
        "targets": [
            target(
                f"Models from {qubits} qubits, {DAMAGED} of them damaged",
                models,
                at_least=wanted,
                at_most=wanted,
            ),
            target(
                "A chip on two workers: times faster than on one", serial / parallel, at_least=1.7
            ),
        ],
    }
