"""How often the 95% bands of the default fit hold the truth, over noisy repeats of Jaynes–Cummings.

Each repeat draws new noise on the four states |0>, |1>, |+>, |+i> and runs the whole automatic fit.
Coverage is pointwise, averaged over times and over the entries that are not zero by symmetry.
"""

import numpy as np

import memkern
from benchmarks.measure import target
from memkern import quantum
from memkern.problems import JaynesCummings

NOISE, REPEATS = 0.01, 200


def inside(band, truth):
    return (band.real_lower <= truth) & (truth <= band.real_upper)


def run():
    problem = JaynesCummings()
    lags, times = np.linspace(0, problem.window, 26), np.linspace(0, 2 * problem.window, 51)
    states = quantum.to_coordinates(problem.evolve(None, times))
    kernel = quantum.to_real(problem.kernel(lags))
    forecasts, kernels = [], []
    for seed in range(REPEATS):
        fit = memkern.fit(problem.trajectories(noise=NOISE, seed=seed), progress=False)
        forecasts.append(inside(fit.forecast_band(times), states)[..., 1:])
        kernels.append(inside(fit.kernel_band(lags), kernel)[:, [1, 1, 3, 3], [1, 2, 0, 3]])
    by_time, by_entry = np.mean(forecasts, axis=(0, 1, 3)), np.mean(kernels, axis=0)
    shares = {
        "states, in the window": by_time[:26].mean(),
        "states, in the next window": by_time[26:].mean(),
        "kernel": by_entry.mean(),
    }
    return {
        "noise": NOISE,
        "repeats": REPEATS,
        "shares": shares,
        "coherence_kernel": by_entry[:, :2].mean(),
        "population_kernel": by_entry[:, 2:].mean(),
        "targets": [
            target(f"Coverage of 95% bands: {name}", share, at_least=0.90, at_most=0.98)
            for name, share in shares.items()
        ],
    }
