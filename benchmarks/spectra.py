"""Noise spectra and coherence times from T1, Ramsey, echo and four pulses.

Each fit sees 50 delays of each experiment at 1000 shots. The truth comes from `benchmarks.noises`.
The seeds begin beyond any that the learner was developed on.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import memkern
from benchmarks import noises
from benchmarks.measure import on_all_cores, target
from memkern import problems, quantum

SEEDS = range(1000, 1010)
PULSES = (2, 4, 8, 16, 32, 64)
LAYOUTS = ("counts", "probabilities", "volts")
SILICON = Path(__file__).parents[2] / "shared" / "data" / "silicon-spin"


def inside(band, truth):
    return float(np.mean((band.lower <= truth) & (truth <= band.upper)))


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def driven_error(fit, qubit, seed):
    """The largest difference from direct sampling: a Rabi drive, a spin lock and long pulses."""
    total = qubit.coherence_time(1)
    wait = f"{total / 10:.4g}us"
    cases = [
        ("0", f"X1000:{total:.4g}us"),
        ("+", f"X2000:{total:.4g}us"),
        ("+", f"({wait} X180:{total / 20:.4g}us {wait})^4"),
    ]
    errors = []
    for state, sequence in cases:
        start = quantum.to_bloch(quantum.named_state(state))
        sampled = noises.simulate(fit.model, start, sequence, 60_000, 240, seed)
        errors.append(np.abs(quantum.to_bloch(fit.model.after(state, sequence)) - sampled).max())
    return max(errors)


def write_files(folder, qubit, layout, rng):
    """The four curves as a lab's files. Except as counts, each has a readout of its own."""
    paths = []
    for name, (times, means) in qubit.curves().items():
        contrast, offset = 0.9, 0.04
        if layout != "counts":
            contrast, offset = rng.uniform(0.8, 0.92), rng.uniform(-0.05, 0.05)
        polarity = -1 if name == "t1" else rng.choice([-1, 1])
        ones = rng.binomial(1000, (1 + offset + polarity * contrast * means) / 2)
        columns = {
            "counts": {"counts_0": 1000 - ones, "counts_1": ones},
            "probabilities": {"P1": ones / 1000},
            "volts": {"signal (V)": 3e-3 + 2e-6 * ones},
        }[layout]
        columns = {"delay (us)": times} | columns
        if name == "cpmg":
            columns["pulses"] = np.full(len(times), 4)
        paths.append(Path(folder) / f"{name}.csv")
        table = np.column_stack(list(columns.values()))
        np.savetxt(paths[-1], table, "%.8g", ",", header=",".join(columns), comments="")
    return paths


def from_files(qubit, seed):
    """The errors of T1, T2* and the echo time, relative and in standard errors, and the verdict."""
    with tempfile.TemporaryDirectory() as folder:
        layout = LAYOUTS[seed % len(LAYOUTS)]
        paths = write_files(folder, qubit, layout, np.random.default_rng(seed))
        fit = memkern.fit(memkern.load(*paths), quiet=True)
    found = (fit.coherence.t1, fit.coherence.t2_star, fit.coherence.t2_echo)
    truths = (qubit.t1, qubit.coherence_time(0), qubit.coherence_time(1))
    errors = np.abs([estimate.value - truth for estimate, truth in zip(found, truths, strict=True)])
    return {
        "time errors": errors / truths,
        "times within two errors": np.mean(errors <= [2 * estimate.error for estimate in found]),
        "needed": fit.memory.needed,
    }


def one_draw(job):
    kind, seed = job
    warnings.simplefilter("ignore", memkern.MemkernWarning)
    qubit = noises.draw(kind, seed)
    runs = qubit.ordinary_day(seed)
    start = time.process_time()
    fit = memkern.fit(runs, quiet=True)
    row = {"seconds": time.process_time() - start}

    four = qubit.coherence_time(4)
    w = np.geomspace(np.pi / qubit.coherence_time(1), 8 * np.pi / four, 30)
    band = fit.noise_spectrum(w)
    row["spectrum error"] = np.median(np.abs(band.centre / qubit.spectrum(w) - 1))
    row["spectrum covered"] = inside(band, qubit.spectrum(w))

    trains = [(pulses, four * part) for pulses in PULSES for part in (0.4, 0.8, 1.2, 1.8, 2.5)]
    truth = 0.04 + 0.9 * np.array([qubit.envelope(*train) for train in trains])
    band = fit.predict_band(memkern.Runs([noises.train(*train) for train in trains], "+", "X"))
    row["train error"] = rms(band.centre - truth)
    row["train covered"] = inside(band, truth)
    row["half width"] = rms(band.upper - band.lower) / 2

    later = np.linspace(1, 6, 40) * 2.5 * qubit.coherence_time(0)
    forecast = 2 * np.abs(fit.model.predict("+", later)[:, 0, 1])
    row["revival"] = max(forecast - np.abs([qubit.envelope(0, t) for t in later]))
    if seed == SEEDS[0] and fit.model.kind == "spectrum":
        row["driven error"] = driven_error(fit, qubit, seed)
    return row | from_files(qubit, seed)


def summarise(rows, has_memory):
    def column(name):
        return [row[name] for row in rows if name in row]

    medians = ("spectrum error", "train error", "half width", "seconds")
    means = ("spectrum covered", "train covered", "times within two errors")
    return {
        **{name: np.median(column(name)) for name in medians},
        **{name: np.mean(column(name)) for name in means},
        "time errors": np.median(column("time errors"), axis=0),
        "longest": max(column("seconds")),
        "revival": max(column("revival")),
        "driven error": max(column("driven error"), default=np.nan),
        "wrong verdicts": sum(needed is (not has_memory) for needed in column("needed")),
        "undecided": column("needed").count(None),
    }


def paper_bath(job):
    """The relative errors of C(t) and of S(ω) from the free decay in one of the paper's baths."""
    p, shots, seed = job
    problem = problems.Dephasing(p)
    times = problem.times
    values = np.outer(problem.time_local(), [1, 0, 0])
    if shots:
        values = 2 * np.random.default_rng(seed).binomial(shots, (1 + values) / 2) / shots - 1
    data = memkern.Trajectories.from_bloch(times, values[None], initial="+")
    model = memkern.fit(data, "spectrum", quiet=True).model
    correlation = (np.exp(-np.outer(times, model.noise_rates)) @ model.variances).real
    correlation += (
        np.exp(-2 * np.outer(times, model.fluctuators[:, 1])) @ model.fluctuators[:, 0] ** 2
    )
    w = np.linspace(np.pi / times[-1], 4, 20)
    spectrum = np.pi * w**p * np.exp(-w) / np.tanh(w / 2)
    return {
        "correlation": rms(correlation - problem.correlation(times))
        / rms(problem.correlation(times)),
        "spectrum": np.median(np.abs(model.noise_spectrum(w) / spectrum - 1)),
    }


def silicon():
    """The decay times of a shuttled spin at ten positions, against its owners' fits."""
    owners = np.genfromtxt(SILICON / "owners_fits.csv", None, names=True, delimiter=",")
    rows = []
    for position in np.unique(owners["position"]):
        files = (SILICON / "ramsey.csv", SILICON / "echo.csv")
        fit = memkern.fit(memkern.load(*files, where={"position": position}), quiet=True)
        ramsey, echo = owners["decay_time_ns"][owners["position"] == position]
        found = np.array([fit.coherence.t2_star.value, fit.coherence.t2_echo.value])
        errors = np.abs(found / [ramsey, echo] - 1)
        rows.append({"errors": errors, "echo gain": echo / ramsey, "needed": fit.memory.needed})
    return {"median error": np.median([row["errors"] for row in rows]), "positions": rows}


def run():
    jobs = [(kind, seed) for kind in noises.KINDS for seed in SEEDS]
    rows = iter(on_all_cores(one_draw, jobs))
    kinds = {kind: summarise([next(rows) for _ in SEEDS], kind != "white") for kind in noises.KINDS}

    paper = {}
    for p in (0.5, 1, 2):
        exact, *noisy = on_all_cores(paper_bath, [(p, None, 0), *((p, 1000, s) for s in SEEDS[:5])])
        medians = {name: np.median([row[name] for row in noisy]) for name in exact}
        paper[f"{p:g}"] = {"exact": exact, "1000 shots": medians}

    def worst(name, choose=max):
        return choose(np.max(row[name]) for row in kinds.values() if np.isfinite(row[name]).all())

    within = np.mean([row["times within two errors"] for row in kinds.values()])
    wrong = sum(row["wrong verdicts"] for row in kinds.values()) / len(jobs)
    targets = [
        target("Spectrum: largest median error of a kind", worst("spectrum error"), at_most=0.1),
        target("Unseen trains: largest median error", worst("train error"), at_most=0.025),
        target("Unseen trains: least coverage", worst("train covered", min), at_least=0.85),
        target("Driven sequences against direct sampling", worst("driven error"), at_most=0.01),
        target("Coherence times: largest median error", worst("time errors"), at_most=0.025),
        target("Coherence times within two standard errors", within, at_least=0.9),
        target("Wrong verdicts on memory", wrong, at_most=0.05),
    ]
    measured = silicon() if SILICON.exists() else None
    return {
        "draws": len(SEEDS),
        "kinds": kinds,
        "paper": paper,
        "silicon": measured,
        "targets": targets,
    }
