"""Time and memory against the number of times N, of states K and of levels d."""

import resource
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy.linalg import expm

import memkern
from benchmarks.measure import peak_bytes, race, target, timed
from benchmarks.systems import random_system
from memkern import quantum
from memkern.problems import Rabi

STEP = 0.01
NOISE = 0.01


def _sampled(method, steps):
    system, times = random_system(4, 0.01), STEP * np.arange(steps + 1)
    return partial(memkern.solve, system.A, system.kernel(times), np.eye(4), times, method=method)


def _once(make, arguments):
    _, seconds = timed(make(*arguments))
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _alone(make, *arguments):
    """Seconds for one long run in a process of its own, and that process's peak resident bytes."""
    # A child inherits the peak memory of its parent, unless it comes from a fresh server.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_once, make, arguments).result()


def _repeat(run, count):
    for _ in range(count):
        run()


def _curve(sizes, make, rounds=2, batched=False):
    runs = [make(size) for size in sizes]
    # The best of several short runs would catch a quiet moment that a long run cannot. So a run
    # that is a tenth of the largest is timed as ten calls in a row.
    calls = [10 if batched and 10 * size == sizes[-1] else 1 for size in sizes]
    batches = [partial(_repeat, run, count) for run, count in zip(runs, calls, strict=True)]
    seconds = np.divide(race(*batches, rounds=rounds), calls)
    return {"sizes": list(sizes), "seconds": seconds, "bytes": [peak_bytes(run) for run in runs]}


def _fit(symbol, size):
    if symbol == "d":
        data = _qudit(size)
    elif symbol == "N":
        data = Rabi(points=size).trajectories(noise=NOISE)
    else:
        states = np.concatenate([quantum.complete_states(), quantum.sample_states(size, "ball")])
        data = Rabi().trajectories(states[:size], noise=NOISE)
    warnings.simplefilter("ignore", memkern.MemkernWarning)
    return partial(memkern.fit, data, progress=False)


def _qudit(d):
    """Noisy trajectories of d levels that exchange quanta with a damped two-level mode."""
    lower, mode = np.diag(np.arange(1, d) ** 0.5, 1), np.array([[0, 1], [0, 0]])
    exchange = 0.3 * np.kron(lower.T, mode)
    H = np.kron(np.diag(np.arange(d) ** 1.2), np.eye(2)) + np.kron(np.eye(d), np.diag([0, 1.1]))
    L = quantum.liouvillian(H + exchange + exchange.T, [0.5 * np.kron(np.eye(d), mode)])
    joint, times = quantum.project(L, np.diag([1, 0])), np.linspace(0, 12, 120)
    maps = expm(times[:, None, None] * joint)[:, : d * d, : d * d]
    r = np.einsum("nij,kj->kni", maps, quantum.to_coordinates(quantum.complete_states(d)))
    r[..., 1:] += np.random.default_rng(d).normal(0, NOISE / 2**0.5, r[..., 1:].shape)
    return memkern.Trajectories(times, quantum.from_coordinates(r))


def _import_seconds(statement):
    code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def run():
    steps, million, targets = {}, {}, []
    for method, name in (("auto", "order 10"), ("crank-nicolson", "Crank–Nicolson")):
        seconds, resident = _alone(_sampled, method, 10**6)
        million[name] = {"seconds": seconds, "bytes": resident}
        steps[name] = curve = _curve(
            (10**2, 10**3, 10**4, 10**5), partial(_sampled, method), 4, True
        )
        for key, word, most in (("seconds", "Time", 15), ("bytes", "Memory", 11)):
            ratio = curve[key][-1] / curve[key][-2]
            targets.append(target(f"{word}, 10⁵ over 10⁴ steps: {name}", ratio, at_most=most))
        targets.append(target(f"GB for 10⁶ steps: {name}", resident / 1e9, at_most=4))
    steps["direct loop"] = _curve((100, 1000, 10**4), partial(_sampled, "crank-nicolson-direct"), 1)

    def adaptive(n, states):
        system, x0 = random_system(n, 0.5), np.random.default_rng(0).normal(size=(n, states))
        return partial(
            memkern.solve, system.A, system.kernel, x0, np.linspace(0, 5, 101), tol=1e-10
        )

    solves = {
        "K": _curve((1, 10, 100, 1000), partial(adaptive, 4)),
        "d": _curve((2, 3, 4, 5), lambda d: adaptive(d * d, d * d)),
    }
    fits = {}
    for symbol, sizes in {"N": (120, 1200), "K": (4, 40), "d": (2, 3, 4)}.items():
        seconds, resident = zip(*(_alone(_fit, symbol, size) for size in sizes), strict=True)
        fits[symbol] = {"sizes": sizes, "seconds": seconds, "bytes": resident}
    for key, words in (("N", "1,200 over 120 times"), ("K", "40 over 4 states")):
        ratio = fits[key]["seconds"][-1] / fits[key]["seconds"][0]
        targets.append(target(f"Time of a default fit, {words}", ratio, at_most=15))
    return {
        "steps": steps,
        "million": million,
        "solve": solves,
        "fit": fits,
        "import_seconds": _import_seconds("import memkern"),
        "first_solve_seconds": _import_seconds("import memkern; memkern.solve(0, -1, 1, 1)"),
        "targets": targets,
    }
