"""Learning a driven qubit from a few pulse sequences, and predicting others.

Each fit sees 1,440 settings of 1000 shots, and is judged on 300 unseen ones against QuTiP. The
seeds are none of those with which the learners were developed.
"""

import time
import warnings
from pathlib import Path

import numpy as np

import memkern
from benchmarks import environments, sequences
from benchmarks.measure import on_all_cores, target
from memkern.errors import UndeterminedWarning

WANTED = {"gaussian": 0.015, "warm mode": 0.015, "drude": 0.015, "defect": 0.015, "two spins": 0.03}
APPARATUS = {"ideal": (0.0, 0.0), "faulty": (0.02, 0.05)}  # over-rotation and readout error
DRAWS = 3
ADDED = 30  # runs that are measured on top of free evolution
NV = Path(__file__).parents[2] / "shared" / "data" / "nv-cpmg" / "cpmg.csv"


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def judged(runs, plan, truth):
    """A fit, and the record of its predictions."""
    start = time.process_time()
    fit = memkern.fit(runs, quiet=True)
    seconds = time.process_time() - start
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UndeterminedWarning)
        band = fit.predict_band(plan)
    outside = np.maximum(band.lower - truth, truth - band.upper)
    record = {
        "model": fit.model.describe(),
        "seconds": seconds,
        "rms": rms(band.centre - truth),
        "covered": float(np.mean(outside <= 1e-9)),  # a symmetry can make both exactly zero
        "furthest outside": float(outside.max()),
        "half width": float(np.median(band.upper - band.lower) / 2),
        "warned": any(one.category is UndeterminedWarning for one in caught),
    }
    return fit, record


def trained(kind, seed, faults):
    environment, rng = environments.draw(kind, seed), np.random.default_rng(seed)
    training = sequences.training_plan(environment.window, rng)
    unseen = sequences.unseen_plan(environment.window, rng)
    runs = sequences.measured(training, sequences.exact(environment, training, *faults), rng)
    return judged(runs, unseen, sequences.exact(environment, unseen, *faults))[1]


def from_free_evolution(kind, seed):
    """Free evolution alone; then with the suggested runs added, or as many random ones."""
    environment, rng = environments.draw(kind, seed), np.random.default_rng(seed)

    def measure(plan):
        return sequences.measured(plan, sequences.exact(environment, plan), rng)

    free = measure(sequences.free_plan(environment.window))
    unseen = sequences.unseen_plan(environment.window, rng)
    truth = sequences.exact(environment, unseen)
    fit, alone = judged(free, unseen, truth)
    pulsed = sequences.training_plan(environment.window, rng)
    pulsed = pulsed.select(["X" in text or "Y" in text for text in pulsed.sequences])
    plans = {
        "suggested": fit.suggest(unseen, ADDED),
        "random": pulsed.select(rng.choice(len(pulsed), ADDED, replace=False)),
    }
    return {"alone": alone} | {
        name: judged(memkern.Runs.join(free, measure(plan)), unseen, truth)[1]
        for name, plan in plans.items()
    }


def nv_centre():
    """Trained on up to 16 pulses, and judged on the measured values of the longer trains."""
    runs = memkern.load(NV)
    short = np.array([int(text.rpartition("^")[2]) <= 16 for text in runs.sequences])
    return judged(runs.select(short), runs.select(~short), runs.values[~short])[1]


def _do(job):
    return job[0](*job[1:])


def run():
    """The fits are timed by the processor's clock, so they can share the machine."""
    cases = [
        (kind, name, first, faults)
        for first, (name, faults) in zip((1000, 2000), APPARATUS.items(), strict=True)
        for kind in WANTED
    ]
    jobs = [(nv_centre,)] * NV.exists() + [(from_free_evolution, kind, 3000) for kind in WANTED]
    jobs += [
        (trained, kind, first + k, faults) for kind, _, first, faults in cases for k in range(DRAWS)
    ]
    done = iter(on_all_cores(_do, jobs))
    nv = next(done) if NV.exists() else None
    free, fits, targets = {kind: next(done) for kind in WANTED}, {}, []
    for kind, name, _, _ in cases:
        records = fits[f"{kind}, {name} apparatus"] = [next(done) for _ in range(DRAWS)]
        median = float(np.median([record["rms"] for record in records]))
        claim = f"Error on unseen pulse sequences: {kind}, {name} apparatus"
        targets.append(target(claim, median, at_most=WANTED[kind]))
    everything = [record for records in fits.values() for record in records]
    slowest = max(record["seconds"] for record in everything)
    covered = float(np.mean([record["covered"] for record in everything]))
    alone = [one["alone"] for one in free.values()]
    silent = sum(one["furthest outside"] > 0.03 and not one["warned"] for one in alone)
    ratios = [one["random"]["rms"] / one["suggested"]["rms"] for one in free.values()]
    gain = float(np.exp(np.mean(np.log(ratios))))
    targets += [
        target("Slowest fit to runs, CPU seconds", slowest, at_most=30),
        target("Unseen sequences inside their 95% bands", covered, at_least=0.88, at_most=0.98),
        target("Fits to free evolution that miss pulses without a warning", silent, at_most=0),
        target("Error after random runs over that after suggested ones", gain, at_least=1),
    ]
    if nv is not None:
        targets.append(target("NV centre: error on longer trains", nv["rms"], at_most=0.25))
    return {"fits": fits, "free evolution": free, "nv": nv, "targets": targets}
