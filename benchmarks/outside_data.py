"""The default fit on other groups' data, which are read from ../shared/data if that is there.

ibm-ramsey is from haggaila/graph-state-dynamics (Shirizly, Misguich and Landa, PRL 132, 010601),
spin-boson-heom from Arif-PhyChem/MLQD (Ullah et al., arXiv:2301.12096), and spin-boson-maps from
batistagroup/qflux.
"""

import warnings
from pathlib import Path

import numpy as np

import memkern
from benchmarks.measure import target
from memkern import quantum

FOLDER = Path(__file__).parents[2] / "shared" / "data"
SEEDS = 10


def revivals():
    """The rms error of X, Y and Z after the first 48 points, and how it depends on the method."""
    data = memkern.load(FOLDER / "ibm-ramsey" / "parity_Qubit_2.csv")

    def error(*ansatz, **options):
        fit = memkern.fit(data.select(times=slice(48)), *ansatz, **options)
        misses = quantum.to_bloch(fit.forecast(data.times)) - data.bloch
        return np.sqrt(np.mean(misses[:, 48:] ** 2))

    return {
        "default": [error(seed=seed) for seed in range(SEEDS)],
        "exponential": error("exponential"),
        "markov": error("markov"),
    }


def over_noise(path):
    fit = memkern.fit(memkern.load(path))
    return np.sqrt(np.nanmean(fit.residuals**2) / np.nanmean(fit.data.errors**2))


def heom_forecast(path):
    data = memkern.load(path, order="row")
    fit = memkern.fit(data.select(times=data.times < 5.01))
    return np.abs(fit.forecast(data.times) - data.states).max()


def maps_error(ansatz):
    stored = np.load(FOLDER / "spin-boson-maps" / "maps.npz")
    fit = memkern.fit(memkern.Trajectories.from_maps(stored["times"], stored["maps"]), ansatz)
    return np.abs(fit.model.maps(stored["times"]) - stored["maps"]).max()


def run():
    if not FOLDER.is_dir():
        print("  skipped: the data are not beside this checkout")
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", memkern.MemkernWarning)
        results = {
            "revivals": revivals(),
            "ramsey": [over_noise(path) for path in sorted(FOLDER.glob("ibm-ramsey/*.csv"))],
            "heom": [heom_forecast(path) for path in sorted(FOLDER.glob("spin-boson-heom/*.npy"))],
            "maps": {ansatz: maps_error(ansatz) for ansatz in ("auto", "pade")},
        }
    targets = [
        target("IBM Ramsey: worst residual over noise", max(results["ramsey"]), at_most=1.5),
        target("HEOM: worst error over four windows", max(results["heom"]), at_most=1e-3),
        target("Spin-boson maps, Padé: worst error", results["maps"]["pade"], at_most=2e-2),
    ]
    return results | {"targets": targets}
