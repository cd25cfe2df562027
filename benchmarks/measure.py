"""Clocks, memory, targets and a record of the machine."""

import os
import platform
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info


def timed(function):
    """The result of one call, and its wall-clock seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def race(*functions, seconds=0.5, rounds=2):
    """The best time of each function. They take turns, so a busy spell slows them all alike."""
    best, start, done = np.full(len(functions), np.inf), time.perf_counter(), 0
    while done < rounds or time.perf_counter() - start < seconds:
        for i, function in enumerate(functions):
            for _ in range(3):  # A quick call is repeated, so that it finds its own caches warm.
                best[i] = min(best[i], timed(function)[1])
                if best[i] > 0.02:
                    break
        done += 1
    return best.tolist()


def on_all_cores(function, jobs):
    """``[function(job) for job in jobs]``, for work that is not judged by the clock."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, jobs))


def peak_bytes(function):
    """The most memory that Python and NumPy hold at once during a call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def target(claim, measured, *, at_least=None, at_most=None, bound=False):
    """A figure beside what it should be. With `bound`, the truth is at least `measured`."""
    met = (at_least is None or measured >= at_least) and (at_most is None or measured <= at_most)
    if at_least is not None and at_most is not None:
        wanted = f"{at_least:g} to {at_most:g}"
    else:
        wanted = f"≤ {at_most:g}" if at_least is None else f"≥ {at_least:g}"
    return {"claim": claim, "measured": measured, "wanted": wanted, "met": met, "bound": bound}


def rounded(value):
    """Plain JSON values with four digits, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.4g}") if np.isfinite(value) else None
    return value


def environment():
    """Versions, hardware and thread counts."""
    processor, versions = platform.processor(), {"Python": platform.python_version()}
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).split(": ")[1]
    for package in ("memkern", "numpy", "scipy", "voles", "qutip"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return {
        "date": date.today().isoformat(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor,
        "cores": os.cpu_count(),
        "blas_threads": max((pool["num_threads"] for pool in threadpool_info()), default=1),
        "versions": versions,
    }
