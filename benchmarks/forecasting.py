"""Learning and forecasting the Rabi problem, beside QuTiP's transfer tensors.

Each method sees the four states |0>, |1>, |+>, |+i> on the paper's grid, and forecasts them over
four windows. Errors are relative, in the 2-norm over all states, times and entries.
"""

import warnings
from functools import partial

import numpy as np
import qutip
from qutip.solver.nonmarkov.transfertensor import ttmsolve

import memkern
from benchmarks.measure import target, timed
from memkern import quantum
from memkern.problems import Rabi

NOISE, SEEDS, WINDOWS = 0.01, 10, 4
MEMORIES = (3, 5, 10, 20, 40, 60, 80, 100)  # Numbers of maps to which the tensors may be cut.


def learned(ansatz, data, times):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", memkern.MemkernWarning)
        fit = memkern.fit(data, ansatz, progress=False)
        return fit.forecast(times), fit


def measured_maps(data):
    """The maps that take the exact initial states to the data, with the identity at t = 0."""
    maps = quantum.vec(data.states).transpose(1, 2, 0) @ np.linalg.inv(
        quantum.vec(quantum.complete_states()).T
    )
    maps[0] = np.eye(4)
    return maps


def transfer_tensors(data, times, memory=None):
    """One call of ttmsolve, which takes the identity map to all later ones."""
    dims = [[[2], [2]], [[2], [2]]]
    maps = [qutip.Qobj(m, dims) for m in quantum.to_column_stacking(measured_maps(data)[:memory])]
    result = ttmsolve(maps, maps[0].copy(), times, options={"normalize_output": False})
    later = quantum.from_column_stacking(np.array([state.full() for state in result.states]))
    initial = quantum.vec(quantum.complete_states())
    return quantum.unvec(np.einsum("nij,kj->kni", later, initial)), None


def cut_tensors(data, times, memory):
    """The same recursion in NumPy, quick enough to search for the best cut-off."""
    maps = np.zeros((len(times), 4, 4), complex)
    maps[:memory], tensors = measured_maps(data)[:memory], np.zeros((memory, 4, 4), complex)
    for k in range(1, len(times)):
        j = np.arange(1, min(k, memory))
        history = np.einsum("jab,jbc->ac", tensors[j], maps[k - j])
        if k < memory:
            tensors[k] = maps[k] - history
        else:
            maps[k] = history
    return quantum.unvec(np.einsum("nij,kj->kni", maps, quantum.vec(quantum.complete_states())))


def run():
    problem = Rabi()
    times = problem.times[1] * np.arange(WINDOWS * (problem.points - 1) + 1)
    truth = problem.evolve(None, times)

    def error(states, count=None):
        return np.linalg.norm((states - truth)[:, :count]) / np.linalg.norm(truth[:, :count])

    def best_cut(data, times):
        memory = min((*MEMORIES, problem.points), key=lambda m: error(cut_tensors(data, times, m)))
        return partial(transfer_tensors, data, times, memory)

    methods = {
        "default": lambda *given: partial(learned, "auto", *given),
        "exponential": lambda *given: partial(learned, "exponential", *given),
        "cp": lambda *given: partial(learned, "cp", *given),
        "ttmsolve": lambda *given: partial(transfer_tensors, *given),
        "ttmsolve, best cut": best_cut,
    }
    noisy = [problem.trajectories(noise=NOISE, seed=seed) for seed in range(SEEDS)]
    results, least_choi = {"clean": {}, "noisy": {}}, np.inf
    for kind, sets in (("clean", [problem.trajectories()]), ("noisy", noisy)):
        for name, prepare in methods.items():
            rows = []
            for data in sets:
                (states, fit), seconds = timed(prepare(data, times))
                rows.append((error(states, problem.points), error(states), seconds))
                if name == "cp":
                    maps = fit.model.maps(np.linspace(0, 12 * problem.window, 600))
                    least_choi = min(least_choi, np.min(quantum.least_choi_eigenvalue(maps)))
            results[kind][name] = dict(
                zip(("window", "forecast", "seconds"), np.transpose(rows), strict=True)
            )

    clean, peer = results["clean"]["default"], np.median(results["noisy"]["ttmsolve"]["forecast"])
    targets = [
        target("Clean Rabi, default: error in the window", clean["window"][0], at_most=1e-6),
        target("Clean Rabi, default: error over four windows", clean["forecast"][0], at_most=1e-3),
        target("Clean Rabi, default: seconds", clean["seconds"][0], at_most=5),
    ]
    for name, most_seconds in (("default", 5), ("cp", 20)):
        errors, seconds = (results["noisy"][name][key] for key in ("forecast", "seconds"))
        claim = f"Noisy Rabi, {name}:"
        targets += [
            target(f"{claim} median error over four windows", np.median(errors), at_most=1e-2),
            target(f"{claim} worst error", errors.max(), at_most=3e-2),
            target(
                f"{claim} times more accurate than ttmsolve", peer / np.median(errors), at_least=30
            ),
            target(f"{claim} median seconds", np.median(seconds), at_most=most_seconds),
        ]
    ours, theirs = (results["noisy"][name]["seconds"] for name in ("exponential", "ttmsolve"))
    claim = "Noisy Rabi, exponential: time of fit and forecast over that of ttmsolve"
    targets.append(target(claim, np.median(ours / theirs), at_most=1))
    targets.append(
        target("Rabi, cp: least Choi eigenvalue to twelve windows", least_choi, at_least=-1e-10)
    )
    return results | {"noise": NOISE, "seeds": SEEDS, "targets": targets}
