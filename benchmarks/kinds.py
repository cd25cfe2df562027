"""The default fit's kernel and bands over many kinds of environment, with truth from QuTiP.

Each draw has random parameters, four initial states, 100 times and 1000 shots. The paper's Rabi
problem is fixed, and has Gaussian noise of 0.01. Half the draws are also fitted from |+> alone.
The seeds begin beyond any that the learners were developed on.
"""

import time

import numpy as np

import memkern
from benchmarks.coverage import inside
from benchmarks.environments import KINDS, draw
from benchmarks.measure import on_all_cores, target
from memkern import quantum
from memkern.problems import Rabi

SEEDS = range(1000, 1010)
KERNEL_TARGETS = {
    "warm mode": 0.08,
    "underdamped": 0.06,
    "drude": 0.30,
    "two modes": 0.15,
    "crossed modes": 0.15,
    "rabi": 0.05,
    "defect": 0.02,
    "three spins": 0.21,
}
# Two modes whose fit has many local minima: a slow one on σx, and a stronger, fast one on σz.
CROSSED = {"coupling1": 0.2, "mode1": 1.0, "tilt1": np.pi / 2, "azimuth": 0.0}
CROSSED |= {"coupling2": 0.3, "mode2": 2.3, "tilt2": 0.0}
NAMES = (*KINDS, "crossed modes", "rabi")
ZERO = 1e-7  # an error below this is that of an entry which vanishes by symmetry


def judge(band, truth):
    """The share of the truth that a band holds, and its half-width over the error (rms)."""
    errors = np.abs(band.real_centre - truth)
    if not (counted := errors > ZERO).any():
        return 1.0, np.nan
    halves = (band.real_upper - band.real_centre)[counted]
    return inside(band, truth)[counted].mean(), np.linalg.norm(halves) / np.linalg.norm(errors)


def one_draw(job):
    kind, seed = job
    if kind == "rabi":
        system = Rabi()
        data = system.trajectories(noise=0.01, seed=seed)
    elif kind == "crossed modes":
        system = draw("two modes", seed, **CROSSED)
        data = system.trajectories(seed=seed)
    else:
        system = draw(kind, seed)
        data = system.trajectories(seed=seed)
    lags, later = np.linspace(0, system.window, 50), np.linspace(1, 2, 30) * system.window
    kernel = quantum.to_real(system.kernel(lags))
    starts = quantum.to_coordinates(quantum.complete_states())
    states = np.inner(starts, quantum.to_real(system.maps(later)))

    def error(fit):
        miss = np.linalg.norm(fit.model.real_kernel(lags) - kernel)
        return miss / np.linalg.norm(kernel) if kind != "none" else np.nan

    start = time.process_time()
    fit = memkern.fit(data, quiet=True, progress=False)
    row = {"seconds": time.process_time() - start, "error": error(fit), "model": fit.model.kind}
    row["free_error"] = error(memkern.fit(data, "exponential", quiet=True, progress=False))
    row["expected"] = fit.kernel_uncertainty
    row["kernel"], row["kernel_width"] = judge(fit.kernel_band(lags), kernel)
    row["forecast"], row["forecast_width"] = judge(fit.forecast_band(later), states)
    if seed % 2:
        single = memkern.fit(data.select(2), quiet=True, progress=False)
        row["single"] = judge(single.forecast_band(later), states[2:3])[0]
        row["single_kernel"] = judge(single.kernel_band(lags), kernel)[0]
    return row


def summarise(rows):
    def values(name):
        return [row[name] for row in rows if np.isfinite(row.get(name, np.nan))] or [np.nan]

    medians = ("error", "free_error", "expected", "kernel_width", "forecast_width", "seconds")
    means = ("kernel", "forecast", "single", "single_kernel")
    return {
        **{name: np.median(values(name)) for name in medians},
        **{name: np.mean(values(name)) for name in means},
        "worst_error": max(values("error")),
        "above 40%": sum(error > 0.4 for error in values("error")),
        "longest": max(values("seconds")),
        "baths": sum(row["model"] == "bath" for row in rows),
    }


def run():
    jobs = [(kind, seed) for kind in NAMES for seed in SEEDS]
    rows = on_all_cores(one_draw, jobs)
    kinds = {
        kind: summarise([row for row, job in zip(rows, jobs, strict=True) if job[0] == kind])
        for kind in NAMES
    }
    everything = summarise(rows)
    targets = [
        target(f"Kernel error: {kind}", kinds[kind]["error"], at_most=limit)
        for kind, limit in KERNEL_TARGETS.items()
    ]
    for name in ("kernel", "forecast", "single", "single_kernel"):
        least = min(row[name] for row in kinds.values())
        targets.append(target(f"Least coverage of a kind: {name}", least, at_least=0.85))
    for name in ("kernel", "forecast"):
        share, width = everything[name], everything[f"{name}_width"]
        targets.append(target(f"Coverage over all: {name}", share, at_least=0.92, at_most=0.98))
        targets.append(target(f"Half-width over error: {name}", width, at_most=4))
    return {"draws": len(SEEDS), "kinds": kinds, "all": everything, "targets": targets}
