"""Time and memory of the solver and of a fit, against the times N, states K and levels d."""

import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import memkern
from benchmarks import inputs
from benchmarks.measure import peak_bytes, race, target, timed
from benchmarks.systems import random_system

STEP = 0.01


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
    """The default fit of noisy data, without the verdict or the report."""
    if symbol == "d":
        data = inputs.qudit(size, 60)
    else:
        data = inputs.qubit(4, size) if symbol == "N" else inputs.qubit(size, 120)
    return partial(memkern.fit, data, progress=False, quiet=True)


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
    return {
        "steps": steps,
        "million": million,
        "solve": solves,
        "fit": fits,
        "import_seconds": _import_seconds("import memkern"),
        "first_solve_seconds": _import_seconds("import memkern; memkern.solve(0, -1, 1, 1)"),
        "targets": targets,
    }
